//! Decides which parts of an entry's writes are applied.

use terrace_common::Result;
use terrace_engine::Delta;
use terrace_proto::cluster::change_record::{self, Transaction};
use terrace_proto::cluster::region_command::{Part, Writes};

use super::fingerprint;
use super::sessions::{Sessions, WriteId};
use super::skipped::SkippedWrites;
use super::write_record::WriteRecord;

/// Which of an entry's deltas were applied. They are numbered from 0 across its writes, and empty ones do not count.
#[derive(Debug, Clone, Default)]
pub(crate) struct AppliedDeltas {
    /// Sorted. A list, because it is nearly always empty.
    skipped: Vec<u32>,
    count: u32,
    /// The size of the applied ones.
    bytes: u32,
}

impl AppliedDeltas {
    fn push(&mut self, delta: &[u8], is_applied: bool) {
        if delta.is_empty() {
            return;
        }
        if is_applied {
            self.bytes += delta.len() as u32;
        } else {
            self.skipped.push(self.count);
        }
        self.count += 1;
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.into()
    }

    /// What the entry with these `writes` has changed.
    pub fn select(&self, writes: Writes) -> change_record::Writes {
        let (mut deltas, mut transactions) = (Vec::with_capacity(self.count as usize), Vec::new());
        let mut numbers = 0..;
        for write in writes.writes {
            let first = deltas.len();
            let present = write.parts.into_iter().map(|part| part.delta).filter(|delta| !delta.is_empty());
            let applied = present.zip(&mut numbers).filter(|(_, number)| self.skipped.binary_search(number).is_err());
            deltas.extend(applied.map(|(delta, _)| delta));
            if write.is_transaction && deltas.len() > first {
                transactions.push(Transaction { first: first as u32, count: (deltas.len() - first) as u32 });
            }
        }
        change_record::Writes { deltas, transactions }
    }
}

/// Records the writes in `sessions`, and passes `apply` each delta that has not been applied before.
pub(super) fn apply_once(
    writes: Writes,
    sessions: &mut Sessions,
    skipped: &mut SkippedWrites,
    mut apply: impl FnMut(&Delta) -> Result<()>,
) -> Result<AppliedDeltas> {
    // A part without a fingerprint is of cluster version 1, whose replicas do not check it.
    let is_consistent = |record: &WriteRecord, part: &Part| {
        part.fingerprint == fingerprint::NONE || record.check_part(part.part, part.fingerprint).is_ok()
    };
    let (mut is_previous_whole, mut deltas) = (false, AppliedDeltas::default());
    for (index, write) in writes.writes.into_iter().enumerate() {
        let id = WriteId::new(write.id.as_ref())?;
        let record = if write.follows && !is_previous_whole {
            terrace_env::rare_state("a write to a hot row is skipped with the one that it built on");
            None
        } else {
            sessions.begin_write(id)
        };
        let record = record.filter(|record| write.parts.iter().all(|part| is_consistent(record, part)));
        // Two attempts of a transaction may have had different outcomes, and only the first counts.
        let record = record.filter(|record| !write.is_transaction || record.is_empty());
        is_previous_whole = record.is_some();
        let Some(mut record) = record else {
            terrace_env::rare_state("a committed write is skipped as outdated");
            skipped.push(index);
            write.parts.iter().for_each(|part| deltas.push(&part.delta, false));
            continue;
        };
        for part in write.parts {
            let is_new = record.add_part(part.part, part.fingerprint, part.result);
            if !is_new {
                terrace_env::rare_state("a region is given a mutation that it has applied already");
            }
            is_previous_whole &= is_new;
            deltas.push(&part.delta, is_new);
            if is_new && !part.delta.is_empty() {
                apply(&Delta(part.delta))?;
            }
        }
    }
    Ok(deltas)
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::region_command::Write;
    use terrace_proto::v1;

    use super::*;

    /// Applies writes that are given as session, sequence and `follows`. Returns the sessions of the applied deltas, and
    /// the indexes of the skipped writes.
    fn run(sessions: &mut Sessions, writes: &[(u8, u64, bool)]) -> (Vec<u8>, Vec<usize>) {
        let write = |&(session, sequence, follows): &(u8, u64, bool)| Write {
            id: Some(v1::WriteId { session: vec![session; 16].into(), sequence }),
            parts: vec![Part { delta: vec![session].into(), fingerprint: 1, ..Part::default() }],
            follows,
            is_transaction: false,
        };
        let (mut applied, mut skipped) = (Vec::new(), SkippedWrites::default());
        let apply = |delta: &Delta| {
            applied.push(delta.0[0]);
            Ok(())
        };
        apply_once(Writes { writes: writes.iter().map(write).collect() }, sessions, &mut skipped, apply).unwrap();
        (applied, (0..writes.len()).filter(|index| skipped.contains(*index)).collect())
    }

    #[test]
    fn no_part_of_a_transaction_is_applied_once_another_attempt_has_failed() {
        let attempt = |parts: &[u32], delta: &'static str| Write {
            id: Some(v1::WriteId { session: vec![1; 16].into(), sequence: 1 }),
            parts: parts.iter().map(|&part| Part { part, delta: delta.into(), fingerprint: 1, result: None }).collect(),
            follows: false,
            is_transaction: true,
        };
        let (writes, mut skipped) = (vec![attempt(&[1], ""), attempt(&[0, 1], "delta")], SkippedWrites::default());
        apply_once(Writes { writes }, &mut Sessions::default(), &mut skipped, |_| panic!("a delta is applied"))
            .unwrap();
        assert!(!skipped.contains(0) && skipped.contains(1));
    }

    #[test]
    fn a_change_has_exactly_the_applied_deltas_and_marks_the_transactions_among_them() {
        let write = |session: u8, sequence, is_transaction, deltas: &[&'static str]| Write {
            id: Some(v1::WriteId { session: vec![session; 16].into(), sequence }),
            parts: (0..).zip(deltas).map(|(part, it)| Part { part, delta: (*it).into(), ..Part::default() }).collect(),
            is_transaction,
            ..Write::default()
        };
        let sessions = &mut Sessions::default();
        let mut change_of = |writes: Vec<Write>| {
            let (writes, mut applied) = (Writes { writes }, Vec::new());
            let apply = |delta: &Delta| {
                applied.push(delta.0.clone());
                Ok(())
            };
            let change =
                apply_once(writes.clone(), sessions, &mut SkippedWrites::default(), apply).unwrap().select(writes);
            assert_eq!(change.deltas, applied);
            change
        };
        change_of(vec![write(1, 5, false, &["a"]), write(2, 5, true, &["b"]), write(3, 5, false, &["c"])]);
        let change = change_of(vec![
            write(1, 4, false, &["outdated", ""]),
            write(2, 5, true, &["repeated"]),
            write(3, 5, false, &["repeated", "d"]),
            write(4, 1, true, &["e", "", "f"]),
        ]);
        assert_eq!(change.deltas, ["d", "e", "f"]);
        assert_eq!(change.transactions, [Transaction { first: 1, count: 2 }]);
    }

    #[test]
    fn a_write_that_built_on_one_which_is_not_applied_is_skipped_and_can_be_retried() {
        let sessions = &mut Sessions::default();
        assert_eq!(run(sessions, &[(2, 9, false)]), (vec![2], vec![]));
        let after_a_stale_write =
            [(1, 1, false), (2, 1, true), (3, 1, true), (4, 1, true), (5, 1, false), (6, 1, true)];
        assert_eq!(run(sessions, &after_a_stale_write), (vec![1, 5, 6], vec![1, 2, 3]));
        assert_eq!(run(sessions, &[(1, 1, false), (3, 1, true)]), (vec![], vec![1]), "after a repeated write");
        assert_eq!(run(sessions, &[(3, 1, false), (4, 1, true)]), (vec![3, 4], vec![]));
    }
}
