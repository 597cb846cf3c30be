//! The interface between a group and the state machine that it replicates.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use terrace_common::{NodeId, ReplicaId, Result};

use crate::Member;
use crate::consensus::{self, LogId, StoredMembership};

/// An applied entry's position in the log, and the members as of that entry.
#[derive(Debug, Clone)]
pub struct Position {
    pub(crate) id: LogId,
    pub(crate) membership: Arc<StoredMembership>,
    pub(crate) replica: ReplicaId,
}

impl Position {
    pub fn index(&self) -> u64 {
        self.id.index
    }

    /// In order of replica id. While the voters change, both the old and the new ones count as voters.
    pub fn members(&self) -> Vec<Member> {
        consensus::members(self.membership.membership())
    }

    /// The replica that applies the entry.
    pub fn replica(&self) -> ReplicaId {
        self.replica
    }

    /// The replica that proposed the entry.
    pub fn leader(&self) -> ReplicaId {
        ReplicaId(self.id.leader_id.node_id)
    }
}

/// The state machine's data as of `position`. Applying the later entries to it gives the current state.
#[derive(Debug, Clone)]
pub struct Snapshot {
    pub position: Position,
    pub data: Bytes,
}

/// The outcome of one command.
#[derive(Debug)]
pub struct Applied {
    /// Returned to the proposer of the command.
    pub reply: Result<Bytes>,
    /// A snapshot to store, which is durable before the reply is sent. Its position may be that of an earlier entry, or
    /// of the stored snapshot. A snapshot from before the stored one is ignored.
    pub snapshot: Option<Snapshot>,
}

/// One replica's state. Calls to all but [`on_feedback`](Self::on_feedback) come one at a time.
pub trait StateMachine: Send + Sync + 'static {
    /// Applies a committed command. An error stops this replica.
    fn apply(&self, position: &Position, command: Bytes) -> BoxFuture<'_, Result<Applied>>;

    /// Replaces everything with a leader's snapshot. An error stops this replica.
    fn restore(&self, data: Bytes) -> Result<()>;

    /// Called about twice a second while this group holds the oldest part of a log that is over its budget.
    /// Returns a snapshot's data as of `applied`, or `None` if the state machine will instead return a snapshot
    /// from a later [`apply`](Self::apply).
    fn release_log(&self, applied: &Position) -> Option<Bytes>;

    /// Receives, on the leader, what a replica passed to [`Group::send_feedback`](crate::Group::send_feedback).
    /// It must not block. Its result is the answer to
    /// [`Group::send_feedback_and_wait`](crate::Group::send_feedback_and_wait).
    fn on_feedback(&self, from: NodeId, feedback: Bytes) -> bool;
}
