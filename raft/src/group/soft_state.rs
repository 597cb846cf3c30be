//! A replica's volatile view of its group: who leads, and who the members are.
//!
//! Leaders send no heartbeats, so openraft alone cannot tell whether one is alive. This combines openraft's vote with
//! the leader's announcement, and with the health of the stream that the announcement came on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, ReplicaId};
use terrace_env::time::Instant;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::Member;
use crate::consensus::{self, LeaderId, NO_REPLICA, StoredMembership, Vote};
use crate::transport::InboundStream;

/// How long a candidate is given to win and announce itself before its voters support another. An election takes a
/// round trip and a sync on each side. Less would interrupt slow elections, and more would delay the retry of failed
/// ones.
pub const ELECTION_TIMEOUT: Duration = Duration::from_millis(600);

/// A replica leads at most once in a term. Rarely, two replicas lead in the same term, the higher id last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(pub u64);

#[derive(Debug, Clone, PartialEq)]
pub struct Status {
    pub replica: ReplicaId,
    pub term: Term,
    /// The leader, while this replica hears from its node.
    pub leader: Option<Member>,
    /// Set while this replica leads, once it has applied everything from earlier terms.
    pub leading: Option<Term>,
    /// As of the last applied entry, in order of replica id. Empty in a blank replica.
    pub members: Vec<Member>,
    /// The index of the entry that set `members`.
    pub members_index: u64,
    /// Whether the group is in a joint configuration, halfway through a change of voters.
    pub joint: bool,
    /// Why the replica has stopped by itself.
    pub failure: Option<Error>,
}

/// Another replica's message that it leads. It holds until that replica resigns, or its stream ends or falls silent.
struct Announcement {
    leader: LeaderId,
    /// `None` once the leader has resigned.
    stream: Option<Arc<InboundStream>>,
}

/// Everything that a [`Status`] is computed from.
struct Observations {
    replica: ReplicaId,
    vote: LeaderId,
    /// When this replica voted for a candidate, unless it has won that election itself.
    voted_at: Option<Instant>,
    /// Whether this replica has won the election of `vote`, and has not stepped down.
    elected: bool,
    /// The latest vote under which this replica has given up leading.
    stepped_down_from: Option<LeaderId>,
    announcement: Option<Announcement>,
    latest_members: Arc<StoredMembership>,
    applied_members: Arc<StoredMembership>,
    /// The leader that proposed the last entry applied since this replica started.
    applied_leader: Option<LeaderId>,
    stopped: bool,
    failure: Option<Error>,
    /// Cancelled when the present leadership ends.
    leadership_lost: CancellationToken,
}

impl Observations {
    fn leader(&self) -> Option<LeaderId> {
        if self.stopped {
            return None;
        }
        match self.announcement.as_ref().filter(|announcement| announcement.leader >= self.vote) {
            Some(announcement) => {
                announcement.stream.as_ref().is_some_and(|stream| stream.is_alive()).then_some(announcement.leader)
            }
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

pub struct SoftState {
    observed: Mutex<Observations>,
    status: watch::Sender<Status>,
    /// The term in [`Status::leading`], or 0.
    leading: AtomicU64,
}

impl SoftState {
    pub fn new(replica: ReplicaId, vote: Option<Vote>, members: Arc<StoredMembership>) -> Self {
        let observed = Observations {
            replica,
            vote: vote.map_or(LeaderId { term: 0, node_id: 0 }, |vote| vote.leader_id),
            voted_at: None,
            elected: false,
            stepped_down_from: None,
            announcement: None,
            latest_members: members.clone(),
            applied_members: members,
            applied_leader: None,
            stopped: false,
            failure: None,
            leadership_lost: CancellationToken::new(),
        };
        Self {
            status: watch::Sender::new(observed.status()),
            observed: Mutex::new(observed),
            leading: AtomicU64::new(0),
        }
    }

    fn update(&self, change: impl FnOnce(&mut Observations)) {
        let mut observed = self.observed.lock();
        change(&mut observed);
        let status = observed.status();
        let leading = status.leading.map_or(0, |term| term.0);
        if self.leading.swap(leading, Ordering::SeqCst) != leading {
            std::mem::take(&mut observed.leadership_lost).cancel();
        }
        self.status.send_if_modified(|current| {
            let changed = *current != status;
            *current = status;
            changed
        });
    }

    /// Records what openraft has published, and checks again whether the leader's stream is alive.
    pub fn observe(&self, vote: LeaderId, elected: bool, members: Arc<StoredMembership>) {
        self.update(|observed| {
            if vote > observed.vote {
                observed.vote = vote;
                observed.voted_at = (vote.node_id != NO_REPLICA).then(Instant::now);
            }
            observed.elected = elected && vote == observed.vote && observed.stepped_down_from != Some(vote);
            if observed.elected {
                observed.voted_at = None;
            }
            observed.latest_members = members;
        });
    }

    /// Ends the leadership under `vote` at once and for good. openraft steps down only after a sync, which may hang.
    ///
    /// Returns false if an earlier call has ended this leadership or a later one.
    pub fn stop_leading(&self, vote: LeaderId) -> bool {
        let mut is_first = false;
        self.update(|observed| {
            is_first = observed.stepped_down_from < Some(vote);
            observed.stepped_down_from = observed.stepped_down_from.max(Some(vote));
            observed.elected &= observed.vote != vote;
        });
        is_first
    }

    pub fn record_applied(&self, leader: LeaderId, members: Arc<StoredMembership>) {
        self.update(|observed| {
            observed.applied_leader = Some(leader);
            observed.applied_members = members;
        });
    }

    pub fn record_announcement(&self, leader: LeaderId, stream: Arc<InboundStream>) {
        self.update(|observed| {
            if observed.announcement.as_ref().is_none_or(|announcement| announcement.leader <= leader) {
                observed.announcement = Some(Announcement { leader, stream: Some(stream) });
            }
        });
    }

    pub fn record_resignation(&self, leader: LeaderId) {
        self.update(|observed| {
            if let Some(announcement) =
                observed.announcement.as_mut().filter(|announcement| announcement.leader == leader)
            {
                announcement.stream = None;
            }
        });
    }

    pub fn stop(&self, failure: Option<Error>) {
        self.update(|observed| {
            observed.stopped = true;
            observed.failure = observed.failure.take().or(failure);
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
        self.observed.lock().leader().is_some()
    }

    /// If this replica has voted in an election that is still undecided, the time until which its candidate may finish.
    pub fn election_deadline(&self) -> Option<Instant> {
        let observed = self.observed.lock();
        let undecided = observed.announcement.as_ref().is_none_or(|announcement| announcement.leader < observed.vote);
        observed.voted_at.filter(|_| undecided).map(|at| at + ELECTION_TIMEOUT).filter(|end| *end > Instant::now())
    }

    /// If this replica is leading in `term`, a token that is cancelled when it no longer is.
    pub fn leadership_token(&self, term: Term) -> Option<CancellationToken> {
        let observed = self.observed.lock();
        (self.leading() == Some(term)).then(|| observed.leadership_lost.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_call_ends_a_leadership() {
        let state = SoftState::new(ReplicaId(1), None, Arc::default());
        let firsts = [2, 2, 3, 2, 3].map(|term| state.stop_leading(LeaderId { term, node_id: 1 }));
        assert_eq!(firsts, [true, false, true, false, false]);
    }
}
