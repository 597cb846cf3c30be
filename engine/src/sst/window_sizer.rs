//! Decides how far a scan reads ahead in one run, from what the scan has read so far.

use super::window::WindowSize;

/// The smallest chunk, which equals the first read of a scan without a window.
const MIN_CHUNK_BYTES: u64 = 32 << 10;
/// Chunks are smaller than this only in a window with no room for two. Smaller ones would arrive hardly sooner, since the
/// first byte takes most of the time, and each request has a price.
pub(super) const USUAL_CHUNK_BYTES: u64 = 512 << 10;
/// A large window has this many chunks. Fewer would save requests, but each would take longer and be released later.
const CHUNKS_PER_WINDOW: u64 = 16;
/// A window may be this many times what the scan's earlier pages read of the run. That also bounds what an abandoned scan
/// has read in vain.
const GROWTH: u64 = 4;
/// How many bytes of observed reads weigh as much as the runs' sizes, when a scan's memory is divided among its runs.
/// The sizes mislead where runs hold different keys, and observations where there are only a few.
const PRIOR_BYTES: f64 = (256 << 10) as f64;

/// A run's place among those that a scan reads from the store.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RunShape {
    /// The run's fraction of the bytes of those runs, within the scan's range.
    pub fraction: f64,
    /// How many such runs there are.
    pub runs: usize,
    /// How many bytes of the run the scan passes for each row, if keys are spread evenly.
    pub stride_bytes: u64,
}

#[derive(Debug)]
pub(super) struct WindowSizer {
    shape: RunShape,
    initial_bytes: u64,
    /// The bytes of data blocks that the window has served in earlier pages, and in this one.
    earlier_bytes: u64,
    pub page_bytes: u64,
    /// The same over all pages, with each page counting half as much as the next.
    pub recent_bytes: u64,
}

impl WindowSizer {
    pub fn new(shape: RunShape, initial_bytes: u64) -> Self {
        Self { shape, initial_bytes, earlier_bytes: 0, page_bytes: 0, recent_bytes: 0 }
    }

    pub fn count(&mut self, bytes: u64) {
        self.page_bytes += bytes;
        self.recent_bytes += bytes;
    }

    pub fn start_page(&mut self) {
        self.earlier_bytes += std::mem::take(&mut self.page_bytes);
        self.recent_bytes /= 2;
    }

    /// `share_bytes` is the memory for all the scan's windows, and `all_recent_bytes` the sum of their `recent_bytes`.
    /// `max_rows` is the page's row limit, or 0 for none, and `rows` how many it has found so far.
    pub fn size(&self, share_bytes: u64, all_recent_bytes: u64, max_rows: u64, rows: u64) -> WindowSize {
        let RunShape { fraction, runs, stride_bytes } = self.shape;
        let weight = (self.recent_bytes as f64 + fraction * PRIOR_BYTES) / (all_recent_bytes as f64 + PRIOR_BYTES);
        // An eighth is divided evenly, so that a small run does not need many tiny requests.
        let own_share = (weight * (share_bytes - share_bytes / 8) as f64) as u64 + share_bytes / 8 / runs.max(1) as u64;
        let earned = self.initial_bytes.max(GROWTH * self.earlier_bytes + self.page_bytes);
        let max_bytes = earned.min(own_share);

        // A scan that may end with its first page saves requests. A longer one overlaps at least two.
        let min_chunks = if self.earlier_bytes == 0 && earned <= own_share { 1 } else { 2 };
        let chunk_bytes = (max_bytes / CHUNKS_PER_WINDOW).max(USUAL_CHUNK_BYTES.min(max_bytes / min_chunks));
        let expected_bytes = match max_rows {
            0 => u64::MAX,
            // Filters and deleted rows can make a page pass more bytes than its limit suggests. The further it
            // overruns the estimate, the more it is expected to read.
            _ => {
                let overrun = self.page_bytes.saturating_sub(max_rows.saturating_mul(stride_bytes));
                max_rows.saturating_sub(rows).saturating_mul(stride_bytes).max(overrun)
            }
        };
        // After the first page, a top index is loaded a window before its SST's chunks, so that they need not wait for it.
        let index_bytes = expected_bytes.min(if self.earlier_bytes == 0 { max_bytes } else { 2 * max_bytes });
        WindowSize { chunk_bytes: chunk_bytes.max(MIN_CHUNK_BYTES), max_bytes, expected_bytes, index_bytes }
    }
}
