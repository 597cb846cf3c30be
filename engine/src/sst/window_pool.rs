//! Keeps scans' windows between their pages, and divides the node's quota among the scans.
//!
//! A scan has no id. When a page ends, its windows are *parked* under a hash of the key at which the scan will go on,
//! and the page that starts at that key takes them. A scan that finds none starts new windows.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::{Instant, sleep};
use terrace_store::sst::Block;
use tokio::sync::Notify;

use super::index_chunk::IndexChunk;
use super::window::Window;
use super::window_quota::{WindowPermit, WindowQuota};
use super::window_sizer::WindowSizer;
use crate::cache::BlockKey;

/// Parked windows are dropped after this long. A longer time would spare slow callers some repeated reads, but an
/// abandoned scan would hold its memory for longer.
const PARK_TIMEOUT: Duration = Duration::from_secs(5);
/// A scan that has been parked for this long is *idle*: it gets no share of the quota, and loses its windows if others
/// are short of memory. It is far above the pause between the pages of a busy client.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// Every page searches the parked scans in turn. Beyond this many, the oldest is dropped.
const MAX_PARKED: usize = 256;
/// The most memory for one scan. At an object store's latency, more would fetch faster than one core can scan.
const MAX_SHARE_BYTES: u64 = 32 << 20;

/// What a scan keeps of one run from page to page.
#[derive(Debug)]
pub(super) struct RunStream {
    pub window: Window,
    pub sizer: WindowSizer,
    /// The last two index partitions, which the next page's seek needs and the block cache may have refused.
    pub partitions: [Option<(BlockKey, Block)>; 2],
    pub index_chunk: Option<(IndexChunk, WindowPermit)>,
}

#[derive(Debug)]
pub(crate) struct WindowPool {
    pub(super) quota: Arc<WindowQuota>,
    /// Oldest first.
    parked: Mutex<VecDeque<Parked>>,
    /// The length of `parked`, so that scans take no lock on a node that reads nothing from the store.
    parked_count: AtomicUsize,
    has_parked: Notify,
    /// The pages in progress that have a [`Share`].
    running: Arc<AtomicUsize>,
}

#[derive(Debug)]
struct Parked {
    key: u64,
    since: Instant,
    /// Whether the last page asked for a share, even if it got no memory.
    wants_share: bool,
    streams: Vec<RunStream>,
}

/// The memory that one page's windows may take. The page counts as running until this is dropped.
#[derive(Debug)]
pub(super) struct Share {
    running: Arc<AtomicUsize>,
    pub bytes: u64,
}

impl WindowPool {
    pub fn new(cache_bytes: u64) -> Self {
        Self {
            quota: Arc::new(WindowQuota::new(cache_bytes)),
            parked: Mutex::default(),
            parked_count: AtomicUsize::new(0),
            has_parked: Notify::new(),
            running: Arc::default(),
        }
    }

    pub fn resize(&self, cache_bytes: u64) {
        self.quota.resize(cache_bytes);
    }

    /// The memory of all windows, including chunks that are in flight.
    pub fn used_bytes(&self) -> u64 {
        self.quota.used_bytes()
    }

    /// Drops the windows of scans that have not come back in time.
    pub async fn expiry_loop(&self) {
        loop {
            self.drop_older_than(PARK_TIMEOUT);
            let oldest = self.parked.lock().front().map(|scan| scan.since);
            match oldest {
                Some(since) => sleep(PARK_TIMEOUT.saturating_sub(since.elapsed())).await,
                None => self.has_parked.notified().await,
            }
        }
    }

    pub(super) fn park(&self, key: u64, streams: Vec<RunStream>, wants_share: bool) {
        let _evicted = self.edit(|parked| {
            parked.push_back(Parked { key, since: Instant::now(), wants_share, streams });
            if parked.len() > MAX_PARKED { parked.pop_front() } else { None }
        });
        self.has_parked.notify_one();
    }

    pub(super) fn take(&self, key: impl FnOnce() -> u64) -> Option<Vec<RunStream>> {
        if self.parked_count.load(Relaxed) == 0 {
            return None;
        }
        let key = key();
        self.edit(|parked| parked.remove(parked.iter().rposition(|scan| scan.key == key)?)).map(|scan| scan.streams)
    }

    /// An equal share for each scan that is not idle. A scan that holds more requests nothing early until it has read
    /// the excess.
    pub(super) fn share(&self) -> Share {
        if self.quota.take_shortage() {
            self.drop_older_than(IDLE_AFTER);
        }
        let now = Instant::now();
        let is_busy = |scan: &&Parked| scan.wants_share && now.duration_since(scan.since) < IDLE_AFTER;
        let scans = self.parked.lock().iter().filter(is_busy).count() + self.running.fetch_add(1, Relaxed) + 1;
        Share { running: self.running.clone(), bytes: MAX_SHARE_BYTES.min(self.quota.shared_bytes() / scans as u64) }
    }

    fn drop_older_than(&self, age: Duration) {
        let _dropped: Vec<_> = self.edit(|parked| {
            let count = parked.partition_point(|scan| scan.since.elapsed() >= age);
            parked.drain(..count).collect()
        });
    }

    /// `change` should return the scans that it removes, so that their memory is freed outside the lock.
    fn edit<T>(&self, change: impl FnOnce(&mut VecDeque<Parked>) -> T) -> T {
        let mut parked = self.parked.lock();
        let result = change(&mut parked);
        self.parked_count.store(parked.len(), Relaxed);
        result
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.running.fetch_sub(1, Relaxed);
    }
}
