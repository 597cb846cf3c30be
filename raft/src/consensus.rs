//! The types and settings that openraft runs with.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::{Config, SnapshotPolicy, StepDownPolicy, alias};
use terrace_common::{NodeId, Result};
use terrace_proto::cluster::Member;

openraft::declare_raft_types!(pub Types: D = Command, R = Result<Bytes>, Node = Host);

pub type Entry = alias::EntryOf<Types>;
pub type Payload = alias::PayloadOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
/// A term and a replica. Two replicas can win the same term, one after the other, the higher id last.
pub type LeaderId = alias::LeaderIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<u64, Host>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type Image = alias::SnapshotOf<Types, Bytes>;
pub type ImageMeta = alias::SnapshotMetaOf<Types>;

/// No replica has this id. A leader steps down by voting for it, which raises no term.
pub const NOBODY: u64 = u64::MAX;

/// The position of the snapshot that every group starts from.
pub const SEED: LogId = log_id(1, 0, 1);

pub const fn log_id(term: u64, leader: u64, index: u64) -> LogId {
    LogId { leader_id: LeaderId { term, node_id: leader }, index }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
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

/// Whether the replicas that `agree` are a majority of every set of voters.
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
        // With no ticks, this is how long a leader that has left the group waits for its successor.
        heartbeat_interval: 500,
        // With no ticks, this bounds a vote request and a transfer.
        election_timeout_min: 2000,
        // This is the lease, past which an idle leader would refuse writes. No read relies on it, and vote
        // requests are made to ignore it.
        election_timeout_max: CENTURY_MS,
        removed_leader_step_down: StepDownPolicy::After(20),
        enable_leader_restore: Some(false),
        // A follower that denies what it once acknowledged is probed again, where openraft would assert.
        allow_log_reversion: Some(true),
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 1024,
        broadcast_submitted_on_append: Some(true),
        api_channel_size: Some(4096),
        ..Config::default()
    })
}
