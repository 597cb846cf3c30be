//! Drives a call through its slices.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Result, TableId};
use tokio::sync::Semaphore;

use super::activity::Activity;
use super::meter::{Meter, charge, checkpoint};
use super::turns::{Lane, Ticket, Turns};
use crate::task::blocking;
use crate::time::{Instant, sleep, sleep_until};

/// With fewer, one table's work that cannot be sliced would hold up every other table's.
const MIN_BLOCKING_THREADS: usize = 2;

/// One node's CPU time for costly calls.
#[derive(Debug)]
pub struct CpuBudget {
    activity: Activity,
    turns: Mutex<Turns>,
    /// Work that cannot be sliced needs its table's one permit, and then one of the node's.
    table_threads: Mutex<BTreeMap<TableId, Weak<Semaphore>>>,
    blocking_threads: Arc<Semaphore>,
}

impl CpuBudget {
    /// A budget for the threads of the current runtime.
    pub fn for_runtime() -> Self {
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        Self {
            activity: Activity::new(),
            turns: Mutex::new(Turns::new(threads)),
            table_threads: Mutex::default(),
            blocking_threads: Arc::new(Semaphore::new((threads / 2).max(MIN_BLOCKING_THREADS))),
        }
    }

    /// Runs a call of `table` that has `arrived` just now. Returns `None` if it is abandoned between two slices, because
    /// `is_cancelled` says so.
    pub async fn run<F: Future>(
        &self,
        table: TableId,
        lane: Lane,
        arrived: Instant,
        is_cancelled: impl Fn() -> bool,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        let tick = self.activity.tick(arrived);
        let mut meter = Meter::new(self.activity.has_other_than(table, tick));
        let output = poll_fn(|context| end_of_slice(meter.during(|| work.as_mut().poll(context)), &meter)).await;
        if output.is_some() {
            if !meter.is_spent() {
                self.activity.record(table, tick);
                return output;
            }
            CostlyCall::join(self, table, lane).finish(&meter);
            return output;
        }
        // Boxed, so that the futures of small calls stay small.
        Box::pin(self.run_costly(table, lane, meter, is_cancelled, work)).await
    }

    async fn run_costly<F: Future>(
        &self,
        table: TableId,
        lane: Lane,
        mut meter: Meter,
        is_cancelled: impl Fn() -> bool,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        let mut call = CostlyCall::join(self, table, lane);
        loop {
            call.charge(&meter);
            call.next_turn(&meter).await;
            if is_cancelled() {
                return None;
            }
            meter = Meter::timed(self.activity.has_other_than(table, self.activity.tick(Instant::now())));
            let slice = poll_fn(|context| {
                let polled = end_of_slice(meter.during(|| work.as_mut().poll(context)), &meter);
                // A call that waits for I/O needs no turn. It runs the rest of its slice when it is woken.
                if polled.is_pending() {
                    call.release();
                }
                polled
            });
            let output = slice.await;
            if output.is_some() {
                call.finish(&meter);
                return output;
            }
        }
    }

    /// Counts a small call that another node serves with this one's help.
    pub fn record_small_call(&self, table: TableId) {
        self.activity.record(table, self.activity.tick(Instant::now()));
    }

    /// How many costly calls are under way.
    pub fn costly_calls(&self) -> usize {
        self.turns.lock().calls()
    }

    /// Runs work that cannot be sliced off the runtime's threads, and charges its time to the current call. A table has
    /// one such thread at most. Work that has begun keeps its thread to its end, even if the future is dropped.
    pub async fn run_blocking<T: Send + 'static>(
        &self,
        table: TableId,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let own = self.table_thread(table).acquire_owned().await;
        let permits = (own, self.blocking_threads.clone().acquire_owned().await);
        let timed = blocking(move || {
            let (_permits, started) = (permits, Instant::now());
            Ok((work(), started.elapsed()))
        });
        let (result, elapsed) = timed.await?;
        charge(elapsed);
        checkpoint().await;
        result
    }

    fn table_thread(&self, table: TableId) -> Arc<Semaphore> {
        let mut threads = self.table_threads.lock();
        threads.get(&table).and_then(Weak::upgrade).unwrap_or_else(|| {
            let thread = Arc::new(Semaphore::new(1));
            threads.retain(|_, thread| thread.strong_count() > 0);
            threads.insert(table, Arc::downgrade(&thread));
            thread
        })
    }
}

/// Ready with the call's output, or with `None` if the call has used up its slice.
#[inline]
fn end_of_slice<T>(polled: Poll<T>, meter: &Meter) -> Poll<Option<T>> {
    if polled.is_pending() && meter.is_spent() { Poll::Ready(None) } else { polled.map(Some) }
}

/// A call's place among the costly ones, which it leaves when this is dropped.
struct CostlyCall<'a> {
    turns: &'a Mutex<Turns>,
    table: TableId,
    ticket: Ticket,
    /// Whether it holds a turn, or waits for one.
    has_requested: bool,
}

impl<'a> CostlyCall<'a> {
    fn join(budget: &'a CpuBudget, table: TableId, lane: Lane) -> Self {
        let ticket = budget.turns.lock().join(table, lane);
        Self { turns: &budget.turns, table, ticket, has_requested: false }
    }

    fn charge(&self, slice: &Meter) {
        self.turns.lock().charge(self.table, slice.used);
    }

    /// When the next slice may begin. Only work beside another table's small calls slows the pace.
    fn pace(&self, slice: &Meter) -> Instant {
        self.turns.lock().pace(if slice.is_shared { slice.used } else { Duration::ZERO })
    }

    fn finish(self, last_slice: &Meter) {
        self.charge(last_slice);
        if last_slice.is_shared {
            self.turns.lock().pace_last_slice(last_slice.used);
        }
    }

    async fn next_turn(&mut self, last_slice: &Meter) {
        // A simulated clock moves only while all tasks wait. Without this, no deadline would ever come.
        if last_slice.is_simulated {
            sleep(last_slice.used).await;
        }
        let holds_turn = std::mem::replace(&mut self.has_requested, true);
        let granted = self.turns.lock().request(self.table, self.ticket, holds_turn);
        granted.await.expect("only the call itself withdraws its request");
        // Either way the thread polls its sockets and timers first. Two calls that only woke each other would keep it
        // from that.
        let start = self.pace(last_slice);
        if start > Instant::now() { sleep_until(start).await } else { tokio::task::yield_now().await }
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.has_requested) {
            self.turns.lock().release(self.table, self.ticket);
        }
    }
}

impl Drop for CostlyCall<'_> {
    fn drop(&mut self) {
        self.release();
        self.turns.lock().leave(self.table);
    }
}
