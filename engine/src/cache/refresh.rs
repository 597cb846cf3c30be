//! Carries hot blocks and pointers over from a compaction's inputs to its outputs, on every replica.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{KeyRange, Result};
use terrace_env::time::timeout;
use tokio::sync::mpsc::Receiver;
use tokio::task::coop::consume_budget;

use super::{BlockKey, Buffer, Cache, Pointers, hash_block};
use crate::Store;
use crate::table::{Cost, Handle, Loader, Purpose, Table, hash_row};
use crate::tier::Shelf;
use crate::tree::{Run, RunFile};

/// A store that hangs must not hold up the refreshes of fast files for long.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_POINTERS: usize = 1 << 16;
/// A hot block's heat is 1, spread over the new blocks that its rows went to. One from a higher level spreads so
/// thinly that it warms nothing by itself; otherwise each compaction would multiply what is cached.
const LEAST_HEAT: f32 = 0.3;

/// One tree's part of a compaction that has been applied.
#[derive(Debug)]
pub(crate) struct Refresh {
    buffer: Weak<Buffer>,
    position: usize,
    /// Kept open, so that their blocks are not swept out yet.
    inputs: Vec<Arc<Table>>,
    /// In key order.
    outputs: Vec<(KeyRange, Arc<Table>)>,
}

/// A cached block of an input.
struct Old {
    key: BlockKey,
    rows: KeyRange,
    is_index: bool,
    reused: bool,
}

pub(crate) async fn keep_refreshing(shelf: &Shelf, mut queue: Receiver<Refresh>) {
    while let Some(refresh) = queue.recv().await {
        // Whatever is left undone costs a miss, which reports the trouble.
        timeout(TIME_LIMIT, refresh.run(shelf)).await.ok();
    }
}

impl Refresh {
    pub fn new(buffer: &Arc<Buffer>, position: usize, inputs: &[Run], outputs: &[RunFile]) -> Self {
        Self {
            buffer: Arc::downgrade(buffer),
            position,
            inputs: inputs.iter().flat_map(|run| &run.0).map(|file| file.table.clone()).collect(),
            outputs: outputs.iter().map(|file| (file.keys.clone(), file.table.clone())).collect(),
        }
    }

    async fn run(&self, shelf: &Shelf) -> Result<()> {
        let serials = self.inputs.iter().map(|table| table.serial).collect();
        let mut old = self.old_blocks(&shelf.cache, &serials).await;
        let cost = Cost::default();
        let mut loader = Loader::new(Purpose::Get(&cost));
        for (keys, table) in &self.outputs {
            let Some(buffer) = self.buffer.upgrade() else { return Ok(()) };
            let mut heat = BTreeMap::<Handle, f32>::new();
            for block in old.iter().filter(|block| block.reused) {
                let Some(rows) = block.rows.intersect(keys) else { continue };
                // This alone loads the index partitions for those rows.
                let handles = table.blocks_for(&rows, &mut loader).await?;
                for handle in handles.iter().filter(|_| !block.is_index) {
                    *heat.entry(*handle).or_default() += 1.0 / handles.len() as f32;
                }
                consume_budget().await;
            }
            let hot: Vec<_> = heat.into_iter().filter(|(_, heat)| *heat >= LEAST_HEAT).map(|(hot, _)| hot).collect();
            Store::in_background(table.preload(&hot)).await?;
            shelf.counters.refreshed_blocks.fetch_add(hot.len() as u64, Relaxed);
            buffer.release(|serial, _| serial == table.serial);
            // They make room for the next file's, in place of blocks that are still of use.
            for block in old.extract_if(.., |block| block.rows.end <= keys.end) {
                shelf.cache.shard(hash_block(block.key)).lock().blocks.remove(&block.key);
            }
        }
        self.repoint(shelf, &serials, &mut loader).await
    }

    async fn old_blocks(&self, cache: &Cache, serials: &HashSet<u64>) -> Vec<Old> {
        let mut old = Vec::new();
        for shard in cache.shards.iter().filter(|_| self.inputs.iter().any(|table| table.has_cached_blocks())) {
            old.extend(shard.lock().blocks.iter().filter(|(key, _)| serials.contains(&key.0)).filter_map(
                |(&key, resident)| {
                    let (first, last) = (resident.block.record(0), resident.block.record(resident.block.len() - 1));
                    let rows = KeyRange::new(first.ok()?.row, KeyRange::successor(last.ok()?.row));
                    Some(Old { key, rows, is_index: resident.is_index, reused: resident.reused })
                },
            ));
            tokio::task::yield_now().await;
        }
        old
    }

    /// Looks up again, in the indexes alone, the rows that had pointers into the inputs.
    async fn repoint(&self, shelf: &Shelf, serials: &HashSet<u64>, loader: &mut Loader<'_>) -> Result<()> {
        let version = || self.buffer.upgrade()?.version().filter(|version| version.lineage.is_cached());
        let Some(tree) = version().map(|version| version.lineage.tree(self.position)) else { return Ok(()) };
        let mut rows = Vec::new();
        for shard in &shelf.cache.shards {
            let is_stale = |value: &[u8]| Pointers(value).iter().any(|(serial, _)| serials.contains(&serial));
            let room = MAX_POINTERS - rows.len();
            rows.extend(
                (shard.lock().pointers.iter())
                    .filter(|entry| entry.tree == tree && is_stale(entry.value()))
                    .take(room)
                    .map(|entry| Bytes::copy_from_slice(entry.row())),
            );
            tokio::task::yield_now().await;
        }
        rows.sort();
        for row in rows {
            let Some(version) = version() else { break };
            let (hash, mut blocks) = (hash_row(&row), Vec::new());
            for run in &version.trees[self.position].runs {
                let Some(RunFile { table, .. }) = run.find(&row) else { continue };
                blocks.extend(table.locate((&row, &[]), hash, loader).await?.map(|handle| (&**table, handle)));
            }
            let key = version.lineage.key(version.flushes, self.position, &row, hash);
            shelf.cache.insert_pointers(&key, &Pointers::new(blocks));
            shelf.counters.refreshed_pointers.fetch_add(1, Relaxed);
            consume_budget().await;
        }
        Ok(())
    }
}
