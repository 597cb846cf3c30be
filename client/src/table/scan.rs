//! Scans, which fetch one page at a time.
//!
//! A long scan *prefetches*: a task fetches the next page while the caller consumes the current one. The task works on
//! a copy of the scan's position, so a prefetch that fails loses nothing, and the page is requested again when the
//! caller needs it. An outage that ends during the caller's pause therefore does not end the scan.
//!
//! When a region says that it has read ahead nearly to its end, the scan also prefetches the first page of the next
//! region. That server then waits for the store while the caller is still busy with this region's rows.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::stream::{BoxStream, Stream, StreamExt};
use terrace_common::ScanPage;
use terrace_env::task::OwnedTask;
use terrace_env::time::Instant;
use tokio::sync::OwnedSemaphorePermit;

use super::Table;
use super::assembler::RowAssembler;
use super::pager::{Pager, needs_order};
use crate::{Result, Row, Scan};

/// A scan prefetches only if the caller has taken this many bytes of rows by the time that a page arrives. So a scan
/// that is dropped within its first page, or after a few small ones, wastes no request. It is below the size of a full
/// page, so a long scan prefetches from its third page on.
const PREFETCH_AFTER_BYTES: usize = 256 << 10;
/// If the caller has waited for a failed prefetch until less than this is left of the timeout, the failure is reported.
/// Another request would probably time out too, with an error that says less.
const MIN_REFETCH_TIME: Duration = Duration::from_millis(200);

/// Reads of many rows in order of key. A scan is not a snapshot: it sees every write that was acknowledged before it
/// began, and may see later ones. Only a scan within one [row group](crate::RowGroups) that returns under 1 MiB is of one
/// instant.
impl Table {
    /// The rows that `scan` chooses. They are fetched a page at a time, and a long scan stays one page ahead of its
    /// caller.
    pub fn scan(&self, scan: Scan) -> Rows {
        if let Err(error) = scan.validate() {
            return Rows(futures::stream::iter([Err(error)]).boxed());
        }
        let (assembler, needs_order) = (RowAssembler::new(&scan), needs_order(&scan));
        let pager = Pager::new(self.clone(), scan);
        let scanner =
            Box::new(Scanner { assembler, pager, prefetch: None, next_region: None, needs_order, taken_bytes: 0 });
        let rows = futures::stream::try_unfold(scanner, |mut scanner| async move {
            loop {
                if let Some(row) = scanner.pop() {
                    return Ok(Some((row, scanner)));
                }
                // Boxed, because the stream moves the enclosing future for every row.
                let Some(page) = Box::pin(scanner.next_page()).await? else { return Ok(None) };
                scanner.push(page);
            }
        });
        Rows(rows.fuse().boxed())
    }
}

/// The rows of a [scan](Table::scan), as a [`Stream`]. It ends after its first error.
///
/// Servers keep nothing for a scan, so it may be paused for any length of time, or dropped.
#[must_use = "a scan reads nothing until its rows are asked for"]
pub struct Rows(BoxStream<'static, Result<Row>>);

impl Rows {
    /// The next row, or `None` at the end. No row is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Result<Row>> {
        self.0.next().await
    }
}

impl Stream for Rows {
    type Item = Result<Row>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").finish_non_exhaustive()
    }
}

struct Scanner {
    assembler: RowAssembler,
    /// The position after the last page that `assembler` was given.
    pager: Pager,
    prefetch: Option<Prefetch>,
    /// The keys that have been split off from `pager`, and their first page.
    next_region: Option<(Pager, Prefetch)>,
    needs_order: bool,
    /// The size of the rows that the caller has taken, counted only up to [`PREFETCH_AFTER_BYTES`].
    taken_bytes: usize,
}

/// The next page, on its way or waiting for the caller. Dropping it aborts the task.
struct Prefetch {
    /// Yields the page, and the position after it.
    task: OwnedTask<(Option<ScanPage>, Pager)>,
    _permit: OwnedSemaphorePermit,
}

impl Prefetch {
    fn start(mut pager: Pager, max_rows: Option<u64>, permit: OwnedSemaphorePermit) -> Self {
        Self { task: OwnedTask::spawn(async move { Ok((pager.next(max_rows, false).await?, pager)) }), _permit: permit }
    }
}

impl Scanner {
    fn pop(&mut self) -> Option<Row> {
        let row = self.assembler.pop()?;
        if self.taken_bytes < PREFETCH_AFTER_BYTES {
            self.taken_bytes += row.size();
        }
        Some(row)
    }

    /// Takes the page that [`Self::next_page`] has returned, and prefetches what follows it.
    fn push(&mut self, page: ScanPage) {
        self.assembler.push(page.rows, self.pager.unfinished_row());
        if let Some((pager, prefetch)) = self.next_region.take_if(|_| self.pager.is_finished()) {
            (self.pager, self.prefetch) = (pager, Some(prefetch));
            return;
        }
        let max_rows = self.assembler.rows_wanted();
        if self.taken_bytes < PREFETCH_AFTER_BYTES || self.pager.is_finished() || max_rows == Some(0) {
            return;
        }
        let Some(permit) = self.try_permit() else { return };
        if page.is_near_region_end && !self.needs_order && self.next_region.is_none() {
            self.next_region = self.begin_next_region();
        }
        self.prefetch = Some(Prefetch::start(self.pager.clone(), max_rows, permit));
    }

    fn begin_next_region(&mut self) -> Option<(Pager, Prefetch)> {
        let permit = self.try_permit()?;
        let beyond = self.pager.split_off()?;
        Some((beyond.clone(), Prefetch::start(beyond, None, permit)))
    }

    /// `None` if the client has no room for another page.
    fn try_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.pager.table().client.shared.prefetches.clone().try_acquire_owned().ok()
    }

    /// The next page, or `None` at the end. The timeout runs from this call, whenever the page was first requested.
    async fn next_page(&mut self) -> Result<Option<ScanPage>> {
        let max_rows = self.assembler.rows_wanted();
        let Some(mut prefetch) = self.prefetch.take() else { return self.pager.next(max_rows, false).await };
        let asked = Instant::now();
        match (&mut prefetch.task).await {
            Ok((page, pager)) => {
                self.pager = pager;
                Ok(page)
            }
            Err(error) => {
                let time_left = self.pager.table().client.read_deadline(asked).duration_since(Instant::now());
                if time_left < MIN_REFETCH_TIME.min(asked.elapsed()) {
                    return Err(error);
                }
                self.pager.fetch(max_rows, false, asked).await
            }
        }
    }
}
