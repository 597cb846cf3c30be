//! Reads a table's changes from the store, in order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, KeyRange, Result, TableId};
use terrace_proto::cluster::Chunk;
use terrace_store::Store;

use crate::format::{self, StoredChunk};
use crate::index_cache::IndexCache;
use crate::object::{Object, list_for};
use crate::plan::{PageEnd, Position, plan};

/// How many of an object's last bytes are read in the hope that they hold its whole index.
const TAIL_BYTES: u64 = 32 << 10;
/// The indexes of one second have some hundred bytes for a few regions, and about 10 KiB for 300. So this holds at least ten
/// minutes, for readers that move forward together.
const CACHED_INDEX_BYTES: usize = 8 << 20;
/// Replays go through the same objects once for each region, and find none of them cached unless all fit. This holds the
/// half hour of objects that file collection has not rewritten yet.
const REPLAYS_CACHED_INDEX_BYTES: usize = 32 << 20;
/// How many indexes are read at once.
const PARALLEL_INDEXES: usize = 32;
/// The listings of this many tables are kept, so that a reader that is far behind lists the store only now and then.
const CACHED_LISTINGS: usize = 4;
/// How often a read lists the store. It needs another listing if file collection has just rewritten an object.
const MAX_LISTINGS: usize = 3;

/// Reads the archive of one store. It keeps nothing for any one reader.
#[derive(Debug)]
pub struct Archive {
    store: Store,
    indexes: Mutex<IndexCache>,
    listings: Mutex<VecDeque<(TableId, Arc<[Object]>)>>,
}

/// Some changes that follow a position.
#[derive(Debug, Clone, PartialEq)]
pub struct Page {
    /// In order, without the changes up to the position. The range of each contains the position's, and may be wider.
    pub chunks: Vec<Chunk>,
    /// What follows the last of them.
    pub end: PageEnd,
}

impl Archive {
    /// The store's handle gives the requests their purpose and priority.
    pub fn new(store: Store) -> Self {
        Self { store, indexes: Mutex::new(IndexCache::new(CACHED_INDEX_BYTES)), listings: Mutex::default() }
    }

    /// The same with a larger cache, for replaying one region after another.
    pub fn for_replays(store: Store) -> Self {
        Self { indexes: Mutex::new(IndexCache::new(REPLAYS_CACHED_INDEX_BYTES)), ..Self::new(store) }
    }

    /// Returns the changes after `from`, until they have about `max_bytes` before compression. An end other than
    /// [`PageEnd::More`] or [`PageEnd::Divides`] rests on a listing that began during this call.
    pub fn read<'a>(&'a self, table: TableId, from: &'a Position, max_bytes: usize) -> BoxFuture<'a, Result<Page>> {
        Box::pin(async move {
            if let Some(objects) = self.cached_listing(table)
                && let Some(page) = self.read_listed(&objects, table, from, from.changed_ms, max_bytes).await?
            {
                if matches!(page.end, PageEnd::More | PageEnd::Divides(_)) {
                    return Ok(page);
                } else if !page.chunks.is_empty() {
                    return Ok(Page { end: PageEnd::More, ..page });
                }
            }
            for _ in 0..MAX_LISTINGS {
                let objects = self.list(table).await?;
                let mut page = self.read_listed(&objects, table, from, from.changed_ms, max_bytes).await?;
                // After a reset of the region's clock, the next change can have an earlier time.
                if page.as_ref().is_some_and(|page| matches!(page.end, PageEnd::Gap { .. })) {
                    page = self.read_listed(&objects, table, from, 0, max_bytes).await?;
                }
                if let Some(page) = page {
                    return Ok(page);
                }
            }
            Err(being_rewritten())
        })
    }

    /// The table's chunks that overlap `range` and `times`, by their first sequence.
    pub async fn entries(&self, table: TableId, range: &KeyRange, times: Range<u64>) -> Result<Vec<StoredChunk>> {
        let overlaps = |first_ms, last_ms| first_ms < times.end && last_ms >= times.start;
        let is_wanted = |chunk: &StoredChunk| {
            chunk.table() == table
                && overlaps(chunk.entry.first_ms, chunk.entry.last_ms)
                && chunk.range().intersect(range).is_some()
        };
        'listing: for _ in 0..MAX_LISTINGS {
            let objects = self.list(table).await?;
            let recent: Vec<_> = objects.iter().filter(|object| overlaps(object.first_ms, object.last_ms)).collect();
            let mut chunks = Vec::new();
            for batch in recent.chunks(PARALLEL_INDEXES) {
                for index in join_all(batch.iter().map(|object| self.index(object))).await {
                    let Some(index) = index? else { continue 'listing };
                    chunks.extend(index.into_iter().filter(is_wanted));
                }
            }
            chunks.sort_by_key(|chunk| chunk.entry.first_sequence);
            return Ok(chunks);
        }
        Err(being_rewritten())
    }

    /// An object's chunks, or `None` if the object has been deleted and its index is not cached.
    pub async fn index(&self, object: &Object) -> Result<Option<Vec<StoredChunk>>> {
        let cached = self.indexes.lock().get(&object.name);
        if let Some(index) = cached {
            return format::decode_index(object, &index).map(Some);
        }
        let Some(index) = self.fetch_index(object).await? else { return Ok(None) };
        let chunks = format::decode_index(object, &index)?;
        self.indexes.lock().insert(&object.name, &index);
        Ok(Some(chunks))
    }

    /// `None` if the chunk's object has been deleted.
    pub async fn read_chunk(&self, chunk: &StoredChunk) -> Result<Option<Chunk>> {
        let stored = self.store.read_archive(&chunk.object, chunk.extent()).await?;
        stored.map(|stored| chunk.decode(&stored)).transpose()
    }

    /// As [`Self::read_chunk`] for several chunks of one object, in one request that spans them all.
    pub async fn read_chunks(&self, chunks: &[&StoredChunk]) -> Result<Option<Vec<Chunk>>> {
        let span = chunks.iter().map(|chunk| chunk.extent()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        let Some(span) = span else { return Ok(Some(Vec::new())) };
        let Some(stored) = self.store.read_archive(&chunks[0].object, span.clone()).await? else { return Ok(None) };
        let decode = |chunk: &&StoredChunk| {
            let start = (chunk.offset - span.start) as usize;
            chunk.decode(&stored.slice(start..start + chunk.entry.bytes as usize))
        };
        chunks.iter().map(decode).collect::<Result<_>>().map(Some)
    }

    async fn fetch_index(&self, object: &Object) -> Result<Option<Bytes>> {
        if object.size < format::FOOTER_BYTES as u64 {
            return Err(format::damaged(&object.name));
        }
        let tail_start = object.size.saturating_sub(TAIL_BYTES);
        let Some(tail) = self.store.read_archive(&object.name, tail_start..object.size).await? else { return Ok(None) };
        let extent = format::index_extent(object, &tail)?;
        match extent.start.checked_sub(tail_start) {
            Some(start) => Ok(Some(tail.slice(start as usize..tail.len() - format::FOOTER_BYTES))),
            None => self.store.read_archive(&object.name, extent).await,
        }
    }

    fn cached_listing(&self, table: TableId) -> Option<Arc<[Object]>> {
        self.listings.lock().iter().find(|(listed, _)| *listed == table).map(|(_, objects)| objects.clone())
    }

    async fn list(&self, table: TableId) -> Result<Arc<[Object]>> {
        let objects: Arc<[Object]> = list_for(&self.store, table).await?.into();
        let mut listings = self.listings.lock();
        listings.retain(|(listed, _)| *listed != table);
        listings.push_front((table, objects.clone()));
        listings.truncate(CACHED_LISTINGS);
        Ok(objects)
    }

    /// Reads from those of `objects` that reach `since_ms`. Returns `None` if the listing is outdated.
    async fn read_listed(
        &self,
        objects: &[Object],
        table: TableId,
        from: &Position,
        since_ms: u64,
        max_bytes: usize,
    ) -> Result<Option<Page>> {
        let recent: Vec<_> = objects.iter().filter(|object| object.last_ms >= since_ms).collect();
        let (mut candidates, mut damaged) = (Vec::new(), None);
        // Objects are in order of time, so the first few usually fill the page, and the other indexes are not read.
        for batch in recent.chunks(PARALLEL_INDEXES) {
            for (object, index) in batch.iter().zip(join_all(batch.iter().map(|object| self.index(object))).await) {
                match index {
                    Ok(Some(index)) => {
                        candidates.extend(index.into_iter().filter(|it| it.table() == table && from.precedes(it)));
                    }
                    Ok(None) => return Ok(None),
                    Err(error) if error.kind() == ErrorKind::Corrupt => damaged = Some(object.name.clone()),
                    Err(error) => return Err(error),
                }
            }
            candidates.sort_by_key(|chunk| chunk.entry.first_sequence);
            if matches!(plan(&candidates, from, max_bytes).1, PageEnd::More | PageEnd::Divides(_)) {
                break;
            }
        }
        loop {
            let (chosen, end) = plan(&candidates, from, max_bytes);
            match self.fetch(&chosen, from).await? {
                Fetched::Chunks(chunks) => {
                    let damaged = damaged.filter(|_| matches!(end, PageEnd::Head | PageEnd::Gap { .. }));
                    return Ok(Some(Page { chunks, end: damaged.map_or(end, PageEnd::Damaged) }));
                }
                Fetched::Deleted => return Ok(None),
                // Another object may have the same changes.
                Fetched::Damaged(chunk) => {
                    candidates.retain(|other| *other != *chunk);
                    damaged = Some(chunk.object);
                }
            }
        }
    }

    async fn fetch(&self, chosen: &[&StoredChunk], from: &Position) -> Result<Fetched> {
        let (mut chunks, mut sequence) = (Vec::new(), from.sequence);
        for (stored, read) in chosen.iter().zip(join_all(chosen.iter().map(|chunk| self.read_chunk(chunk))).await) {
            let mut chunk = match read {
                Ok(Some(chunk)) => chunk,
                Ok(None) => return Ok(Fetched::Deleted),
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    return Ok(Fetched::Damaged(Box::new((*stored).clone())));
                }
                Err(error) => return Err(error),
            };
            chunk.records.retain(|record| record.sequence > sequence);
            sequence = stored.entry.last_sequence;
            chunks.push(chunk);
        }
        Ok(Fetched::Chunks(chunks))
    }
}

enum Fetched {
    Chunks(Vec<Chunk>),
    Deleted,
    Damaged(Box<StoredChunk>),
}

fn being_rewritten() -> Error {
    Error::unavailable("the archive's objects are being rewritten")
}
