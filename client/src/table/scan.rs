//! Scans and counts, which fetch one page at a time.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{BoxStream, Stream, StreamExt};
use terrace_common::{Resume, ScanPage};
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::assembler::RowAssembler;
use super::{Table, read_kind, unexpected_reply};
use crate::routing::Target;
use crate::{KeyRange, Result, Row, Scan};

/// Reads of many rows in order of key. A scan is not a snapshot: it sees every write that was acknowledged before it
/// began, and may see later ones.
impl Table {
    /// The rows that `scan` chooses. They are fetched a page at a time, as they are asked for.
    pub fn scan(&self, scan: Scan) -> Rows {
        if let Err(error) = scan.validate() {
            return Rows(futures::stream::iter([Err(error)]).boxed());
        }
        let start = (RowAssembler::new(&scan), Box::new(Pager::new(self.clone(), scan)));
        let rows = futures::stream::try_unfold(start, |(mut assembler, mut pager)| async move {
            loop {
                if let Some(row) = assembler.pop() {
                    return Ok(Some((row, (assembler, pager))));
                }
                let Some(page) = pager.next(assembler.rows_wanted(), false).await? else { return Ok(None) };
                assembler.push(page.rows, pager.unfinished_row());
            }
        });
        Rows(rows.fuse().boxed())
    }

    /// How many rows `scan` chooses. The servers count them, and send none.
    pub async fn count(&self, scan: Scan) -> Result<u64> {
        scan.validate()?;
        let (limit, mut rows) = (scan.limit, 0u64);
        let mut pager = Pager::new(self.clone(), scan);
        while let Some(page) = pager.next(limit.map(|limit| limit - rows), true).await? {
            rows = rows.saturating_add(page.counted).min(limit.unwrap_or(u64::MAX));
        }
        Ok(rows)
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

/// A scan's position, from which it fetches the next page.
struct Pager {
    table: Table,
    scan: Scan,
    /// Whether the table's order is known, and `scan` has been put in terms of ascending keys.
    has_begun: bool,
    /// The keys still to scan, or `None` at the end.
    rest: Option<KeyRange>,
    resume: Resume,
}

impl Pager {
    fn new(table: Table, scan: Scan) -> Self {
        Self { table, rest: None, scan, has_begun: false, resume: Resume::default() }
    }

    /// The row that the last page ended inside.
    fn unfinished_row(&self) -> Option<&[u8]> {
        self.rest.as_ref().and(self.resume.column.as_ref()).map(|(row, ..)| &row[..])
    }

    async fn next(&mut self, max_rows: Option<u64>, count_only: bool) -> Result<Option<ScanPage>> {
        if self.has_begun {
            return self.fetch(max_rows, count_only).await;
        }
        let (table, asked) = (self.table.clone(), self.scan.clone());
        let is_descending = || table.routes.is_descending(table.client.read_deadline(Instant::now()));
        loop {
            let assumed = is_descending().await?;
            self.scan = asked.clone().in_table(assumed);
            // The cached order may be that of a table which has since been replaced. If the scan is empty only under
            // that order, make one call anyway, so that stale routes are noticed and refreshed.
            if let (None, Some(keys)) = (self.scan.keys(), asked.clone().in_table(!assumed).keys()) {
                self.rest = Some(KeyRange::only(&keys.start));
                self.fetch(Some(1), true).await?;
            }
            (self.rest, self.resume) = (self.scan.keys(), Resume::default());
            let page = self.fetch(max_rows, count_only).await?;
            // Start again if the fetch has revealed that the table was replaced by one with the other order.
            if is_descending().await? == assumed {
                self.has_begun = true;
                return Ok(page);
            }
        }
    }

    async fn fetch(&mut self, max_rows: Option<u64>, count_only: bool) -> Result<Option<ScanPage>> {
        let Some(range) = self.rest.take().filter(|_| max_rows != Some(0)) else { return Ok(None) };
        let (reverse, kind) = (self.scan.reverse, read_kind(&self.scan.select));
        let request = Request::Scan(v1::Scan {
            range: Some(range.clone().into()),
            reverse,
            select: Some((&self.scan.select).into()),
            resume: Some(std::mem::take(&mut self.resume).into()),
            max_rows: max_rows.unwrap_or(0),
            count_only,
        });
        let target = if reverse { Target::Before(&range.end) } else { Target::Key(&range.start) };
        let mut region_request = self.table.region_request(kind, Instant::now());
        // Boxed, because the stream moves the enclosing future for every row, and this part is large.
        let (_, Response::Scan(reply)) = Box::pin(region_request.deliver(target, request)).await? else {
            return Err(unexpected_reply(kind));
        };
        let mut page = ScanPage::from(reply);
        self.rest = page.rest.take().filter(|rest| !rest.is_empty());
        self.resume = std::mem::take(&mut page.resume);
        Ok(Some(page))
    }
}
