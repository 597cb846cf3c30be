//! A scan's bounds, and the pages behind a scanner.
//!
//! A scanner keeps the rest of its last page between fetches, while the budget has memory to spare for that. Otherwise
//! it asks the servers for just the rows that each fetch wants, which keeps nothing but defeats their read-ahead.

use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use terrace_budget::Reservation;
use terrace_client::{Bytes, Cursor, Error, KeyRange, Page, ReplyMemory, Result, Row, Scan};
use terrace_env::task::OwnedTask;

use crate::memory::CallMemory;

/// A page ends with the row that reaches 1 MiB, so this covers all but pages of large rows.
const PAGE_BYTES: usize = 2 << 20;

/// Where a scan starts and stops, in its own direction. An empty key is no bound.
pub struct Bounds {
    pub start: Bytes,
    pub includes_start: bool,
    pub stop: Bytes,
    pub includes_stop: bool,
    pub reverse: bool,
}

impl Bounds {
    /// The bounds of a client that does not say which it includes. The stop is excluded, unless it equals the start.
    pub fn classic(start: Bytes, stop: Bytes, reverse: bool) -> Self {
        Self { includes_start: true, includes_stop: start == stop, start, stop, reverse }
    }

    /// The lower and the upper bound, each with whether it is included.
    pub fn ascending(&self) -> [(&Bytes, bool); 2] {
        let (start, stop) = ((&self.start, self.includes_start), (&self.stop, self.includes_stop));
        if self.reverse { [stop, start] } else { [start, stop] }
    }

    pub fn scan(&self) -> Scan {
        let [(low, includes_low), (high, includes_high)] = self.ascending();
        let key =
            |key: &Bytes, is_after| if is_after && !key.is_empty() { KeyRange::successor(key) } else { key.clone() };
        let scan =
            Scan::new().ascending().range(KeyRange { start: key(low, !includes_low), end: key(high, includes_high) });
        if self.reverse { scan.reverse() } else { scan }
    }
}

/// A scan's position, and the rows that have been fetched but not taken.
pub struct Pages {
    cursor: Cursor,
    /// Covers the rows that the cursor keeps, and the prefetched page.
    buffer: Reservation,
    prefetch: Option<OwnedTask<Page>>,
    /// The rows that have been taken, and that the scanner keeps all the same.
    taken_bytes: usize,
}

impl Pages {
    pub(super) fn new(cursor: Cursor, buffer: Reservation) -> Self {
        Self { cursor, buffer, prefetch: None, taken_bytes: 0 }
    }

    /// The next row, or piece of a row, if one has been fetched.
    pub fn pop(&mut self) -> Option<Row> {
        self.cursor.pop()
    }

    /// The rows that [`Self::pop`] will return before it needs another fetch.
    pub fn ready(&self) -> impl Iterator<Item = &Row> {
        self.cursor.ready()
    }

    /// Whether every row has been taken.
    pub fn is_finished(&self) -> bool {
        self.cursor.is_finished()
    }

    /// Fails as a fetch would, but fetches no row.
    pub async fn check(&self) -> Result<()> {
        self.cursor.check().await
    }

    /// Fetches a whole page if there is memory to keep what is left of it, and otherwise up to `wanted` rows. A fetch
    /// that fails or is cancelled loses nothing.
    pub async fn fetch(&mut self, wanted: u64, memory: &CallMemory) -> Result<()> {
        if self.take_prefetch().await || self.read_ahead(wanted, memory).await? {
            return Ok(());
        }
        self.fetch_at_most(wanted, memory).await
    }

    /// Like [`Self::fetch`], for a scan that may well need no more than `wanted` rows.
    pub async fn fetch_at_most(&mut self, wanted: u64, memory: &CallMemory) -> Result<()> {
        if !self.take_prefetch().await {
            self.cursor.push(self.cursor.fetch(Some(wanted), memory.for_replies()).await?);
        }
        Ok(())
    }

    /// Fetches a whole page, if the buffer can be made to cover what is left of it once `wanted` rows have been taken.
    pub async fn read_ahead(&mut self, wanted: u64, memory: &CallMemory) -> Result<bool> {
        if !self.buffer.try_grow_spare_to(PAGE_BYTES) {
            return Ok(false);
        }
        let page = self.cursor.fetch(None, memory.for_replies()).await?;
        let fits = page.rows() <= wanted || self.buffer.try_grow_spare_to(page.bytes());
        if fits {
            self.cursor.push(page);
        }
        Ok(fits)
    }

    /// Starts to fetch the next page while the client works on this one, if there is memory to spare.
    pub fn prefetch(&mut self, max_rows: Option<u64>) {
        if self.prefetch.is_none() && self.buffer.try_grow_spare_to(self.cursor.held_bytes() + PAGE_BYTES) {
            self.prefetch = Some(OwnedTask::spawn(self.cursor.fetch(max_rows, Arc::new(OnePage))));
        }
    }

    /// A prefetch that has failed is ignored: the fetch that follows meets the failure again, if it has lasted.
    async fn take_prefetch(&mut self) -> bool {
        let Some(prefetch) = self.prefetch.take() else { return false };
        prefetch.await.map(|page| self.cursor.push(page)).is_ok()
    }

    /// Sets the reservation to what is kept until the client's next call.
    pub fn fit_buffer(&mut self) {
        let prefetched = if self.prefetch.is_some() { PAGE_BYTES } else { 0 };
        self.buffer.resize(self.cursor.held_bytes() + self.taken_bytes + prefetched);
    }

    pub fn set_taken_bytes(&mut self, bytes: usize) {
        self.taken_bytes = bytes;
    }

    pub fn kept_bytes(&self) -> usize {
        self.buffer.bytes()
    }
}

/// The memory of a prefetch, which has been reserved beforehand and cannot grow.
struct OnePage;

impl ReplyMemory for OnePage {
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, Result<()>> {
        Box::pin(ready(if bytes <= PAGE_BYTES {
            Ok(())
        } else {
            Err(Error::invalid("the page is too large to prefetch"))
        }))
    }

    fn settle(&self, _reserved: usize, _used: usize) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covered(bounds: &Bounds) -> String {
        let keys = bounds.scan().keys();
        "abcd".chars().filter(|key| keys.as_ref().is_some_and(|keys| keys.contains(&[*key as u8]))).collect()
    }

    #[test]
    fn a_classic_scan_excludes_its_stop_unless_that_is_its_start() {
        for (start, stop, reverse, rows) in [
            ("b", "d", false, "bc"),
            ("d", "b", true, "cd"),
            ("b", "b", false, "b"),
            ("b", "b", true, "b"),
            ("", "", true, "abcd"),
            ("d", "b", false, ""),
        ] {
            assert_eq!(covered(&Bounds::classic(start.into(), stop.into(), reverse)), rows, "{start}..{stop}");
        }
    }

    #[test]
    fn each_bound_can_be_included_or_excluded_in_both_directions() {
        let bounds = |start: &'static str, stop: &'static str, reverse| Bounds {
            includes_start: false,
            includes_stop: true,
            ..Bounds::classic(start.into(), stop.into(), reverse)
        };
        assert_eq!(covered(&bounds("a", "c", false)), "bc");
        assert_eq!(covered(&bounds("d", "b", true)), "bc");
        assert_eq!(covered(&bounds("b", "b", false)), "");
        assert_eq!(covered(&bounds("", "", false)), "abcd");
    }
}
