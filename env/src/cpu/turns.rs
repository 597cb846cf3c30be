//! Chooses the costly call that gets the next turn, and paces the turns.
//!
//! This is fair queueing by table: the turn goes to the table that has used the least time, however many calls it has.

use std::collections::BTreeMap;
use std::time::Duration;

use terrace_common::TableId;
use tokio::sync::oneshot;

use crate::time::Instant;

/// Only this many of a table's oldest waiting calls in each [`Lane`] take turns. Each holds memory while it works, and a
/// thousand that advanced together would all miss their deadlines.
const MAX_ROTATING_CALLS: usize = 16;
/// While other tables have small calls, costly work gets one part in this many of the threads' time. The idle time keeps
/// the queues of the processor, the network and the log short, which is what a small call's latency depends on. With
/// a quarter, three servers on two cores would together claim most of both.
const SHARED_DIVISOR: u32 = 8;
/// Timers fire this late on average. The pace may catch up by as much, so that its pauses are not rounded up.
const TIMER_SLACK: Duration = Duration::from_micros(500);
/// The most that one slice counts for in the pace, which all tables wait for. A thread may have been descheduled.
const MAX_PACED_SLICE: Duration = Duration::from_millis(10);
/// A call's last slice delays the pace only while that is less than this far ahead. Nothing makes such a call wait, so a
/// stream of them could otherwise put off every table's next turn without bound.
const MAX_PACE_LEAD: Duration = Duration::from_millis(50);

/// A table's writes queue apart from its reads. A write that waits for a turn may hold latches, and keeps a split of its
/// region waiting, so it must not wait for older reads to end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Reads,
    Writes,
}

/// Orders the costly calls of each lane by their arrival.
pub(super) type Ticket = (Lane, u64);

#[derive(Debug)]
pub(super) struct Turns {
    threads: u32,
    /// How many more turns may be held at once.
    free: u32,
    tables: BTreeMap<TableId, TableQueue>,
    /// The time used by the table that got the latest turn. A table that has been idle starts from here, and so saves
    /// nothing up.
    floor: Duration,
    /// The pace lets no slice begin before this.
    next_start: Instant,
    last_serial: u64,
}

#[derive(Debug, Default)]
struct TableQueue {
    /// Its costly calls, whether they run, wait for a turn or wait for I/O.
    calls: usize,
    used: Duration,
    waiting: BTreeMap<Ticket, Waiter>,
}

#[derive(Debug)]
struct Waiter {
    /// Tells which call has waited longest for this turn.
    serial: u64,
    grant: oneshot::Sender<()>,
}

impl Turns {
    pub fn new(threads: usize) -> Self {
        let threads = threads.max(1) as u32;
        let (floor, next_start) = (Duration::ZERO, Instant::now());
        Self { threads, free: threads, tables: BTreeMap::new(), floor, next_start, last_serial: 0 }
    }

    pub fn calls(&self) -> usize {
        self.tables.values().map(|queue| queue.calls).sum()
    }

    pub fn join(&mut self, table: TableId, lane: Lane) -> Ticket {
        self.tables.entry(table).or_default().calls += 1;
        self.last_serial += 1;
        (lane, self.last_serial)
    }

    /// Counts a slice against its table.
    pub fn charge(&mut self, table: TableId, used: Duration) {
        let floor = self.floor;
        let queue = self.queue(table);
        queue.used = queue.used.max(floor) + used;
    }

    /// Returns when a call may begin its next slice, and delays the slice after that, of any table, for the time that the
    /// call has `used`. Calls that became costly together thus go on one after another, and not in a burst.
    pub fn pace(&mut self, used: Duration) -> Instant {
        let start = self.next_start.max(Instant::now().checked_sub(TIMER_SLACK).unwrap_or(self.next_start));
        self.next_start = start + used.min(MAX_PACED_SLICE) * SHARED_DIVISOR / self.threads;
        start
    }

    /// As [`Self::pace`], for a call that has ended and so will not wait.
    pub fn pace_last_slice(&mut self, used: Duration) {
        if self.next_start < Instant::now() + MAX_PACE_LEAD {
            self.pace(used);
        }
    }

    /// Queues a call, and then frees the turn that it has held, if any. In the other order, a table with one call would
    /// not be a candidate for that turn.
    pub fn request(&mut self, table: TableId, ticket: Ticket, holds_turn: bool) -> oneshot::Receiver<()> {
        let (grant, granted) = oneshot::channel();
        self.last_serial += 1;
        let serial = self.last_serial;
        self.queue(table).waiting.insert(ticket, Waiter { serial, grant });
        self.free += u32::from(holds_turn);
        self.grant();
        granted
    }

    /// Frees a call's turn, or withdraws its request for one.
    pub fn release(&mut self, table: TableId, ticket: Ticket) {
        if self.queue(table).waiting.remove(&ticket).is_none() {
            self.free += 1;
            self.grant();
        }
    }

    pub fn leave(&mut self, table: TableId) {
        let queue = self.queue(table);
        queue.calls -= 1;
        if queue.calls == 0 {
            self.tables.remove(&table);
        }
    }

    fn queue(&mut self, table: TableId) -> &mut TableQueue {
        self.tables.get_mut(&table).expect("the call has joined")
    }

    fn grant(&mut self) {
        while self.free > 0 {
            let candidates = self.tables.values_mut().filter(|queue| !queue.waiting.is_empty());
            let Some(queue) = candidates.min_by_key(|queue| queue.used) else { return };
            let tickets = |lane: Lane| (lane, u64::MIN)..=(lane, u64::MAX);
            let reads = queue.waiting.range(tickets(Lane::Reads)).take(MAX_ROTATING_CALLS);
            let rotating = reads.chain(queue.waiting.range(tickets(Lane::Writes)).take(MAX_ROTATING_CALLS));
            let ticket = *rotating.min_by_key(|(_, waiter)| waiter.serial).expect("the table has a waiter").0;
            // A call that is being dropped frees the turn when it finds that it no longer waits.
            if let Some(waiter) = queue.waiting.remove(&ticket) {
                waiter.grant.send(()).ok();
            }
            self.floor = self.floor.max(queue.used);
            self.free -= 1;
        }
    }
}
