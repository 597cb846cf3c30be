//! Reads what is left of one group in a log that has been set aside. It writes nothing, and checks each record by its
//! own checksum alone, so a bad record costs only the group that it belonged to.

use std::collections::BTreeMap;
use std::path::Path;

use terrace_common::codec::Reader;
use terrace_common::{ReplicaId, Result};
use terrace_env::disk::Disk;

use super::directory;
use super::record::Record;
use super::segment::{self, FRAME_ALIGNMENT, FRAME_HEADER_BYTES, HEADER_BYTES, RECORD_HEADER_BYTES, Segment};
use crate::GroupId;
use crate::consensus::{Entry, StoredSnapshot};

/// The first byte of the record of any group but 0: the Protocol Buffers tag of the field `group`.
const GROUP_TAG: u8 = 0x08;

/// The result of applying a log's intact records in order.
#[derive(Default)]
pub struct SalvagedLog {
    /// The latest snapshot of every group that has not been removed.
    pub snapshots: BTreeMap<GroupId, (ReplicaId, StoredSnapshot)>,
    /// The wanted group's entries after its snapshot, and any earlier ones that were rewritten. There may be gaps.
    pub entries: BTreeMap<u64, Entry>,
    /// Whether some bytes or segments could not be read.
    pub is_damaged: bool,
    /// What the latest `Truncate` dropped, until the entries after it show whether it began a rewrite.
    truncated: BTreeMap<u64, Entry>,
}

impl SalvagedLog {
    /// Blocks.
    pub fn read(disk: &dyn Disk, dir: &Path, wanted: GroupId) -> Result<Self> {
        let numbers: Vec<u64> = directory::list(disk, dir)?.iter().filter_map(|name| segment::number(name)).collect();
        let is_damaged = !numbers.is_sorted_by(|earlier, later| earlier + 1 == *later);
        let mut salvaged = Self { is_damaged, ..Self::default() };
        for number in numbers {
            match Segment::open_unchecked(disk, dir, number) {
                Ok((segment, bytes)) => salvaged.scan(&segment, &bytes, wanted),
                Err(error) => {
                    tracing::warn!("skipping a segment of a log that was set aside: {error}");
                    salvaged.is_damaged = true;
                }
            }
        }
        Ok(salvaged)
    }

    /// Applies a segment's records. After damage it searches for the next record at every offset. A record's checksum
    /// covers its offset, so no other bytes can pass for one.
    fn scan(&mut self, segment: &Segment, bytes: &[u8], wanted: GroupId) {
        let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        let (mut offset, mut frame_end, mut is_searching) = (HEADER_BYTES, HEADER_BYTES, false);
        while offset < used {
            if offset == frame_end {
                offset = offset.next_multiple_of(FRAME_ALIGNMENT);
            }
            if offset.is_multiple_of(FRAME_ALIGNMENT)
                && let Some(header) = segment.frame_header(bytes, offset)
            {
                offset += FRAME_HEADER_BYTES;
                frame_end = offset.saturating_add(header.body_bytes as usize);
                is_searching = false;
                continue;
            }
            // A search checks the tag first, because the length at a wrong offset can be large and so costly to
            // checksum.
            let is_likely = !is_searching || bytes.get(offset + RECORD_HEADER_BYTES) == Some(&GROUP_TAG);
            let mut rest = Reader(bytes.get(offset..).unwrap_or_default());
            let message = is_likely.then(|| segment.take_record(&mut rest, offset as u64).ok()).flatten();
            is_searching = message.is_none();
            offset += message.map_or(1, |message| RECORD_HEADER_BYTES + message.len());
            match message.and_then(|message| Record::decode(message).ok()) {
                Some((group, record)) => self.apply(group, record, group == wanted),
                None => self.is_damaged = true,
            }
        }
    }

    fn apply(&mut self, group: GroupId, record: Record, is_wanted: bool) {
        match record {
            Record::Snapshot(replica, snapshot) => {
                let covered = snapshot.meta.last_log_id.map_or(0, |id| id.index);
                let earlier = self.snapshots.insert(group, (replica, snapshot));
                if is_wanted {
                    let is_same_replica = earlier.is_none_or(|(earlier, _)| earlier == replica);
                    self.entries.retain(|index, _| is_same_replica && *index > covered);
                    self.truncated.clear();
                }
            }
            Record::Remove(_) => {
                self.snapshots.remove(&group);
                if is_wanted {
                    self.entries.clear();
                    self.truncated.clear();
                }
            }
            Record::Entry(entry) if is_wanted => self.add_entry(entry),
            Record::Truncate(from) if is_wanted => self.truncated = self.entries.split_off(&from),
            // `Purge` is ignored: if the snapshot that covered the entries is damaged, they can rebuild its state.
            _ => {}
        }
    }

    /// An entry that is already known is a copy from a rewrite. The originals are then kept, in case later copies are
    /// torn or damaged.
    fn add_entry(&mut self, entry: Entry) {
        let index = entry.log_id.index;
        let is_in = |entries: &BTreeMap<u64, Entry>| entries.get(&index).is_some_and(|it| it.log_id == entry.log_id);
        if is_in(&self.truncated) {
            self.entries.append(&mut self.truncated);
        } else if !is_in(&self.entries) {
            // A new entry replaces all entries from its index on, even if the `Truncate` record before it is lost.
            self.entries.split_off(&index);
            self.entries.insert(index, entry);
            if self.truncated.first_key_value().is_some_and(|(first, _)| *first <= index) {
                self.truncated.clear();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::{Payload, log_id};

    /// The terms of the entries that are left when entries 2 to 4 of term 1 are followed by a truncation from `from`, and
    /// then by these terms and indexes.
    fn terms_after(from: u64, later: &[(u64, u64)]) -> Vec<u64> {
        let entry =
            |&(term, index): &_| Record::Entry(Entry { log_id: log_id(term, 1, index), payload: Payload::Blank });
        let first = [(1, 2), (1, 3), (1, 4)].iter().map(entry);
        let mut log = SalvagedLog::default();
        for record in first.chain([Record::Truncate(from)]).chain(later.iter().map(entry)) {
            log.apply(GroupId(1), record, true);
        }
        log.entries.values().map(|entry| entry.log_id.leader_id.term).collect()
    }

    #[test]
    fn a_rewrite_that_is_cut_short_keeps_the_originals_and_a_conflict_drops_them() {
        assert_eq!(terms_after(2, &[(1, 2), (1, 3)]), [1, 1, 1]);
        assert_eq!(terms_after(1, &[(1, 1), (1, 2)]), [1, 1, 1, 1]);
        assert_eq!(terms_after(3, &[(2, 3)]), [1, 2]);
        assert_eq!(terms_after(3, &[]), [1]);
    }
}
