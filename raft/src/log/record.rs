//! The records of the log, and their encoding.

use terrace_common::codec::Malformed;
use terrace_common::{Error, ReplicaId, Result};
use terrace_proto::cluster::RaftRecord;
use terrace_proto::cluster::raft_record::{self, Change};

use crate::GroupId;
use crate::consensus::{Entry, LogId, Payload, StoredSnapshot, Vote};
use crate::encoding::Encoded;

/// One change to one group's durable state.
#[derive(Clone)]
pub enum Record {
    Entry(Entry),
    Vote(Vote),
    /// Drops the entries from this index on.
    Truncate(u64),
    /// Drops the entries up to and including this one.
    Purge(LogId),
    Snapshot(ReplicaId, StoredSnapshot),
    /// Drops the whole replica. The record stays as a tombstone, so that no replica with this id or a lower is created
    /// again.
    Remove(ReplicaId),
}

/// About how much memory or disk a record takes beside its command or snapshot data.
const OVERHEAD_BYTES: u64 = 128;
/// A snapshot is one record and one message, and is held in memory whole, so its size needs a limit.
pub const MAX_SNAPSHOT_BYTES: usize = 1 << 30;

/// The approximate size of an entry, which is what the queue, the cache and a read count against their limits.
pub fn charge(payload: &Payload) -> u64 {
    match payload {
        Payload::Normal(command) => OVERHEAD_BYTES + command.data.len() as u64,
        _ => OVERHEAD_BYTES,
    }
}

impl Record {
    /// Fails if the snapshot is too large.
    pub fn snapshot(replica: ReplicaId, snapshot: StoredSnapshot) -> Result<Self> {
        match snapshot.snapshot.len() {
            ..=MAX_SNAPSHOT_BYTES => Ok(Self::Snapshot(replica, snapshot)),
            bytes => {
                Err(Error::invalid(format!("a snapshot of {bytes} bytes is past the limit of {MAX_SNAPSHOT_BYTES}")))
            }
        }
    }

    pub fn charge(&self) -> u64 {
        match self {
            Self::Entry(entry) => charge(&entry.payload),
            Self::Snapshot(_, snapshot) => OVERHEAD_BYTES + snapshot.snapshot.len() as u64,
            _ => OVERHEAD_BYTES,
        }
    }

    pub fn encode(&self, group: GroupId) -> RaftRecord {
        let change = match self {
            Self::Entry(entry) => Change::Entry(entry.encode()),
            Self::Vote(vote) => Change::Vote(vote.encode()),
            Self::Truncate(from) => Change::Truncate(*from),
            Self::Purge(id) => Change::Purge(id.encode()),
            Self::Snapshot(replica, snapshot) => {
                Change::Snapshot(raft_record::Snapshot { replica_id: replica.0, snapshot: Some(snapshot.encode()) })
            }
            Self::Remove(replica) => Change::Remove(replica.0),
        };
        RaftRecord { group: group.0, change: Some(change) }
    }

    /// Copies out of `bytes`, so that a record which is kept does not keep a whole segment in memory.
    pub fn decode(bytes: &[u8]) -> Result<(GroupId, Self), Malformed> {
        let message: RaftRecord = prost::Message::decode(bytes).map_err(|_| Malformed)?;
        let record = match message.change.ok_or(Malformed)? {
            Change::Entry(entry) => Self::Entry(Entry::decode(entry)?),
            Change::Vote(vote) => Self::Vote(Vote::decode(vote)?),
            Change::Truncate(from) => Self::Truncate(from),
            Change::Purge(id) => Self::Purge(LogId::decode(id)?),
            Change::Snapshot(it) => Self::Snapshot(ReplicaId(it.replica_id), StoredSnapshot::required(it.snapshot)?),
            Change::Remove(replica) => Self::Remove(ReplicaId(replica)),
        };
        Ok((GroupId(message.group), record))
    }
}
