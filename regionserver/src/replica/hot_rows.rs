//! Lets the calls that wait to read and write one row share a log entry. Since cluster version 2.
//!
//! Such calls hand their mutations to a task for the row. In each *round* the task takes the row's latch once,
//! evaluates the waiting mutations in order, each on top of the deltas before it, and commits them all in one log
//! entry. No caller gets its result before that entry has been applied.
//!
//! | If | Then |
//! | --- | --- |
//! | The entry is refused or lost | It fails as a whole, so no write survives one that it built on |
//! | A write is skipped, because its session has moved on | Every replica also skips those that follow it in the round. Their clients retry |
//! | Two attempts of one write wait | The second goes into the next round, and finds the remembered result of the first |
//! | A caller gives up | Its mutations are dropped if they have not been evaluated, and are otherwise committed |

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, Result};
use terrace_engine::PendingRow;
use terrace_proto::v1::write_reply;
use tokio::sync::oneshot;

use super::evaluation::{CallEvaluator, NewPart};
use super::latches::{Access, Latch, Latches};
use super::peer::Peer;
use super::sequencer::{Batch, ENTRY_BYTES, Sequencer};

pub(super) struct HotRows {
    peer: Arc<Peer>,
    latches: Arc<Latches>,
    sequencer: Arc<Sequencer>,
    /// A row has a task exactly while it has an entry here. A call waits in at most one queue, and those that have given up
    /// are removed as the queue grows, so the calls that the data service admits bound them all.
    queues: Mutex<HashMap<Bytes, VecDeque<Waiter>>>,
}

struct Waiter {
    parts: Vec<NewPart>,
    /// Empty until `parts` are evaluated.
    batch: Batch,
    progress: Progress,
    reply: oneshot::Sender<Result<Progress>>,
}

/// What a round has done for one call.
pub(super) struct Progress {
    /// Of the first few of the call's parts, and at least of one.
    pub results: Vec<write_reply::Result>,
    pub evaluator: CallEvaluator,
}

impl HotRows {
    pub fn new(peer: Arc<Peer>, latches: Arc<Latches>, sequencer: Arc<Sequencer>) -> Self {
        Self { peer, latches, sequencer, queues: Mutex::default() }
    }

    /// Evaluates and commits mutations of `row` in its next round. `batch` is empty, and the caller holds no latch.
    pub async fn commit(
        self: &Arc<Self>,
        row: &[u8],
        parts: Vec<NewPart>,
        evaluator: CallEvaluator,
        batch: Batch,
    ) -> Result<Progress> {
        let (reply, outcome) = oneshot::channel();
        self.enqueue(row, Waiter { parts, batch, progress: Progress { results: Vec::new(), evaluator }, reply });
        outcome.await.unwrap_or_else(|_| Err(Error::new(ErrorKind::OutcomeUnknown, "the region is closing")))
    }

    fn enqueue(self: &Arc<Self>, row: &[u8], waiter: Waiter) {
        let mut queues = self.queues.lock();
        if let Some(queue) = queues.get_mut(row) {
            if queue.len() == queue.capacity() {
                queue.retain(|waiter| !waiter.reply.is_closed());
            }
            return queue.push_back(waiter);
        }
        // The key is copied, because a slice would keep the first call's message in memory.
        let row = Bytes::copy_from_slice(row);
        queues.insert(row.clone(), VecDeque::from([waiter]));
        drop(queues);
        tokio::spawn(self.clone().serve(row));
    }

    /// Runs rounds until no call waits.
    async fn serve(self: Arc<Self>, row: Bytes) {
        loop {
            let latch = match self.latches.try_acquire(&row, Access::EXCLUSIVE) {
                Ok(latch) => Some(latch),
                Err(waiter) => waiter.await.ok(),
            };
            let Some(latch) = latch else {
                self.queues.lock().remove(&row);
                return;
            };
            let round = self.evaluate_round(&row).await;
            self.commit_round(round, latch).await;
            let mut queues = self.queues.lock();
            if queues.get(&row).is_none_or(VecDeque::is_empty) {
                queues.remove(&row);
                return;
            }
        }
    }

    /// Evaluates as many of the calls that wait now as fit into one entry. Returns those with something to commit.
    async fn evaluate_round(&self, row: &Bytes) -> Vec<Waiter> {
        let waiting = self.queues.lock().get(row).map_or(0, VecDeque::len);
        let (mut round, mut sessions) = (Vec::<Waiter>::new(), HashSet::new());
        let (mut pending, mut bytes) = (PendingRow::default(), 0);
        for _ in 0..waiting {
            let fits = |next: &mut Waiter| {
                bytes < ENTRY_BYTES
                    && round.first().is_none_or(|first| first.batch.preconditions == next.batch.preconditions)
                    && sessions.insert(next.batch.id.session.clone())
            };
            let next = self.queues.lock().get_mut(row).and_then(|queue| queue.pop_front_if(fits));
            let Some(mut waiter) = next else { break };
            if waiter.reply.is_closed() {
                continue;
            }
            match self.evaluate(&mut waiter, &mut pending, ENTRY_BYTES - bytes).await {
                // After a failure of a later part, the caller gets the results so far and tries that part again.
                _ if !waiter.batch.parts.is_empty() => {
                    bytes += waiter.batch.bytes;
                    round.push(waiter);
                }
                outcome => drop(waiter.reply.send(outcome.map(|()| waiter.progress))),
            }
        }
        round
    }

    /// Evaluates a call's parts until they have filled `room`, or the caller has given up. The row's read may hang with
    /// the store, and meanwhile the call's permit would keep a split or an alter waiting.
    async fn evaluate(&self, waiter: &mut Waiter, pending: &mut PendingRow, room: usize) -> Result<()> {
        let Waiter { parts, batch, progress, reply } = waiter;
        for part in parts {
            let result = tokio::select! {
                biased;
                result = progress.evaluator.evaluate(&self.peer, part, None, pending, batch) => result?,
                () = reply.closed() => return Err(Error::unavailable("the caller has given up")),
            };
            progress.results.push(result);
            if batch.bytes >= room {
                break;
            }
        }
        Ok(())
    }

    async fn commit_round(&self, round: Vec<Waiter>, latch: Latch) {
        let (mut batches, callers): (Vec<_>, Vec<_>) =
            round.into_iter().map(|waiter| (waiter.batch, (waiter.reply, waiter.progress))).unzip();
        let Some(first) = batches.first_mut() else { return };
        first.latches.push(latch);
        if batches.len() > 1 {
            terrace_env::rare_state("writes to a hot row share a log entry");
        }
        let outcomes = self.sequencer.commit_chain(batches).await;
        for ((reply, progress), outcome) in callers.into_iter().zip(outcomes) {
            reply.send(outcome.map(|()| progress)).ok();
        }
    }
}
