//! Remembers since when each SST has been unused, so that the collector deletes it only after its readers' grace
//! period.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use terrace_common::TableId;
use terrace_env::time::Instant;
use terrace_store::{ObjectId, Store};

use crate::stats::FileTotals;

#[derive(Default)]
pub(super) struct UnusedFiles(HashMap<ObjectId, UnusedFile>);

#[derive(Clone, Copy)]
struct UnusedFile {
    /// When a round first found it unused.
    since: Instant,
    /// For metrics. `None` until it has been read, if the listing did not give it.
    bytes: Option<u64>,
}

impl UnusedFiles {
    /// Takes in the findings of a round, and returns the SSTs to delete: those that this round has found unused, and also
    /// one at least `interval` before `now`. An SST of a spared table is not deleted, and keeps its time unless it is `used`.
    pub fn update(
        &mut self,
        listed: &HashMap<ObjectId, Option<u64>>,
        used: &HashSet<ObjectId>,
        is_spared: impl Fn(TableId) -> bool,
        now: Instant,
        interval: Duration,
    ) -> Vec<ObjectId> {
        self.0.retain(|file, _| listed.contains_key(file) && !used.contains(file));
        let mut due = Vec::new();
        for (file, bytes) in listed.iter().filter(|(file, _)| !is_spared(file.table) && !used.contains(file)) {
            let since = self.0.entry(*file).or_insert(UnusedFile { since: now, bytes: *bytes }).since;
            if now - since >= interval {
                due.push(*file);
            }
        }
        due
    }

    /// How many SSTs are unused, and their size. Asks the store for the sizes that its listing did not give.
    pub async fn measure(&mut self, store: &Store) -> FileTotals {
        let unmeasured: Vec<_> = self.0.iter().filter(|(_, it)| it.bytes.is_none()).map(|(id, _)| *id).collect();
        let sizes = store.unlisted_sizes(unmeasured.clone()).await;
        for (file, bytes) in unmeasured.into_iter().zip(sizes) {
            self.0.entry(file).and_modify(|unused| unused.bytes = Some(bytes));
        }
        let mut totals = FileTotals::default();
        self.0.values().for_each(|unused| totals.add_file(unused.bytes.unwrap_or(0)));
        totals
    }

    /// Forgets an SST that has been deleted, and returns its size.
    pub fn remove(&mut self, file: &ObjectId) -> u64 {
        self.0.remove(file).and_then(|unused| unused.bytes).unwrap_or(0)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The table that each unused SST is filed under.
    pub fn owners(&self) -> impl Iterator<Item = TableId> {
        self.0.keys().map(|file| file.table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_that_spares_a_table_deletes_nothing_of_it_and_restarts_no_wait() {
        let (garbage, revived) = (ObjectId::new_pack(TableId(1)), ObjectId::new_pack(TableId(1)));
        let listed = HashMap::from([(garbage, None), (revived, None)]);
        let (start, interval) = (Instant::now(), Duration::from_mins(1));
        let mut unused = UnusedFiles::default();
        let mut round = |number: u32, used: &[ObjectId], spared: &[TableId]| {
            let is_spared = |table| spared.contains(&table);
            unused.update(&listed, &used.iter().copied().collect(), is_spared, start + interval * number, interval)
        };
        assert_eq!(round(0, &[], &[]), []);
        assert_eq!(round(1, &[revived], &[TableId(1)]), []);
        assert_eq!(round(2, &[], &[]), [garbage]);
    }
}
