//! Ranks the candidate plans of all families.

use terrace_common::Placement;
use terrace_store::manifest::{is_fast, is_hot, is_slow};

use super::picker::Picker;
use super::plan::{Goal, Plan};

/// The score of a full compaction that a change of schema calls for. It goes before routine work, but not before a level
/// 0 that has twice the runs that it should.
const FULL_SCORE: f64 = 2.0;

/// Returns the most urgent plan, or for [`Goal::Full`] one for each family, with the position of its picker. For
/// [`Goal::Automatic`], the score says how far past its limit the plan's level is. `fast_room` is by how much the fast
/// levels may grow.
pub(crate) fn pick_plans(pickers: &[Picker], goal: Goal, mut fast_room: u64) -> (f64, Vec<(usize, Plan)>) {
    let pickers = pickers.iter().enumerate();
    if goal == Goal::Full {
        return (FULL_SCORE, pickers.filter_map(|(at, picker)| Some((at, picker.full(&mut fast_room)?))).collect());
    }
    let scored =
        pickers.filter_map(|(at, picker)| best_plan(picker, goal, fast_room).map(|(score, plan)| (score, at, plan)));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map_or((0.0, Vec::new()), |(score, at, plan)| (score, vec![(at, plan)]))
}

/// One family's most urgent plan, with a score that rises with its urgency.
fn best_plan(picker: &Picker, goal: Goal, mut fast_room: u64) -> Option<(f64, Plan)> {
    let Picker { tree, family, .. } = picker;
    let admitted = |plan: Option<Plan>| plan.filter(|plan| picker.admits(plan));
    if goal == Goal::RewriteClipped && !picker.entries().any(|(_, file)| file.is_clipped()) {
        return None;
    }
    // Deltas from before and after a cutoff can only be merged together with everything beneath them. Runs that were
    // flushed after it can still be merged with one another.
    if !tree.cutoffs.is_empty() {
        let backlog = (goal == Goal::Automatic).then(|| picker.merge_level0_backlog()).flatten();
        return backlog.or_else(|| Some((FULL_SCORE, admitted(picker.full(&mut fast_room))?)));
    }
    match goal {
        Goal::Demote if family.placement == Placement::Fast => None,
        Goal::Demote => {
            let plan = admitted(picker.demote()).or_else(|| picker.unblock_demotion())?;
            Some((tree.bytes(is_fast) as f64, plan))
        }
        Goal::Evict => Some((tree.bytes(is_hot) as f64, admitted(picker.evict())?)),
        Goal::RewriteClipped => {
            let mut clipped = picker.entries().filter(|(_, file)| file.is_clipped());
            Some((0.0, clipped.find_map(|entry| admitted(Some(picker.rewrite(entry))))?))
        }
        _ => {
            // A fast family's slow data is brought back once that would take at most half of the free space.
            let is_misplaced =
                family.placement == Placement::Fast && (1..=fast_room / 2).contains(&tree.bytes(is_slow));
            if is_misplaced && let Some(plan) = admitted(picker.full(&mut fast_room)) {
                return Some((FULL_SCORE, plan));
            }
            // Delete-only plans cost nothing, so they go first.
            if let Some(plan) = admitted(picker.drop_expired()).or_else(|| admitted(picker.drop_unwanted_copies())) {
                return Some((f64::MAX, plan));
            }
            picker.by_level_score().or_else(|| Some((0.0, admitted(picker.cool()).or_else(|| picker.purge())?)))
        }
    }
}
