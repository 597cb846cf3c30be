//! Chooses compactions. Pure: a function of the manifest and the budgets.
//!
//! Data only ever moves into the next level that has any, or into an empty one above that, so it never
//! passes anything older.

use std::ops::RangeInclusive;

use terrace_common::Placement;

use crate::Tuning;
use crate::tree::{FAST_LEVELS, FileEntry, RunEntry, SLOW_LEVELS, TreeManifest, is_slow};

/// How many times larger a level should be than the one above it.
const LEVEL_RATIO: u64 = 8;

/// What a compaction is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Keeps level 0 short, the levels in proportion, and each family on its tier.
    Upkeep,
    /// Moves data from the fast levels to the slow ones.
    Demote,
    /// Rewrites a file that is only partly in use.
    Unclip,
    /// Merges all files of each family.
    Full,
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
}

impl Plan {
    pub fn moved_to(&self, level: u32) -> Vec<RunEntry> {
        let mut files: Vec<_> = self.inputs.iter().flat_map(|run| run.files.clone()).collect();
        files.sort_by(|a, b| a.start.cmp(&b.start));
        vec![RunEntry { level, files }]
    }
}

/// Returns plans with the positions of their trees. `fast_room` is by how much the fast levels may grow.
pub(super) fn pick(
    trees: &[TreeManifest],
    placements: &[Placement],
    goal: Goal,
    tuning: &Tuning,
    mut fast_room: u64,
) -> Vec<(usize, Plan)> {
    let pickers = trees.iter().zip(placements).map(|(tree, &placement)| Picker { tree, placement, tuning }).enumerate();
    if goal == Goal::Full {
        return pickers.filter_map(|(at, picker)| Some((at, picker.full(&mut fast_room)?))).collect();
    }
    let scored = pickers.filter_map(|(at, picker)| Some((at, picker.best(goal, fast_room)?)));
    scored.max_by(|a, b| a.1.0.total_cmp(&b.1.0)).map(|(at, (_, plan))| (at, plan)).into_iter().collect()
}

struct Picker<'a> {
    tree: &'a TreeManifest,
    placement: Placement,
    tuning: &'a Tuning,
}

impl Picker<'_> {
    /// The most pressing plan, and how pressing it is.
    fn best(&self, goal: Goal, mut fast_room: u64) -> Option<(f64, Plan)> {
        // Deltas from before and after a cutoff can only be merged together with everything beneath them.
        let misplaced = self.placement == Placement::Fast && (1..=fast_room / 2).contains(&self.tree.bytes(is_slow));
        if !self.tree.cutoffs.is_empty() || misplaced && goal == Goal::Upkeep {
            return Some((f64::MAX, self.full(&mut fast_room)?));
        }
        match goal {
            Goal::Demote if self.placement == Placement::Fast => None,
            Goal::Demote => Some((self.tree.bytes(|level| !is_slow(level)) as f64, self.demote()?)),
            Goal::Unclip => Some((1.0, self.unclip()?)),
            _ => self.upkeep(),
        }
    }

    fn upkeep(&self) -> Option<(f64, Plan)> {
        let level0 = self.tree.level0().len() as f64 / self.tuning.level0_runs as f64;
        if self.placement == Placement::Slow && self.deepest_fast_level().is_some() {
            return Some((level0.max(1.0), self.demote()?));
        }
        let upper_levels = [FAST_LEVELS, SLOW_LEVELS].into_iter().flat_map(|tier| *tier.start()..*tier.end());
        let scores = upper_levels.map(|level| (self.bytes(level) as f64 / self.share(level) as f64, level));
        let (score, level) = scores.chain([(level0, 0)]).max_by(|a, b| a.0.total_cmp(&b.0))?;
        match level {
            _ if score < 1.0 => None,
            0 => Some((score, self.drain_level0(self.placement == Placement::Slow))),
            _ => Some((score, self.sink_one(level, level + 1)?)),
        }
    }

    fn demote(&self) -> Option<Plan> {
        match self.deepest_fast_level() {
            Some(level) => self.sink_one(level, self.entrance(SLOW_LEVELS)),
            None => (!self.tree.level0().is_empty()).then(|| self.drain_level0(true)),
        }
    }

    fn unclip(&self) -> Option<Plan> {
        let mut files = self.tree.runs.iter().flat_map(|run| run.files.iter().map(|file| (run.level, file)));
        Some(match files.find(|(_, file)| file.is_clipped())? {
            (0, _) => self.drain_level0(false),
            (level, file) => {
                Plan { inputs: vec![RunEntry { level, files: vec![file.clone()] }], target: Target::Level(level) }
            }
        })
    }

    fn full(&self, fast_room: &mut u64) -> Option<Plan> {
        let (fast, slow) = (self.tree.bytes(|level| !is_slow(level)), self.tree.bytes(is_slow));
        let fast_bytes = match self.placement {
            Placement::Slow => 0,
            _ if slow <= *fast_room => u64::MAX,
            _ => fast + *fast_room,
        };
        *fast_room = fast_room.saturating_sub(slow.min(fast_bytes));
        (!self.tree.runs.is_empty())
            .then(|| Plan { inputs: self.tree.runs.clone(), target: Target::Bottom { fast_bytes } })
    }

    fn drain_level0(&self, to_slow: bool) -> Plan {
        self.sink(self.tree.level0().to_vec(), self.entrance(if to_slow { SLOW_LEVELS } else { FAST_LEVELS }))
    }

    /// Sinks the file that makes the least rewriting for its size.
    fn sink_one(&self, level: u32, target: u32) -> Option<Plan> {
        let below = self.tree.level(target);
        let cost = |file: &&FileEntry| {
            let overlap: u64 = overlapping(below, &file.start, &file.end).iter().map(|file| file.live_bytes).sum();
            u128::from(overlap) * 1024 / u128::from(file.live_bytes + 1)
        };
        let file = self.tree.level(level).iter().min_by_key(cost)?;
        Some(self.sink(vec![RunEntry { level, files: vec![file.clone()] }], target))
    }

    fn sink(&self, mut inputs: Vec<RunEntry>, level: u32) -> Plan {
        let mut files: Vec<_> = inputs.iter().flat_map(|run| &run.files).collect();
        files.sort_by_key(|file| &file.start);
        let start = files.first().map_or(&[][..], |file| &file.start);
        let end = files.iter().map(|file| &file.end[..]).max().unwrap_or_default();
        let below = overlapping(self.tree.level(level), start, end).to_vec();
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

    /// The size that a level other than a tier's last should stay under.
    fn share(&self, level: u32) -> u64 {
        let last = *if is_slow(level) { SLOW_LEVELS } else { FAST_LEVELS }.end();
        (self.bytes(last) / LEVEL_RATIO.pow(last - level)).max(self.tuning.level_bytes / 2).max(1)
    }

    fn deepest_fast_level(&self) -> Option<u32> {
        FAST_LEVELS.rev().find(|&level| !self.tree.level(level).is_empty())
    }

    fn bytes(&self, level: u32) -> u64 {
        self.tree.bytes(|other| other == level)
    }
}

fn overlapping<'a>(files: &'a [FileEntry], start: &[u8], end: &[u8]) -> &'a [FileEntry] {
    let files = &files[files.partition_point(|file| file.end[..] <= *start)..];
    &files[..files.partition_point(|file| file.start[..] < *end)]
}

#[cfg(test)]
#[path = "pick_tests.rs"]
mod tests;
