//! Chooses compactions. Pure: a function of the manifest, the budgets, the time, and what reads have observed.
//!
//! Data only ever moves into the next level that has any, or into an empty one above that, so it never
//! passes anything older. The hot levels hold only copies, and lie beside that path.

mod debt;
mod garbage;
mod hot;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use terrace_common::{Family, KeyRange, Placement};

use crate::Tuning;
use crate::tree::{
    FAST_LEVELS, FileEntry, HOT_LEVELS, HOT_STACK, RunEntry, SLOW_LEVELS, TreeManifest, is_fast, is_hot, is_slow,
    is_stack,
};
pub(crate) use debt::garbage_bytes;
pub(crate) use garbage::FEWEST_SKIPPED_ROWS;

/// How many times larger a level should be than the one above it.
const LEVEL_RATIO: u64 = 8;
const TIERS: [RangeInclusive<u32>; 3] = [FAST_LEVELS, HOT_LEVELS, SLOW_LEVELS];

/// What a compaction is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Keeps runs few, the levels in proportion and each family on its tier, and removes what is deleted, expired or
    /// has gone cold.
    Automatic,
    /// Writes the promotion buffers that are due to the hot levels.
    Promote,
    /// Moves data from the fast levels to the slow ones.
    Demote,
    /// Drops a file of the hot levels, however hot its rows are.
    Evict,
    /// Rewrites a file that is only partly in use.
    RewriteClipped,
    /// Merges all files of each family.
    Full,
}

impl Goal {
    #[deprecated(note = "use Goal::Automatic")]
    #[allow(non_upper_case_globals)]
    pub const Upkeep: Self = Self::Automatic;
    #[deprecated(note = "use Goal::RewriteClipped")]
    #[allow(non_upper_case_globals)]
    pub const Unclip: Self = Self::RewriteClipped;

    /// The goal's name in the event log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Automatic => "automatic",
            Self::Promote => "promote",
            Self::Demote => "demote",
            Self::Evict => "evict",
            Self::RewriteClipped => "rewrite_clipped",
            Self::Full => "full",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Plan {
    /// Newest first.
    pub inputs: Vec<RunEntry>,
    pub target: Target,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Level(u32),
    /// The inputs overlap nothing, and join the level as they are.
    Move(u32),
    /// The last fast level takes about this many bytes, and the last slow level the rest.
    Bottom {
        fast_bytes: u64,
    },
    /// The inputs are dropped unread.
    Nowhere,
}

impl Target {
    pub fn level(self) -> Option<u32> {
        match self {
            Self::Level(level) | Self::Move(level) => Some(level),
            Self::Bottom { .. } | Self::Nowhere => None,
        }
    }
}

impl Plan {
    /// For a move: the inputs in their new level.
    pub fn moved(&self) -> Option<RunEntry> {
        let Target::Move(level) = self.target else { return None };
        Some(RunEntry { level, files: in_key_order(&self.inputs).into_iter().cloned().collect() })
    }

    /// Whether it may change the hot or the slow levels.
    pub fn goes_beneath_fast_levels(&self) -> bool {
        let mut levels = self.inputs.iter().map(|run| run.level).chain(self.target.level());
        matches!(self.target, Target::Bottom { .. }) || !levels.all(is_fast)
    }
}

/// What reads on this node have shown of one family.
pub(super) trait Observed {
    /// The size of the hot rows in the file's range, wherever they are.
    fn hot_bytes(&self, file: &FileEntry) -> u64;
    /// How often scans have stepped over a row that is dead by what this file says.
    fn skipped_rows(&self, file: &FileEntry) -> u64;
    /// `None` until enough has been read to call rows cold.
    fn cooling(&self) -> Option<Cooling>;
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Cooling {
    /// Scores have changed too little to look through younger files again.
    pub written_before_ms: u64,
    /// Whether the hot levels are short of room.
    pub is_full: bool,
}

/// Returns plans with the positions of their pickers. `fast_room` is by how much the fast levels may grow.
pub(super) fn pick(pickers: &[Picker], goal: Goal, mut fast_room: u64) -> Vec<(usize, Plan)> {
    let pickers = pickers.iter().enumerate();
    if goal == Goal::Full {
        return pickers.filter_map(|(at, picker)| Some((at, picker.full(&mut fast_room)?))).collect();
    }
    let scored = pickers.filter_map(|(at, picker)| Some((at, picker.best(goal, fast_room)?)));
    scored.max_by(|a, b| a.1.0.total_cmp(&b.1.0)).map(|(at, (_, plan))| (at, plan)).into_iter().collect()
}

pub(super) struct Picker<'a> {
    pub tree: &'a TreeManifest,
    pub family: &'a Family,
    pub tuning: &'a Tuning,
    pub now_ms: u64,
    /// By how much the node's fast and hot levels should shrink.
    pub excess_bytes: u64,
    pub observed: &'a dyn Observed,
}

impl Picker<'_> {
    /// The most pressing plan, and how pressing it is.
    fn best(&self, goal: Goal, mut fast_room: u64) -> Option<(f64, Plan)> {
        let placement = self.family.placement;
        // Deltas from before and after a cutoff can only be merged together with everything beneath them.
        let misplaced = placement == Placement::Fast && (1..=fast_room / 2).contains(&self.tree.bytes(is_slow));
        if !self.tree.cutoffs.is_empty() || misplaced && goal == Goal::Automatic {
            return Some((f64::MAX, self.full(&mut fast_room)?));
        }
        match goal {
            Goal::Demote if placement == Placement::Fast => None,
            Goal::Demote => Some((self.tree.bytes(is_fast) as f64, self.demote()?)),
            Goal::Evict => Some((self.tree.bytes(is_hot) as f64, self.evict()?)),
            Goal::RewriteClipped => {
                self.entries().find(|(_, file)| file.is_clipped()).map(|it| (1.0, self.rewrite(it)))
            }
            _ => {
                let free = self.drop_expired().or_else(|| self.drop_unwanted_copies()).map(|plan| (f64::MAX, plan));
                free.or_else(|| self.keep_shape()).or_else(|| Some((0.0, self.cool().or_else(|| self.purge())?)))
            }
        }
    }

    fn keep_shape(&self) -> Option<(f64, Plan)> {
        let is_slow_family = self.family.placement == Placement::Slow;
        let stacks =
            [0, HOT_STACK].map(|level| (self.tree.stack(level).len() as f64 / self.tuning.level0_runs as f64, level));
        if is_slow_family && self.deepest_fast_level().is_some() {
            return Some((stacks[0].0.max(1.0), self.demote()?));
        }
        let upper_levels =
            TIERS.into_iter().flat_map(|tier| (*tier.start()..*tier.end()).map(move |at| (at, *tier.end())));
        let scores =
            upper_levels.map(|(level, last)| (self.bytes(level) as f64 / self.share(level, last) as f64, level));
        let (score, level) = scores.chain(stacks).max_by(|a, b| a.0.total_cmp(&b.0))?;
        match level {
            _ if score < 1.0 => None,
            _ if is_stack(level) => Some((score, self.drain(level))),
            _ => Some((score, self.sink_cheapest(level, level + 1, 1)?)),
        }
    }

    fn demote(&self) -> Option<Plan> {
        match (self.deepest_fast_level(), self.tree.stack(0)) {
            (Some(level), _) => {
                // Neighbours share the slow files at their ends, which are rewritten whole, and the waits for the store.
                let files = self.excess_bytes.min(self.tuning.slow_file_bytes()) / self.tuning.file_bytes.max(1);
                self.sink_cheapest(level, self.entrance(SLOW_LEVELS), files as usize)
            }
            (None, []) => None,
            (None, stack) => Some(self.sink(stack.to_vec(), self.entrance(SLOW_LEVELS))),
        }
    }

    fn full(&self, fast_room: &mut u64) -> Option<Plan> {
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

    /// Every file, with its level.
    fn entries(&self) -> impl Iterator<Item = (u32, &FileEntry)> {
        self.tree.runs.iter().flat_map(|run| run.files.iter().map(|file| (run.level, file)))
    }

    /// Writes a file again where it is. One in a stack has no place of its own, and goes down with the others.
    fn rewrite(&self, (level, file): (u32, &FileEntry)) -> Plan {
        if is_stack(level) {
            self.drain(level)
        } else {
            Plan { inputs: only(level, file), target: Target::Level(level) }
        }
    }

    /// Empties a level that stacks runs.
    fn drain(&self, stack: u32) -> Plan {
        let tier = match self.family.placement {
            _ if stack == HOT_STACK => HOT_LEVELS,
            Placement::Slow if self.deepest_fast_level().is_none() => SLOW_LEVELS,
            _ => FAST_LEVELS,
        };
        let plan = self.sink(self.tree.stack(stack).to_vec(), self.entrance(tier));
        match plan.target {
            Target::Level(level) if self.would_only_pass(level) => {
                let inputs = self.tree.runs.iter().filter(|run| run.level <= level);
                self.sink(inputs.cloned().collect(), level + 1)
            }
            _ => plan,
        }
    }

    /// Whether level 0 would overfill the topmost fast level, and one job has room to take both into the next.
    fn would_only_pass(&self, level: u32) -> bool {
        let (last, bytes) = (*FAST_LEVELS.end(), self.bytes(0) + self.bytes(level));
        level < last
            && bytes >= self.share(level, last)
            && bytes + self.bytes(level + 1) <= (1 + LEVEL_RATIO) * self.tuning.file_bytes
    }

    /// Sinks `count` neighbouring files, or at least one: those that make the least rewriting for the room that they free.
    /// Hot rows free none on their way to the slow levels, since they are retained.
    fn sink_cheapest(&self, level: u32, target: u32, count: usize) -> Option<Plan> {
        let bytes = |files: &[FileEntry]| files.iter().map(|file| file.live_bytes).sum::<u64>();
        let cost = |files: &&[FileEntry]| {
            let keys = KeyRange { start: files[0].start.clone(), end: files[files.len() - 1].end.clone() };
            let retained = files.iter().filter(|_| is_fast(level) && is_slow(target));
            let hot: u64 = retained.map(|file| self.observed.hot_bytes(file)).sum();
            let rewritten = bytes(self.tree.overlapping(target, &keys)) + bytes(files);
            u128::from(rewritten) * 1024 / u128::from(bytes(files).saturating_sub(hot).max(1))
        };
        let files = self.tree.level(level);
        let files = files.windows(count.min(files.len()).max(1)).min_by_key(cost)?;
        Some(self.sink(vec![RunEntry { level, files: files.to_vec() }], target))
    }

    fn sink(&self, mut inputs: Vec<RunEntry>, level: u32) -> Plan {
        let files = in_key_order(&inputs);
        let below = RunEntry::hull(&inputs).map_or(&[][..], |keys| self.tree.overlapping(level, &keys)).to_vec();
        // Small files are merged, or ascending keys would leave ever more of them.
        let worth_keeping = |file: &&FileEntry| files.len() == 1 || file.live_bytes >= self.tuning.file_bytes / 8;
        if below.is_empty() && files.is_sorted_by(|a, b| a.end <= b.start) && files.iter().all(worth_keeping) {
            return Plan { inputs, target: Target::Move(level) };
        }
        inputs.extend((!below.is_empty()).then_some(RunEntry { level, files: below }));
        Plan { inputs, target: Target::Level(level) }
    }

    /// The level at which data enters a tier: its topmost with data, or the one above if that has grown large.
    fn entrance(&self, mut tier: RangeInclusive<u32>) -> u32 {
        let (first, last) = (*tier.start(), *tier.end());
        let top = tier.find(|&level| !self.tree.level(level).is_empty()).unwrap_or(last);
        if top > first && self.bytes(top) > self.tuning.level_bytes { top - 1 } else { top }
    }

    /// The size that a level should stay under, in a tier that ends with a `last` one.
    fn share(&self, level: u32, last: u32) -> u64 {
        (self.bytes(last) / LEVEL_RATIO.pow(last - level)).max(self.tuning.level_bytes).max(1)
    }

    fn deepest_fast_level(&self) -> Option<u32> {
        FAST_LEVELS.rev().find(|&level| !self.tree.level(level).is_empty())
    }

    fn bytes(&self, level: u32) -> u64 {
        self.tree.bytes(|other| other == level)
    }
}

fn in_key_order(runs: &[RunEntry]) -> Vec<&FileEntry> {
    let mut files: Vec<_> = runs.iter().flat_map(|run| &run.files).collect();
    files.sort_by_key(|file| &file.start);
    files
}

fn only(level: u32, file: &FileEntry) -> Vec<RunEntry> {
    vec![RunEntry { level, files: vec![file.clone()] }]
}
