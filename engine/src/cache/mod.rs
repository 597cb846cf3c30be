//! The node's caches. None of them changes the answer to a read.
//!
//! ```text
//! rows       the fold of all files for one row      \
//! pointers   the blocks that hold one row            > memory, under one budget with moving borders
//! blocks     decoded, admitted by 2Q                /
//! buckets    blocks of slow files, as stored           local disk
//! ```
//!
//! A compaction leaves rows valid. For blocks and pointers, its inputs stay readable in the [`Buffer`] while a
//! [`Refresh`] carries what is hot over to its outputs.

mod blocks;
mod borders;
mod bucket;
mod buffer;
mod entries;
mod flights;
mod ghost;
mod lineage;
mod lru;
mod pointers;
mod refresh;
mod shard;

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::table::Block;
use crate::{Caching, Stats};
pub(crate) use blocks::{BlockKey, Demand, Resident};
pub(crate) use bucket::{Buckets, keep_buckets};
pub(crate) use buffer::{Buffer, Buffers, Layout};
use entries::Entry;
use flights::Flights;
pub(crate) use lineage::{Lineage, RowKey, fold_row};
pub(crate) use pointers::Pointers;
pub(crate) use refresh::{Refresh, keep_refreshing};
use shard::Shard;
pub(crate) use shard::{Visit, Worth};

/// A sweep looks at every block, so files that close one after another share one.
const SWEEP_PAUSE: Duration = Duration::from_millis(50);
const MAPPED_SAMPLE: u8 = 8;

/// What the cache has for a row.
#[derive(Debug)]
pub(crate) enum Known {
    /// A complete piece.
    Row(Bytes),
    Pointers(Pointers),
}

/// Rows, pointers and blocks, in shards that each have a lock and an equal share of the budget.
#[derive(Debug)]
pub(crate) struct Cache {
    pub flights: Flights,
    shards: Box<[Mutex<Shard>]>,
    capacity: usize,
    caching: Caching,
    /// Memory that counts against the budget and cannot be evicted: top indexes, ghosts, the buckets' index, the
    /// tracker of hot rows and the promotion buffers.
    reserved: AtomicUsize,
    /// The serials of closed tables that still have blocks here.
    closed: Mutex<HashSet<u64>>,
    has_closed: Notify,
}

impl Cache {
    pub fn new(capacity: u64, caching: Caching) -> Self {
        let (capacity, count) = (capacity as usize, (capacity as usize >> 20).clamp(1, 64));
        let shards: Box<[_]> = (0..count).map(|_| Mutex::new(Shard::new(capacity / count, caching))).collect();
        let reserved = AtomicUsize::new(shards.iter().map(|shard| shard.lock().ghost_bytes()).sum());
        let (flights, closed, has_closed) = Default::default();
        Self { flights, shards, capacity, caching, reserved, closed, has_closed }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[((hash >> 48) as usize * self.shards.len()) >> 16]
    }

    fn shard_bytes(&self) -> usize {
        self.capacity.saturating_sub(self.reserved.load(Relaxed)) / self.shards.len()
    }

    pub fn block(&self, key: BlockKey) -> Option<Block> {
        (self.capacity > 0).then(|| self.shard(hash_block(key)).lock().block(key))?
    }

    /// A lookup that does not count as a use.
    pub fn peek(&self, key: BlockKey) -> Option<Block> {
        self.shard(hash_block(key)).lock().blocks.peek(&key).map(|resident| resident.block.clone())
    }

    /// Offers a block that was missed. `resident` is called if it is taken.
    pub fn offer_block(&self, key: BlockKey, block: &Block, demand: Demand, resident: impl FnOnce() -> Resident) {
        if self.capacity > 0 {
            let shard = self.shard(hash_block(key));
            shard.lock().offer_block((key, Resident::cost(block)), demand, self.shard_bytes(), resident);
        }
    }

    /// Whether to offer a data block that was read in place. Missing it costs only its checksum, which even keeping a
    /// ghost of it rivals. A hot block is still offered soon enough.
    pub fn wants_mapped_block(&self) -> bool {
        !self.caching.two_queue || one_in(MAPPED_SAMPLE)
    }

    /// Counts a get of a record of a cached block, and says whether its row should be cached by itself.
    pub fn count_get(&self, key: BlockKey, record: usize) -> bool {
        self.caching.rows
            && self.shard(hash_block(key)).lock().blocks.peek(&key).is_some_and(|resident| resident.count(record))
    }

    /// Makes a block whose row has been promoted the next to be evicted, unless its other rows are wanted.
    pub fn demote(&self, key: BlockKey) {
        let blocks = &mut self.shard(hash_block(key)).lock().blocks;
        if blocks.peek(&key).is_some_and(|resident| resident.is_spent()) {
            blocks.make_oldest(&key);
        }
    }

    pub fn has_rows_or_pointers(&self) -> bool {
        self.capacity > 0 && (self.caching.rows || self.caching.pointers)
    }

    pub fn row(&self, key: &RowKey) -> Option<Known> {
        self.has_rows_or_pointers().then(|| self.shard(key.hash).lock().row(key))?
    }

    /// Learns from a get that cost a read or found a hot record.
    pub fn judge(&self, key: &RowKey, visit: Visit) -> Worth {
        self.shard(key.hash).lock().judge(key, visit, self.shard_bytes())
    }

    pub fn insert_row(&self, key: &RowKey, piece: &[u8]) {
        if let Some(entry) = Entry::new(key, piece) {
            self.shard(key.hash).lock().insert_row(key, entry, self.shard_bytes());
        }
    }

    pub fn insert_pointers(&self, key: &RowKey, pointers: &Pointers<Vec<u8>>) {
        if let Some(entry) = Entry::new(key, &pointers.0) {
            self.shard(key.hash).lock().insert_pointers(key, entry, self.shard_bytes());
        }
    }

    pub fn reserve(&self, bytes: usize) {
        self.reserved.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: usize) {
        self.reserved.fetch_sub(bytes, Relaxed);
    }

    /// Has the blocks of a table that nobody can read any more swept out.
    pub fn close_table(&self, serial: u64) {
        self.closed.lock().insert(serial);
        self.has_closed.notify_one();
    }

    pub async fn keep_sweeping(&self) {
        loop {
            self.has_closed.notified().await;
            let closed = std::mem::take(&mut *self.closed.lock());
            for shard in &self.shards {
                shard.lock().blocks.retain(|(serial, _)| !closed.contains(serial));
                tokio::task::yield_now().await;
            }
            terrace_env::time::sleep(SWEEP_PAUSE).await;
        }
    }

    pub fn add_to(&self, stats: &mut Stats) {
        self.shards.iter().for_each(|shard| shard.lock().add_to(stats, self.shard_bytes()));
        stats.cache_bytes =
            stats.row_bytes + stats.pointer_bytes + stats.block_bytes + self.reserved.load(Relaxed) as u64;
    }
}

fn hash_block((serial, offset): BlockKey) -> u64 {
    mix(serial.rotate_right(24) ^ offset)
}

/// True once in so many calls, with no pattern that a workload could fall in step with.
pub(crate) fn one_in(calls: u8) -> bool {
    thread_local!(static DRAWS: Cell<u64> = const { Cell::new(0) });
    mix(DRAWS.replace(DRAWS.get() + 1)).is_multiple_of(calls.into())
}

/// Makes every bit of the result depend on every bit of `word`.
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    word ^ word >> 32
}
