//! A *window*: the bytes of one run that a scan has requested from the store ahead of its position.
//!
//! A window is a queue of *chunks*, each one request that runs as a task. It goes on from one SST of the run to the
//! next.
//!
//! ```text
//!        SST 1                                 SST 2
//!  | released | chunk | chunk | chunk |  | chunk | chunk | unread      |
//!                ^ position
//! ```
//!
//! Offsets here count in the scan's direction, so for a reverse scan from the end of the SST. A window holds unchecked
//! bytes of immutable files. So losing one, or keeping one too long, never changes an answer.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::Shared;
use terrace_common::{ErrorKind, KeyRange, Result};
use terrace_env::task::OwnedTask;
use terrace_store::sst::{Block, BlockHandle, PartitionPlace, Position};

use super::reader::{SEQUENTIAL_GAP, Sst};
use super::window_quota::{WindowPermit, WindowQuota};

/// How many SSTs a window can span. More would help only runs of tiny SSTs, and every block costs a pass over them.
const MAX_OPEN_SSTS: usize = 64;

#[derive(Debug)]
pub(super) struct Window {
    /// The SSTs that the scan has yet to finish, in its order.
    parts: VecDeque<Part>,
    is_reverse: bool,
    /// The furthest data block that was asked for in the first SST.
    position: Range<u64>,
    /// The start of the data block before that one. A run's cursor is one row ahead of the scan, so the next page's
    /// seek may land there.
    keep_from: u64,
}

/// How far a window reads ahead.
#[derive(Debug, Clone, Copy)]
pub(super) struct WindowSize {
    pub chunk_bytes: u64,
    /// The limit on all chunks together. A chunk that is needed at once may exceed it.
    pub max_bytes: u64,
    /// How many bytes past its position the scan is likely to read.
    pub expected_bytes: u64,
    /// The top indexes of SSTs that start within this many bytes of the position are loaded.
    pub index_bytes: u64,
}

/// The part of one SST that lies in the scan's range.
#[derive(Debug)]
struct Part {
    sst: Arc<Sst>,
    keys: KeyRange,
    /// Contiguous, and ending where `unread` starts.
    chunks: VecDeque<Chunk>,
    unread: Unread,
}

/// The bytes of a part that have not been requested. Only the SST's top index can tell where the part lies.
#[derive(Debug)]
enum Unread {
    Unknown,
    Loading(OwnedTask<Range<u64>>),
    Known(Range<u64>),
}

#[derive(Debug)]
struct Chunk {
    range: Range<u64>,
    read: Shared<OwnedTask<Bytes>>,
    is_from_earlier_page: bool,
    _permit: WindowPermit,
}

/// A block's envelope, as slices of chunks that may still be in flight.
#[derive(Debug)]
pub(super) struct PendingEnvelope(Vec<Slice>);

#[derive(Debug)]
struct Slice {
    read: Shared<OwnedTask<Bytes>>,
    within: Range<usize>,
    is_from_earlier_page: bool,
}

/// Where the rows of a key range lie in an SST, to the nearest index partition.
pub(super) struct Extent {
    /// Holds all the range's blocks.
    outer: Range<u64>,
    /// Holds only the range's blocks. Its start may exceed its end.
    inner: Range<u64>,
}

impl Extent {
    /// `keys` must have an end. An index partition counts with its data blocks if it lies right after them.
    pub fn of(sst: &Sst, top: &Block, keys: &KeyRange, is_reverse: bool) -> Result<Self> {
        let span_for = |key: &[u8]| -> Result<Range<u64>> {
            let PartitionPlace { handle, data } =
                PartitionPlace::parse(top, top.seek_for_prev((key, Position::START))?.unwrap_or(0))?;
            let end = if handle.offset == data.end { handle.end() } else { data.end };
            Ok(data.start.min(sst.size)..end.min(sst.size))
        };
        let (first, last) = (span_for(&keys.start)?, span_for(&keys.end)?);
        Ok(Self {
            outer: orient(sst, first.start..last.end, is_reverse),
            inner: orient(sst, first.end..last.start, is_reverse),
        })
    }

    /// How many bytes from a block on are certain to be in the range.
    pub fn certain_bytes(&self, sst: &Sst, handle: BlockHandle, is_reverse: bool) -> u64 {
        self.inner.end.saturating_sub(orient(sst, handle.offset..handle.end(), is_reverse).start)
    }
}

/// Converts between offsets in the file and offsets in the scan's direction, either way.
fn orient(sst: &Sst, range: Range<u64>, is_reverse: bool) -> Range<u64> {
    if is_reverse { sst.size.saturating_sub(range.end)..sst.size.saturating_sub(range.start) } else { range }
}

impl Window {
    /// Starts at a data block of the first of `ssts`, whose extent is given. Requests nothing yet.
    pub fn new(ssts: Vec<(Arc<Sst>, KeyRange)>, extent: &Extent, handle: BlockHandle, is_reverse: bool) -> Self {
        let part = |(sst, keys)| Part { sst, keys, chunks: VecDeque::new(), unread: Unread::Unknown };
        let mut parts: VecDeque<_> = ssts.into_iter().map(part).collect();
        if let Some(first) = parts.front_mut() {
            let start = orient(&first.sst, handle.offset..handle.end(), is_reverse).start;
            first.unread = Unread::Known(start..extent.outer.end);
        }
        Self { parts, is_reverse, position: 0..0, keep_from: 0 }
    }

    pub fn spans(&self, sst: &Sst) -> bool {
        self.index_of(sst).is_some()
    }

    /// About how many bytes of the run the scan needs and has not requested.
    pub fn unrequested_bytes(&self) -> u64 {
        let bytes = |part: &Part| match &part.unread {
            Unread::Known(unread) => unread.end.saturating_sub(unread.start),
            Unread::Unknown | Unread::Loading(_) => part.sst.size,
        };
        self.parts.iter().map(bytes).sum()
    }

    fn index_of(&self, sst: &Sst) -> Option<usize> {
        self.parts.iter().take(MAX_OPEN_SSTS).position(|part| part.sst.serial == sst.serial)
    }

    /// Prepares for a new page, by dropping the leading SSTs that the scan has finished or a compaction has replaced.
    /// Returns whether any SST is left.
    pub fn resume(&mut self, is_wanted: impl Fn(&Sst) -> bool) -> bool {
        let Some(first) = self.parts.iter().take(MAX_OPEN_SSTS).position(|part| is_wanted(&part.sst)) else {
            return false;
        };
        self.drop_parts(first);
        self.parts.iter_mut().flat_map(|part| &mut part.chunks).for_each(|chunk| chunk.is_from_earlier_page = true);
        true
    }

    fn drop_parts(&mut self, count: usize) {
        if count > 0 {
            self.parts.drain(..count);
            (self.position, self.keep_from) = (0..0, 0);
        }
    }

    /// Moves to a data block, and releases the chunks that the scan has passed. Returns false if the scan has jumped
    /// past all that was requested, which makes the window useless.
    pub fn move_to(&mut self, sst: &Sst, top: &Block, handle: BlockHandle) -> bool {
        let Some(index) = self.index_of(sst) else { return false };
        self.drop_parts(index);
        let (part, block) = (&mut self.parts[0], orient(sst, handle.offset..handle.end(), self.is_reverse));
        if part.chunks.is_empty() && self.position.is_empty() {
            // The scan has entered this SST before the window did.
            let Ok(extent) = Extent::of(sst, top, &part.keys, self.is_reverse) else { return false };
            part.unread = Unread::Known(block.start..extent.outer.end);
        }
        let Unread::Known(unread) = &part.unread else { return false };
        if block.start > unread.start + SEQUENTIAL_GAP || block.end > unread.end {
            return false;
        }
        if block.end > self.position.end {
            self.keep_from = std::mem::replace(&mut self.position, block).start;
            while part.chunks.pop_front_if(|chunk| chunk.range.end <= self.keep_from).is_some() {}
        }
        true
    }

    /// Requests the block at the position if no chunk has it, and then as many more chunks as `size` and the quota
    /// allow. Returns false if there is no memory for that block.
    pub fn fill(&mut self, size: WindowSize, quota: &Arc<WindowQuota>) -> bool {
        let (is_reverse, position) = (self.is_reverse, self.position.end);
        let Some(first) = self.parts.front_mut() else { return false };
        let missing_bytes = first.unread(quota, is_reverse).map_or(0, |unread| position.saturating_sub(unread.start));
        if missing_bytes > 0 {
            let bytes = first.next_chunk_bytes(size.chunk_bytes.max(missing_bytes));
            let Some(permit) = quota.reserve(bytes, true) else { return false };
            first.request(bytes, permit, None, is_reverse);
        }
        let passed_bytes = first.chunks.front().map_or(0, |chunk| position.saturating_sub(chunk.range.start));
        let mut held_bytes: u64 = self.parts.iter().take(MAX_OPEN_SSTS).map(Part::held_bytes).sum();

        let (mut distance, mut is_filling) = (0, true);
        for part in self.parts.iter_mut().take(MAX_OPEN_SSTS) {
            if distance > size.index_bytes + passed_bytes {
                break;
            }
            while is_filling && part.unread(quota, is_reverse).is_some_and(|unread| !unread.is_empty()) {
                let bytes = part.next_chunk_bytes(size.chunk_bytes);
                let is_due = held_bytes + bytes <= size.max_bytes
                    && held_bytes.saturating_sub(passed_bytes) < size.expected_bytes;
                match is_due.then(|| quota.reserve(bytes, false)).flatten() {
                    Some(permit) => {
                        part.request(bytes, permit, Some(quota.clone()), is_reverse);
                        held_bytes += bytes;
                    }
                    None => is_filling = false,
                }
            }
            let unread = part.unread(quota, is_reverse);
            is_filling &= unread.is_some();
            distance +=
                part.held_bytes() + unread.map_or(part.sst.size, |unread| unread.end.saturating_sub(unread.start));
        }
        true
    }

    /// Returns `None` unless the chunks cover the block.
    pub fn envelope(&self, sst: &Sst, handle: BlockHandle) -> Option<PendingEnvelope> {
        let (mut slices, mut covered_bytes) = (Vec::new(), 0);
        for chunk in &self.parts[self.index_of(sst)?].chunks {
            let range = orient(sst, chunk.range.clone(), self.is_reverse);
            let (start, end) = (range.start.max(handle.offset), range.end.min(handle.end()));
            if start < end {
                let within = (start - range.start) as usize..(end - range.start) as usize;
                slices.push(Slice {
                    read: chunk.read.clone(),
                    within,
                    is_from_earlier_page: chunk.is_from_earlier_page,
                });
                covered_bytes += end - start;
            }
        }
        if self.is_reverse {
            slices.reverse();
        }
        (covered_bytes == handle.len).then_some(PendingEnvelope(slices))
    }
}

impl Part {
    fn held_bytes(&self) -> u64 {
        self.chunks.front().zip(self.chunks.back()).map_or(0, |(first, last)| last.range.end - first.range.start)
    }

    /// Returns `None` until the top index has been loaded, which the first call starts.
    fn unread(&mut self, quota: &Arc<WindowQuota>, is_reverse: bool) -> Option<Range<u64>> {
        match &mut self.unread {
            Unread::Known(unread) => return Some(unread.clone()),
            Unread::Unknown => {
                let (sst, keys, quota) = (self.sst.clone(), self.keys.clone(), quota.clone());
                self.unread = Unread::Loading(OwnedTask::spawn(async move {
                    let _turn = quota.early_requests.acquire().await;
                    let top = &*sst.top_index(&sst.io.store).await?;
                    Ok(Extent::of(&sst, top, &keys, is_reverse)?.outer)
                }));
            }
            Unread::Loading(task) => {
                // After a failure the SST is skipped. The scan loads the index itself, and reports the error.
                let unread = task.now_or_never()?.unwrap_or(0..0);
                self.unread = Unread::Known(unread.clone());
                return Some(unread);
            }
        }
        None
    }

    /// A short remainder joins the chunk before it, to save a request.
    fn next_chunk_bytes(&self, wanted: u64) -> u64 {
        let Unread::Known(unread) = &self.unread else { return 0 };
        let left = unread.end.saturating_sub(unread.start);
        if left <= wanted + wanted / 4 { left } else { wanted }
    }

    /// Starts to read the next `bytes`. With `early`, the request first waits for its turn among the node's early ones.
    fn request(&mut self, bytes: u64, permit: WindowPermit, early: Option<Arc<WindowQuota>>, is_reverse: bool) {
        let Unread::Known(unread) = &mut self.unread else { return };
        let range = unread.start..unread.start + bytes;
        unread.start = range.end;
        let (sst, in_file) = (self.sst.clone(), orient(&self.sst, range.clone(), is_reverse));
        let read = OwnedTask::spawn(async move {
            let _turn = match &early {
                Some(quota) => quota.early_requests.acquire().await.ok(),
                None => None,
            };
            let chunk = sst.read(in_file, &sst.io.store, Ok).await?;
            sst.io.counters.read_bytes.fetch_add(bytes, Relaxed);
            Ok(chunk)
        });
        self.chunks.push_back(Chunk { range, read: read.shared(), is_from_earlier_page: false, _permit: permit });
    }
}

impl PendingEnvelope {
    /// Returns `None` if a chunk has failed in a way that a read of the block alone might not: the SST may be cut short
    /// only after the block, or an outage may have ended while the scan was paused.
    pub async fn wait(self) -> Result<Option<Bytes>> {
        let mut parts = Vec::with_capacity(self.0.len());
        for Slice { read, within, is_from_earlier_page } in self.0 {
            match read.await {
                Ok(chunk) => parts.push(chunk.slice(within)),
                Err(error) if is_from_earlier_page || error.kind() == ErrorKind::Corrupt => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(Some(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() }))
    }
}
