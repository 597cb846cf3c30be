//! A region's memtables and trees at one moment, like a SuperVersion in RocksDB.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use terrace_common::codec::Malformed;
use terrace_common::{KeyRange, Placement, Result, Schema};
use terrace_store::manifest::{is_fast, is_hot, is_slow};
use terrace_store::{FileId, Manifest};

use super::edit::TreeEdit;
use super::expiry::ExpiryTracker;
use super::family::Tree;
use super::flushed::FlushedMemtables;
use super::run::{Run, RunFile};
use crate::cache::CacheEpoch;
use crate::fragment::{Delta, ParsedDelta};
use crate::heat::PromotionBuffer;
use crate::memtable::{FamilyDelta, Memtable, MemtableQuota};
use crate::options::Tuning;
use crate::sst::TableCache;
use crate::usage::Usage;

/// The node-wide parts that versions are built from.
#[derive(Debug)]
pub(crate) struct VersionContext {
    pub tuning: Tuning,
    pub table_cache: Arc<TableCache>,
    pub memtable_quota: Arc<MemtableQuota>,
}

impl VersionContext {
    pub fn new_memtable(&self) -> Arc<Memtable> {
        Arc::new(Memtable::new(self.tuning.piece_bytes / 8, self.memtable_quota.clone()))
    }

    fn open_trees(
        &self,
        schema: &Schema,
        manifest: &Manifest,
        promotions: impl Iterator<Item = Arc<PromotionBuffer>>,
    ) -> Vec<Tree> {
        let families = manifest.trees.iter().zip(&schema.families).zip(promotions);
        let open = |((tree, (_, family)), promotions): ((_, &(_, _)), _)| {
            Tree::open(&self.table_cache, &self.tuning, schema.id, tree, family, promotions)
        };
        families.map(open).collect()
    }
}

/// Scans must skip at least this many dead rows before they can trigger a flush or a compaction. Fewer cost too little
/// to be worth a job.
pub(crate) const MIN_SKIPPED_ROWS: u64 = 1024;

/// The set of memtables and SSTs never changes, but the active memtable goes on taking writes.
#[derive(Debug)]
pub(crate) struct RegionVersion {
    pub schema: Arc<Schema>,
    pub range: KeyRange,
    pub active: Arc<Memtable>,
    /// The memtables that wait for a flush, newest first, each with the mark that it was sealed with.
    pub sealed: Vec<(u64, Arc<Memtable>)>,
    /// The manifest's trees and `trees` are both in the order of the schema's families.
    pub manifest: Manifest,
    pub trees: Vec<Tree>,
    /// Supersedes what `manifest` says of expiring timestamps.
    pub expiry: Arc<ExpiryTracker>,
    /// Set when scans have skipped another [`MIN_SKIPPED_ROWS`] dead rows in one place, until the scheduler clears it.
    pub has_skipped_rows: Arc<AtomicBool>,
    /// The epoch, and the number of flushes in it, identify this version's rows in the cache.
    pub epoch: Arc<CacheEpoch>,
    pub flushes: u64,
    pub flushed: Arc<FlushedMemtables>,
    /// Set by the compaction buffer while it holds anything.
    pub buffered_runs: ArcSwapOption<BufferedRuns>,
}

/// For each tree of a version, its runs with the compaction buffer's substitutes in place of the SSTs that they
/// replace.
#[derive(Debug)]
pub(crate) struct BufferedRuns(pub Vec<Vec<Run>>);

impl BufferedRuns {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.0.iter().flatten().flat_map(|run| &run.0).map(|file| file.sst.id)
    }
}

impl RegionVersion {
    /// The first version of a cache epoch, with an empty memtable.
    pub fn open(
        context: &VersionContext,
        schema: Arc<Schema>,
        range: KeyRange,
        mut manifest: Manifest,
    ) -> Result<Self> {
        manifest.check()?;
        manifest.align(&schema);
        Ok(Self {
            trees: context.open_trees(&schema, &manifest, std::iter::repeat_with(Arc::default)),
            schema,
            range,
            active: context.new_memtable(),
            sealed: Vec::new(),
            expiry: Arc::new(ExpiryTracker::new(&manifest)),
            manifest,
            has_skipped_rows: Arc::default(),
            epoch: Arc::new(CacheEpoch::new()),
            flushes: 0,
            flushed: Arc::default(),
            buffered_runs: ArcSwapOption::empty(),
        })
    }

    /// The next version, with the same memtables. `manifest` is the result of applying `edits` to this version's.
    pub fn successor(&self, context: &VersionContext, manifest: Manifest, edits: &[TreeEdit]) -> Self {
        let promotions = self.trees.iter().map(|tree| {
            let changes = edits.iter().find(|edit| edit.family == tree.family.0).and_then(TreeEdit::slow_changes);
            changes.map_or_else(|| tree.promotions.clone(), |changes| Arc::new(tree.promotions.without(&changes)))
        });
        Self {
            schema: self.schema.clone(),
            range: self.range.clone(),
            active: self.active.clone(),
            sealed: self.sealed.clone(),
            trees: context.open_trees(&self.schema, &manifest, promotions),
            manifest,
            expiry: self.expiry.clone(),
            has_skipped_rows: self.has_skipped_rows.clone(),
            epoch: self.epoch.clone(),
            flushes: self.flushes,
            flushed: self.flushed.clone(),
            buffered_runs: ArcSwapOption::empty(),
        }
    }

    /// Folds a delta into the active memtable.
    pub fn apply(&self, delta: &Delta) -> Result<()> {
        let delta = delta.parse()?;
        let row = delta.row;
        if delta.max_expiring_timestamp > 0 {
            self.expiry.raise(row, delta.max_expiring_timestamp);
            self.active.max_expiring_timestamp.fetch_max(delta.max_expiring_timestamp, Relaxed);
        }
        Ok(self.active.apply(row, self.with_retention(delta))?)
    }

    /// A delta's pieces, each with the limits of its family.
    pub fn with_retention<'a>(
        &self,
        delta: ParsedDelta<'a>,
    ) -> impl Iterator<Item = Result<FamilyDelta<'a>, Malformed>> {
        delta.map(|piece| {
            let (family, piece) = piece?;
            Ok((family, self.trees.iter().find(|tree| tree.family == family).ok_or(Malformed)?.retention, piece))
        })
    }

    /// Counts the flush of `memtable`. If the cache may have rows that it outdates, lists it in `flushed` and returns
    /// true. This version must be the first to have the flush's SSTs, and no reader may have it yet. [`CacheEpoch`]'s
    /// module explains the order.
    pub fn count_flush(&mut self, memtable: Arc<Memtable>) -> bool {
        self.flushes += 1;
        self.epoch.begin_flush(self.flushes);
        let is_cached = self.epoch.is_cached();
        if is_cached {
            self.flushed.push(memtable, self.epoch.clone(), self.flushes, &self.trees);
        }
        is_cached
    }

    /// Newest first.
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        std::iter::once(&*self.active).chain(self.sealed.iter().map(|(_, memtable)| &**memtable))
    }

    /// Lowers the bounds on expiring timestamps to what this version, the result of a job, still stores.
    pub fn lower_expiry_bounds(&self, job_ms: u64) {
        let in_memtables = self.memtables().map(|memtable| memtable.max_expiring_timestamp.load(Relaxed));
        let highest_stored = self.files().map(|file| file.max_timestamp).chain(in_memtables).max();
        self.expiry.lower(job_ms, highest_stored.unwrap_or(0));
    }

    /// The SSTs of all levels. One that a range delete has cut in two appears twice.
    pub fn files(&self) -> impl Iterator<Item = &RunFile> {
        self.trees.iter().flat_map(Tree::all_runs).flat_map(|run| &run.0)
    }

    pub fn has_hot_runs(&self) -> bool {
        self.trees.iter().any(|tree| !tree.hot.is_empty())
    }

    pub fn usage(&self) -> Usage {
        let (active_bytes, sealed_memtables) = (self.active.bytes(), self.sealed.len());
        // A flush pays off once scans have skipped as many rows as the memtable holds, at about 128 bytes for each.
        let is_tombstone_dense = self.active.skipped_rows.load(Relaxed) >= MIN_SKIPPED_ROWS.max(active_bytes / 128);
        let mut usage = Usage { active_bytes, is_tombstone_dense, sealed_memtables, ..Usage::default() };
        usage.sealed_bytes = self.sealed.iter().map(|(_, memtable)| memtable.bytes()).sum();
        for (tree, (_, family)) in self.manifest.trees.iter().zip(&self.schema.families) {
            let (fast, hot) = (tree.bytes(is_fast), tree.bytes(is_hot));
            usage.fast_bytes += fast + hot;
            usage.hot_bytes += hot;
            usage.demotable_bytes += if family.placement == Placement::Fast { 0 } else { fast };
            usage.slow_bytes += tree.bytes(is_slow);
        }
        usage
    }
}
