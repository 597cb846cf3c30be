//! A region's recent writes, in memory.
//!
//! Each write is folded into its row at once, so a hot row costs one lookup however often it was written.
//! Rows are copy-on-write: a reader that holds a [`MemRow`] sees it at one instant, across families.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::RwLock;
use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, KeyRange, Result};
use terrace_store::manifest::Retention;

use crate::fragment::{Floor, Fold, FoldRules, Piece, PieceWriter};

/// What the map and the allocator spend on a row and on a piece, beyond their bytes.
const ROW_OVERHEAD: usize = 144;
const PIECE_OVERHEAD: usize = 80;

/// The memory that all memtables of a node use, and their budget.
#[derive(Debug)]
pub(crate) struct MemtableQuota {
    used_bytes: AtomicU64,
    budget_bytes: u64,
}

impl MemtableQuota {
    pub fn new(budget_bytes: u64) -> Self {
        Self { used_bytes: AtomicU64::new(0), budget_bytes }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    /// The fraction of the budget that is in use. It is not enforced here, and may exceed 1.
    pub fn load(&self) -> f64 {
        self.used_bytes() as f64 / self.budget_bytes as f64
    }
}

/// The pieces of one row, sorted by family and then by qualifier.
#[derive(Debug, Clone, Default)]
pub(crate) struct MemRow(Arc<Vec<(FamilyId, Bytes)>>);

impl MemRow {
    /// The piece of `family` that covers `qualifier`.
    pub fn piece(&self, family: FamilyId, qualifier: &[u8]) -> Option<&Bytes> {
        let (found, piece) = self.0.get(locate(&self.0, family, qualifier))?;
        (*found == family).then_some(piece)
    }

    /// Folds `delta` into the row, and returns by how many bytes the row grew.
    fn merge(
        &mut self,
        family: FamilyId,
        delta: &[u8],
        rules: FoldRules,
        piece_bytes: usize,
    ) -> Result<i64, Malformed> {
        let pieces = Arc::make_mut(&mut self.0);
        let (whole, mut delta) = (delta, Piece::parse(delta)?);
        let mut at = locate(pieces, family, &[]);
        let count = pieces[at..].partition_point(|(id, _)| *id == family);
        let mut writer = PieceWriter::new(piece_bytes);
        let mut rewrite = |layers: &[Piece]| {
            let mut fold = Fold::new(layers.iter().map(|piece| Ok((*piece, 0))), &[], rules)?;
            writer.start(fold.floor());
            let mut written = Vec::new();
            while let Some(column) = fold.next()? {
                written.extend(writer.push(column).map(Bytes::from));
            }
            written.push(writer.finish(fold.end()).into());
            Ok(written)
        };
        if count == 0 || delta.floor == Floor::COMPLETE {
            let written =
                if whole.len() <= piece_bytes { vec![Bytes::copy_from_slice(whole)] } else { rewrite(&[delta])? };
            return Ok(replace(pieces, at..at + count, family, written));
        }
        let mut grown = 0;
        loop {
            // A delta with a floor affects every piece. Any other affects only the pieces that it has columns for.
            if delta.floor == Floor::NONE {
                let Some(qualifier) = delta.first_qualifier()? else { return Ok(grown) };
                at = locate(pieces, family, qualifier);
            }
            let old = Piece::parse(&pieces[at].1)?;
            let written = rewrite(&[delta, old])?;
            let is_last = old.end.is_empty();
            delta.skip_to(old.end)?;
            let next = at + written.len();
            grown += replace(pieces, at..at + 1, family, written);
            if is_last {
                return Ok(grown);
            }
            at = next;
        }
    }
}

/// Where the piece of `family` that covers `qualifier` is, or would be.
fn locate(pieces: &[(FamilyId, Bytes)], family: FamilyId, qualifier: &[u8]) -> usize {
    pieces.partition_point(|(id, piece)| {
        *id < family || *id == family && Piece::parse(piece).is_ok_and(|piece| !piece.reaches(qualifier))
    })
}

fn replace(pieces: &mut Vec<(FamilyId, Bytes)>, old: std::ops::Range<usize>, family: FamilyId, new: Vec<Bytes>) -> i64 {
    let cost = |piece: &Bytes| (piece.len() + PIECE_OVERHEAD) as i64;
    let added: i64 = new.iter().map(cost).sum();
    if pieces.is_empty() {
        pieces.reserve_exact(new.len());
    }
    let removed = pieces.splice(old, new.into_iter().map(|piece| (family, piece)));
    added - removed.map(|(_, piece)| cost(&piece)).sum::<i64>()
}

/// A row key with its first bytes inline, so that a search seldom has to follow a pointer.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a> {
    /// The first 16 bytes, padded with zeros, which preserves the order of the whole keys.
    head: (u64, u64),
    whole: Cow<'a, [u8]>,
}

impl<'a> Key<'a> {
    fn new(whole: impl Into<Cow<'a, [u8]>>) -> Self {
        let (whole, mut head) = (whole.into(), [0; 16]);
        let len = whole.len().min(head.len());
        head[..len].copy_from_slice(&whole[..len]);
        let head = u128::from_be_bytes(head);
        Self { head: ((head >> 64) as u64, head as u64), whole }
    }
}

#[derive(Debug)]
pub(crate) struct Memtable {
    rows: RwLock<BTreeMap<Key<'static>, MemRow>>,
    piece_bytes: usize,
    bytes: AtomicU64,
    /// How often scans have skipped a dead row whose newest fragment is in a memtable, while this one took writes.
    pub skipped_rows: AtomicU64,
    /// The highest timestamp that a write with a time to live has put here.
    pub max_expiring_timestamp: AtomicU64,
    quota: Arc<MemtableQuota>,
}

impl Memtable {
    pub fn new(piece_bytes: usize, quota: Arc<MemtableQuota>) -> Self {
        Self {
            rows: RwLock::default(),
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
        deltas: impl Iterator<Item = Result<(FamilyId, Retention, &'a [u8]), Malformed>>,
    ) -> Result<(), Malformed> {
        let mut rows = self.rows.write();
        let mut grown = 0;
        let row = rows.entry(Key::new(key.to_vec())).or_insert_with(|| {
            grown += (key.len() + ROW_OVERHEAD) as i64;
            MemRow::default()
        });
        for delta in deltas {
            let (family, retention, piece) = delta?;
            // Fold at time 0, when nothing has expired, so that the result does not depend on this replica's clock.
            grown += row.merge(family, piece, FoldRules { retention, cutoffs: &[], now_ms: 0 }, self.piece_bytes)?;
        }
        // Adding a negative number wraps to a subtraction.
        self.bytes.fetch_add(grown as u64, Relaxed);
        self.quota.used_bytes.fetch_add(grown as u64, Relaxed);
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Option<MemRow> {
        let rows: &BTreeMap<Key, MemRow> = &self.rows.read();
        rows.get(&Key::new(key)).cloned()
    }

    /// Visits every row. Writes are blocked meanwhile, so this is meant for a sealed memtable.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], &MemRow)) {
        self.rows.read().iter().for_each(|(key, row)| visit(&key.whole, row));
    }

    /// The first `count` rows of a non-empty range, or in reverse its last ones.
    pub fn rows(&self, range: &KeyRange, reverse: bool, count: usize) -> Vec<(Bytes, MemRow)> {
        let rows: &BTreeMap<Key, MemRow> = &self.rows.read();
        let rows = rows.range(bounds(range)).map(|(key, row)| (Bytes::copy_from_slice(&key.whole), row.clone()));
        if reverse { rows.rev().take(count).collect() } else { rows.take(count).collect() }
    }

    /// For a non-empty range: the number of rows with values, the number with only deletes, and the size of all.
    pub fn measure(&self, range: &KeyRange) -> (u64, u64, u64) {
        let rows: &BTreeMap<Key, MemRow> = &self.rows.read();
        rows.range(bounds(range)).fold((0, 0, 0), |(rows, tombstones, bytes), (key, MemRow(pieces))| {
            let is_tombstone = pieces.iter().all(|(_, piece)| Piece::parse(piece).is_ok_and(Piece::is_tombstone));
            let size = key.whole.len() + pieces.iter().map(|(_, piece)| piece.len()).sum::<usize>();
            (rows + u64::from(!is_tombstone), tombstones + u64::from(is_tombstone), bytes + size as u64)
        })
    }
}

fn bounds(range: &KeyRange) -> (Bound<Key<'_>>, Bound<Key<'_>>) {
    let end = if range.end.is_empty() { Bound::Unbounded } else { Bound::Excluded(Key::new(&range.end[..])) };
    (Bound::Included(Key::new(&range.start[..])), end)
}

impl Drop for Memtable {
    fn drop(&mut self) {
        self.quota.used_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}
