//! A scan whose caller decides when to fetch each page, and how many rows it may have. A gateway uses it to bound what
//! its clients' paused scans keep in memory.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::Table;
use super::assembler::RowAssembler;
use super::pager::Pager;
use crate::routing::ReplyMemory;
use crate::{Result, Row, Scan};

/// A scan's position, and the rows that have been fetched but not taken.
pub struct Cursor {
    assembler: RowAssembler,
    pager: Pager,
    /// The size of the rows as of the last page. They share buffers, so little is freed until all have been taken.
    held_bytes: usize,
}

/// A page, and the position after it. The cursor does not move until it is [given](Cursor::push) the page.
pub struct Page {
    rows: Vec<Row>,
    bytes: usize,
    pager: Pager,
}

impl Table {
    #[doc(hidden)]
    pub fn cursor(&self, scan: Scan) -> Result<Cursor> {
        scan.validate()?;
        Ok(Cursor { assembler: RowAssembler::new(&scan), pager: Pager::new(self.clone(), scan), held_bytes: 0 })
    }
}

impl Cursor {
    /// The next row, if the pages so far have one.
    pub fn pop(&mut self) -> Option<Row> {
        self.assembler.pop()
    }

    /// The rows that [`Self::pop`] will return before it needs another page.
    pub fn ready(&self) -> impl Iterator<Item = &Row> {
        self.assembler.ready()
    }

    /// Whether every row has been taken.
    pub fn is_finished(&self) -> bool {
        self.pager.is_finished() && self.assembler.is_empty()
    }

    /// About how much memory the rows that are left take.
    pub fn held_bytes(&self) -> usize {
        if self.assembler.is_empty() { 0 } else { self.held_bytes }
    }

    /// Fails as the next page would, but fetches no row.
    pub async fn check(&self) -> Result<()> {
        self.pager.clone().next(Some(1), true).await.map(drop)
    }

    /// Fetches the next page, after reserving `memory` for it.
    pub fn fetch(&self, max_rows: Option<u64>, memory: Arc<dyn ReplyMemory>) -> BoxFuture<'static, Result<Page>> {
        let max_rows = max_rows.into_iter().chain(self.assembler.rows_wanted()).min();
        let mut pager = self.pager.clone();
        Box::pin(async move {
            pager.table_mut().memory = Some(memory);
            let rows = pager.next(max_rows, false).await?.unwrap_or_default().rows;
            pager.table_mut().memory = None;
            Ok(Page { bytes: rows.iter().map(Row::size).sum(), rows, pager })
        })
    }

    /// Adds the page that was fetched last, once all earlier rows have been taken.
    pub fn push(&mut self, Page { rows, bytes, pager }: Page) {
        (self.held_bytes, self.pager) = (self.assembler.open_bytes() + bytes, pager);
        self.assembler.push(rows, self.pager.unfinished_row());
    }
}

impl Page {
    /// How many rows the page has, whole or not.
    pub fn rows(&self) -> u64 {
        self.rows.len() as u64
    }

    /// The size of its rows.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
