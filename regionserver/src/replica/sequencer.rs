//! Packs a leader's writes into log entries, and gives them their timestamps in log order.
//!
//! There is no fixed delay: writes gather while earlier entries are being replicated.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, Mutation, Result};
use terrace_env::task::BatchYield;
use terrace_proto::cluster::region_command::{Action, Part, Write, Writes};
use terrace_proto::v1;
use terrace_raft::Term;
use tokio::sync::{Notify, OwnedRwLockReadGuard, oneshot};

use super::latches::Latch;
use super::{Replica, Stamp};
use crate::machine::Skipped;

const ENTRIES_IN_FLIGHT: usize = 2;
/// An entry takes no further write once it has this many bytes.
pub(super) const ENTRY_BYTES: usize = 2 << 20;

/// Mutations of one call that go into one entry.
pub(super) struct Batch {
    pub id: v1::WriteId,
    pub stamp: Stamp,
    pub steps: Vec<Step>,
    pub bytes: usize,
    /// Held until the entry has been applied, even if the caller has given up.
    pub latches: Vec<Latch>,
    pub gate: Arc<OwnedRwLockReadGuard<()>>,
}

pub(super) enum Step {
    Blind { part: u32, fingerprint: u32, mutation: Mutation },
    Evaluated(Part),
}

type Waiting = (Batch, oneshot::Sender<Result<()>>);

/// Bounded by the calls that the data service lets in, each of which has one batch here at most.
#[derive(Default)]
pub(super) struct Queue {
    /// With the term of the sequencer that serves it. `None` while there is none.
    waiting: Mutex<Option<(Term, std::collections::VecDeque<Waiting>)>>,
    filled: Notify,
}

impl Queue {
    /// Resolves once the batch has been applied.
    pub async fn commit(&self, batch: Batch) -> Result<()> {
        let (sender, outcome) = oneshot::channel();
        match &mut *self.waiting.lock() {
            Some((term, waiting)) if *term == batch.stamp.term => waiting.push_back((batch, sender)),
            _ => return Err(Error::unavailable("the region's leader is changing")),
        }
        self.filled.notify_waiters();
        let unknown =
            || Error::new(ErrorKind::OutcomeUnknown, "the region's leader changed before the write was confirmed");
        outcome.await.unwrap_or_else(|_| Err(unknown()))
    }

    /// Waits for batches that share a stamp and fit into one entry.
    async fn take(&self, term: Term) -> Vec<Waiting> {
        loop {
            let filled = self.filled.notified();
            if let Some((_, waiting)) = self.waiting.lock().as_mut().filter(|(served, _)| *served == term)
                && let Some(stamp) = waiting.front().map(|(batch, _)| batch.stamp)
            {
                let mut bytes = 0;
                let mut fits = |(batch, _): &mut Waiting| {
                    let was_roomy = bytes < ENTRY_BYTES;
                    bytes += batch.bytes;
                    was_roomy && batch.stamp == stamp
                };
                return std::iter::from_fn(|| waiting.pop_front_if(&mut fits)).collect();
            }
            filled.await;
            BatchYield::wait().await;
        }
    }
}

/// Closes the queue when its sequencer ends.
struct Serving(Arc<Replica>, Term);

impl Drop for Serving {
    fn drop(&mut self) {
        let left = self.0.queue.waiting.lock().take_if(|(term, _)| *term == self.1);
        for (_, sender) in left.into_iter().flat_map(|(_, waiting)| waiting) {
            sender.send(Err(Error::unavailable("the region's leader has changed"))).ok();
        }
    }
}

impl Replica {
    /// Opens the queue at once, and serves it while the future lives.
    pub(super) fn sequence(self: Arc<Self>, term: Term) -> impl Future<Output = ()> {
        *self.queue.waiting.lock() = Some((term, Default::default()));
        let serving = Serving(self, term);
        async move {
            let (replica, mut in_flight) = (&serving.0, FuturesOrdered::new());
            loop {
                tokio::select! {
                    biased;
                    Some(()) = in_flight.next() => {}
                    batches = replica.queue.take(term), if in_flight.len() < ENTRIES_IN_FLIGHT => {
                        in_flight.push_back(replica.submit_entry(batches).await);
                    }
                }
            }
        }
    }

    /// Returns the rest of the work: waiting for the entry, and answering.
    async fn submit_entry(&self, mut batches: Vec<Waiting>) -> impl Future<Output = ()> + use<> {
        // The time was known when the batches were checked, a moment ago, and that set the region's clock.
        let now_ms = self.write_time().unwrap_or_else(|_| self.machine.signals.clock_ms());
        let (view, stamp) = (self.view(), batches[0].0.stamp);
        let part = |step| match step {
            Step::Blind { part, fingerprint, mutation } => {
                Ok(Part { part, fingerprint, delta: view.blind(&mutation, now_ms)?.0, result: None })
            }
            Step::Evaluated(part) => Ok(part),
        };
        let write = |(batch, _): &mut Waiting| {
            let parts = std::mem::take(&mut batch.steps).into_iter().map(part).collect::<Result<_>>()?;
            Ok(Write { id: Some(std::mem::take(&mut batch.id)), parts })
        };
        // The gate keeps the schema as it was when the batches were checked, so this does not fail.
        let proposal = match batches.iter_mut().map(write).collect::<Result<_>>() {
            Ok(writes) => Ok(self.submit(stamp, now_ms, Action::Writes(Writes { writes })).await),
            Err(error) => Err(Error::unavailable(error.message())),
        };
        async move {
            let outcome = async { proposal?.await.map(Skipped::from_reply) }.await;
            for (position, (Batch { latches, gate, .. }, sender)) in batches.into_iter().enumerate() {
                drop((latches, gate));
                let outcome = match &outcome {
                    Ok(skipped) if skipped.contains(position) => Err(Error::invalid(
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
