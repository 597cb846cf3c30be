//! Who leads, as far as this replica knows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, ReplicaId};
use terrace_env::time::Instant;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::Member;
use crate::consensus::{self, LeaderId, NOBODY, StoredMembership, Vote};
use crate::transport::Session;

/// How long a candidate is given to win and say so.
pub const ELECTION: Duration = Duration::from_millis(600);

/// A replica leads at most once in a term. Rarely, two replicas lead in the same term, the higher id last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(pub u64);

#[derive(Debug, Clone, PartialEq)]
pub struct Status {
    pub replica: ReplicaId,
    pub term: Term,
    /// The leader, while it is in touch.
    pub leader: Option<Member>,
    /// Set while this replica leads, once it has applied everything from earlier terms.
    pub leading: Option<Term>,
    /// As of the last applied entry, in order of replica id. Empty in a blank replica.
    pub members: Vec<Member>,
    /// The index of the entry that made them the members.
    pub members_index: u64,
    /// Whether a change of voters is half done.
    pub joint: bool,
    /// Why the replica has stopped by itself.
    pub failure: Option<Error>,
}

/// Another replica's word that it leads. It holds until taken back, or for as long as its stream is alive.
struct Claim {
    leader: LeaderId,
    session: Option<Arc<Session>>,
}

struct Facts {
    replica: ReplicaId,
    vote: LeaderId,
    voted_at: Option<Instant>,
    elected: bool,
    /// The vote under which this replica has given up leading.
    abdicated: Option<LeaderId>,
    claim: Option<Claim>,
    latest_members: Arc<StoredMembership>,
    applied_members: Arc<StoredMembership>,
    /// Who proposed the last entry that was applied since the start.
    applied_leader: Option<LeaderId>,
    stopped: bool,
    failure: Option<Error>,
    /// Cancelled when the present leadership ends.
    deposed: CancellationToken,
}

impl Facts {
    fn leader(&self) -> Option<LeaderId> {
        if self.stopped {
            return None;
        }
        match self.claim.as_ref().filter(|claim| claim.leader >= self.vote) {
            Some(claim) => claim.session.as_ref().is_some_and(|session| session.is_alive()).then_some(claim.leader),
            None => self.elected.then_some(self.vote),
        }
    }

    fn status(&self) -> Status {
        let leader = self.leader();
        let leading = leader.filter(|it| it.node_id == self.replica.0 && Some(*it) == self.applied_leader);
        let (latest, applied) = (self.latest_members.membership(), self.applied_members.membership());
        let member = |id| consensus::member(latest, id).or_else(|| consensus::member(applied, id));
        Status {
            replica: self.replica,
            term: Term(leader.unwrap_or(self.vote).term),
            leader: leader.and_then(|leader| member(leader.node_id)),
            leading: leading.map(|leader| Term(leader.term)),
            members: consensus::members(applied),
            members_index: self.applied_members.log_id().map_or(0, |id| id.index),
            joint: consensus::is_joint(applied),
            failure: self.failure.clone(),
        }
    }
}

pub struct Standing {
    facts: Mutex<Facts>,
    status: watch::Sender<Status>,
    /// The term in [`Status::leading`], or 0.
    leading: AtomicU64,
}

impl Standing {
    pub fn new(replica: ReplicaId, vote: Option<Vote>, members: Arc<StoredMembership>) -> Self {
        let facts = Facts {
            replica,
            vote: vote.map_or(LeaderId { term: 0, node_id: 0 }, |vote| vote.leader_id),
            voted_at: None,
            elected: false,
            abdicated: None,
            claim: None,
            latest_members: members.clone(),
            applied_members: members,
            applied_leader: None,
            stopped: false,
            failure: None,
            deposed: CancellationToken::new(),
        };
        Self { status: watch::Sender::new(facts.status()), facts: Mutex::new(facts), leading: AtomicU64::new(0) }
    }

    fn update(&self, change: impl FnOnce(&mut Facts)) {
        let mut facts = self.facts.lock();
        change(&mut facts);
        let status = facts.status();
        let leading = status.leading.map_or(0, |term| term.0);
        if self.leading.swap(leading, Ordering::SeqCst) != leading {
            std::mem::take(&mut facts.deposed).cancel();
        }
        self.status.send_if_modified(|current| {
            let changed = *current != status;
            *current = status;
            changed
        });
    }

    /// Takes in openraft's view, and looks again at whether the leader is in touch.
    pub fn observe(&self, vote: LeaderId, elected: bool, members: Arc<StoredMembership>) {
        self.update(|facts| {
            if vote > facts.vote {
                facts.vote = vote;
                facts.voted_at = (vote.node_id != NOBODY).then(Instant::now);
            }
            facts.elected = elected && vote == facts.vote && facts.abdicated != Some(vote);
            if facts.elected {
                facts.voted_at = None;
            }
            facts.latest_members = members;
        });
    }

    /// Ends a leadership at once and for good. openraft ends it only after a write to the disk, which may hang.
    pub fn abdicate(&self, vote: LeaderId) {
        self.update(|facts| {
            facts.abdicated = Some(vote);
            facts.elected &= facts.vote != vote;
        });
    }

    pub fn applied(&self, leader: LeaderId, members: Arc<StoredMembership>) {
        self.update(|facts| {
            facts.applied_leader = Some(leader);
            facts.applied_members = members;
        });
    }

    pub fn claimed(&self, leader: LeaderId, session: Arc<Session>) {
        self.update(|facts| {
            if facts.claim.as_ref().is_none_or(|claim| claim.leader <= leader) {
                facts.claim = Some(Claim { leader, session: Some(session) });
            }
        });
    }

    pub fn resigned(&self, leader: LeaderId) {
        self.update(|facts| {
            if let Some(claim) = facts.claim.as_mut().filter(|claim| claim.leader == leader) {
                claim.session = None;
            }
        });
    }

    pub fn stop(&self, failure: Option<Error>) {
        self.update(|facts| {
            facts.stopped = true;
            facts.failure = facts.failure.take().or(failure);
        });
    }

    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub fn leading(&self) -> Option<Term> {
        Some(self.leading.load(Ordering::SeqCst)).filter(|term| *term != 0).map(Term)
    }

    pub fn leader(&self) -> Option<Member> {
        self.status.borrow().leader.clone()
    }

    pub fn has_leader(&self) -> bool {
        self.facts.lock().leader().is_some()
    }

    /// Until when the candidate that this replica voted for should be left to finish.
    pub fn election_ends(&self) -> Option<Instant> {
        let facts = self.facts.lock();
        let undecided = facts.claim.as_ref().is_none_or(|claim| claim.leader < facts.vote);
        facts.voted_at.filter(|_| undecided).map(|at| at + ELECTION).filter(|end| *end > Instant::now())
    }

    /// If this replica is leading in `term`, a token that is cancelled when it no longer is.
    pub fn end_of(&self, term: Term) -> Option<CancellationToken> {
        let facts = self.facts.lock();
        (self.leading() == Some(term)).then(|| facts.deposed.clone())
    }
}
