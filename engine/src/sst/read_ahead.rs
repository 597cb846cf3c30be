//! Prefetches a compaction's input, so that reading overlaps with merging.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{MaybeDone, maybe_done};
use terrace_common::Result;
use terrace_env::task::OwnedTask;
use terrace_store::Store;
use terrace_store::sst::BlockHandle;

use super::index_chunk::IndexChunk;
use super::reader::{MAX_READ_AHEAD, Sst};

/// How many chunks of a slow run are in memory or being fetched. More would hide more of the store's latency, but each
/// takes up to 1 MiB for each input run.
const SLOW_CHUNKS: usize = 4;
/// The same for a local run, where one chunk in flight keeps the merge busy.
const LOCAL_CHUNKS: usize = 2;

/// Prefetches the SSTs of one run, for a reader that goes through all of them in order.
#[derive(Debug)]
pub(crate) struct ReadAhead {
    chunks: VecDeque<Chunk>,
    pub(super) index_chunk: Option<IndexChunk>,
}

#[derive(Debug)]
struct Chunk {
    sst: Arc<Sst>,
    store: Store,
    range: Range<u64>,
    read: Option<MaybeDone<OwnedTask<Bytes>>>,
}

impl ReadAhead {
    /// Reads nothing yet.
    pub fn new<'a>(ssts: impl Iterator<Item = &'a Arc<Sst>>, store: &Store) -> Self {
        // An SST that a range delete has cut in two appears twice in its run.
        let mut ssts = Vec::from_iter(ssts);
        ssts.dedup_by_key(|sst| sst.serial);
        let chunks = ssts.into_iter().flat_map(|sst| {
            let count = sst.size.div_ceil(MAX_READ_AHEAD);
            let boundary = move |at: u64| at * sst.size / count;
            (0..count).map(move |at| Chunk {
                sst: sst.clone(),
                store: store.clone(),
                range: boundary(at)..boundary(at + 1),
                read: None,
            })
        });
        Self { chunks: chunks.collect(), index_chunk: None }
    }

    /// Returns a block's envelope, or `None` if the block lies beyond the prefetched chunks. Asking for a data block
    /// releases the chunks before it. An index partition is stored after its data blocks, so asking for one releases
    /// only the chunks of earlier SSTs.
    pub(super) async fn envelope(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Option<Bytes>> {
        let done = if is_index { 0 } else { handle.offset };
        while self.chunks.pop_front_if(|chunk| chunk.sst.serial != sst.serial || chunk.range.end <= done).is_some() {}
        let chunks = if sst.is_slow() { SLOW_CHUNKS } else { LOCAL_CHUNKS };
        self.chunks.iter_mut().take(chunks).for_each(|chunk| _ = chunk.start());

        let near = self.chunks.iter_mut().take(chunks).filter(|chunk| chunk.sst.serial == sst.serial);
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
            let (sst, store, range) = (self.sst.clone(), self.store.clone(), self.range.clone());
            // A failure to load the top index is ignored here: the reader asks for the index too, and gets the error.
            let read = async move { tokio::join!(sst.read(range, &store, Ok), sst.top_index(&store)).0 };
            maybe_done(OwnedTask::spawn(read))
        }))
    }

    async fn slice(&mut self, within: Range<usize>) -> Result<Bytes> {
        let mut read = self.start();
        read.as_mut().await;
        let bytes = read.output_mut().expect("it is done, and its output is never taken");
        Ok(bytes.as_ref().map_err(Clone::clone)?.slice(within))
    }
}
