//! Prefetches a compaction's input, so that reading overlaps with merging.
//!
//! Each input run holds the chunk that it is reading. The chunks after that one come out of a quota for the node, which
//! the runs share equally. A run that gets none reads each chunk when it needs it, so no job waits for another's
//! memory.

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
use tokio::sync::OwnedSemaphorePermit;

use super::index_chunk::IndexChunk;
use super::prefetch_quota::PrefetchShare;
use super::reader::{MAX_READ_AHEAD, Sst};

/// The most chunks of a run that are prefetched. More would hide more of the store's latency for a merge of one run, but
/// that already reads as fast as it can write.
const MAX_EARLY_CHUNKS: usize = 3;
/// A local SST is read in smaller chunks than the store, since its reads are quick and cost no money.
const LOCAL_CHUNK_BYTES: u64 = 256 << 10;

/// Prefetches the SSTs of one run, for a reader that goes through all of them in order.
#[derive(Debug)]
pub(crate) struct ReadAhead {
    share: PrefetchShare,
    chunks: VecDeque<Chunk>,
    pub(super) index_chunk: Option<IndexChunk>,
}

#[derive(Debug)]
struct Chunk {
    sst: Arc<Sst>,
    store: Store,
    range: Range<u64>,
    read: Option<MaybeDone<OwnedTask<Bytes>>>,
    /// Held from an early start until the reader reaches the chunk.
    permit: Option<OwnedSemaphorePermit>,
}

impl ReadAhead {
    /// Reads nothing yet. Returns `None` for a run without SSTs.
    pub fn new<'a>(ssts: impl Iterator<Item = &'a Arc<Sst>>, store: &Store) -> Option<Self> {
        // An SST that a range delete has cut in two appears twice in its run.
        let mut ssts = Vec::from_iter(ssts);
        ssts.dedup_by_key(|sst| sst.serial);
        let share = ssts.first()?.io.prefetch_quota.share();
        let chunks = ssts.into_iter().flat_map(|sst| {
            let count = sst.size.div_ceil(if sst.local_file().is_some() { LOCAL_CHUNK_BYTES } else { MAX_READ_AHEAD });
            let boundary = move |at: u64| at * sst.size / count;
            (0..count).map(move |at| Chunk {
                sst: sst.clone(),
                store: store.clone(),
                range: boundary(at)..boundary(at + 1),
                read: None,
                permit: None,
            })
        });
        Some(Self { share, chunks: chunks.collect(), index_chunk: None })
    }

    /// Returns a block's envelope. Asking for a data block releases the chunks before it. An index partition is stored
    /// after its data blocks, so asking for one releases only the chunks of earlier SSTs, and gives `None` if it lies
    /// beyond the prefetched chunks.
    pub(super) async fn envelope(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Option<Bytes>> {
        let done = if is_index { 0 } else { handle.offset };
        while self.chunks.pop_front_if(|chunk| chunk.sst.serial != sst.serial || chunk.range.end <= done).is_some() {}
        let reached = |chunk: &&Chunk| chunk.sst.serial == sst.serial && chunk.range.start < handle.end();
        let reached = self.chunks.iter().take_while(reached).count();
        self.start_reads(if is_index { reached.min(1) } else { reached });

        let mut parts = Vec::new();
        for chunk in self.chunks.range_mut(..reached).filter(|chunk| handle.offset < chunk.range.end) {
            if chunk.read.is_none() {
                return Ok(None);
            }
            let Range { start, end } = chunk.range;
            let within = handle.offset.saturating_sub(start) as usize..(handle.end().min(end) - start) as usize;
            parts.push(chunk.slice(within).await?);
        }
        let bytes = if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() };
        Ok(Some(bytes).filter(|bytes| bytes.len() as u64 == handle.len))
    }

    /// Starts to read the first `needed` chunks, and as many further ones as the run's share of the quota allows.
    fn start_reads(&mut self, needed: usize) {
        for chunk in self.chunks.range_mut(..needed) {
            chunk.permit = None;
            chunk.start();
        }
        let mut room = self.share.bytes();
        for chunk in self.chunks.range_mut(needed..).take(MAX_EARLY_CHUNKS) {
            let bytes = chunk.range.end - chunk.range.start;
            let Some(rest) = room.checked_sub(bytes) else { return };
            room = rest;
            if chunk.read.is_none() {
                let Some(permit) = self.share.reserve(bytes) else { return };
                chunk.permit = Some(permit);
                chunk.start();
            }
        }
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

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;
    use terrace_common::TableId;
    use terrace_env::disk::{Access, Disk};
    use terrace_env::sim::SimDisk;
    use terrace_store::FileId;

    use super::*;
    use crate::{Budgets, Engine, Options};

    const MIB: u64 = 1 << 20;

    /// The bytes of the chunks that each run has requested and not released, in MiB.
    fn held_mib(runs: &[ReadAhead]) -> Vec<u64> {
        let held = |chunk: &Chunk| chunk.read.as_ref().map_or(0, |_| chunk.range.end - chunk.range.start);
        runs.iter().map(|run| run.chunks.iter().map(held).sum::<u64>() / MIB).collect()
    }

    #[tokio::test]
    async fn runs_share_the_nodes_quota_and_get_their_blocks_without_it() {
        let (store, disk) = (Store::over(Arc::new(InMemory::new())), Arc::new(SimDisk::default()));
        let options = Options::new("/fast".into(), store.clone(), Budgets { cache: 0, memtables: 0, fast: 0 });
        let engine = Engine::open(Options { disk: disk.clone(), ..options }).await.unwrap();
        let data: Vec<u8> = (0..251).collect::<Vec<_>>().repeat(8 * MIB as usize / 250);
        let (id, file) = (FileId::new(TableId(1)), disk.create("/input".as_ref(), Access::Buffered).unwrap());
        file.write_at(0, &data).unwrap();
        store.upload(id, &file, 8 * MIB).await.unwrap();
        let sst = engine.versions().table_cache.get(id, 8 * MIB);
        let open = || ReadAhead::new([&sst].into_iter(), &store).unwrap();
        let read = async |runs: &mut [ReadAhead], offset: u64, len: u64| {
            for run in runs {
                let envelope = run.envelope(&sst, BlockHandle { offset, len }, false).await.unwrap().unwrap();
                assert!(envelope == data[offset as usize..][..len as usize]);
            }
        };

        let mut runs = Vec::from_iter((0..5).map(|_| open()));
        read(&mut runs, 0, 100).await;
        assert_eq!(held_mib(&runs), [4; 5]);

        // Latecomers get what is left of the 16 MiB, and their equal share once the others have moved on.
        runs.extend((0..3).map(|_| open()));
        read(&mut runs, 100, 100).await;
        assert_eq!(held_mib(&runs), [4, 4, 4, 4, 4, 2, 1, 1]);
        read(&mut runs, MIB, 100).await;
        assert_eq!(held_mib(&runs), [3; 8]);

        runs.extend((0..12).map(|_| open()));
        read(&mut runs, 3 * MIB - 50, 2 * MIB).await;
        read(&mut runs, 5 * MIB, 100).await;
        assert_eq!(held_mib(&runs), [1; 20]);

        runs.truncate(1);
        read(&mut runs, 5 * MIB + 100, 100).await;
        assert_eq!(held_mib(&runs), [3]);
        drop(runs);
        assert!(sst.io.prefetch_quota.share().reserve(16 * MIB).is_some());
    }
}
