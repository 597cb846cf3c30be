//! Ranks the candidate plans of all families.

use terrace_common::Placement;
use terrace_store::manifest::{is_fast, is_hot, is_slow};

use super::picker::Picker;
use super::plan::{Goal, Plan};

/// Returns the most urgent plan, or for [`Goal::Full`] one for each family, with the position of its picker.
/// `fast_room` is by how much the fast levels may grow.
pub(crate) fn pick_plans(pickers: &[Picker], goal: Goal, mut fast_room: u64) -> Vec<(usize, Plan)> {
    let pickers = pickers.iter().enumerate();
    if goal == Goal::Full {
        return pickers.filter_map(|(at, picker)| Some((at, picker.full(&mut fast_room)?))).collect();
    }
    let scored =
        pickers.filter_map(|(at, picker)| best_plan(picker, goal, fast_room).map(|(score, plan)| (score, at, plan)));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, at, plan)| (at, plan)).into_iter().collect()
}

/// One family's most urgent plan, with a score that rises with its urgency.
fn best_plan(picker: &Picker, goal: Goal, mut fast_room: u64) -> Option<(f64, Plan)> {
    let Picker { tree, family, .. } = picker;
    // Deltas from before and after a cutoff can only be merged together with everything beneath them.
    let has_cutoffs = !tree.cutoffs.is_empty();
    // A fast family's slow data is brought back once that would take at most half of the free space.
    let is_misplaced = family.placement == Placement::Fast && (1..=fast_room / 2).contains(&tree.bytes(is_slow));
    if has_cutoffs || is_misplaced && goal == Goal::Automatic {
        return Some((f64::MAX, picker.full(&mut fast_room)?));
    }
    match goal {
        Goal::Demote if family.placement == Placement::Fast => None,
        Goal::Demote => Some((tree.bytes(is_fast) as f64, picker.demote()?)),
        Goal::Evict => Some((tree.bytes(is_hot) as f64, picker.evict()?)),
        Goal::RewriteClipped => {
            picker.entries().find(|(_, file)| file.is_clipped()).map(|entry| (1.0, picker.rewrite(entry)))
        }
        _ => {
            // Delete-only plans cost nothing, so they go first.
            if let Some(plan) = picker.drop_expired().or_else(|| picker.drop_unwanted_copies()) {
                return Some((f64::MAX, plan));
            }
            picker.by_level_score().or_else(|| Some((0.0, picker.cool().or_else(|| picker.purge())?)))
        }
    }
}
