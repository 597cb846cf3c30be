//! Plans that remove deleted and expired data, when that pays or when its time is up.

use super::{Picker, Plan, Target, only};
use crate::fragment::Retention;
use crate::tree::{FAST_LEVELS, FileEntry, RunEntry, SLOW_LEVELS, is_hot, is_stack};

/// Markers are worth a compaction once they are one in so many of the rows that it would read.
const MARKER_SHARE: u64 = 4;
/// Fewer dead rows than this cost a scan too little to matter.
pub(crate) const FEWEST_SKIPPED_ROWS: u64 = 1024;

impl Picker<'_> {
    /// Drops the files in which everything has expired.
    pub(super) fn drop_expired(&self) -> Option<Plan> {
        let expired = |run: &RunEntry| {
            let is_due = |file: &&FileEntry| self.expiry_ms((run.level, file)).is_some_and(|at| at <= self.now_ms);
            RunEntry { level: run.level, files: run.files.iter().filter(is_due).cloned().collect() }
        };
        let inputs: Vec<_> = self.tree.runs.iter().map(expired).filter(|run| !run.files.is_empty()).collect();
        (!inputs.is_empty()).then_some(Plan { inputs, target: Target::Nowhere })
    }

    pub(super) fn purge(&self) -> Option<Plan> {
        let is_due = |at_ms: Option<u64>| at_ms.is_some_and(|at_ms| at_ms <= self.now_ms);
        self.entries().find_map(|entry @ (_, file)| {
            if is_due(self.sinking_ms(file)) || self.is_littered(entry) {
                Some(self.push_down(entry))
            } else {
                is_due(self.rewriting_ms(file)).then(|| self.rewrite(entry))
            }
        })
    }

    /// When time alone next calls for a plan.
    pub fn next_deadline_ms(&self) -> Option<u64> {
        let deadlines = |entry @ (_, file)| [self.expiry_ms(entry), self.sinking_ms(file), self.rewriting_ms(file)];
        self.entries().flat_map(deadlines).flatten().min()
    }

    /// Takes a file one step towards the oldest data that it may hide, or with none left, rewrites it.
    pub(super) fn push_down(&self, entry @ (level, file): (u32, &FileEntry)) -> Plan {
        if is_stack(level) || self.beneath(entry).next().is_none() {
            return self.rewrite(entry);
        }
        self.sink(only(level, file), if level == *FAST_LEVELS.end() { self.entrance(SLOW_LEVELS) } else { level + 1 })
    }

    /// Scans rent their way over dead rows until they have paid what removing those costs.
    fn is_littered(&self, entry @ (_, file): (u32, &FileEntry)) -> bool {
        let skipped = Some(self.observed.skipped_rows(file)).filter(|skipped| *skipped >= FEWEST_SKIPPED_ROWS);
        let worth = skipped.unwrap_or(0).max(MARKER_SHARE * file.share_of(file.markers));
        worth > 0 && worth >= self.beneath(entry).chain([file]).map(|file| file.share_of(file.rows)).sum()
    }

    /// The files that may hold older fragments of a file's rows, or for a hot file older copies.
    fn beneath(&self, (level, file): (u32, &FileEntry)) -> impl Iterator<Item = &FileEntry> {
        let own = self.tree.runs.iter().position(|run| run.level == level && run.find(&file.start) == Some(file));
        let older = &self.tree.runs[own.map_or(0, |own| own + 1)..];
        let keys = file.keys();
        older.iter().filter(move |run| run.is_hot() == is_hot(level)).flat_map(move |run| run.overlapping(&keys))
    }

    /// When a file can be dropped unread. Its deletes have to stay while they may hide anything.
    fn expiry_ms(&self, entry @ (level, file): (u32, &FileEntry)) -> Option<u64> {
        let Retention { ttl_ms: Some(ttl_ms), min_versions: 0, .. } = Retention::of(self.family) else { return None };
        let is_free = !is_hot(level) && (file.deleted_ms.is_none() || self.beneath(entry).next().is_none());
        is_free.then(|| file.max_timestamp.saturating_add(ttl_ms))
    }

    /// When its deletes must reach what they hide.
    fn sinking_ms(&self, file: &FileEntry) -> Option<u64> {
        file.deleted_ms.map(|at_ms| at_ms.saturating_add(self.period_ms()))
    }

    /// When what has expired in it, or has been clipped off, must be gone.
    fn rewriting_ms(&self, file: &FileEntry) -> Option<u64> {
        let by_family = Retention::of(self.family).ttl_ms.map(|ttl_ms| file.min_timestamp.saturating_add(ttl_ms));
        let first = [by_family, file.expires_ms, file.is_clipped().then_some(0)].into_iter().flatten().min()?;
        Some(first.max(file.written_ms).saturating_add(self.period_ms()))
    }

    fn period_ms(&self) -> u64 {
        self.tuning.purge_within.as_millis().try_into().unwrap_or(u64::MAX).max(1)
    }
}
