//! Gathers a leader's writes into log entries, and gives them their timestamps in log order.
//!
//! There is no fixed delay: writes gather while earlier entries are being replicated.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesOrdered;
use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, Mutation, Result};
use terrace_engine::View;
use terrace_env::random::random_id;
use terrace_env::task::BatchYield;
use terrace_proto::cluster::region_command::{Action, Part, Write, Writes};
use terrace_proto::v1;
use terrace_raft::Term;
use tokio::sync::{Notify, oneshot};

use super::barrier::WritePermit;
use super::latches::Latch;
use super::peer::{Peer, Preconditions};
use crate::machine::write_record::{PART_BYTES, result_bytes};
use crate::machine::{SkippedWrites, WriteId};

/// With two, the next entry is on its way while one is being synced. More would make the entries smaller, and each
/// entry has a fixed cost on every replica.
const MAX_ENTRIES_IN_FLIGHT: usize = 2;
/// An entry takes no further write once it has this many bytes. A larger one would delay the small writes that share
/// it.
pub(super) const ENTRY_BYTES: usize = 2 << 20;

/// Mutations of one call that go into one entry.
pub(super) struct Batch {
    pub id: v1::WriteId,
    pub preconditions: Preconditions,
    pub parts: Vec<PendingPart>,
    pub bytes: usize,
    /// Whether the parts were evaluated on top of the batch before this one.
    pub follows: bool,
    /// Whether the parts are all that a transaction logs.
    pub is_transaction: bool,
    /// The latches and the permit are held until the entry has been applied, even if the caller has given up.
    pub latches: Vec<Latch>,
    pub permit: Arc<WritePermit>,
}

impl Batch {
    /// What the batch will count towards the limit on the region's sessions.
    fn session_bytes(&self) -> usize {
        let result = |part: &PendingPart| match part {
            PendingPart::Evaluated(Part { result: Some(result), .. }) => result_bytes(result),
            _ => 0,
        };
        self.parts.iter().map(|part| PART_BYTES + result(part)).sum()
    }
}

pub(super) enum PendingPart {
    /// It is encoded when its entry gets a timestamp.
    Blind {
        part: u32,
        fingerprint: u32,
        mutation: Mutation,
    },
    Evaluated(Part),
}

/// A batch, and where to send its outcome.
type Waiting = (Batch, oneshot::Sender<Result<()>>);

pub(super) struct Sequencer {
    peer: Arc<Peer>,
    /// `None` while this replica does not lead.
    queue: Mutex<Option<Queue>>,
    filled: Notify,
}

/// Its length is bounded by the calls that the data service admits, since each call has at most one batch here.
struct Queue {
    term: Term,
    waiting: VecDeque<Waiting>,
}

impl Sequencer {
    pub fn new(peer: Arc<Peer>) -> Self {
        Self { peer, queue: Mutex::new(None), filled: Notify::new() }
    }

    /// Returns once the batch has been applied.
    pub async fn commit(&self, batch: Batch) -> Result<()> {
        let (sender, outcome) = oneshot::channel();
        match &mut *self.queue.lock() {
            Some(queue) if queue.term == batch.preconditions.term => queue.waiting.push_back((batch, sender)),
            _ => return Err(Error::unavailable("the region's leader is changing")),
        }
        self.filled.notify_waiters();
        outcome.await.unwrap_or_else(|_| Err(outcome_unknown()))
    }

    /// Commits batches with the same preconditions in one entry. Each is applied only if the one before it is.
    pub async fn commit_chain(&self, batches: Vec<Batch>) -> Vec<Result<()>> {
        let mut outcomes = Vec::with_capacity(batches.len());
        match &mut *self.queue.lock() {
            Some(queue) if batches.iter().all(|batch| queue.term == batch.preconditions.term) => {
                for (index, batch) in batches.into_iter().enumerate() {
                    let (sender, outcome) = oneshot::channel();
                    queue.waiting.push_back((Batch { follows: index > 0, ..batch }, sender));
                    outcomes.push(outcome);
                }
            }
            _ => return vec![Err(Error::unavailable("the region's leader is changing")); batches.len()],
        }
        self.filled.notify_waiters();
        join_all(outcomes).await.into_iter().map(|outcome| outcome.unwrap_or_else(|_| Err(outcome_unknown()))).collect()
    }

    /// A leader's task. The queue opens at once, without waiting for the first poll, and closes when the future is
    /// dropped.
    pub fn serve(self: Arc<Self>, term: Term) -> impl Future<Output = ()> {
        *self.queue.lock() = Some(Queue { term, waiting: VecDeque::new() });
        let guard = CloseOnDrop { sequencer: self, term };
        async move {
            let sequencer = &guard.sequencer;
            let mut in_flight = FuturesOrdered::new();
            loop {
                tokio::select! {
                    biased;
                    Some(()) = in_flight.next() => {}
                    batches = sequencer.next_batches(term), if in_flight.len() < MAX_ENTRIES_IN_FLIGHT => {
                        in_flight.push_back(sequencer.submit_entry(batches).await);
                    }
                }
            }
        }
    }

    /// Waits for batches that have the same preconditions and fit into one entry.
    async fn next_batches(&self, term: Term) -> Vec<Waiting> {
        loop {
            let filled = self.filled.notified();
            if let Some(queue) = self.queue.lock().as_mut().filter(|queue| queue.term == term)
                && let Some(preconditions) = queue.waiting.front().map(|(batch, _)| batch.preconditions)
            {
                let mut bytes = 0;
                let mut fits = |(batch, _): &mut Waiting| {
                    let has_room = bytes < ENTRY_BYTES;
                    bytes += batch.bytes;
                    batch.follows || has_room && batch.preconditions == preconditions
                };
                return std::iter::from_fn(|| queue.waiting.pop_front_if(&mut fits)).collect();
            }
            filled.await;
            BatchYield::wait().await;
        }
    }

    /// Refuses the batches that the region's sessions have no room for, and those that follow them. Returns the others.
    /// Checking here, and not when a call begins, lets only the entries in flight exceed the limit.
    fn refuse_without_room(&self, batches: Vec<Waiting>) -> Vec<Waiting> {
        let (mut admitted, mut admission) = (Vec::new(), Ok(()));
        for (batch, sender) in batches {
            if admission.is_ok() || !batch.follows {
                admission = WriteId::new(Some(&batch.id))
                    .and_then(|id| self.peer.machine.admit_write(id, batch.session_bytes()));
            }
            match &admission {
                Ok(()) => admitted.push((batch, sender)),
                Err(refusal) => drop(sender.send(Err(refusal.clone()))),
            }
        }
        admitted
    }

    /// Puts one entry into the log. Returns a future that waits until the entry has been applied, and answers the
    /// callers.
    async fn submit_entry(&self, mut batches: Vec<Waiting>) -> impl Future<Output = ()> + use<> {
        let peer = &self.peer;
        // If the server's time is disputed now, the region's clock will do: checking the batches has just advanced it.
        let now_ms = peer.time.for_write().unwrap_or_else(|_| peer.machine.clock.now_ms());
        let preconditions = batches[0].0.preconditions;
        // An entry that this leaves empty is still proposed, since it reports the time by which sessions expire.
        if peer.machine.are_sessions_full() {
            batches = self.refuse_without_room(batches);
        }
        // The write barrier keeps the schema as it was when the batches were checked, so encoding does not fail.
        let proposal = match take_writes(&peer.view(), &mut batches, now_ms) {
            Ok(writes) => Ok(peer.submit(preconditions, now_ms, Action::Writes(Writes { writes })).await),
            Err(error) => Err(Error::unavailable(error.message())),
        };
        async move {
            let outcome = async { proposal?.await.map(SkippedWrites::from_reply) }.await;
            for (index, (Batch { latches, permit, follows, .. }, sender)) in batches.into_iter().enumerate() {
                drop((latches, permit));
                let outcome = match &outcome {
                    // If the write's own id was at fault, the retry finds that out.
                    Ok(skipped) if skipped.contains(index) && follows => {
                        Err(Error::unavailable("a write that this one built on was not applied"))
                    }
                    Ok(skipped) if skipped.contains(index) => Err(Error::invalid(
                        "another write of the session, with this id or a later one, was applied first: \
                         a session makes one write at a time, each with a new sequence number",
                    )),
                    Ok(_) => Ok(()),
                    Err(error) => Err(error.clone()),
                };
                sender.send(outcome).ok();
            }
        }
    }
}

/// Takes the batches' ids and parts, and encodes the blind mutations with the timestamp `now_ms`.
fn take_writes(view: &View, batches: &mut [Waiting], now_ms: u64) -> Result<Vec<Write>> {
    let blind = batches.iter().flat_map(|(batch, _)| &batch.parts).filter_map(|pending| match pending {
        PendingPart::Blind { mutation, .. } => Some(mutation),
        PendingPart::Evaluated(_) => None,
    });
    let mut deltas = view.write_evaluator().blind_all(blind, now_ms)?.into_iter();
    let mut encode_part = |pending| match pending {
        PendingPart::Blind { part, fingerprint, .. } => {
            Part { part, fingerprint, delta: deltas.next().expect("each blind mutation has a delta").0, result: None }
        }
        PendingPart::Evaluated(part) => part,
    };
    let encode_write = |(batch, _): &mut Waiting| Write {
        id: Some(std::mem::take(&mut batch.id)),
        parts: std::mem::take(&mut batch.parts).into_iter().map(&mut encode_part).collect(),
        follows: batch.follows,
        is_transaction: batch.is_transaction,
    };
    Ok(batches.iter_mut().map(encode_write).collect())
}

/// Closes the queue of one term, and refuses the batches that are still in it.
struct CloseOnDrop {
    sequencer: Arc<Sequencer>,
    term: Term,
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        let closed = self.sequencer.queue.lock().take_if(|queue| queue.term == self.term);
        for (_, sender) in closed.into_iter().flat_map(|queue| queue.waiting) {
            sender.send(Err(Error::unavailable("the region's leader has changed"))).ok();
        }
    }
}

fn outcome_unknown() -> Error {
    Error::new(ErrorKind::OutcomeUnknown, "the region's leader changed before the write was confirmed")
}

/// The id of the first write of a new session, for a write that is never retried.
pub(super) fn one_off_write_id() -> v1::WriteId {
    v1::WriteId { session: random_id().to_le_bytes().repeat(2).into(), sequence: 1 }
}
