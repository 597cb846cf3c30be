//! Salvage: rebuilding a group that has lost its majority. A node lets its stored replicas be read outside Raft, and
//! can start the group again with one member.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use terrace_common::{Error, ReplicaId, Result};
use terrace_proto::cluster::raft_membership::Voters;
use terrace_proto::cluster::{RaftLogId, RaftMembership};

use crate::GroupId;
use crate::consensus::{
    Entry, LogId, Membership, NO_REPLICA, Payload, SnapshotMeta, StoredMembership, StoredSnapshot, Vote,
};
use crate::encoding::Encoded;
use crate::{Member, Node, Position};

/// A replica's snapshot, and the commands that follow it without a gap, committed or not.
#[derive(Debug)]
pub struct StoredReplica {
    pub snapshot: Bytes,
    /// The replica in each [`Position`] is no member of the group, so a state machine does not act as a member would,
    /// such as by creating replicas of new groups.
    pub commands: Vec<(Position, Bytes)>,
    /// The last entry that the snapshot and the commands cover.
    pub last: RaftLogId,
}

/// What a log that was set aside still holds.
#[derive(Debug)]
pub struct SetAsideLog {
    /// The replica of the group that was asked for.
    pub replica: Option<StoredReplica>,
    /// The snapshots' data of all other groups.
    pub other_snapshots: Vec<(GroupId, Bytes)>,
    /// Whether parts of the log could not be read. They may have belonged to any group.
    pub is_damaged: bool,
}

impl StoredReplica {
    /// `None` for a blank replica. `entries` are in order. After a rewrite, they may begin with some that the snapshot
    /// covers.
    fn new(snapshot: StoredSnapshot, entries: impl IntoIterator<Item = Entry>) -> Option<Self> {
        let (mut last, membership) = (snapshot.meta.last_log_id?, Arc::new(snapshot.meta.last_membership));
        let mut commands = Vec::new();
        let covered = last.index;
        for Entry { log_id: id, payload } in entries.into_iter().skip_while(|entry| entry.log_id.index <= covered) {
            if id.index != last.index + 1 || id.leader_id < last.leader_id {
                break;
            }
            last = id;
            if let Payload::Normal(command) = payload {
                commands.push((
                    Position { id, membership: membership.clone(), replica: ReplicaId(NO_REPLICA) },
                    command.data,
                ));
            }
        }
        Some(Self { snapshot: snapshot.snapshot, commands, last: last.encode() })
    }
}

impl Node {
    /// Reads this node's replica of a group, unless it has none or a blank one.
    pub fn read_replica(&self, id: GroupId) -> BoxFuture<'_, Result<Option<StoredReplica>>> {
        Box::pin(async move {
            let Some(log) = self.log().group(id) else { return Ok(None) };
            let Some(snapshot) = log.snapshot() else { return Ok(None) };
            let first = snapshot.meta.last_log_id.map_or(0, |id| id.index + 1);
            Ok(StoredReplica::new(snapshot, log.read(first..u64::MAX, u64::MAX).await?))
        })
    }

    /// The directory names of the logs that earlier nodes in this directory have set aside as damaged or stale.
    pub async fn set_aside_logs(&self) -> Result<Vec<String>> {
        self.log().list_set_aside().await
    }

    /// `name` is one of [`Self::set_aside_logs`].
    pub fn read_set_aside_log<'a>(&'a self, name: &'a str, id: GroupId) -> BoxFuture<'a, Result<SetAsideLog>> {
        Box::pin(async move {
            let mut salvaged = self.log().read_set_aside(name, id).await?;
            let snapshot = salvaged.snapshots.remove(&id).map(|(_, snapshot)| snapshot);
            let others =
                salvaged.snapshots.into_iter().filter(|(_, (_, snapshot))| snapshot.meta.last_log_id.is_some());
            Ok(SetAsideLog {
                replica: snapshot.and_then(|snapshot| StoredReplica::new(snapshot, salvaged.entries.into_values())),
                other_snapshots: others.map(|(group, (_, snapshot))| (group, snapshot.snapshot)).collect(),
                is_damaged: salvaged.is_damaged,
            })
        })
    }

    /// Like [`Self::seed_group`], for a group whose only member is `me`, and whose term and log index start at `base`.
    pub fn seed_group_at(&self, id: GroupId, me: ReplicaId, base: u64, data: Bytes) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move {
            let invalid = |_| Error::invalid(format!("cannot start group {id} with replica {me} at the index {base}"));
            let member =
                Member { replica_id: me.0, node_id: self.id().0, address: self.address().into(), learner: false };
            let membership = RaftMembership { members: vec![member], voters: vec![Voters { replica_ids: vec![me.0] }] };
            let start = Some(LogId::decode(RaftLogId { term: base, leader: 0, index: base }).map_err(invalid)?);
            let last_membership = StoredMembership::new(start, Membership::decode(membership).map_err(invalid)?);
            let snapshot =
                StoredSnapshot { meta: SnapshotMeta { last_log_id: start, last_membership }, snapshot: data };
            self.log().seed(id, me, snapshot, Some(Vote::new(base, me.0))).await
        })
    }
}
