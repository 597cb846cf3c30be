//! One scanner: takes rows from a table or from `hbase:meta`, and fills replies with them.

use std::collections::VecDeque;

use terrace_client::{Result, Row};
use terrace_env::time::Instant;

use super::meta::MetaScan;
use super::results::Results;
use crate::hbase::scan::Pages;
use crate::hbase::scanners::KeepsRows;
use crate::hbase::select::Trim;
use crate::memory::CallMemory;
use crate::rpc::cells;
use crate::rpc::exception::Exception;
use crate::rpc::pb;

/// A reply that has this much is sent without waiting for another page, which is then fetched while the client works.
/// It is half a full page.
const PIPELINE_BYTES: usize = 512 << 10;

pub enum Source {
    Table(Box<Pages>),
    Meta(Box<MetaScan>),
}

pub struct Scanner {
    source: Source,
    trim: Option<Trim>,
    /// A trimmed piece of a row that is held back, because whether it is the last depends on what remains of the next.
    undecided: Option<Row>,
    /// Pieces that have left `source`, and are the next to be sent.
    ready: VecDeque<Row>,
    /// Whether the client has set a batch size, and so takes each piece of a row as a result.
    is_batched: bool,
    max_reply_bytes: usize,
    /// Until its first reply, a scan may well be a short one, and is not read ahead.
    has_replied: bool,
}

/// What a call allows.
pub struct Limits {
    pub results: usize,
    /// The whole rows after which the scan ends.
    pub rows: Option<u64>,
    /// Whether a reply may end inside a row.
    pub takes_partials: bool,
    /// When to reply, even with nothing, so that the client does not time out.
    pub heartbeat_at: Option<Instant>,
}

/// Why a reply ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Full,
    Heartbeat,
    Finished,
}

/// A reply that is being filled.
pub struct Filling<'a> {
    pub cells: Results<'a>,
    pub results: Vec<pb::RowResult>,
    whole_rows: u64,
    /// Whether rows have left the scanner, so that a failure loses them.
    pub has_taken_rows: bool,
}

impl<'a> Filling<'a> {
    pub fn new(cells: Results<'a>) -> Self {
        Self { cells, results: Vec::new(), whole_rows: 0, has_taken_rows: false }
    }

    /// Without a batch size, a client expects a partial result only at the end of a reply. So pieces are joined.
    async fn push(&mut self, piece: Row, is_batched: bool) -> Result<(), Exception> {
        self.has_taken_rows = true;
        let mut result = self.results.pop_if(|last| last.partial() && !is_batched).unwrap_or_default();
        self.cells.extend(&mut result, &piece.key, &piece.cells).await?;
        result.partial = Some(piece.partial);
        self.results.push(result);
        self.whole_rows += u64::from(!piece.partial);
        Ok(())
    }
}

impl KeepsRows for Scanner {
    fn kept_bytes(&self) -> usize {
        if let Source::Table(pages) = &self.source { pages.kept_bytes() } else { 0 }
    }
}

impl Scanner {
    pub fn new(source: Source, trim: Option<Trim>, is_batched: bool, max_reply_bytes: usize) -> Self {
        Self { source, trim, undecided: None, ready: VecDeque::new(), is_batched, max_reply_bytes, has_replied: false }
    }

    /// Fails if the table or a family is missing.
    pub async fn check(&self) -> Result<()> {
        if let Source::Table(pages) = &self.source { pages.check().await } else { Ok(()) }
    }

    pub async fn fill(
        &mut self,
        reply: &mut Filling<'_>,
        limits: &Limits,
        memory: &CallMemory,
    ) -> Result<Stop, Exception> {
        let stop = self.take_rows(reply, limits, memory).await;
        self.has_replied = true;
        if let Source::Table(pages) = &mut self.source {
            pages.set_taken_bytes(self.ready.iter().chain(&self.undecided).map(Row::size).sum());
            if stop == Ok(Stop::Full) && reply.cells.bytes() >= PIPELINE_BYTES {
                pages.prefetch(limits.rows.map(|rows| rows - reply.whole_rows));
            }
            pages.fit_buffer();
        }
        stop
    }

    async fn take_rows(
        &mut self,
        reply: &mut Filling<'_>,
        limits: &Limits,
        memory: &CallMemory,
    ) -> Result<Stop, Exception> {
        let mut has_room = false;
        loop {
            if limits.rows == Some(reply.whole_rows) || self.is_finished() {
                return Ok(Stop::Finished);
            }
            let is_result_open = !self.is_batched && reply.results.last().is_some_and(pb::RowResult::partial);
            let may_stop = !is_result_open || limits.takes_partials;
            let results_left = limits.results.saturating_sub(reply.results.len() - usize::from(is_result_open));
            let bytes_left = self.max_reply_bytes.saturating_sub(reply.cells.bytes());
            if results_left == 0 || bytes_left == 0 && may_stop {
                return Ok(Stop::Full);
            }
            let rows_left = limits.rows.map(|rows| rows - reply.whole_rows);
            let wanted = rows_left.unwrap_or(u64::MAX).min(results_left as u64);
            if !std::mem::replace(&mut has_room, true) {
                reply.cells.make_room(self.ready_bytes(wanted as usize, bytes_left)).await?;
            }
            if let Some(mut piece) = self.pop() {
                if limits.takes_partials && !self.is_batched {
                    self.cut(&mut piece, bytes_left);
                }
                reply.push(piece, self.is_batched).await?;
                continue;
            }
            if self.is_finished() {
                continue;
            }
            if may_stop && reply.cells.bytes() >= PIPELINE_BYTES {
                return Ok(Stop::Full);
            }
            has_room = false;
            match &mut self.source {
                Source::Table(pages) if self.has_replied && rows_left.is_none() => pages.fetch(wanted, memory).await?,
                Source::Table(pages) => pages.fetch_at_most(wanted, memory).await?,
                Source::Meta(meta) => meta.fetch().await?,
            }
            if may_stop && limits.heartbeat_at.is_some_and(|at| Instant::now() >= at) {
                let Some(piece) = self.pop() else {
                    return Ok(if self.is_finished() { Stop::Finished } else { Stop::Heartbeat });
                };
                self.ready.push_front(piece);
                if !reply.results.is_empty() {
                    return Ok(Stop::Heartbeat);
                }
            }
        }
    }

    /// About what up to `rows` of the fetched rows take in a cell block that ends once it has `bytes` more. A block that
    /// grew row by row would be copied twice over.
    fn ready_bytes(&self, rows: usize, bytes: usize) -> usize {
        let (Source::Table(pages), None) = (&self.source, &self.trim) else { return 0 };
        let mut total = 0;
        for row in self.ready.iter().chain(pages.ready()).take(rows) {
            for cell in &row.cells {
                total += cells::encoded_len(&row.key, cell);
                if total >= bytes {
                    return total;
                }
            }
        }
        total
    }

    fn is_finished(&self) -> bool {
        self.ready.is_empty()
            && match &self.source {
                Source::Table(pages) => pages.is_finished(),
                Source::Meta(meta) => meta.is_finished(),
            }
    }

    /// The next piece of a row, if one has been fetched. It has cells, and is partial only if another follows.
    fn pop(&mut self) -> Option<Row> {
        while self.ready.is_empty() {
            let mut piece = match &mut self.source {
                Source::Table(pages) => pages.pop(),
                Source::Meta(meta) => meta.pop(),
            }?;
            let Some(trim) = &mut self.trim else { return Some(piece) };
            trim.apply(&mut piece);
            let is_last = !piece.partial;
            if !piece.cells.is_empty() {
                self.ready.extend(self.undecided.replace(piece));
            }
            if let Some(mut last) = self.undecided.take_if(|_| is_last) {
                last.partial = false;
                self.ready.push_back(last);
            }
        }
        self.ready.pop_front()
    }

    /// Ends `piece` with the cell that reaches `bytes`, and keeps the rest for later.
    fn cut(&mut self, piece: &mut Row, bytes: usize) {
        let mut total = 0;
        let reaching = piece.cells.iter().position(|cell| {
            total += cells::encoded_len(&piece.key, cell);
            total >= bytes
        });
        if let Some(last) = reaching.filter(|last| last + 1 < piece.cells.len()) {
            let mut rest = Row::new(piece.key.clone(), piece.cells.split_off(last + 1));
            (rest.partial, piece.partial) = (piece.partial, true);
            self.ready.push_front(rest);
        }
    }
}
