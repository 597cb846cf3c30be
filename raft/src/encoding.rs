//! Converts between openraft's types and the Protocol Buffers messages that are stored and sent. Decoding checks the
//! invariants that openraft assumes.

use std::collections::{BTreeMap, BTreeSet};

use terrace_common::codec::Malformed;
use terrace_proto::cluster::raft_membership::Voters;
use terrace_proto::cluster::{RaftEntry, RaftLogId, RaftMembership, RaftSnapshot, RaftVote, raft_entry};

use crate::consensus::{
    self, Command, Entry, Host, LeaderId, LogId, Membership, NO_REPLICA, Payload, SnapshotMeta, StoredMembership,
    StoredSnapshot, Vote,
};

/// Terms and indexes stay below this, so that incrementing one that was received cannot overflow.
const COUNTER_LIMIT: u64 = 1 << 62;

pub trait Encoded: Sized {
    type Message;

    fn encode(&self) -> Self::Message;
    fn decode(message: Self::Message) -> Result<Self, Malformed>;

    fn required(field: Option<Self::Message>) -> Result<Self, Malformed> {
        Self::decode(field.ok_or(Malformed)?)
    }

    fn optional(field: Option<Self::Message>) -> Result<Option<Self>, Malformed> {
        field.map(Self::decode).transpose()
    }
}

pub fn ensure(condition: bool) -> Result<(), Malformed> {
    if condition { Ok(()) } else { Err(Malformed) }
}

impl Encoded for Vote {
    type Message = RaftVote;

    fn encode(&self) -> RaftVote {
        RaftVote { term: self.leader_id.term, replica_id: self.leader_id.node_id, elected: self.committed }
    }

    fn decode(vote: RaftVote) -> Result<Self, Malformed> {
        ensure(vote.term < COUNTER_LIMIT)?;
        Ok(Self { leader_id: LeaderId { term: vote.term, node_id: vote.replica_id }, committed: vote.elected })
    }
}

impl Encoded for LogId {
    type Message = RaftLogId;

    fn encode(&self) -> RaftLogId {
        RaftLogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn decode(id: RaftLogId) -> Result<Self, Malformed> {
        ensure(id.term < COUNTER_LIMIT && id.index < COUNTER_LIMIT)?;
        Ok(consensus::log_id(id.term, id.leader, id.index))
    }
}

impl Encoded for Membership {
    type Message = RaftMembership;

    fn encode(&self) -> RaftMembership {
        let voters = self.get_joint_config().iter().map(|set| Voters { replica_ids: set.iter().copied().collect() });
        RaftMembership { members: consensus::members(self), voters: voters.collect() }
    }

    fn decode(membership: RaftMembership) -> Result<Self, Malformed> {
        let hosts: BTreeMap<_, _> = membership.members.iter().map(|it| (it.replica_id, Host::from(it))).collect();
        ensure(hosts.len() == membership.members.len() && !hosts.contains_key(&NO_REPLICA))?;
        ensure(matches!(membership.voters.len(), 1 | 2))?;
        let voters = membership.voters.into_iter().map(|set| BTreeSet::from_iter(set.replica_ids));
        Self::new(voters.collect(), hosts).map_err(|_| Malformed)
    }
}

impl Encoded for Entry {
    type Message = RaftEntry;

    fn encode(&self) -> RaftEntry {
        let payload = match &self.payload {
            Payload::Blank => None,
            Payload::Normal(command) => Some(raft_entry::Payload::Command(command.data.clone())),
            Payload::Membership(membership) => Some(raft_entry::Payload::Membership(membership.encode())),
        };
        RaftEntry { id: Some(self.log_id.encode()), payload }
    }

    fn decode(entry: RaftEntry) -> Result<Self, Malformed> {
        let payload = match entry.payload {
            None => Payload::Blank,
            Some(raft_entry::Payload::Command(command)) => Payload::Normal(Command::new(command)),
            Some(raft_entry::Payload::Membership(membership)) => Payload::Membership(Membership::decode(membership)?),
        };
        Ok(Self { log_id: LogId::required(entry.id)?, payload })
    }
}

impl Encoded for StoredSnapshot {
    type Message = RaftSnapshot;

    fn encode(&self) -> RaftSnapshot {
        let membership = &self.meta.last_membership;
        RaftSnapshot {
            last: self.meta.last_log_id.map(|id| id.encode()),
            membership_id: membership.log_id().map(|id| id.encode()),
            membership: membership.log_id().map(|_| membership.membership().encode()),
            data: self.snapshot.clone(),
        }
    }

    fn decode(snapshot: RaftSnapshot) -> Result<Self, Malformed> {
        let mut meta = SnapshotMeta::default();
        if let Some(last) = LogId::optional(snapshot.last)? {
            let since = LogId::required(snapshot.membership_id)?;
            ensure(since <= last && since.index <= last.index)?;
            meta.last_log_id = Some(last);
            meta.last_membership = StoredMembership::new(Some(since), Membership::required(snapshot.membership)?);
        }
        Ok(Self { meta, snapshot: snapshot.data })
    }
}
