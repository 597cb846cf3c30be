//! Confirms, for all groups of a node together, that their leaders still lead. Linearizable reads wait for this.
//!
//! A *claim* says that a replica here leads its group under some vote. A *round* is one request to another node, with
//! the claims of any groups, and its reply. That node checks each claim against the vote in its log, and wakes no
//! group's task. A claim is confirmed once the voters that accept it form a quorum with its leader.
//!
//! One round to each node is in flight at a time, and the claims that arrive meanwhile share the next. A claim goes to
//! as few voters as make a quorum, and to more if one of those refuses or is slow. Clocks decide only whom to ask and
//! when to give up. "Reads" in `docs/replication.md` has the argument for linearizability.

use std::future::poll_fn;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use terrace_common::{ClusterVersion, IdMap, NodeId};
use terrace_env::task::BatchYield;
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{self, Body, Claims};
use terrace_proto::cluster::{RaftRequest, RaftVote};
use tokio::sync::{SetOnce, mpsc};

use crate::GroupId;
use crate::consensus::{self, StoredMembership, Vote};
use crate::encoding::Encoded;
use crate::transport::{Connection, Peer, Transport};

/// Longer than the 1 s after which a silent node counts as dead, so a round does not give up on a node that is only
/// slow. Later reads queue behind a round, so more would delay their retry on another server.
pub const ROUND_TIMEOUT: Duration = Duration::from_millis(1500);
/// The claims that wait for a round this old go to all their other voters too. Rounds are checked at this interval, so
/// a node that stalls delays reads by twice this at most. Less would double the messages of a busy cluster.
const HEDGE_DELAY: Duration = Duration::from_millis(5);
/// How often claims go to all voters at once, which measures the nodes that are not being chosen. If a node's reads are
/// further apart than this, each asks every voter and takes the quickest quorum. A busy node sends few extra messages.
const ASK_ALL_INTERVAL: Duration = Duration::from_millis(100);
/// Keeps a round near 100 KiB, since it shares the control stream with votes and pings. A node refuses a larger one.
pub const MAX_ROUND_CLAIMS: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub enum ClaimOutcome {
    Confirmed,
    NoQuorum,
    /// A voter says that it has cast this vote.
    Superseded(RaftVote),
}

/// The claim of one leader, which all its reads share until it is first sent.
pub struct Claim {
    group: GroupId,
    vote: Vote,
    membership: Arc<StoredMembership>,
    /// Set before the claim is put into any round.
    is_sent: AtomicBool,
    /// The voters that have been asked. Only the node's confirming task locks this.
    answers: Mutex<Vec<(u64, Answer)>>,
    outcome: SetOnce<ClaimOutcome>,
}

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Awaited,
    Accepted,
    /// The voter is unreachable, or does not run the replica.
    Missing,
}

impl Claim {
    /// Whether a read that has already arrived may rely on this claim: every voter will check it after this call.
    pub fn can_serve(&self, vote: Vote, membership: &Arc<StoredMembership>) -> bool {
        !self.is_sent.load(Ordering::SeqCst)
            && !self.is_decided()
            && self.vote == vote
            && Arc::ptr_eq(&self.membership, membership)
    }

    pub async fn outcome(&self) -> ClaimOutcome {
        *self.outcome.wait().await
    }

    fn is_decided(&self) -> bool {
        self.outcome.initialized()
    }

    /// The first outcome stands.
    fn decide(&self, outcome: ClaimOutcome) {
        self.outcome.set(outcome).ok();
    }

    /// Whether the leader forms a quorum with the voters whose answers count.
    fn has_quorum(&self, answers: &[(u64, Answer)], counts: impl Fn(Answer) -> bool) -> bool {
        consensus::is_quorum(self.membership.membership(), |id| {
            id == self.vote.leader_id.node_id || answers.iter().any(|(voter, answer)| *voter == id && counts(*answer))
        })
    }
}

/// A claim on its way to one voter.
struct Question {
    claim: Arc<Claim>,
    voter: u64,
}

/// The handle through which a node's groups have their claims confirmed.
#[derive(Clone)]
pub struct Confirmer {
    /// A group adds a claim only once its last has been sent, which bounds this queue.
    claims: mpsc::UnboundedSender<Arc<Claim>>,
    rounds: Arc<AtomicU64>,
}

impl Confirmer {
    /// Starts the confirming task, which ends when all handles are dropped.
    pub fn start(transport: Arc<Transport>) -> Self {
        let (claims, receiver) = mpsc::unbounded_channel();
        let rounds = Arc::<AtomicU64>::default();
        let task = Rounds { transport, links: IdMap::default(), ask_all_at: Instant::now(), started: rounds.clone() };
        tokio::spawn(task.run(receiver));
        Self { claims, rounds }
    }

    pub fn submit(&self, group: GroupId, vote: Vote, membership: Arc<StoredMembership>) -> Arc<Claim> {
        let claim = Arc::new(Claim {
            group,
            vote,
            membership,
            is_sent: AtomicBool::new(false),
            answers: Mutex::default(),
            outcome: SetOnce::new(),
        });
        if self.claims.send(claim.clone()).is_err() {
            claim.decide(ClaimOutcome::NoQuorum);
        }
        claim
    }

    /// How many rounds this node has begun.
    pub fn rounds(&self) -> u64 {
        self.rounds.load(Ordering::Relaxed)
    }
}

/// The rounds to one other node.
#[derive(Default)]
struct Link {
    in_flight: Option<Round>,
    /// For the next round.
    queue: Vec<Question>,
    /// A moving average of the time that a round takes.
    latency: Duration,
}

struct Round {
    questions: Vec<Question>,
    started: Instant,
    /// One for each question, or `None` if the node cannot be reached.
    replies: BoxFuture<'static, Option<Vec<Option<Reply>>>>,
}

/// The state of the confirming task.
struct Rounds {
    transport: Arc<Transport>,
    links: IdMap<NodeId, Link>,
    ask_all_at: Instant,
    started: Arc<AtomicU64>,
}

/// Which voters a claim is sent to.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    Quorum,
    All,
}

impl Rounds {
    async fn run(mut self, mut claims: mpsc::UnboundedReceiver<Arc<Claim>>) {
        // One timer serves many rounds, since most are answered long before it fires.
        let mut hedge_timer = Box::pin(sleep(HEDGE_DELAY));
        loop {
            let is_waiting = self.links.values().any(|link| link.in_flight.is_some());
            let mut first = None;
            tokio::select! {
                biased;
                () = &mut hedge_timer, if is_waiting => {
                    hedge_timer.set(sleep(HEDGE_DELAY));
                    self.hedge_slow_rounds();
                }
                (node, replies) = poll_fn(|context| self.poll_replies(context)) => self.finish_round(node, replies),
                claim = claims.recv() => {
                    let Some(claim) = claim else { return };
                    first = Some(claim);
                    BatchYield::wait().await;
                }
            }
            let now = Instant::now();
            let audience = if now >= self.ask_all_at { Audience::All } else { Audience::Quorum };
            // Claims that arrive during this loop wait for its next turn, so that a flood of them cannot delay rounds.
            let queued = claims.len();
            for claim in first.into_iter().chain((0..queued).map_while(|_| claims.try_recv().ok())) {
                self.ask(&claim, audience);
                if audience == Audience::All {
                    self.ask_all_at = now + ASK_ALL_INTERVAL;
                }
            }
            self.start_rounds(now);
        }
    }

    fn poll_replies(&mut self, context: &mut Context) -> Poll<(NodeId, Option<Vec<Option<Reply>>>)> {
        for (node, link) in &mut self.links {
            if let Some(round) = &mut link.in_flight
                && let Poll::Ready(replies) = round.replies.poll_unpin(context)
            {
                return Poll::Ready((*node, replies));
            }
        }
        Poll::Pending
    }

    /// Queues the claim for voters that have not been asked yet, the quickest first. Fails the claim if too few voters
    /// are left.
    fn ask(&mut self, claim: &Arc<Claim>, audience: Audience) {
        let (membership, leader) = (claim.membership.membership(), claim.vote.leader_id.node_id);
        let mut answers = claim.answers.lock();
        loop {
            let may_succeed = claim.has_quorum(&answers, |answer| answer != Answer::Missing);
            if may_succeed && audience == Audience::Quorum {
                return;
            }
            let unasked = membership.nodes().filter(|(id, _)| {
                **id != leader && answers.iter().all(|(voter, _)| voter != *id) && consensus::is_voter(membership, **id)
            });
            let quickest = unasked.min_by_key(|(_, host)| self.links.get(&host.node).map(|link| link.latency));
            let Some((&voter, host)) = quickest else {
                if !may_succeed {
                    claim.decide(ClaimOutcome::NoQuorum);
                }
                return;
            };
            answers.push((voter, Answer::Awaited));
            self.links.entry(host.node).or_default().queue.push(Question { claim: claim.clone(), voter });
        }
    }

    fn start_rounds(&mut self, now: Instant) {
        for link in self.links.values_mut().filter(|link| link.in_flight.is_none()) {
            link.queue.retain(|question| !question.claim.is_decided());
            let Some(first) = link.queue.first() else { continue };
            let host = first.claim.membership.membership().get_node(&first.voter).expect("the voter is a member");
            let peer = self.transport.peer(host);
            let rest = link.queue.split_off(link.queue.len().min(MAX_ROUND_CLAIMS));
            let questions = std::mem::replace(&mut link.queue, rest);
            let claims = questions.iter().map(|Question { claim, voter }| {
                claim.is_sent.store(true, Ordering::SeqCst);
                raft_request::Claim { group: claim.group.0, to_replica: *voter, vote: Some(claim.vote.encode()) }
            });
            let replies = exchange(peer, claims.collect(), self.transport.local.cluster_version.get()).boxed();
            link.in_flight = Some(Round { questions, started: now, replies });
            self.started.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn finish_round(&mut self, node: NodeId, replies: Option<Vec<Option<Reply>>>) {
        let Some(link) = self.links.get_mut(&node) else { return };
        let Some(round) = link.in_flight.take() else { return };
        link.latency = match replies {
            Some(_) => (3 * link.latency + round.started.elapsed()) / 4,
            None => ROUND_TIMEOUT,
        };
        let mut replies = replies.into_iter().flatten();
        for question in round.questions {
            self.record_reply(question, replies.next().flatten());
        }
    }

    fn record_reply(&mut self, Question { claim, voter }: Question, reply: Option<Reply>) {
        if claim.is_decided() {
            return;
        }
        let answer = match reply {
            Some(Reply::Accepted(true)) => Answer::Accepted,
            Some(Reply::Superseded(later)) => return claim.decide(ClaimOutcome::Superseded(later)),
            _ => Answer::Missing,
        };
        let mut answers = claim.answers.lock();
        answers.iter_mut().filter(|(id, _)| *id == voter).for_each(|(_, slot)| *slot = answer);
        let is_confirmed = claim.has_quorum(&answers, |answer| answer == Answer::Accepted);
        drop(answers);
        if is_confirmed {
            claim.decide(ClaimOutcome::Confirmed);
        } else {
            self.ask(&claim, Audience::Quorum);
        }
    }

    /// Asks other voters about the claims that wait for a slow node, and gives up on rounds that have timed out.
    fn hedge_slow_rounds(&mut self) {
        let (mut delayed, mut timed_out) = (Vec::new(), Vec::new());
        for (node, link) in &mut self.links {
            let Some(round) = &link.in_flight else { continue };
            let age = round.started.elapsed();
            if age >= HEDGE_DELAY {
                link.latency = link.latency.max(age);
                link.queue.retain(|question| !question.claim.is_decided());
                let waiting = round.questions.iter().chain(&link.queue).map(|question| &question.claim);
                delayed.extend(waiting.filter(|claim| !claim.is_decided()).cloned());
            }
            if age >= ROUND_TIMEOUT {
                timed_out.push((*node, take(&mut link.queue)));
            }
        }
        delayed.iter().for_each(|claim| self.ask(claim, Audience::All));
        for (node, queue) in timed_out {
            self.finish_round(node, None);
            queue.into_iter().for_each(|question| self.record_reply(question, None));
        }
    }
}

/// Sends one round, and returns the reply to each claim.
async fn exchange(
    peer: Arc<Peer>,
    claims: Vec<raft_request::Claim>,
    version: ClusterVersion,
) -> Option<Vec<Option<Reply>>> {
    let connection = peer.control.connection_after_first_attempt().await.filter(|it| it.is_responsive())?;
    if version < ClusterVersion::V2 {
        return Some(exchange_singly(&connection, claims).await);
    }
    let count = claims.len();
    let request = RaftRequest { body: Some(Body::ConfirmAll(Claims { claims })), ..RaftRequest::default() };
    match connection.call(request).await.ok()? {
        Reply::Confirmations(all) if all.replies.len() == count => {
            Some(all.replies.into_iter().map(|reply| reply.body).collect())
        }
        _ => None,
    }
}

/// A node of cluster version 1 takes one request for each claim. The requests still travel together.
async fn exchange_singly(connection: &Connection, claims: Vec<raft_request::Claim>) -> Vec<Option<Reply>> {
    join_all(claims.into_iter().map(|claim| connection.call(single_request(claim)).map(Result::ok))).await
}

/// The request that asks about this claim alone.
pub fn single_request(raft_request::Claim { group, to_replica, vote }: raft_request::Claim) -> RaftRequest {
    let from_replica = vote.map_or(0, |vote| vote.replica_id);
    RaftRequest { id: 0, group, from_replica, to_replica, body: vote.map(Body::Confirm) }
}
