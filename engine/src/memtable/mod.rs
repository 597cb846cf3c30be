//! A region's recent writes, in memory.
//!
//! Each write is folded into its row at once, so a hot row costs one lookup however often it was written.
//! It replaces only the pieces that it changes. So versions beyond a family's limit may stay in the later pieces of a long
//! history, until the flush. Every read applies the limit.
//! Rows are copy-on-write: a reader that holds a [`MemRow`] sees it at one instant, across families.
//! Keys and values are copied in, so a memtable keeps no network or log buffer alive.

mod key;
mod row;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::RwLock;
use terrace_common::codec::Malformed;
use terrace_common::{KeyRange, Result};

use crate::fragment::{Piece, PieceWriter};
use key::Key;
pub(crate) use row::{FamilyDelta, MemRow};

/// What the map and the allocator spend on a row, beyond its key and its pieces.
const ROW_OVERHEAD: usize = 144;

/// The memory that all memtables of a node use, and their budget.
#[derive(Debug, Default)]
pub(crate) struct MemtableQuota {
    used_bytes: AtomicU64,
    budget_bytes: AtomicU64,
    /// What [`Self::load`] is measured against. It is the budget, or falls towards a budget that has been lowered.
    limit_bytes: AtomicU64,
    /// The size at which one memtable is flushed.
    flush_bytes: AtomicU64,
}

impl MemtableQuota {
    pub fn new(budget_bytes: u64, flush_bytes: u64) -> Self {
        let quota = Self::default();
        quota.resize(budget_bytes, flush_bytes);
        quota
    }

    /// After a lower budget, the caller calls [`Self::tighten`] until that returns true.
    pub fn resize(&self, budget_bytes: u64, flush_bytes: u64) {
        self.budget_bytes.store(budget_bytes, Relaxed);
        self.limit_bytes.fetch_max(budget_bytes, Relaxed);
        self.flush_bytes.store(flush_bytes, Relaxed);
    }

    /// Lowers the limit towards the budget, and returns whether it is there. It falls to twice what is in use, at which
    /// no writer is paced. It also falls by 1/128 in any case, so that writers who never let up are slowed by degrees.
    pub fn tighten(&self) -> bool {
        let budget = self.budget_bytes();
        let lower = |limit: u64| Some((limit - limit.div_ceil(128)).min(2 * self.used_bytes()).max(budget));
        self.limit_bytes.fetch_update(Relaxed, Relaxed, lower).ok();
        self.limit_bytes() == budget
    }

    pub fn budget_bytes(&self) -> u64 {
        self.budget_bytes.load(Relaxed)
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes.load(Relaxed)
    }

    pub fn flush_bytes(&self) -> u64 {
        self.flush_bytes.load(Relaxed)
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    /// The fraction of the budget that is in use. It is not enforced here, and may exceed 1.
    pub fn load(&self) -> f64 {
        self.used_bytes() as f64 / self.limit_bytes() as f64
    }
}

#[derive(Debug)]
pub(crate) struct Memtable {
    contents: RwLock<Contents>,
    pub piece_bytes: usize,
    bytes: AtomicU64,
    /// How often scans have skipped a dead row whose newest fragment is in a memtable, while this one took writes.
    pub skipped_rows: AtomicU64,
    /// The highest timestamp that a write with a time to live has put here.
    pub max_expiring_timestamp: AtomicU64,
    quota: Arc<MemtableQuota>,
}

#[derive(Debug)]
struct Contents {
    rows: BTreeMap<Key<'static>, MemRow>,
    /// Working memory that writes reuse.
    writer: PieceWriter,
}

impl Memtable {
    pub fn new(piece_bytes: usize, quota: Arc<MemtableQuota>) -> Self {
        Self {
            contents: RwLock::new(Contents { rows: BTreeMap::new(), writer: PieceWriter::new(piece_bytes) }),
            piece_bytes,
            bytes: AtomicU64::new(0),
            skipped_rows: AtomicU64::new(0),
            max_expiring_timestamp: AtomicU64::new(0),
            quota,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Folds a write's pieces, one for each family that it changes, into a row. Readers see all of them or none.
    pub fn apply<'a>(
        &self,
        key: &[u8],
        deltas: impl Iterator<Item = Result<FamilyDelta<'a>, Malformed>>,
    ) -> Result<(), Malformed> {
        let Contents { rows, writer } = &mut *self.contents.write();
        let mut grown = 0;
        let row = rows.entry(Key::owned(key)).or_insert_with(|| {
            grown += (key.len() + ROW_OVERHEAD) as i64;
            MemRow::default()
        });
        grown += row.apply(deltas, writer)?;
        // Adding a negative number wraps to a subtraction.
        self.bytes.fetch_add(grown as u64, Relaxed);
        self.quota.used_bytes.fetch_add(grown as u64, Relaxed);
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Option<MemRow> {
        let rows: &BTreeMap<Key, MemRow> = &self.contents.read().rows;
        rows.get(&Key::borrowed(key)).cloned()
    }

    /// Visits every row. Writes are blocked meanwhile, so this is meant for a sealed memtable.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], &MemRow)) {
        self.contents.read().rows.iter().for_each(|(key, row)| visit(key.bytes(), row));
    }

    /// The first `count` rows of a non-empty range, or in reverse its last ones.
    pub fn rows(&self, range: &KeyRange, reverse: bool, count: usize) -> Vec<(Bytes, MemRow)> {
        let rows: &BTreeMap<Key, MemRow> = &self.contents.read().rows;
        let rows = rows.range(bounds(range)).map(|(key, row)| (Bytes::copy_from_slice(key.bytes()), row.clone()));
        if reverse { rows.rev().take(count).collect() } else { rows.take(count).collect() }
    }

    /// For a non-empty range: the number of rows with values, the number with only deletes, and the size of all.
    pub fn measure(&self, range: &KeyRange) -> (u64, u64, u64) {
        let rows: &BTreeMap<Key, MemRow> = &self.contents.read().rows;
        rows.range(bounds(range)).fold((0, 0, 0), |(rows, tombstones, bytes), (key, row)| {
            let pieces = row.pieces();
            let is_tombstone = pieces.iter().all(|(_, piece)| Piece::parse(piece).is_ok_and(Piece::is_tombstone));
            let size = key.bytes().len() + pieces.iter().map(|(_, piece)| piece.len()).sum::<usize>();
            (rows + u64::from(!is_tombstone), tombstones + u64::from(is_tombstone), bytes + size as u64)
        })
    }
}

fn bounds(range: &KeyRange) -> (Bound<Key<'_>>, Bound<Key<'_>>) {
    let end = if range.end.is_empty() { Bound::Unbounded } else { Bound::Excluded(Key::borrowed(&range.end[..])) };
    (Bound::Included(Key::borrowed(&range.start[..])), end)
}

impl Drop for Memtable {
    fn drop(&mut self) {
        self.quota.used_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}
