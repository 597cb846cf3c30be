//! What a replica does while it has no leader: it asks for pre-votes, which either find the leader or clear the
//! way for an election.

use std::future::pending;
use std::time::Duration;

use futures::future::BoxFuture;
use openraft::metrics::RaftServerMetrics;
use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep_until, timeout};
use terrace_proto::cluster::raft_request::Body;

use super::Group;
use super::replica::Tally;
use super::standing::ELECTION;
use crate::consensus::{self, SEED, Types};
use crate::encoding::Encoded;

/// Replicas that lose their leader together start up to this far apart.
const SPREAD: Duration = Duration::from_millis(150);
/// How long a new group's first member has to itself.
const HEAD_START: Duration = Duration::from_millis(1200);
/// How often that member tries, while the others are being seeded.
const EAGER_RETRY: Duration = Duration::from_millis(15);
const PRE_VOTE_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a replica whose node has a wrong clock leaves the election to the others. It outlasts their longest pause
/// between attempts. After that the replica stands, since it may be the only one with the log to lead.
const WRONG_CLOCK_DELAY: Duration = Duration::from_secs(3);

fn jitter(most: Duration) -> Duration {
    Duration::from_micros(random_id() % most.as_micros() as u64)
}

pub struct Campaign<'a> {
    group: &'a Group,
    /// When to ask next.
    due: Option<Instant>,
    /// The question that is being asked. It outlives interruptions, so that they cannot keep it from an answer.
    pre_vote: Option<BoxFuture<'a, bool>>,
    /// Until then the replica only looks for a leader, and does not stand.
    held_until: Instant,
    eager_until: Instant,
    /// When a pre-vote first showed that the replica could win.
    electable_since: Option<Instant>,
    refusals: u32,
    elections: u32,
}

impl<'a> Campaign<'a> {
    pub fn new(group: &'a Group) -> Self {
        let replica = &group.0.replica;
        let mut campaign = Self { due: Some(Instant::now()), ..Self::at_rest(group) };
        match replica.log.vote().map(|vote| vote.leader_id).filter(|vote| vote.term == SEED.leader_id.term) {
            Some(first) if first.node_id == replica.id => campaign.eager_until += 2 * HEAD_START,
            Some(_) => campaign.held_until += HEAD_START,
            None => {}
        }
        campaign
    }

    fn at_rest(group: &'a Group) -> Self {
        let now = Instant::now();
        Self {
            group,
            due: None,
            pre_vote: None,
            held_until: now,
            eager_until: now,
            electable_since: None,
            refusals: 0,
            elections: 0,
        }
    }

    /// There is a leader.
    pub fn end(&mut self) {
        *self = Self::at_rest(self.group);
    }

    /// A node has come or gone, so earlier refusals mean little.
    pub fn hasten(&mut self) {
        self.refusals = 0;
        self.due = self.due.map(|due| due.min(Instant::now() + jitter(SPREAD)));
    }

    /// Makes one attempt when it is due. It may be cancelled and called again.
    pub async fn run(&mut self, server: &RaftServerMetrics<Types>) {
        let replica = &self.group.0.replica;
        let membership = server.membership_config.membership();
        if replica.standing.has_leader() {
            self.end();
            return pending().await;
        }
        let pre_vote = match &mut self.pre_vote {
            Some(under_way) => under_way,
            None => {
                let Some(last) = replica.log.last().filter(|_| server.membership_config.log_id().is_some()) else {
                    return pending().await;
                };
                let due = *self.due.get_or_insert_with(|| Instant::now() + jitter(SPREAD));
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                let (members, limit) =
                    (server.membership_config.clone(), PRE_VOTE_TIMEOUT * (1 << self.refusals.min(3)));
                self.pre_vote.insert(Box::pin(async move {
                    let poll = replica.poll_voters(members.membership(), Body::PreVote(last.encode()));
                    matches!(timeout(limit, poll).await, Ok(Tally::Quorum))
                }))
            }
        };
        let won = pre_vote.await;
        self.pre_vote = None;

        // A replica whose removal is not yet committed may be the only one with the log to lead.
        let is_voter = [membership, server.committed_membership_config.membership()]
            .into_iter()
            .any(|members| consensus::is_voter(members, replica.id));
        let now = Instant::now();
        let mut held_until = self.held_until.max(replica.standing.election_ends().unwrap_or(now));
        let is_alone = consensus::is_quorum(membership, |id| id == replica.id);
        if won && !is_alone && replica.transport.clock.problem().is_some() {
            held_until = held_until.max(*self.electable_since.get_or_insert(now) + WRONG_CLOCK_DELAY);
        }
        if !won || !is_voter || replica.standing.has_leader() {
            self.due = Some(now + self.pause(now));
        } else if held_until > now {
            self.due = Some(held_until + jitter(SPREAD));
        } else {
            // Each election is given longer than the last, in case it is the disks that are slow.
            self.held_until = now + ELECTION * (1 << self.elections.min(3));
            self.due = Some(self.held_until + jitter(SPREAD));
            self.elections += 1;
            let _ = self.group.0.raft.trigger().elect(false).await;
        }
    }

    fn pause(&mut self, now: Instant) -> Duration {
        if now < self.eager_until {
            return EAGER_RETRY;
        }
        let pause = SPREAD * (1 << self.refusals.min(4));
        self.refusals = self.refusals.saturating_add(1);
        pause / 2 + jitter(pause / 2)
    }
}
