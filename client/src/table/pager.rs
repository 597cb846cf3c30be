//! A scan's position, and the request that fetches the page at that position.

use terrace_common::filter::depends_on_earlier_rows;
use terrace_common::{Resume, ScanPage};
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, read_kind, unexpected_reply};
use crate::routing::Target;
use crate::{KeyRange, Result, Scan};

/// Whether a scan's rows depend on those before them, so that it cannot be [split](Pager::split_off).
pub(super) fn needs_order(scan: &Scan) -> bool {
    scan.limit.is_some() || scan.select.filter.as_ref().is_some_and(depends_on_earlier_rows)
}

/// A scan's position, from which it fetches the next page. A pager whose fetch has failed must not be used again.
#[derive(Clone)]
pub(super) struct Pager {
    table: Table,
    scan: Scan,
    /// Whether the table's order is known, and `scan` has been put in terms of ascending keys.
    has_begun: bool,
    /// The keys still to scan, or `None` at the end.
    rest: Option<KeyRange>,
    resume: Resume,
}

impl Pager {
    pub fn new(table: Table, scan: Scan) -> Self {
        Self { table, rest: None, scan, has_begun: false, resume: Resume::default() }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn table_mut(&mut self) -> &mut Table {
        &mut self.table
    }

    pub fn is_finished(&self) -> bool {
        self.has_begun && self.rest.is_none()
    }

    /// Keeps the keys in the region that comes next, and returns a pager for those beyond it, if there are any. The
    /// scan's filter must not depend on earlier rows.
    ///
    /// Only the cached routes are consulted. Stale ones do no harm: wherever the cut is, each key is on one side of it,
    /// and a pager crosses regions by itself.
    pub fn split_off(&mut self) -> Option<Self> {
        let rest = self.rest.as_mut()?;
        let beyond = if self.scan.reverse {
            let border = self.table.routes.cached(Target::Before(&rest.end))?.range.start.clone();
            if border <= rest.start {
                return None;
            }
            KeyRange { start: std::mem::replace(&mut rest.start, border.clone()), end: border }
        } else {
            let border = self.table.routes.cached(Target::Key(&rest.start))?.range.end.clone();
            if border.is_empty() || !rest.ends_after(&border) {
                return None;
            }
            KeyRange { start: border.clone(), end: std::mem::replace(&mut rest.end, border) }
        };
        Some(Self { rest: Some(beyond), resume: Resume::default(), ..self.clone() })
    }

    /// The row that the last page ended inside.
    pub fn unfinished_row(&self) -> Option<&[u8]> {
        self.rest.as_ref().and(self.resume.column.as_ref()).map(|(row, ..)| &row[..])
    }

    /// The next page, or `None` at the end.
    pub async fn next(&mut self, max_rows: Option<u64>, count_only: bool) -> Result<Option<ScanPage>> {
        if self.has_begun {
            return self.fetch(max_rows, count_only, Instant::now()).await;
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
                self.fetch(Some(1), true, Instant::now()).await?;
            }
            (self.rest, self.resume) = (self.scan.keys(), Resume::default());
            let page = self.fetch(max_rows, count_only, Instant::now()).await?;
            // Start again if the fetch has revealed that the table was replaced by one with the other order.
            if is_descending().await? == assumed {
                self.has_begun = true;
                return Ok(page);
            }
        }
    }

    /// As [`Self::next`] for a scan that has begun, with a timeout that runs from `start`.
    pub async fn fetch(&mut self, max_rows: Option<u64>, count_only: bool, start: Instant) -> Result<Option<ScanPage>> {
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
        let mut region_request = self.table.region_request(kind, start);
        // Boxed, because the stream moves the enclosing future for every row, and this part is large.
        let (_, Response::Scan(reply)) = Box::pin(region_request.deliver(target, request)).await? else {
            return Err(unexpected_reply(kind));
        };
        let mut page = terrace_proto::decode_page(&reply).map_err(|_| unexpected_reply(kind))?;
        self.rest = page.rest.take().filter(|rest| !rest.is_empty());
        self.resume = std::mem::take(&mut page.resume);
        Ok(Some(page))
    }
}
