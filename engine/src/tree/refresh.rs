//! The cache refresh: after a compaction, each replica loads the output blocks that replace hot input blocks, and
//! updates the pointers into the inputs.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use terrace_common::{KeyRange, Result};
use terrace_env::time::timeout;
use terrace_store::Purpose;
use terrace_store::sst::{BlockHandle, Position};
use tokio::sync::mpsc;
use tokio::task::coop::consume_budget;

use super::buffer::CompactionBuffer;
use super::run::{Run, RunFile};
use crate::cache::{BlockSummary, Pointers};
use crate::hash::hash_row;
use crate::sst::{BlockLoader, ReadCost, ReadMode, Sst, SstIo};

/// Refreshes run one at a time, so a store that hangs must not delay those of local SSTs for longer than this.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds the memory and time of one refresh. A row past the limit pays one index lookup at its next get.
const MAX_POINTERS: usize = 1 << 16;
/// A reused input block has a heat of 1, divided among the output blocks that its rows went to. An output block is
/// loaded if it collects this much. A block from an upper level spreads over too many to qualify any by itself.
/// Otherwise each compaction would multiply the cached data.
const MIN_HEAT: f32 = 0.3;
/// The hits that a data block needs for its replacement to be loaded from the store. Cold blocks get one or two by
/// chance, and loading theirs took 6% of the store's requests away from gets in `terrace bench compaction`.
const MIN_HITS_FOR_STORE: u8 = 3;

/// The refresh for one tree of a compaction that has been applied.
#[derive(Debug)]
pub(crate) struct CacheRefresh {
    buffer: Weak<CompactionBuffer>,
    /// The family's position in the schema.
    position: usize,
    /// Held open, so that their blocks are not yet swept from the cache.
    inputs: Vec<Arc<Sst>>,
    /// In key order.
    outputs: Vec<OutputSst>,
}

#[derive(Debug)]
struct OutputSst {
    keys: KeyRange,
    sst: Arc<Sst>,
    /// The hits that a data block of the inputs needs to count.
    min_hits: u8,
}

pub(crate) async fn refresh_loop(io: &SstIo, mut queue: mpsc::Receiver<CacheRefresh>) {
    while let Some(refresh) = queue.recv().await {
        // A failure only leaves blocks uncached. A read that needs them will meet the error, and report it.
        timeout(REFRESH_TIMEOUT, refresh.run(io)).await.ok();
    }
}

impl CacheRefresh {
    pub fn new(buffer: &Arc<CompactionBuffer>, position: usize, inputs: &[Run], outputs: &[RunFile]) -> Self {
        let output = |file: &RunFile| OutputSst {
            keys: file.keys.clone(),
            sst: file.sst.clone(),
            min_hits: if file.pin.is_some() { 0 } else { MIN_HITS_FOR_STORE },
        };
        Self {
            buffer: Arc::downgrade(buffer),
            position,
            inputs: inputs.iter().flat_map(|run| &run.0).map(|file| file.sst.clone()).collect(),
            outputs: outputs.iter().map(output).collect(),
        }
    }

    async fn run(&self, io: &SstIo) -> Result<()> {
        let mut serials: Vec<_> = self.inputs.iter().map(|sst| sst.serial).collect();
        serials.sort();
        serials.dedup();
        let is_cached = self.inputs.iter().any(|sst| sst.has_cached_blocks());
        let mut old_blocks = if is_cached { io.cache.blocks_of(&serials).await } else { Vec::new() };
        // Gets may wait for the same index reads, so those have a user's priority. Data blocks do not.
        let data_store = io.store.with_purpose(Purpose::Fetch);
        let index_store = data_store.urgent();
        let cost = ReadCost::default();
        let mut loader = BlockLoader::new(ReadMode::Refresh(&cost, &index_store));
        for OutputSst { keys, sst, min_hits } in &self.outputs {
            let Some(buffer) = self.buffer.upgrade() else { return Ok(()) };
            let mut heat = BTreeMap::<BlockHandle, f32>::new();
            let is_hot = |block: &&BlockSummary| block.reused && (block.is_index || block.hits >= *min_hits);
            for block in old_blocks.iter().filter(is_hot).filter(|block| block.rows.start < keys.end) {
                let Some(rows) = block.rows.intersect(keys) else { continue };
                // This call also loads the index partitions for these rows, which is all that an old partition needs.
                let handles = sst.blocks_for(&rows, &mut loader).await?;
                for handle in handles.iter().filter(|_| !block.is_index) {
                    *heat.entry(*handle).or_default() += 1.0 / handles.len() as f32;
                }
                consume_budget().await;
            }
            let hot: Vec<_> = heat.into_iter().filter(|(_, heat)| *heat >= MIN_HEAT).map(|(hot, _)| hot).collect();
            sst.preload(&hot, &data_store).await?;
            io.counters.refreshed_blocks.fetch_add(hot.len() as u64, Relaxed);
            buffer.release(|serial, _| serial == sst.serial);
            // Evict the replaced blocks now, so that loading the next SST's does not evict useful ones.
            for block in old_blocks.extract_if(.., |block| block.rows.end <= keys.end) {
                io.cache.remove_block(block.key);
            }
        }
        self.refresh_pointers(io, &serials, &mut loader).await
    }

    /// Finds new pointers, from the indexes alone, for the rows that had pointers into the inputs.
    async fn refresh_pointers(&self, io: &SstIo, serials: &[u64], loader: &mut BlockLoader<'_>) -> Result<()> {
        let version = || self.buffer.upgrade()?.version().filter(|version| version.epoch.is_cached());
        let Some(tree) = version().map(|version| version.epoch.tree(self.position)) else { return Ok(()) };
        for row in io.cache.rows_pointing_into(tree, serials, MAX_POINTERS).await {
            let Some(version) = version() else { break };
            let (hash, mut blocks) = (hash_row(&row), Vec::new());
            for run in &version.trees[self.position].runs {
                let Some(RunFile { sst, .. }) = run.find(&row) else { continue };
                blocks.extend(
                    sst.locate((&row, Position::START), hash, loader).await?.map(|handle| (sst.serial, handle)),
                );
            }
            let key = version.epoch.key(version.flushes, self.position, &row, hash);
            io.cache.insert_pointers(&key, &Pointers::new(blocks));
            io.counters.refreshed_pointers.fetch_add(1, Relaxed);
            consume_budget().await;
        }
        Ok(())
    }
}
