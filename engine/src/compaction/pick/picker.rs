//! Levelled compaction within each tier, and demotion from the fast tier to the slow one.
//!
//! A *tier* is the fast, the hot or the slow levels. A *stack* is a level whose runs overlap: level 0, and the first
//! hot level.

use std::ops::RangeInclusive;

use terrace_common::{Family, KeyRange, Placement};
use terrace_store::manifest::{
    FAST_LEVELS, FileEntry, HOT_LEVELS, HOT_STACK, RunEntry, SLOW_LEVELS, TreeManifest, is_fast, is_slow, is_stack,
};

use super::plan::{Plan, Target, in_key_order, single_file};
use crate::options::Tuning;

/// How many times larger a level should be than the one above it. A higher ratio means fewer levels to read, but more
/// rewriting for each byte that moves down.
const LEVEL_RATIO: u64 = 8;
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
}

impl Picker<'_> {
    /// Compacts the level that is furthest past its target, if any is. The score is its size or runs over the target.
    pub(super) fn by_level_score(&self) -> Option<(f64, Plan)> {
        let is_slow_family = self.family.placement == Placement::Slow;
        let stacks =
            [0, HOT_STACK].map(|level| (self.tree.stack(level).len() as f64 / self.tuning.level0_runs as f64, level));
        if is_slow_family && self.deepest_fast_level().is_some() {
            return Some((stacks[0].0.max(1.0), self.demote()?));
        }
        let upper_levels =
            TIERS.into_iter().flat_map(|tier| (*tier.start()..*tier.end()).map(move |at| (at, *tier.end())));
        let scores =
            upper_levels.map(|(level, last)| (self.bytes(level) as f64 / self.target_bytes(level, last) as f64, level));
        let (score, level) = scores.chain(stacks).max_by(|a, b| a.0.total_cmp(&b.0))?;
        match level {
            _ if score < 1.0 => None,
            _ if is_stack(level) => Some((score, self.compact_stack(level))),
            _ => Some((score, self.compact_cheapest(level, level + 1, 1)?)),
        }
    }

    /// Moves the oldest fast data to the slow levels.
    pub(super) fn demote(&self) -> Option<Plan> {
        match (self.deepest_fast_level(), self.tree.stack(0)) {
            (Some(level), _) => {
                // Move several neighbours together if the excess calls for it. They then share the rewriting of the
                // slow SSTs at their ends, and the waits for the store.
                let files = self.excess_bytes.min(self.tuning.slow_file_bytes()) / self.tuning.file_bytes.max(1);
                self.compact_cheapest(level, self.base_level(SLOW_LEVELS), files as usize)
            }
            (None, []) => None,
            (None, stack) => Some(self.compact_down(stack.to_vec(), self.base_level(SLOW_LEVELS))),
        }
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
        (!self.tree.runs.is_empty())
            .then(|| Plan { inputs: self.tree.runs.clone(), target: Target::Bottom { fast_bytes } })
    }

    /// Every SST, with its level.
    pub(super) fn entries(&self) -> impl Iterator<Item = (u32, &FileEntry)> {
        self.tree.runs.iter().flat_map(|run| run.files.iter().map(|file| (run.level, file)))
    }

    /// Rewrites an SST within its level. In a stack that would change the order of runs, so the whole stack is
    /// compacted.
    pub(super) fn rewrite(&self, (level, file): (u32, &FileEntry)) -> Plan {
        if is_stack(level) {
            self.compact_stack(level)
        } else {
            Plan { inputs: single_file(level, file), target: Target::Level(level) }
        }
    }

    /// Compacts all runs of a stack into its tier's base level.
    fn compact_stack(&self, stack: u32) -> Plan {
        let tier = match self.family.placement {
            _ if stack == HOT_STACK => HOT_LEVELS,
            Placement::Slow if self.deepest_fast_level().is_none() => SLOW_LEVELS,
            _ => FAST_LEVELS,
        };
        let plan = self.compact_down(self.tree.stack(stack).to_vec(), self.base_level(tier));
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
    /// rewriting for the space that they free. Hot rows free none when they are demoted, since they are copied to the
    /// hot levels.
    fn compact_cheapest(&self, level: u32, target: u32, count: usize) -> Option<Plan> {
        let bytes = |files: &[FileEntry]| files.iter().map(|file| file.live_bytes).sum::<u64>();
        let cost = |files: &&[FileEntry]| {
            let keys = KeyRange { start: files[0].start.clone(), end: files[files.len() - 1].end.clone() };
            let retained = files.iter().filter(|_| is_fast(level) && is_slow(target));
            let hot: u64 = retained.map(|file| self.read_stats.hot_bytes(file)).sum();
            let rewritten = bytes(self.tree.overlapping(target, &keys)) + bytes(files);
            u128::from(rewritten) * 1024 / u128::from(bytes(files).saturating_sub(hot).max(1))
        };
        let files = self.tree.level(level);
        let files = files.windows(count.min(files.len()).max(1)).min_by_key(cost)?;
        Some(self.compact_down(vec![RunEntry { level, files: files.to_vec() }], target))
    }

    /// Merges `inputs` with the SSTs that they overlap in `level`, or moves them there if they overlap nothing.
    pub(super) fn compact_down(&self, mut inputs: Vec<RunEntry>, level: u32) -> Plan {
        let files = in_key_order(&inputs);
        let below = RunEntry::key_span(&inputs).map_or(&[][..], |keys| self.tree.overlapping(level, &keys)).to_vec();
        // Small SSTs are merged instead of moved, or ascending keys would leave ever more of them.
        let worth_keeping = |file: &&FileEntry| files.len() == 1 || file.live_bytes >= self.tuning.file_bytes / 8;
        if below.is_empty() && files.is_sorted_by(|a, b| a.end <= b.start) && files.iter().all(worth_keeping) {
            return Plan { inputs, target: Target::Move(level) };
        }
        inputs.extend((!below.is_empty()).then_some(RunEntry { level, files: below }));
        Plan { inputs, target: Target::Level(level) }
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
