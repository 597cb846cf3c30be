//! The counts of reserved bytes, and the queue of those who wait for more.
//!
//! Memory is granted under the queue's lock. It is returned with atomics alone, unless somebody waits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

/// A reservation up to this size is *small*: a page of a scan, or a few dozen gets. Small ones may fill seven eighths
/// of the budget, and several can share an overdraft.
pub const SMALL_BYTES: usize = 4 << 20;
/// The last eighth is for connections that want no more than this in all, which covers a few gets or puts.
const TINY_BYTES: usize = 512 << 10;
/// Keeps the sums of sizes from overflowing.
const MAX_LIMIT_BYTES: usize = usize::MAX / 8;

/// What a reservation is for. A request that holds memory of one stage waits only for later stages, or for its own
/// reservation to grow. Each stage has its own overdraft, so the last stage always finishes, then the one before it,
/// and so on. That holds too where a gateway and the region server that it calls share a process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// A Thrift call and its reply.
    Thrift,
    /// An HTTP request, or a gRPC call other than a data call.
    Admin,
    /// A message of data calls that is being received.
    Message,
    /// A data call and its reply.
    Call,
    /// Rows that have turned out larger than their call's reservation.
    Rows,
}

/// A number of bytes for each [`Stage`].
#[derive(Debug, Default)]
pub(super) struct ByStage([AtomicUsize; Stage::Rows as usize + 1]);

impl ByStage {
    pub fn of(&self, stage: Stage) -> &AtomicUsize {
        &self.0[stage as usize]
    }

    pub fn total(&self) -> usize {
        self.0.iter().map(|bytes| bytes.load(SeqCst)).sum()
    }
}

/// What one reservation holds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Holding {
    pub stage: Stage,
    pub bytes: usize,
    pub is_overdraft: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    limit: AtomicUsize,
    /// All reserved bytes but the overdrafts, which must not crowd small requests out.
    used: AtomicUsize,
    overdrawn: ByStage,
    queue: Mutex<Queue>,
    /// How many in `queue` have not been granted yet.
    pub waiting: AtomicUsize,
    pub refusals: AtomicU64,
}

#[derive(Default)]
struct Queue {
    /// By ticket, which is their order of arrival.
    waiters: BTreeMap<u64, Waiter>,
    next_ticket: u64,
}

struct Waiter {
    /// What the waiter's connection holds.
    held: Arc<ByStage>,
    /// It has grown to `wanted` once `granted` is gone.
    holding: Holding,
    wanted: usize,
    granted: Option<tokio::sync::oneshot::Sender<()>>,
}

impl Ledger {
    pub fn limit(&self) -> usize {
        self.limit.load(SeqCst)
    }

    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes.min(MAX_LIMIT_BYTES), SeqCst);
        self.grant_waiters();
    }

    pub fn total(&self) -> usize {
        self.used.load(SeqCst) + self.overdrawn.total()
    }

    /// Grows `holding` to `wanted` bytes, if the rules allow that now.
    pub fn try_grow(&self, held: &ByStage, holding: &mut Holding, wanted: usize) -> bool {
        let _queue = self.queue.lock();
        self.grant(held, holding, wanted)
    }

    /// Like [`Self::try_grow`], but only with memory that no request is likely to miss.
    pub fn try_grow_spare(&self, held: &ByStage, holding: &mut Holding, wanted: usize) -> bool {
        let _queue = self.queue.lock();
        let others = held.of(holding.stage).load(SeqCst) - holding.bytes;
        let is_spare = others + wanted <= self.limit() / 4 && self.fits(*holding, wanted, 6);
        if is_spare {
            self.record(held, holding, wanted, false);
        }
        is_spare
    }

    /// Joins the queue. The caller must pass the ticket to [`Self::leave_queue`], whether or not it has been granted.
    pub fn join_queue(
        &self,
        held: Arc<ByStage>,
        holding: Holding,
        wanted: usize,
    ) -> (u64, tokio::sync::oneshot::Receiver<()>) {
        let (sender, granted) = tokio::sync::oneshot::channel();
        let mut queue = self.queue.lock();
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.waiters.insert(ticket, Waiter { held, holding, wanted, granted: Some(sender) });
        self.waiting.fetch_add(1, SeqCst);
        drop(queue);
        // Memory may have been returned since the caller last tried, by someone who saw no waiter.
        self.grant_waiters();
        (ticket, granted)
    }

    /// Returns what the waiter holds by now.
    pub fn leave_queue(&self, ticket: u64) -> Holding {
        let waiter = self.queue.lock().waiters.remove(&ticket).expect("a ticket is used once");
        self.waiting.fetch_sub(waiter.granted.is_some().into(), SeqCst);
        waiter.holding
    }

    /// Sets the size of `holding`, whatever the budget. An overdraft is given back if the new size fits the budget.
    pub fn resize(&self, held: &ByStage, holding: &mut Holding, bytes: usize) {
        let is_overdraft = holding.is_overdraft && bytes > 0 && !self.fits(*holding, bytes, 6);
        self.record(held, holding, bytes, is_overdraft);
        self.grant_waiters();
    }

    /// Whether another connection than the one that has `held` waits for the budget, and not for its own share.
    pub fn do_others_wait(&self, held: &Arc<ByStage>) -> bool {
        self.queue.lock().waiters.values().any(|waiter| {
            waiter.granted.is_some()
                && !Arc::ptr_eq(&waiter.held, held)
                && !self.is_over_share(&waiter.held, waiter.holding)
        })
    }

    /// Grants every waiter that fits, oldest first. The oldest also gets the overdraft, so none waits for ever.
    fn grant_waiters(&self) {
        if self.waiting.load(SeqCst) == 0 {
            return;
        }
        for Waiter { held, holding, wanted, granted } in self.queue.lock().waiters.values_mut() {
            if let Some(granted) = granted.take_if(|_| self.grant(held, holding, *wanted)) {
                self.waiting.fetch_sub(1, SeqCst);
                granted.send(()).ok();
            }
        }
    }

    /// The caller holds the queue's lock.
    fn grant(&self, held: &ByStage, holding: &mut Holding, wanted: usize) -> bool {
        if self.is_over_share(held, *holding) {
            return false;
        }
        let others = held.of(holding.stage).load(SeqCst) - holding.bytes;
        let eighths = if holding.bytes == 0 && others + wanted <= TINY_BYTES {
            8
        } else if wanted.max(others) <= SMALL_BYTES {
            7
        } else {
            6
        };
        let is_overdraft = !self.fits(*holding, wanted, eighths);
        let own_overdraft = if holding.is_overdraft { holding.bytes } else { 0 };
        if is_overdraft && self.overdrawn.of(holding.stage).load(SeqCst) - own_overdraft > SMALL_BYTES {
            return false;
        }
        self.record(held, holding, wanted, is_overdraft);
        true
    }

    /// Only a new reservation is held back. Two of one connection that both had to grow would otherwise deadlock.
    fn is_over_share(&self, held: &ByStage, holding: Holding) -> bool {
        holding.bytes == 0 && held.of(holding.stage).load(SeqCst) >= (self.limit() / 4).max(SMALL_BYTES)
    }

    /// Whether so many eighths of the budget have room for `holding` to be `bytes`.
    fn fits(&self, holding: Holding, bytes: usize, eighths: usize) -> bool {
        let own = if holding.is_overdraft { 0 } else { holding.bytes };
        self.used.load(SeqCst) - own + bytes <= self.limit() / 8 * eighths
    }

    fn record(&self, held: &ByStage, holding: &mut Holding, bytes: usize, is_overdraft: bool) {
        let counter = |is_overdraft| if is_overdraft { self.overdrawn.of(holding.stage) } else { &self.used };
        // Atomic addition wraps, so this is a subtraction where the holding shrinks.
        let change = bytes.wrapping_sub(holding.bytes);
        held.of(holding.stage).fetch_add(change, SeqCst);
        if is_overdraft == holding.is_overdraft {
            counter(is_overdraft).fetch_add(change, SeqCst);
        } else {
            counter(is_overdraft).fetch_add(bytes, SeqCst);
            counter(holding.is_overdraft).fetch_sub(holding.bytes, SeqCst);
        }
        (holding.bytes, holding.is_overdraft) = (bytes, is_overdraft);
    }
}
