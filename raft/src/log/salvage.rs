//! Reads what is left of one group in a log that has been set aside. It writes nothing, and trusts no more than
//! each record's own checksum, so a bad record costs only the group that it belonged to.

use std::collections::BTreeMap;
use std::path::Path;

use terrace_common::codec::Reader;
use terrace_common::text::quote;
use terrace_common::{Error, ReplicaId, Result};
use terrace_env::disk::Disk;
use tokio::task::spawn_blocking;

use super::record::Record;
use super::segment::{self, FRAME_ALIGNMENT, FRAME_HEADER_BYTES, HEADER_BYTES, RECORD_HEADER_BYTES, Segment};
use super::{Log, closed, directory};
use crate::GroupId;
use crate::consensus::{Entry, Image};

/// The first byte of every record of a region: the Protocol Buffers tag of its group.
const GROUP_TAG: u8 = 0x08;

/// The intact records of a log, folded.
#[derive(Default)]
pub struct Remains {
    /// The latest snapshot of every group that has not been removed.
    pub snapshots: BTreeMap<GroupId, (ReplicaId, Image)>,
    /// The wanted group's entries after its snapshot, by index. There may be gaps.
    pub entries: BTreeMap<u64, Entry>,
    /// Whether some bytes or segments could not be read.
    pub is_damaged: bool,
}

impl Log {
    /// The names of the logs in the data directory that have been set aside.
    pub async fn list_set_aside(&self) -> Result<Vec<String>> {
        let (disk, dir) = (self.disk.clone(), self.data_dir.clone());
        spawn_blocking(move || directory::list_set_aside(&*disk, &dir)).await.map_err(|_| closed())?
    }

    pub async fn read_set_aside(&self, name: &str, wanted: GroupId) -> Result<Remains> {
        if !self.list_set_aside().await?.iter().any(|listed| listed == name) {
            return Err(Error::not_found(format!("there is no log {} in {}", quote(name), self.data_dir.display())));
        }
        let (disk, dir) = (self.disk.clone(), self.data_dir.join(name));
        spawn_blocking(move || read(&*disk, &dir, wanted)).await.map_err(|_| closed())?
    }
}

fn read(disk: &dyn Disk, dir: &Path, wanted: GroupId) -> Result<Remains> {
    let numbers: Vec<u64> = directory::list(disk, dir)?.iter().filter_map(|name| segment::number(name)).collect();
    let is_damaged = !numbers.is_sorted_by(|earlier, later| earlier + 1 == *later);
    let mut remains = Remains { is_damaged, ..Remains::default() };
    for number in numbers {
        match Segment::open_unchecked(disk, dir, number) {
            Ok((segment, bytes)) => remains.scan(&segment, &bytes, wanted),
            Err(error) => {
                tracing::warn!("skipping a segment of a log that was set aside: {error}");
                remains.is_damaged = true;
            }
        }
    }
    Ok(remains)
}

impl Remains {
    /// After damage, it tries each offset in turn. A checksum covers its offset, so nothing else passes for a record.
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
            // The tag spares a search the checksums of most offsets, whose garbage lengths can be large.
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
            Record::Snapshot(replica, image) => {
                let covered = image.meta.last_log_id.map_or(0, |id| id.index);
                let earlier = self.snapshots.insert(group, (replica, image));
                if is_wanted {
                    let is_same_replica = earlier.is_none_or(|(earlier, _)| earlier == replica);
                    self.entries.retain(|index, _| is_same_replica && *index > covered);
                }
            }
            Record::Remove(_) => {
                self.snapshots.remove(&group);
                if is_wanted {
                    self.entries.clear();
                }
            }
            Record::Entry(entry) if is_wanted => {
                // An entry replaces all from its index on, also if the record of the truncation is lost.
                self.entries.split_off(&entry.log_id.index);
                self.entries.insert(entry.log_id.index, entry);
            }
            Record::Truncate(from) if is_wanted => drop(self.entries.split_off(&from)),
            // Purged entries are kept, since they stand in for a later snapshot that is damaged.
            _ => {}
        }
    }
}
