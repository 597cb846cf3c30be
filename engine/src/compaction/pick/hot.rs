//! Plans that take rows out of the hot levels.

use terrace_store::manifest::{RunEntry, is_hot};

use super::picker::Picker;
use super::plan::{Plan, Target, single_file};
use crate::tree::promotes;

impl Picker<'_> {
    /// Compacts the oldest hot SST, whose rows have had longest to go cold. Unless space is short, it considers only
    /// SSTs that must be more than half cold.
    pub(super) fn cool(&self) -> Option<Plan> {
        let cooling = self.read_stats.cooling()?;
        let aged = self.entries().filter(|(level, file)| is_hot(*level) && file.written_ms < cooling.written_before_ms);
        let worth_it =
            aged.filter(|(_, file)| cooling.is_full || self.read_stats.hot_bytes(file) < file.live_bytes / 2);
        worth_it.min_by_key(|(_, file)| file.written_ms).map(|entry| self.push_down(entry))
    }

    /// Drops the coldest SST of the oldest hot run. Dropping one from a newer run could expose an outdated copy.
    pub(super) fn evict(&self) -> Option<Plan> {
        let run = self.tree.runs.iter().rfind(|run| run.is_hot())?;
        let file =
            run.files.iter().min_by_key(|file| self.read_stats.hot_bytes(file) * 1024 / (file.live_bytes + 1))?;
        Some(Plan::new(single_file(run.level, file), Target::DeleteOnly))
    }

    /// Drops the hot levels of a family that no longer promotes rows.
    pub(super) fn drop_unwanted_copies(&self) -> Option<Plan> {
        let unwanted = |run: &&RunEntry| run.is_hot() && !promotes(self.family, self.tuning);
        let inputs: Vec<_> = self.tree.runs.iter().filter(unwanted).cloned().collect();
        (!inputs.is_empty()).then(|| Plan::new(inputs, Target::DeleteOnly))
    }
}
