//! Keeps each level within its limit, and demotes from the fast tier to the slow one.
//!
//! A *tier* is the fast, the hot or the slow levels. A *stack* is a level whose runs overlap: level 0, the first hot
//! level, and from cluster version 2 the slow tier. Stacks are size-tiered, and the other levels are levelled.

use std::ops::RangeInclusive;

use terrace_common::{Family, KeyRange, Placement};
use terrace_store::manifest::{
    FAST_LEVELS, FileEntry, HOT_LEVELS, HOT_STACK, Retention, RunEntry, SLOW_LEVELS, SLOW_STACK, TreeManifest, is_fast,
    is_slow, is_stack,
};

use super::claim::{Claim, Pool, Scope};
use super::plan::{Plan, Target, in_key_order, single_file};
use super::slow::{SlowPicker, is_slow_stack_full};
use super::window::{RunPart, choose_window};
use crate::options::Tuning;

/// How many times larger a level should be than the one above it. A higher ratio means fewer levels to read, but more
/// rewriting for each byte that moves down.
const LEVEL_RATIO: u64 = 8;
/// A stack is compacted into its base level only if that rewrites at most this many bytes there for each of its own.
/// Otherwise its runs are merged with one another. A lower ratio would let more overwritten data wait in the stack.
const MAX_BASE_RATIO: u64 = 2;
/// The same for level 0 of a family that only grows, where that merge frees no space. The base level then doubles with
/// each merge, which rewrites about a tenth less in all, for a quarter of a run more on average.
const GROWING_BASE_RATIO: u64 = 1;
/// The most SSTs that one demotion moves, unless it takes a whole flush. An SST is up to a 64th of the fast tier, so this is
/// up to a quarter of it. A longer job would hold up promotions, which cannot run beside it.
const MAX_MOVED_FILES: u64 = 16;
const TIERS: [RangeInclusive<u32>; 3] = [FAST_LEVELS, HOT_LEVELS, SLOW_LEVELS];

/// What reads on this node have shown about one family.
pub(crate) trait ReadStats {
    /// The size of the hot rows in the SST's range, whichever level they are in.
    fn hot_bytes(&self, file: &FileEntry) -> u64;
    /// How often scans have skipped a dead row whose newest fragment is in this SST.
    fn skipped_rows(&self, file: &FileEntry) -> u64;
    /// `None` until enough has been read to call rows cold.
    fn cooling(&self) -> Option<Cooling>;
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Cooling {
    /// Only hot SSTs written before this time are worth rewriting. Scores have changed too little since.
    pub written_before_ms: u64,
    /// Whether the hot levels are short of space.
    pub is_full: bool,
}

/// Builds candidate plans for one family.
pub(crate) struct Picker<'a> {
    pub tree: &'a TreeManifest,
    pub family: &'a Family,
    pub tuning: &'a Tuning,
    pub now_ms: u64,
    /// By how much the node's fast and hot levels should shrink.
    pub excess_bytes: u64,
    pub read_stats: &'a dyn ReadStats,
    /// Whether runs may be merged within a stack, and the slow levels are one. That needs cluster version 2.
    pub is_tiered: bool,
    /// Whether the family's writes have lately added rows, and overwritten hardly any.
    pub is_growing: bool,
    pub scope: Scope<'a>,
}

impl Picker<'_> {
    /// Whether a plan is within the scope, and may start now.
    pub fn admits(&self, plan: &Plan) -> bool {
        let reads_store = plan.target != Target::DeleteOnly && plan.inputs.iter().any(|run| is_slow(run.level));
        let pool = if self.is_tiered && reads_store { Pool::Slow } else { Pool::Local };
        let adds_slow_run = plan.stack() == Some(SLOW_STACK) && !plan.is_slow_merge();
        if self.scope.pool.is_some_and(|wanted| wanted != pool) || adds_slow_run && is_slow_stack_full(self.tree) {
            return false;
        }
        let claim = Claim::new(self.tree.family, plan);
        !self.scope.claims.iter().any(|other| other.conflicts_with(&claim))
    }

    pub(super) fn is_claimed(&self, file: &FileEntry) -> bool {
        self.scope.claims.iter().any(|claim| claim.holds(self.tree.family, file.id()))
    }

    /// Compacts the level that is furthest past its limit, if any is. The score is its size or runs over the limit.
    pub(super) fn by_level_score(&self) -> Option<(f64, Plan)> {
        let mut due = self.slow_merges();
        if self.family.placement == Placement::Slow && self.deepest_fast_level().is_some() {
            due.extend(self.demote().map(|plan| (self.stack_score(0).max(1.0), plan)));
        } else {
            for tier in TIERS.into_iter().filter(|tier| !self.is_tiered || *tier != SLOW_LEVELS) {
                for level in *tier.start()..*tier.end() {
                    let score = self.bytes(level) as f64 / self.target_bytes(level, *tier.end()) as f64;
                    let run = RunPart { level, files: self.tree.level(level) };
                    let plan = (score >= 1.0).then(|| self.compact_cheapest(run, level + 1, 1)).flatten();
                    due.extend(plan.map(|plan| (score, plan)));
                }
            }
            due.extend([0, HOT_STACK].into_iter().filter_map(|stack| self.stack_plan(stack)));
        }
        let best = due.into_iter().filter(|(_, plan)| self.admits(plan)).max_by(|a, b| a.0.total_cmp(&b.0));
        best.or_else(|| self.merge_level0_backlog())
    }

    fn stack_score(&self, stack: u32) -> f64 {
        self.tree.stack(stack).len() as f64 / self.tuning.level0_runs as f64
    }

    /// What to do about level 0 or the hot stack, if it has too many runs.
    pub(super) fn stack_plan(&self, stack: u32) -> Option<(f64, Plan)> {
        let (runs, score) = (self.tree.stack(stack), self.stack_score(stack));
        // While demotions take runs straight from level 0, merging them there would be wasted. Twice the usual runs show
        // that they stay long enough after all.
        let is_passing_through = self.is_tiered
            && stack == 0
            && self.family.placement == Placement::Auto
            && self.deepest_fast_level().is_none()
            && self.tree.bytes(is_slow) > 0;
        if score < if is_passing_through { 2.0 } else { 1.0 } {
            return None;
        }
        let down = self.compact_down(runs.to_vec(), self.base_level(self.tier_below(stack)));
        let base_ratio = if stack == 0 && self.is_growing { GROWING_BASE_RATIO } else { MAX_BASE_RATIO };
        if !self.is_tiered || runs.len() < 2 || down.input_bytes() <= (1 + base_ratio) * self.bytes(stack) {
            return Some((score, self.compact_stack(stack)));
        }
        // Most gets end in the hot levels, so those get no extra runs.
        let max_runs = if stack == HOT_STACK { 0 } else { self.tuning.level0_runs + 1 };
        Some((score, self.merge_within(&Vec::from_iter(runs.iter().map(RunPart::whole)), max_runs)?))
    }

    /// Merges the newest runs of a level 0 that cannot be compacted down, before it slows writers. It leaves out the inputs
    /// of running jobs, and runs from before a cutoff.
    pub(super) fn merge_level0_backlog(&self) -> Option<(f64, Plan)> {
        let score = Some(self.stack_score(0)).filter(|score| self.is_tiered && *score > 2.0)?;
        let generation = self.tree.cutoffs.last().map_or(0, |cutoff| cutoff.generation);
        let is_free = |file: &FileEntry| file.generation >= generation && !self.is_claimed(file);
        let free = self.tree.stack(0).iter().take_while(|run| run.files.iter().all(is_free)).map(RunPart::whole);
        let free = Some(Vec::from_iter(free)).filter(|free| free.len() >= self.tuning.level0_runs)?;
        Some((score, self.merge_within(&free, 0).filter(|plan| self.admits(plan))?))
    }

    fn merge_within(&self, runs: &[RunPart], max_runs: usize) -> Option<Plan> {
        let window = choose_window(runs, max_runs, self.file_ttl_ms())?;
        Some(Plan::in_stack(window.iter().map(|run| run.to_entry()).collect(), Target::Level(window[0].level)))
    }

    /// The merges of slow runs that are due, with their scores.
    pub(super) fn slow_merges(&self) -> Vec<(f64, Plan)> {
        if !self.is_tiered || self.scope.pool == Some(Pool::Local) {
            return Vec::new();
        }
        let (ttl_ms, small_bytes) = (self.file_ttl_ms(), self.small_file_bytes());
        SlowPicker { tree: self.tree, ttl_ms, small_bytes, is_claimed: &|file| self.is_claimed(file) }.due_merges()
    }

    /// The merge that demotions are waiting for, if the slow stack is full.
    pub(super) fn unblock_demotion(&self) -> Option<Plan> {
        let due = if is_slow_stack_full(self.tree) { self.slow_merges() } else { Vec::new() };
        due.into_iter().filter(|(_, plan)| self.admits(plan)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, plan)| plan)
    }

    /// Moves the oldest fast data to the slow levels.
    pub(super) fn demote(&self) -> Option<Plan> {
        let oldest = RunPart::whole(self.tree.runs.iter().rfind(|run| is_fast(run.level))?);
        let (target, file_bytes) = (self.base_level(SLOW_LEVELS), self.tuning.file_bytes.max(1));
        let files = match (self.is_tiered, oldest.level) {
            (false, 0) => return Some(self.compact_down(self.tree.stack(0).to_vec(), target)),
            // Move several neighbours together if the excess calls for it. They then share the rewriting of the slow SSTs
            // at their ends, and the waits for the store.
            (false, _) => self.excess_bytes.min(self.tuning.slow_file_bytes()) / file_bytes,
            // A flush stays in one piece, so that it makes one slow run.
            (true, 0) if oldest.bytes() <= self.tuning.slow_file_bytes() => oldest.files.len() as u64,
            (true, _) => self.excess_bytes.div_ceil(file_bytes).min(MAX_MOVED_FILES),
        };
        self.compact_cheapest(oldest, target, files as usize)
    }

    /// Merges all SSTs. As much slow data as fits in `fast_room` moves up, and is deducted from it.
    pub(super) fn full(&self, fast_room: &mut u64) -> Option<Plan> {
        let (fast, slow) = (self.tree.bytes(is_fast), self.tree.bytes(is_slow));
        let fast_bytes = match self.family.placement {
            Placement::Slow => 0,
            _ if slow <= *fast_room => u64::MAX,
            _ => fast + *fast_room,
        };
        *fast_room = fast_room.saturating_sub(slow.min(fast_bytes));
        (!self.tree.runs.is_empty()).then(|| Plan::new(self.tree.runs.clone(), Target::Bottom { fast_bytes }))
    }

    /// Every SST, with its level.
    pub(super) fn entries(&self) -> impl Iterator<Item = (u32, &FileEntry)> {
        self.tree.runs.iter().flat_map(|run| run.files.iter().map(|file| (run.level, file)))
    }

    /// Rewrites an SST within its level. For one in level 0 or the hot stack, the whole stack is compacted.
    pub(super) fn rewrite(&self, (level, file): (u32, &FileEntry)) -> Plan {
        if is_stack(level) {
            self.compact_stack(level)
        } else {
            let is_in_stack = self.is_tiered && is_slow(level);
            Plan { inputs: single_file(level, file), target: Target::Level(level), is_in_stack }
        }
    }

    /// The tier into which level 0 or the hot stack is compacted.
    fn tier_below(&self, stack: u32) -> RangeInclusive<u32> {
        match self.family.placement {
            _ if stack == HOT_STACK => HOT_LEVELS,
            Placement::Slow if self.deepest_fast_level().is_none() => SLOW_LEVELS,
            _ => FAST_LEVELS,
        }
    }

    /// Compacts all runs of a stack into its tier's base level.
    fn compact_stack(&self, stack: u32) -> Plan {
        let plan = self.compact_down(self.tree.stack(stack).to_vec(), self.base_level(self.tier_below(stack)));
        match plan.target {
            Target::Level(level) if self.would_overfill(level) => {
                let inputs = self.tree.runs.iter().filter(|run| run.level <= level);
                self.compact_down(inputs.cloned().collect(), level + 1)
            }
            _ => plan,
        }
    }

    /// Whether level 0 would overfill the fast `level`, and one job has the working space to take both into the next
    /// level.
    fn would_overfill(&self, level: u32) -> bool {
        let (last, bytes) = (*FAST_LEVELS.end(), self.bytes(0) + self.bytes(level));
        level < last
            && bytes >= self.target_bytes(level, last)
            && bytes + self.bytes(level + 1) <= (1 + LEVEL_RATIO) * self.tuning.file_bytes
    }

    /// Compacts `count` neighbouring SSTs, or at least one, into `target`. It chooses those that cause the least
    /// rewriting, now or in later merges of slow runs, for the space that they free. Hot rows free none when they are
    /// demoted, since they are copied to the hot levels.
    fn compact_cheapest(&self, RunPart { level, files }: RunPart, target: u32, count: usize) -> Option<Plan> {
        let bytes = |files: &[FileEntry]| files.iter().map(|file| file.live_bytes).sum::<u64>();
        let cost = |files: &&[FileEntry]| {
            let keys = KeyRange { start: files[0].start.clone(), end: files[files.len() - 1].end.clone() };
            let retained = files.iter().filter(|_| is_fast(level) && is_slow(target));
            let hot: u64 = retained.map(|file| self.read_stats.hot_bytes(file)).sum();
            let is_below =
                |run: &&RunEntry| run.level == target || self.is_tiered && is_slow(target) && is_slow(run.level);
            let below = self.tree.runs.iter().filter(is_below).map(|run| bytes(run.overlapping(&keys)));
            let rewritten = below.sum::<u64>() + bytes(files);
            u128::from(rewritten) * 1024 / u128::from(bytes(files).saturating_sub(hot).max(1))
        };
        let files = files.windows(count.min(files.len()).max(1)).min_by_key(cost)?;
        Some(self.compact_down(vec![RunEntry { level, files: files.to_vec() }], target))
    }

    /// Merges `inputs` with the SSTs that they overlap in `level`, or moves them there if they overlap nothing. In the slow
    /// stack they become a new run instead, so no slow SST is read.
    pub(super) fn compact_down(&self, mut inputs: Vec<RunEntry>, level: u32) -> Plan {
        let files = in_key_order(&inputs);
        // Small SSTs are merged instead of moved, or ascending keys would leave ever more of them.
        let worth_keeping = |file: &&FileEntry| files.len() == 1 || file.live_bytes >= self.small_file_bytes();
        let can_move = files.is_sorted_by(|a, b| a.end <= b.start) && files.iter().all(worth_keeping);
        if self.is_tiered && is_slow(level) {
            let target =
                if can_move || inputs.len() == 1 { Target::Move(SLOW_STACK) } else { Target::Level(SLOW_STACK) };
            return Plan::in_stack(inputs, target);
        }
        let below = RunEntry::key_span(&inputs).map_or(&[][..], |keys| self.tree.overlapping(level, &keys)).to_vec();
        if below.is_empty() && can_move {
            return Plan::new(inputs, Target::Move(level));
        }
        inputs.extend((!below.is_empty()).then_some(RunEntry { level, files: below }));
        Plan::new(inputs, Target::Level(level))
    }

    fn small_file_bytes(&self) -> u64 {
        self.tuning.file_bytes / 8
    }

    /// The family's time to live, if an SST can be dropped once all its timestamps are older than that.
    pub(super) fn file_ttl_ms(&self) -> Option<u64> {
        let Retention { ttl_ms, min_versions, .. } = Retention::of(self.family);
        ttl_ms.filter(|_| min_versions == 0)
    }

    /// The level at which data enters a tier: its top level that has data, or the one above if that has grown large.
    pub(super) fn base_level(&self, mut tier: RangeInclusive<u32>) -> u32 {
        let (first, last) = (*tier.start(), *tier.end());
        let top = tier.find(|&level| !self.tree.level(level).is_empty()).unwrap_or(last);
        if top > first && self.bytes(top) > self.tuning.level_bytes { top - 1 } else { top }
    }

    /// The size that a level should stay under, in a tier whose last level is `last`.
    pub(super) fn target_bytes(&self, level: u32, last: u32) -> u64 {
        (self.bytes(last) / LEVEL_RATIO.pow(last - level)).max(self.tuning.level_bytes).max(1)
    }

    fn deepest_fast_level(&self) -> Option<u32> {
        FAST_LEVELS.rev().find(|&level| !self.tree.level(level).is_empty())
    }

    pub(super) fn bytes(&self, level: u32) -> u64 {
        self.tree.bytes(|other| other == level)
    }
}
