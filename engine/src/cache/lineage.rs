//! What keeps cached rows and pointers true.
//!
//! An entry describes the fold of all of a tree's files for one row. A compaction does not change that fold, and a
//! flush changes it only for the rows of its memtable. Anything else that changes it must start a new [`Lineage`],
//! whose keys match no old entry.
//!
//! A flush first raises the count of flushes, then visits its rows, and only then is its view published. An insert
//! checks the count under the lock of its shard, so it is either refused or there to be visited.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_env::random::random_id;

use super::{Cache, mix};
use crate::fragment::{Floor, Fold, Piece, PieceWriter};
use crate::memtable::Memtable;
use crate::region::Version;
use crate::table::hash_row;
use crate::tree::Tree;

/// A series of a region's versions that differ only by flushes and compactions.
#[derive(Debug)]
pub(crate) struct Lineage {
    /// Its trees are numbered from here on.
    first_tree: u64,
    /// Keeps users from choosing rows that crowd one place in the cache's maps.
    salt: u64,
    flushes: AtomicU64,
    /// Whether it has ever had an entry.
    is_cached: AtomicBool,
}

/// One row of one tree, as one view sees it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RowKey<'a> {
    lineage: &'a Lineage,
    pub(super) flushes: u64,
    pub(super) tree: u64,
    pub(super) row: &'a [u8],
    pub(super) hash: u64,
}

impl Lineage {
    pub fn new() -> Self {
        static TREES: AtomicU64 = AtomicU64::new(0);
        let (flushes, is_cached) = Default::default();
        Self { first_tree: TREES.fetch_add(1 << 16, SeqCst), salt: random_id(), flushes, is_cached }
    }

    /// For a view that has seen so many `flushes`, and the family at `position`.
    pub fn key<'a>(&'a self, flushes: u64, position: usize, row: &'a [u8], row_hash: u64) -> RowKey<'a> {
        let tree = self.tree(position);
        RowKey { lineage: self, flushes, tree, row, hash: mix(row_hash ^ mix(self.salt ^ tree)) }
    }

    pub fn is_cached(&self) -> bool {
        self.is_cached.load(SeqCst)
    }

    pub(super) fn tree(&self, position: usize) -> u64 {
        self.first_tree + position as u64
    }
}

impl RowKey<'_> {
    /// Whether no flush has overtaken the view. To be asked under the lock that the insert is made under.
    pub(super) fn may_insert(&self) -> bool {
        if !self.lineage.is_cached() {
            self.lineage.is_cached.store(true, SeqCst);
        }
        self.lineage.flushes.load(SeqCst) == self.flushes
    }
}

impl Cache {
    /// Folds a memtable into the cached rows, and drops the pointers that lack its file. `version` is the first to
    /// have that file, and no reader may have it yet.
    pub fn absorb_flush(&self, version: &Version, memtable: &Memtable) {
        let Version { lineage, flushes, schema, trees, .. } = version;
        lineage.flushes.store(*flushes, SeqCst);
        if !lineage.is_cached() {
            return;
        }
        memtable.for_each(|row, fragments| {
            let hash = hash_row(row);
            for (position, tree) in trees.iter().enumerate() {
                let Some(delta) = fragments.piece(tree.family, &[]) else { continue };
                let key = lineage.key(*flushes, position, row, hash);
                self.shard(key.hash).lock().rewrite_row(&key, self.shard_bytes(), |old| {
                    fold_row(tree, [delta, old].map(|piece| (piece, schema.generation))).ok()?
                });
            }
        });
    }
}

/// One complete piece that stands for all of a row's fragments, unless one of them has several pieces. They come
/// newest first, each with its schema generation, and the result has the current one.
pub(crate) fn fold_row<'a>(
    tree: &'a Tree,
    fragments: impl IntoIterator<Item = (&'a [u8], u64)>,
) -> Result<Option<Bytes>, Malformed> {
    let pieces = fragments.into_iter().map(|(piece, generation)| Ok((Piece::parse(piece)?, generation)));
    // Nothing has expired at time 0: that is for each read to decide.
    let mut fold = Fold::new(pieces, &[], tree.rules(0))?;
    if !fold.end().is_empty() {
        return Ok(None);
    }
    let mut writer = PieceWriter::new(usize::MAX);
    writer.start(Floor::COMPLETE);
    while let Some(column) = fold.next()? {
        writer.push(column);
    }
    Ok(Some(writer.finish(&[]).into()))
}
