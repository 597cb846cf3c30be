//! Plans that remove deleted and expired data, once that pays off or its deadline has come.

use terrace_store::manifest::{FAST_LEVELS, FileEntry, Retention, RunEntry, SLOW_LEVELS, is_hot, is_slow, is_stack};

use super::picker::Picker;
use super::plan::{Plan, Target, single_file};
use super::slow::merge_to_bottom;
use crate::tree::MIN_SKIPPED_ROWS;

/// An SST is compacted down once it has one tombstone for this many rows that the compaction would read. A higher
/// number would reclaim space sooner, at the cost of more rewriting.
const ROWS_PER_TOMBSTONE: u64 = 4;

impl Picker<'_> {
    /// Drops the SSTs in which everything has expired.
    pub(super) fn drop_expired(&self) -> Option<Plan> {
        let expired = |run: &RunEntry| {
            let is_due = |file: &&FileEntry| {
                self.expiry_ms((run.level, file)).is_some_and(|at| at <= self.now_ms) && !self.is_claimed(file)
            };
            RunEntry { level: run.level, files: run.files.iter().filter(is_due).cloned().collect() }
        };
        let inputs: Vec<_> = self.tree.runs.iter().map(expired).filter(|run| !run.files.is_empty()).collect();
        (!inputs.is_empty()).then(|| Plan::new(inputs, Target::DeleteOnly))
    }

    /// The first SST whose garbage is dense or overdue.
    pub(super) fn purge(&self) -> Option<Plan> {
        let is_due = |at_ms: Option<u64>| at_ms.is_some_and(|at_ms| at_ms <= self.now_ms);
        self.entries().find_map(|entry @ (_, file)| {
            let plan = if is_due(self.tombstone_deadline_ms(file)) || self.is_tombstone_dense(entry) {
                Some(self.push_down(entry))
            } else {
                is_due(self.rewrite_deadline_ms(file)).then(|| self.rewrite(entry))
            };
            plan.filter(|plan| self.admits(plan))
        })
    }

    /// The earliest future time at which some SST expires or reaches a deadline.
    pub fn next_deadline_ms(&self) -> Option<u64> {
        let deadlines = |entry @ (_, file)| {
            [self.expiry_ms(entry), self.tombstone_deadline_ms(file), self.rewrite_deadline_ms(file)]
        };
        self.entries().flat_map(deadlines).flatten().filter(|at_ms| *at_ms > self.now_ms).min()
    }

    /// Compacts an SST one level down, towards the older data that it may hide. If nothing lies beneath it, rewrites
    /// it.
    pub(super) fn push_down(&self, entry @ (level, file): (u32, &FileEntry)) -> Plan {
        if is_stack(level) || self.beneath(entry).next().is_none() {
            return self.rewrite(entry);
        }
        if self.is_tiered && is_slow(level) {
            return merge_to_bottom(self.tree, file);
        }
        self.compact_down(
            single_file(level, file),
            if level == *FAST_LEVELS.end() { self.base_level(SLOW_LEVELS) } else { level + 1 },
        )
    }

    /// Whether an SST has enough tombstones, or scans have skipped as many of its dead rows as the compaction would
    /// read.
    fn is_tombstone_dense(&self, entry @ (_, file): (u32, &FileEntry)) -> bool {
        let skipped = Some(self.read_stats.skipped_rows(file)).filter(|skipped| *skipped >= MIN_SKIPPED_ROWS);
        let benefit = skipped.unwrap_or(0).max(ROWS_PER_TOMBSTONE * file.share_of(file.tombstones));
        benefit > 0 && benefit >= self.beneath(entry).chain([file]).map(|file| file.share_of(file.rows)).sum()
    }

    /// The SSTs that may hold older fragments of an SST's rows, or for a hot SST older copies.
    fn beneath(&self, (level, file): (u32, &FileEntry)) -> impl Iterator<Item = &FileEntry> {
        let own = self.tree.runs.iter().position(|run| run.level == level && run.find(&file.start) == Some(file));
        let older = &self.tree.runs[own.map_or(0, |own| own + 1)..];
        let keys = file.keys();
        older.iter().filter(move |run| run.is_hot() == is_hot(level)).flat_map(move |run| run.overlapping(&keys))
    }

    /// When an SST can be dropped unread. One with deletes must stay for as long as they may hide anything.
    fn expiry_ms(&self, entry @ (level, file): (u32, &FileEntry)) -> Option<u64> {
        let ttl_ms = self.file_ttl_ms()?;
        let is_free = !is_hot(level) && (file.oldest_delete_ms.is_none() || self.beneath(entry).next().is_none());
        is_free.then(|| file.max_timestamp.saturating_add(ttl_ms))
    }

    /// When an SST's deletes must be compacted down to the data that they hide.
    fn tombstone_deadline_ms(&self, file: &FileEntry) -> Option<u64> {
        file.oldest_delete_ms.map(|at_ms| at_ms.saturating_add(self.period_ms()))
    }

    /// When an SST must be rewritten to remove what has expired in it, or has been clipped off.
    fn rewrite_deadline_ms(&self, file: &FileEntry) -> Option<u64> {
        let by_family = Retention::of(self.family).ttl_ms.map(|ttl_ms| file.min_timestamp.saturating_add(ttl_ms));
        let first = [by_family, file.expires_ms, file.is_clipped().then_some(0)].into_iter().flatten().min()?;
        Some(first.max(file.written_ms).saturating_add(self.period_ms()))
    }

    fn period_ms(&self) -> u64 {
        self.tuning.purge_within.as_millis().try_into().unwrap_or(u64::MAX).max(1)
    }
}
