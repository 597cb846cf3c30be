//! Plans that take rows out of the hot levels.

use super::{Picker, Plan, Target, only};
use crate::tree::{RunEntry, is_hot, promotes};

impl Picker<'_> {
    /// Looks through the oldest hot file, which has had longest to go cold: if room is short, or else only if most
    /// of it must be cold.
    pub(super) fn cool(&self) -> Option<Plan> {
        let cooling = self.observed.cooling()?;
        let aged = self.entries().filter(|(level, file)| is_hot(*level) && file.written_ms < cooling.written_before_ms);
        let worth_it = aged.filter(|(_, file)| cooling.is_full || self.observed.hot_bytes(file) < file.live_bytes / 2);
        worth_it.min_by_key(|(_, file)| file.written_ms).map(|entry| self.push_down(entry))
    }

    /// Only the oldest run hides no copies.
    pub(super) fn evict(&self) -> Option<Plan> {
        let run = self.tree.runs.iter().rfind(|run| run.is_hot())?;
        let file = run.files.iter().min_by_key(|file| self.observed.hot_bytes(file) * 1024 / (file.live_bytes + 1))?;
        Some(Plan { inputs: only(run.level, file), target: Target::Nowhere })
    }

    pub(super) fn drop_unwanted_copies(&self) -> Option<Plan> {
        let unwanted = |run: &&RunEntry| run.is_hot() && !promotes(self.family, self.tuning);
        let inputs: Vec<_> = self.tree.runs.iter().filter(unwanted).cloned().collect();
        (!inputs.is_empty()).then_some(Plan { inputs, target: Target::Nowhere })
    }
}
