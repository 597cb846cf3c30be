//! What a replica does while it knows no leader: it asks the voters for pre-votes. A leader that is asked announces
//! itself again, and otherwise a quorum of pre-votes lets the replica start an election.

use std::future::pending;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_common::Backoff;
use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep_until, timeout};
use terrace_proto::cluster::raft_request::Body;

use super::election_tracker::ElectionCause;
use super::instance::{RaftInstance, ServerMetrics};
use super::soft_state::ELECTION_TIMEOUT;
use crate::consensus::{self, INITIAL_LOG_ID};
use crate::encoding::Encoded;

/// Replicas that lose their leader together ask for pre-votes up to this far apart. More would make competing
/// candidates rarer, and every failover slower.
const MAX_JITTER: Duration = Duration::from_millis(150);
/// The delay after a refused pre-vote, before jitter. The limit trades the traffic of groups that have lost their
/// quorum against the time to notice a voter that starts on a node which is already connected.
const RETRY_BACKOFF: Backoff = Backoff::new(MAX_JITTER, Duration::from_millis(2400));
/// How long a pre-vote waits for its replies. It grows with each refusal, so that a slow network still elects a leader.
const PRE_VOTE_TIMEOUTS: Backoff = Backoff::new(Duration::from_millis(300), Duration::from_millis(2400));
/// How long this replica leaves its own election to finish. It grows with each one, in case votes are slow to sync.
const ELECTION_TIMEOUTS: Backoff = Backoff::new(ELECTION_TIMEOUT, ELECTION_TIMEOUT.saturating_mul(8));
/// In a new group, only the first voter listed may start an election for this long, so that the group's creator chooses
/// the leader. If that voter is down, the group waits as long for its first leader.
const FIRST_VOTER_HEAD_START: Duration = Duration::from_millis(1200);
/// How often the first voter asks for pre-votes while the other replicas are still being created. It is short because
/// the new group serves nothing until it has a leader.
const FAST_RETRY_DELAY: Duration = Duration::from_millis(15);
/// How long a replica whose node is sick or has a wrong clock leaves the election to the others. It outlasts the longest
/// delay of [`RETRY_BACKOFF`]. After that the replica starts an election anyway, since no other may have a log that can
/// win.
const UNFIT_DELAY: Duration = Duration::from_secs(3);

fn jitter(max: Duration) -> Duration {
    Duration::from_micros(random_id() % max.as_micros() as u64)
}

pub struct Campaign<'a> {
    instance: &'a RaftInstance,
    cause: ElectionCause,
    next_pre_vote_at: Option<Instant>,
    /// The pre-vote in flight. It is kept when `run` is cancelled, so that frequent wake-ups cannot starve it.
    pre_vote: Option<BoxFuture<'a, bool>>,
    /// Until then the replica uses pre-votes only to find a leader, and starts no election.
    no_election_until: Instant,
    /// Until then a refused pre-vote is repeated after [`FAST_RETRY_DELAY`].
    fast_retry_until: Instant,
    /// When the replica first won a pre-vote while its node should not lead.
    electable_since: Option<Instant>,
    retry_backoff: Backoff,
    pre_vote_timeouts: Backoff,
    election_timeouts: Backoff,
}

impl<'a> Campaign<'a> {
    pub fn new(instance: &'a RaftInstance) -> Self {
        let replica = &instance.replica;
        let mut campaign =
            Self { cause: ElectionCause::Startup, next_pre_vote_at: Some(Instant::now()), ..Self::idle(instance) };
        // A vote in the initial term was stored when the replica was seeded, and names the first voter.
        match replica.log.vote().map(|vote| vote.leader_id).filter(|vote| vote.term == INITIAL_LOG_ID.leader_id.term) {
            Some(first) if first.node_id == replica.id => campaign.fast_retry_until += 2 * FIRST_VOTER_HEAD_START,
            Some(_) => campaign.no_election_until += FIRST_VOTER_HEAD_START,
            None => {}
        }
        campaign
    }

    fn idle(instance: &'a RaftInstance) -> Self {
        let now = Instant::now();
        Self {
            instance,
            cause: ElectionCause::Timeout,
            next_pre_vote_at: None,
            pre_vote: None,
            no_election_until: now,
            fast_retry_until: now,
            electable_since: None,
            retry_backoff: RETRY_BACKOFF,
            pre_vote_timeouts: PRE_VOTE_TIMEOUTS,
            election_timeouts: ELECTION_TIMEOUTS,
        }
    }

    /// Ends the campaign, because the group has a leader.
    pub fn reset(&mut self) {
        *self = Self::idle(self.instance);
    }

    /// Drops the backoff, because a node has connected or disconnected and the next pre-vote may end differently.
    pub fn retry_soon(&mut self) {
        self.retry_backoff.reset();
        self.pre_vote_timeouts.reset();
        self.next_pre_vote_at = self.next_pre_vote_at.map(|at| at.min(Instant::now() + jitter(MAX_JITTER)));
    }

    /// Waits until a pre-vote is due, runs it, and starts an election if it succeeds. Never returns while there is a
    /// leader, or while the replica is blank. It may be cancelled and called again.
    pub async fn run(&mut self, server: &ServerMetrics) {
        let replica = &self.instance.replica;
        if replica.soft_state.has_leader() {
            self.reset();
            return pending().await;
        }
        let pre_vote = match &mut self.pre_vote {
            Some(in_flight) => in_flight,
            None => {
                let Some(last) = replica.log.last().filter(|_| server.membership_config.log_id().is_some()) else {
                    return pending().await;
                };
                let due = *self.next_pre_vote_at.get_or_insert_with(|| Instant::now() + jitter(MAX_JITTER));
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                let members = server.membership_config.clone();
                // Read from a copy, since only a refusal lengthens the timeout.
                let limit = self.pre_vote_timeouts.clone().next_delay();
                self.pre_vote.insert(Box::pin(async move {
                    let poll = replica.poll_voters(members.membership(), Body::PreVote(last.encode()));
                    timeout(limit, poll).await.unwrap_or(false)
                }))
            }
        };
        let won = pre_vote.await;
        self.pre_vote = None;

        // A replica whose removal is not yet committed still counts as a voter, since no other may have a log that can
        // win.
        let membership = server.membership_config.membership();
        let is_voter = [membership, server.committed_membership_config.membership()]
            .into_iter()
            .any(|members| consensus::is_voter(members, replica.id));
        let now = Instant::now();
        let mut earliest = self.no_election_until.max(replica.soft_state.election_deadline().unwrap_or(now));
        let is_sole_voter = consensus::is_quorum(membership, |id| id == replica.id);
        if won && !is_sole_voter && replica.transport.local.should_not_lead() {
            earliest = earliest.max(*self.electable_since.get_or_insert(now) + UNFIT_DELAY);
        }
        if !won || !is_voter || replica.soft_state.has_leader() {
            self.next_pre_vote_at = Some(now + self.back_off(now));
        } else if earliest > now {
            self.next_pre_vote_at = Some(earliest + jitter(MAX_JITTER));
        } else {
            self.no_election_until = now + self.election_timeouts.next_delay();
            self.next_pre_vote_at = Some(self.no_election_until + jitter(MAX_JITTER));
            replica.elections.record_request(self.cause);
            let _ = self.instance.raft.trigger().elect(false).await;
        }
    }

    /// Counts a pre-vote that led to no election, and returns the delay before the next one.
    fn back_off(&mut self, now: Instant) -> Duration {
        if now < self.fast_retry_until {
            return FAST_RETRY_DELAY;
        }
        self.pre_vote_timeouts.next_delay();
        let delay = self.retry_backoff.next_delay();
        delay / 2 + jitter(delay / 2)
    }
}
