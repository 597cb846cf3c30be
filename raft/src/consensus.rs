//! The types and settings that openraft runs with.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::{Config, SnapshotPolicy, StepDownPolicy, alias};
use terrace_common::{NodeId, Result};
use terrace_proto::cluster::Member;

use crate::runtime::Runtime;

openraft::declare_raft_types!(pub TypeConfig: D = Command, R = CommandReply, Node = Host, AsyncRuntime = Runtime);

/// What the state machine answers the proposer of a command.
pub type CommandReply = Result<Bytes>;
pub type Entry = alias::EntryOf<TypeConfig>;
pub type Payload = alias::PayloadOf<TypeConfig>;
pub type LogId = alias::LogIdOf<TypeConfig>;
/// A term and a replica id, which openraft calls `node_id`. Two replicas can win the same term, one after the other,
/// the higher id last.
pub type LeaderId = alias::LeaderIdOf<TypeConfig>;
pub type Vote = alias::VoteOf<TypeConfig>;
pub type Membership = openraft::Membership<u64, Host>;
pub type StoredMembership = alias::StoredMembershipOf<TypeConfig>;
/// A Raft snapshot: the state machine's data, with the last entry and the membership that it covers.
pub type StoredSnapshot = alias::SnapshotOf<TypeConfig, Bytes>;
pub type SnapshotMeta = alias::SnapshotMetaOf<TypeConfig>;

/// No replica has this id. It is the highest, so a leader can step down by voting for it without raising the term.
pub const NO_REPLICA: u64 = u64::MAX;

/// The position of the snapshot that every group starts from.
pub const INITIAL_LOG_ID: LogId = log_id(1, 0, 1);

pub const fn log_id(term: u64, leader: u64, index: u64) -> LogId {
    LogId { leader_id: LeaderId { term, node_id: leader }, index }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Command {
    pub data: Bytes,
    /// Known only to the leader that proposed the command: it is neither stored nor sent.
    pub notice: CommitNotice,
}

/// How soon followers are told that a command has committed, unless a later entry tells them first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CommitNotice {
    Prompt,
    /// For a command that only changes what reads return, such as a client's write. Not for one that followers must act
    /// on, such as a flush or a split. A read on a follower still gets its notice at once.
    Lazy,
}

impl Command {
    pub fn new(data: Bytes) -> Self {
        Self { data, notice: CommitNotice::Prompt }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.data.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Where a replica lives.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Host {
    pub node: NodeId,
    pub address: String,
}

impl From<&Member> for Host {
    fn from(member: &Member) -> Self {
        Self { node: NodeId(member.node_id), address: member.address.clone() }
    }
}

pub fn is_voter(membership: &Membership, replica: u64) -> bool {
    membership.get_joint_config().iter().any(|voters| voters.contains(&replica))
}

pub fn is_joint(membership: &Membership) -> bool {
    membership.get_joint_config().len() > 1
}

/// Whether the replicas for which `agree` is true are a majority of every set of voters.
pub fn is_quorum(membership: &Membership, agree: impl Fn(u64) -> bool) -> bool {
    let sets = membership.get_joint_config();
    !sets.is_empty() && sets.iter().all(|voters| voters.iter().filter(|id| agree(**id)).count() > voters.len() / 2)
}

pub fn member(membership: &Membership, replica: u64) -> Option<Member> {
    let host = membership.get_node(&replica)?;
    let learner = !is_voter(membership, replica);
    Some(Member { replica_id: replica, node_id: host.node.0, address: host.address.clone(), learner })
}

pub fn members(membership: &Membership) -> Vec<Member> {
    membership.nodes().filter_map(|(replica, _)| member(membership, *replica)).collect()
}

pub fn config() -> Arc<Config> {
    const CENTURY_MS: u64 = 100 * 365 * 24 * 3600 * 1000;
    Arc::new(Config {
        enable_tick: false,
        // With no ticks, this is only how long a leader that has left the group waits for its successor.
        heartbeat_interval: 500,
        // With no ticks, this is only the timeout of a vote request and of a transfer request.
        election_timeout_min: 2000,
        // openraft also takes this as the leader's lease, and refuses writes once no quorum has answered for that long.
        // An idle group sends nothing, so the lease must never expire. No read relies on the lease, and votes bypass
        // it. The test `a_leader_that_has_been_idle_for_a_month_still_accepts_writes` pins this.
        election_timeout_max: CENTURY_MS,
        // A leader that has removed itself hands over this many milliseconds after the change commits.
        removed_leader_step_down: StepDownPolicy::After(20),
        // A leader that restarts must win a new term, so that a replica leads at most once in a term.
        enable_leader_restore: Some(false),
        // If a follower lacks entries that it once acknowledged, openraft probes it again instead of panicking.
        allow_log_reversion: Some(true),
        // The state machine decides on snapshots, and `group::purge` on purges.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // High enough that the byte limit of a read from the log is what usually ends an append.
        max_payload_entries: 1024,
        // Entries go to the followers while the leader is still syncing them.
        broadcast_submitted_on_append: Some(true),
        // Callers wait once this many calls are queued for one group, which bounds its memory.
        api_channel_size: Some(4096),
        // Each replica allocates six queues of this length, for statistics that are not compiled in.
        log_stage_capacity: Some(1),
        ..Config::default()
    })
}
