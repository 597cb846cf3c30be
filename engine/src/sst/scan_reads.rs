//! What all block loaders of one page of a scan share: above all the scan's [windows](super::window).
//!
//! A window starts only when a data block has missed every cache, so a scan that the caches can serve sends no request.
//! The scan must also be likely to go on: see [`ScanReads::start`]. Otherwise, and whenever a window cannot supply a
//! block, the loader reads for itself.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{KeyRange, Result};
use terrace_store::sst::{Block, BlockHandle};

use super::cost::ReadCost;
use super::index_chunk::IndexChunk;
use super::reader::Sst;
use super::window::{Extent, PendingEnvelope, Window};
use super::window_pool::{RunStream, Share, WindowPool};
use super::window_sizer::{RunShape, USUAL_CHUNK_BYTES, WindowSizer};
use crate::cache::BlockKey;

/// What a loader reads of an SST in its first two requests. A range that may be shorter gets no window in its first
/// page. Each page offers this much of each run to the bucket cache, with or without a window.
const SHORT_SCAN_BYTES: u64 = 160 << 10;
/// With a smaller share, windows would need more requests than the loaders' own reads do.
const MIN_SHARE_BYTES: u64 = 512 << 10;

/// What a page's request says about the length of its scan.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScanLength {
    /// A limit or a filter may end the scan at any row, or it may skip most of each row.
    Unknown,
    /// The scan reads at least a page of this many bytes, unless its range ends first.
    Page(u64),
    /// The scan is likely to read its whole range.
    Long,
}

/// The SSTs of a run that a scan has yet to read from the store.
#[derive(Debug)]
pub(crate) struct RunPlan {
    /// In the scan's order, each with the keys that the scan needs of it.
    pub ssts: Vec<(Arc<Sst>, KeyRange)>,
    pub shape: RunShape,
}

/// The runs that a page reads.
pub(crate) trait ScanRuns: Sync {
    /// The plan that starts at `sst`, or `None` if the scan needs none of its rows from the store.
    fn plan_from(&self, sst: &Sst, range: &KeyRange) -> Option<RunPlan>;

    /// About how many whole rows fill a page.
    fn rows_per_page(&self) -> u64;
}

/// The parts of a page's request that decide how it reads.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PageShape<'a> {
    /// The key ranges, in the scan's order.
    pub ranges: &'a [KeyRange],
    pub is_reverse: bool,
    /// 0 for no limit.
    pub max_rows: u64,
    pub length: ScanLength,
}

pub(crate) struct ScanReads<'a> {
    pub(super) cost: &'a ReadCost,
    pub(super) page: PageShape<'a>,
    runs: &'a dyn ScanRuns,
    pool: &'a WindowPool,
    /// How many rows the page has found so far.
    rows: AtomicU64,
    /// Only the page's own task takes this lock.
    state: Mutex<State>,
}

struct State {
    streams: Vec<RunStream>,
    /// The index of the current range.
    range: usize,
    length: ScanLength,
    /// Whether an earlier page has read from the store, in the current range.
    is_resumed: bool,
    /// Whether a chunk has failed. The page then starts no more windows.
    has_failed: bool,
    share: Option<Share>,
}

/// A block that a window has, or has requested.
pub(super) struct WindowHit {
    envelope: PendingEnvelope,
    /// Whether the page has read so little of the run that the block should be offered to the bucket cache.
    pub is_cacheable: bool,
}

impl<'a> ScanReads<'a> {
    /// Takes over the windows that are parked under `key`, if any.
    pub fn new(
        pool: &'a WindowPool,
        key: impl FnOnce() -> u64,
        runs: &'a dyn ScanRuns,
        page: PageShape<'a>,
        cost: &'a ReadCost,
    ) -> Self {
        let parked = pool.take(key);
        let is_resumed = parked.is_some();
        let mut streams = parked.unwrap_or_default();
        streams.retain_mut(|stream| {
            stream.sizer.start_page();
            stream.window.resume(|sst| page.ranges.first().is_some_and(|range| runs.plan_from(sst, range).is_some()))
        });
        let share = (!streams.is_empty()).then(|| pool.share());
        let state = State { streams, range: 0, length: page.length, is_resumed, has_failed: false, share };
        Self { cost, page, runs, pool, rows: AtomicU64::new(0), state: Mutex::new(state) }
    }

    /// Moves on to one of the page's ranges. A window covers only one range.
    pub fn enter_range(&self, index: usize) {
        if index > 0 {
            let mut state = self.state.lock();
            state.streams.clear();
            (state.range, state.is_resumed) = (index, false);
        }
    }

    /// Leaves the windows for the scan's next page. A page that had none still leaves word that the scan goes on.
    pub fn park(&self, key: u64) {
        let mut state = self.state.lock();
        self.pool.park(key, std::mem::take(&mut state.streams), state.share.take().is_some());
    }

    /// Records how many rows the page has, so that windows stop short of its row limit.
    pub fn set_rows(&self, rows: u64) {
        self.rows.store(rows, Relaxed);
    }

    pub fn has_windows(&self) -> bool {
        !self.state.lock().streams.is_empty()
    }

    /// Whether the windows have requested nearly all of the page's last range. What they hold then lasts about as long
    /// as the next region needs to fill its own.
    pub fn is_near_end(&self) -> bool {
        let state = self.state.lock();
        let Some(share) = state.share.as_ref().filter(|_| !state.streams.is_empty()) else { return false };
        let unrequested_bytes: u64 = state.streams.iter().map(|stream| stream.window.unrequested_bytes()).sum();
        state.range + 1 == self.page.ranges.len() && unrequested_bytes <= share.bytes / 4
    }

    /// How many rows the page is likely to read, or 0 if that is unknown. Without a limit, it is known only for a
    /// scan that has proved long.
    pub(super) fn expected_rows(&self) -> u64 {
        if self.page.max_rows > 0 {
            return self.page.max_rows;
        }
        let state = self.state.lock();
        match state.length {
            ScanLength::Long => self.runs.rows_per_page(),
            ScanLength::Page(_) if state.is_resumed => self.runs.rows_per_page(),
            _ => 0,
        }
    }

    pub(super) fn has_window_for(&self, sst: &Sst) -> bool {
        self.state.lock().stream_of(sst).is_some()
    }

    /// An index partition that was given to [`Self::keep_partition`].
    pub(super) fn kept_partition(&self, sst: &Sst, key: BlockKey) -> Option<Block> {
        let state = self.state.lock();
        let partitions = &state.streams[state.stream_of(sst)?].partitions;
        partitions.iter().flatten().find(|(own, _)| *own == key).map(|(_, block)| block.clone())
    }

    /// The envelope of a partition, if it is in the chunk that was given to [`Self::keep_index_chunk`].
    pub(super) fn index_envelope(&self, sst: &Sst, handle: BlockHandle) -> Option<Bytes> {
        let state = self.state.lock();
        state.streams[state.stream_of(sst)?].index_chunk.as_ref()?.0.envelope(sst, handle)
    }

    /// Keeps the chunk in place of the run's last one, if the quota allows.
    pub(super) fn keep_index_chunk(&self, sst: &Sst, chunk: IndexChunk) {
        let mut state = self.state.lock();
        if let Some(at) = state.stream_of(sst) {
            state.streams[at].index_chunk = self.pool.quota.reserve(chunk.bytes(), true).map(|permit| (chunk, permit));
        }
    }

    pub(super) fn keep_partition(&self, sst: &Sst, key: BlockKey, block: &Block) {
        let mut state = self.state.lock();
        if let Some(at) = state.stream_of(sst) {
            let partitions = &mut state.streams[at].partitions;
            partitions[0] = partitions[1].replace((key, block.clone()));
        }
    }

    /// Looks for a block without moving the window. That suits an index partition of version 1.
    pub(super) fn peek(&self, sst: &Sst, handle: BlockHandle) -> Option<WindowHit> {
        let state = self.state.lock();
        let RunStream { window, sizer, .. } = &state.streams[state.stream_of(sst)?];
        Some(WindowHit { envelope: window.envelope(sst, handle)?, is_cacheable: sizer.page_bytes < SHORT_SCAN_BYTES })
    }

    /// Moves the run's window to a data block, and reads further ahead. `top` is the SST's top index.
    pub(super) fn find_data(&self, sst: &Sst, top: &Block, handle: BlockHandle) -> Option<WindowHit> {
        let state = &mut *self.state.lock();
        let at = state.stream_of(sst)?;
        if !state.streams[at].window.move_to(sst, top, handle) {
            // The scan skips data, as it does in very wide rows. It must prove sequential before it gets a new window.
            (state.length, state.is_resumed) = (ScanLength::Unknown, false);
            state.streams.swap_remove(at);
            return None;
        }
        let share_bytes = state.share.as_ref().map_or(0, |share| share.bytes);
        let all_recent_bytes = state.streams.iter().map(|stream| stream.sizer.recent_bytes).sum();
        let RunStream { window, sizer, .. } = &mut state.streams[at];
        let size = sizer.size(share_bytes, all_recent_bytes, self.page.max_rows, self.rows.load(Relaxed));
        // With too small a share, the scan uses up the chunks that it has, and then reads without a window.
        let is_supplied = match share_bytes >= MIN_SHARE_BYTES {
            true => window.fill(size, &self.pool.quota),
            false => window.envelope(sst, handle).is_some(),
        };
        if !is_supplied {
            state.streams.swap_remove(at);
            return None;
        }
        let envelope = window.envelope(sst, handle)?;
        let is_cacheable = sizer.page_bytes < SHORT_SCAN_BYTES;
        sizer.count(handle.len);
        Some(WindowHit { envelope, is_cacheable })
    }

    /// Starts a window at a data block that has to come from the store, if one of these holds:
    /// - an earlier page of the scan has read from the store;
    /// - the request promises a page or more, and the index shows that the range is not short;
    /// - `is_sequential`: the loader's own reads have shown that the scan is not short.
    pub(super) fn start(&self, sst: &Sst, top: &Block, handle: BlockHandle, is_sequential: bool) -> Option<WindowHit> {
        let mut state = self.state.lock();
        let is_proven = is_sequential || state.is_resumed;
        if state.has_failed || state.stream_of(sst).is_some() || !is_proven && state.length == ScanLength::Unknown {
            return None;
        }
        let is_reverse = self.page.is_reverse;
        let RunPlan { mut ssts, shape } = self.runs.plan_from(sst, self.page.ranges.get(state.range)?)?;
        // The run may have a window on its later SSTs already, as when a compaction has replaced only this one.
        ssts.truncate(ssts.iter().take_while(|(sst, _)| state.stream_of(sst).is_none()).count());
        let extent = Extent::of(sst, top, &ssts.first()?.1, is_reverse).ok()?;
        // Of three SSTs, the second lies wholly in the range.
        if !is_proven && ssts.len() < 3 && extent.certain_bytes(sst, handle, is_reverse) < SHORT_SCAN_BYTES {
            return None;
        }
        let share_bytes = state.share.get_or_insert_with(|| self.pool.share()).bytes;
        if share_bytes < MIN_SHARE_BYTES {
            return None;
        }
        let for_all_runs = match state.length {
            ScanLength::Unknown => USUAL_CHUNK_BYTES,
            ScanLength::Page(bytes) => bytes,
            // The rest goes to the runs that turn out to be read fastest.
            ScanLength::Long => share_bytes - share_bytes / 4,
        };
        let at_least = if is_sequential { USUAL_CHUNK_BYTES } else { 0 };
        let sizer = WindowSizer::new(shape, at_least.max((for_all_runs as f64 * shape.fraction) as u64));
        let window = Window::new(ssts, &extent, handle, is_reverse);
        state.streams.push(RunStream { window, sizer, partitions: [None, None], index_chunk: None });
        drop(state);
        self.find_data(sst, top, handle)
    }

    /// Waits for a block's envelope. `None` means that its chunk has failed, and that the loader should read the block.
    pub(super) async fn wait(&self, sst: &Sst, hit: WindowHit) -> Result<Option<Bytes>> {
        let envelope = hit.envelope.wait().await?;
        if envelope.is_none() {
            let mut state = self.state.lock();
            state.has_failed = true;
            state.streams.retain(|stream| !stream.window.spans(sst));
        }
        Ok(envelope)
    }
}

impl State {
    fn stream_of(&self, sst: &Sst) -> Option<usize> {
        self.streams.iter().position(|stream| stream.window.spans(sst))
    }
}

impl fmt::Debug for ScanReads<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScanReads").field("page", &self.page).finish_non_exhaustive()
    }
}
