//! Finds the clients that have stopped in the middle of a request or a reply, and has their connections closed.
//!
//! Nothing polls a stream whose client does not read, so the stream cannot time itself out. Instead streams count their
//! bytes, and one task compares the counts from time to time. That also keeps clock reads off the data path.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use terrace_env::time::sleep;

use super::ledger::{ByStage, Ledger};

/// Time is counted in checks, so that a pause of this process is not blamed on its clients.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How long a client may stall while other connections wait for memory. A shorter time would cut off clients that only
/// pause to collect garbage. A longer one would let a few stalled clients use up the others' timeouts.
pub(super) const CONTENDED_STALL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a client may stall while that harms nobody.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// Fewer bytes than this are no progress, or a client could keep its memory by sending a byte now and then.
pub(crate) const PROGRESS_BYTES: usize = 256 << 10;

/// Tells the task that owns a socket to close it.
#[derive(Default)]
pub(super) struct CloseSignal {
    is_closed: AtomicBool,
    waker: AtomicWaker,
}

impl CloseSignal {
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
        self.waker.wake();
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub fn poll(&self, context: &Context<'_>) -> Poll<()> {
        self.waker.register(context.waker());
        if self.is_closed() { Poll::Ready(()) } else { Poll::Pending }
    }
}

/// The progress of one stream's requests, or of its replies.
#[derive(Clone)]
pub struct Transfer(Arc<Progress>);

#[derive(Default)]
struct Progress {
    /// How many [`Pending`] guards there are.
    pending: AtomicUsize,
    moved_bytes: AtomicUsize,
}

/// While this lives, the server is waiting for the client.
pub struct Pending(Transfer);

impl Transfer {
    pub fn pending(&self) -> Pending {
        self.0.pending.fetch_add(1, Relaxed);
        Pending(self.clone())
    }

    pub fn advance(&self, bytes: usize) {
        self.0.moved_bytes.fetch_add(bytes, Relaxed);
    }

    /// Records the end of a message, which is progress however short the message is.
    pub fn complete(&self) {
        self.advance(PROGRESS_BYTES);
    }
}

impl Pending {
    pub fn transfer(&self) -> &Transfer {
        &self.0
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.0.pending.fetch_sub(1, Relaxed);
    }
}

/// The connection of a transfer.
pub(super) struct Watched {
    pub peer: Option<SocketAddr>,
    pub held: Arc<ByStage>,
    pub signal: Arc<CloseSignal>,
    /// Whether closing the connection sooner would help those who wait for memory.
    pub holds_memory: bool,
}

struct Entry {
    watched: Watched,
    progress: Weak<Progress>,
    /// `moved_bytes` at the last progress.
    mark: usize,
    stalled_for: Duration,
}

#[derive(Default)]
pub(super) struct Stalls {
    entries: Mutex<Vec<Entry>>,
    pub closed: AtomicU64,
}

impl Stalls {
    pub fn add(&self, watched: Watched) -> Transfer {
        let transfer = Transfer(Arc::default());
        let progress = Arc::downgrade(&transfer.0);
        self.entries.lock().push(Entry { watched, progress, mark: 0, stalled_for: Duration::ZERO });
        transfer
    }

    pub async fn watch(&self, ledger: &Ledger) {
        loop {
            sleep(CHECK_INTERVAL).await;
            self.check(ledger);
        }
    }

    fn check(&self, ledger: &Ledger) {
        let mut closed = Vec::new();
        self.entries.lock().retain_mut(|entry| {
            let Some(progress) = entry.progress.upgrade() else { return false };
            entry.observe(&progress);
            if entry.is_overdue(ledger) && !entry.watched.signal.is_closed() {
                entry.watched.signal.close();
                closed.extend(entry.watched.holds_memory.then_some(entry.watched.peer));
            }
            true
        });
        if let Some(peer) = closed.first() {
            self.closed.fetch_add(closed.len() as u64, Relaxed);
            tracing::warn!(
                peer = peer.map(tracing::field::display),
                "closed {} connections whose clients had stopped in the middle of a request or a reply",
                closed.len()
            );
        }
    }
}

impl Entry {
    fn observe(&mut self, progress: &Progress) {
        let moved = progress.moved_bytes.load(Relaxed);
        if moved.wrapping_sub(self.mark) >= PROGRESS_BYTES {
            (self.mark, self.stalled_for) = (moved, Duration::ZERO);
        } else if progress.pending.load(Relaxed) > 0 {
            self.stalled_for += CHECK_INTERVAL;
        }
    }

    fn is_overdue(&self, ledger: &Ledger) -> bool {
        let Watched { held, holds_memory, .. } = &self.watched;
        let is_suspect = *holds_memory && self.stalled_for >= CONTENDED_STALL_TIMEOUT && held.total() > 0;
        self.stalled_for >= STALL_TIMEOUT || is_suspect && ledger.do_others_wait(held)
    }
}
