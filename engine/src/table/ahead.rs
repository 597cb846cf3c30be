//! Fetches a compaction's input while the merge is busy with what came before.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{MaybeDone, maybe_done};
use terrace_common::Result;

use super::loader::MAX_READ_AHEAD;
use super::{Handle, Table};
use crate::{OwnedTask, Store};

/// How many chunks are in memory or on their way: from the store, and from local disk.
const SLOW_CHUNKS: usize = 4;
const LOCAL_CHUNKS: usize = 2;

/// The files of one run, for a reader that goes through all of them in order.
#[derive(Debug)]
pub(crate) struct ReadAhead(VecDeque<Chunk>);

#[derive(Debug)]
struct Chunk {
    table: Arc<Table>,
    range: Range<u64>,
    read: Option<MaybeDone<OwnedTask<Bytes>>>,
}

impl ReadAhead {
    /// Reads nothing yet.
    pub fn new<'a>(tables: impl Iterator<Item = &'a Arc<Table>>) -> Self {
        // A file that a range delete has cut in two is in its run twice.
        let mut tables = Vec::from_iter(tables);
        tables.dedup_by_key(|table| table.serial);
        let chunks = tables.into_iter().flat_map(|table| {
            let count = table.size.div_ceil(MAX_READ_AHEAD);
            let border = move |at: u64| at * table.size / count;
            (0..count).map(move |at| Chunk { table: table.clone(), range: border(at)..border(at + 1), read: None })
        });
        Self(chunks.collect())
    }

    /// A block as it is stored, unless it is too far ahead. The reader is done with the data before a data block. An
    /// index partition lies after its data, and so says only that it is done with the files before.
    pub(super) async fn envelope(&mut self, table: &Table, handle: Handle, is_index: bool) -> Result<Option<Bytes>> {
        let done = if is_index { 0 } else { handle.offset };
        while self.0.pop_front_if(|chunk| chunk.table.serial != table.serial || chunk.range.end <= done).is_some() {}
        let chunks = if table.is_slow() { SLOW_CHUNKS } else { LOCAL_CHUNKS };
        self.0.iter_mut().take(chunks).for_each(|chunk| _ = chunk.start());

        let near = self.0.iter_mut().take(chunks).filter(|chunk| chunk.table.serial == table.serial);
        let mut parts = Vec::new();
        for chunk in near.filter(|chunk| chunk.range.start < handle.end() && handle.offset < chunk.range.end) {
            let Range { start, end } = chunk.range;
            let within = handle.offset.saturating_sub(start) as usize..(handle.end().min(end) - start) as usize;
            parts.push(chunk.slice(within).await?);
        }
        let bytes = if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() };
        Ok(Some(bytes).filter(|bytes| bytes.len() as u64 == handle.len))
    }
}

impl Chunk {
    fn start(&mut self) -> Pin<&mut MaybeDone<OwnedTask<Bytes>>> {
        Pin::new(self.read.get_or_insert_with(|| {
            let (table, range) = (self.table.clone(), self.range.clone());
            // The reader will ask for the top index itself, and then hears of any failure.
            let read = async move { tokio::join!(table.read(range, Ok), table.top()).0 };
            maybe_done(OwnedTask::spawn(Store::in_background(read)))
        }))
    }

    async fn slice(&mut self, within: Range<usize>) -> Result<Bytes> {
        let mut read = self.start();
        read.as_mut().await;
        let bytes = read.output_mut().expect("it is done, and its output is never taken");
        Ok(bytes.as_ref().map_err(Clone::clone)?.slice(within))
    }
}
