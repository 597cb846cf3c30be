use terrace_common::ReplicaId;
use terrace_common::codec::Malformed;
use terrace_proto::cluster::RaftRecord;
use terrace_proto::cluster::raft_record::{self, Change};

use crate::GroupId;
use crate::consensus::{Entry, Image, LogId, Payload, Vote};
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
    Snapshot(ReplicaId, Image),
    Remove(ReplicaId),
}

/// About how much memory or disk a record takes beside its command or snapshot data.
const OVERHEAD_BYTES: u64 = 128;

pub fn weight(payload: &Payload) -> u64 {
    match payload {
        Payload::Normal(command) => OVERHEAD_BYTES + command.0.len() as u64,
        _ => OVERHEAD_BYTES,
    }
}

impl Record {
    pub fn weight(&self) -> u64 {
        match self {
            Self::Entry(entry) => weight(&entry.payload),
            Self::Snapshot(_, image) => OVERHEAD_BYTES + image.snapshot.len() as u64,
            _ => OVERHEAD_BYTES,
        }
    }

    pub fn encode(&self, group: GroupId) -> RaftRecord {
        let change = match self {
            Self::Entry(entry) => Change::Entry(entry.encode()),
            Self::Vote(vote) => Change::Vote(vote.encode()),
            Self::Truncate(from) => Change::Truncate(*from),
            Self::Purge(id) => Change::Purge(id.encode()),
            Self::Snapshot(replica, image) => {
                Change::Snapshot(raft_record::Snapshot { replica_id: replica.0, snapshot: Some(image.encode()) })
            }
            Self::Remove(replica) => Change::Remove(replica.0),
        };
        RaftRecord { group: group.0, change: Some(change) }
    }

    /// Copies out of `bytes`, so that what is kept does not hold a whole segment in memory.
    pub fn decode(bytes: &[u8]) -> Result<(GroupId, Self), Malformed> {
        let message: RaftRecord = prost::Message::decode(bytes).map_err(|_| Malformed)?;
        let record = match message.change.ok_or(Malformed)? {
            Change::Entry(entry) => Self::Entry(Entry::decode(entry)?),
            Change::Vote(vote) => Self::Vote(Vote::decode(vote)?),
            Change::Truncate(from) => Self::Truncate(from),
            Change::Purge(id) => Self::Purge(LogId::decode(id)?),
            Change::Snapshot(it) => Self::Snapshot(ReplicaId(it.replica_id), Image::required(it.snapshot)?),
            Change::Remove(replica) => Self::Remove(ReplicaId(replica)),
        };
        Ok((GroupId(message.group), record))
    }
}
