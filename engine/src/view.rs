//! A snapshot of a region, and the entry point to everything that reads one.

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{ClusterVersion, KeyRange, Result, ScanPage, Schema, Select};
use terrace_store::{FileId, Manifest};

use crate::compaction::{CompactionState, Planner, garbage_bytes};
use crate::engine::Engine;
use crate::read::{Explanation, PageRequest, ReadScope, Reader, SizeEstimator, scan_page};
use crate::tree::{CompactionBuffer, LiveFiles, RegionVersion, StoredFile, check_load};
use crate::usage::Usage;
use crate::write::WriteEvaluator;

/// A region's SSTs and memtables at one moment. The active memtable goes on taking writes. Cheap to clone.
///
/// No method changes the region. Reads do update the node's caches and read statistics.
#[derive(Debug, Clone)]
pub struct View(pub(crate) Arc<ViewInner>);

/// A version, with the parts of the region that outlast it.
#[derive(Debug)]
pub(crate) struct ViewInner {
    pub engine: Engine,
    pub version: Arc<RegionVersion>,
    pub buffer: Arc<CompactionBuffer>,
    pub live_files: Arc<LiveFiles>,
    pub compaction: Arc<CompactionState>,
}

impl View {
    pub fn schema(&self) -> &Arc<Schema> {
        &self.version().schema
    }

    pub fn range(&self) -> &KeyRange {
        &self.version().range
    }

    pub fn manifest(&self) -> Manifest {
        let mut manifest = self.version().manifest.clone();
        let with_bounds = self.0.engine.compactions().cluster_version.get() >= ClusterVersion::V2;
        self.version().expiry.save(&mut manifest, with_bounds);
        manifest
    }

    /// Whether the SSTs hold every write.
    pub fn is_flushed(&self) -> bool {
        self.version().active.bytes() == 0 && self.version().sealed.is_empty()
    }

    /// The size of the active and the sealed memtables.
    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.version().memtables().map(|memtable| memtable.bytes()).sum()
    }

    /// Whether the active memtable has grown to the size at which it should be sealed.
    pub fn is_full(&self) -> bool {
        self.version().active.bytes() >= self.0.engine.versions().memtable_quota.flush_bytes()
    }

    /// Whether the SSTs of the fast and hot levels are on local disk, as far as the budget allows.
    pub fn is_warm(&self) -> bool {
        self.0.engine.fast_excess() > 0
            || self.version().files().all(|file| file.pin.is_none() || !file.sst.awaits_copy())
    }

    /// The most runs in level 0 of any family.
    pub fn level0_runs(&self) -> usize {
        self.version().manifest.trees.iter().map(|tree| tree.stack(0).len()).max().unwrap_or(0)
    }

    /// The most runs in level 0 or in the hot stack of any family, as of the region's newest version.
    pub fn stacked_runs(&self) -> usize {
        self.0.compaction.stacked_runs()
    }

    pub fn usage(&self) -> Usage {
        self.version().usage()
    }

    /// About how many bytes compactions must rewrite to bring the levels within their target sizes.
    pub fn compaction_debt_bytes(&self) -> u64 {
        self.planner().debt_bytes()
    }

    /// About how many bytes of the SSTs are dead: clipped away, or hidden by tombstones.
    pub fn garbage_bytes(&self) -> u64 {
        self.version().manifest.trees.iter().map(garbage_bytes).sum()
    }

    /// Prepares gets. Fails if `select` names an unknown family.
    pub fn reader<'a>(&'a self, select: &'a Select, now_ms: u64) -> Result<Reader<'a>> {
        Reader::new(self.read_scope(), select, now_ms)
    }

    /// As [`Self::reader`], for a user's filter: its patterns are compiled within the CPU budget.
    pub async fn prepare_reader<'a>(&'a self, select: &'a Select, now_ms: u64) -> Result<Reader<'a>> {
        Reader::prepare(self.read_scope(), select, now_ms).await
    }

    /// Tells the CPU budget that this replica has applied a small write, which another node may have served.
    pub fn record_small_write(&self) {
        self.0.engine.cpu().record_small_call(self.schema().id);
    }

    /// Reads from the region's part of the range, until the page is full or has taken long enough.
    pub fn scan<'a>(&'a self, request: &'a PageRequest, now_ms: u64) -> impl Future<Output = Result<ScanPage>> + 'a {
        scan_page(self.read_scope(), request, now_ms)
    }

    /// Reads a whole row, and reports where it looked. The caches and the heat tracker see this get like any other.
    pub async fn explain(&self, row: &Bytes, now_ms: u64) -> Result<Explanation> {
        self.reader(&Select::new(), now_ms)?.explain(row).await
    }

    pub fn size_estimator(&self) -> SizeEstimator<'_> {
        SizeEstimator::new(self.read_scope(), &self.0.engine.versions().table_cache)
    }

    pub fn write_evaluator(&self) -> WriteEvaluator<'_> {
        WriteEvaluator::new(self.read_scope())
    }

    pub fn planner(&self) -> Planner<'_> {
        let ViewInner { engine, version, live_files, compaction, .. } = &*self.0;
        Planner::new(engine.compactions(), version, compaction, live_files)
    }

    /// Each of the region's SSTs once, for verification and repair.
    pub fn stored_files(&self) -> Vec<StoredFile> {
        StoredFile::list(self.version())
    }

    /// The SSTs whose copy in the store a read has found damaged.
    pub fn suspect_files(&self) -> Vec<FileId> {
        self.version().files().filter(|file| file.sst.is_suspect()).map(|file| file.sst.id).collect()
    }

    /// Checks the SSTs of a bulk load in the store, and returns the manifest for [`Region::load`](crate::Region::load).
    pub async fn check_load(&self, load: Manifest, now_ms: u64) -> Result<Manifest> {
        let engine = &self.0.engine;
        check_load(load, self.schema(), &engine.versions().table_cache, engine.disk_budget(), now_ms).await
    }

    /// Checks a delta from outside the cluster as far as [`Region::apply`](crate::Region::apply) relies on it, and returns its
    /// row.
    pub fn check_delta<'a>(&self, delta: &'a crate::Delta) -> Result<&'a [u8]> {
        let delta = delta.parse()?;
        let row = delta.row;
        terrace_common::limits::check_row_key(row)?;
        for piece in self.0.version.with_retention(delta) {
            crate::fragment::Piece::parse(piece?.2)?.check_whole()?;
        }
        Ok(row)
    }

    pub(crate) fn version(&self) -> &RegionVersion {
        &self.0.version
    }

    fn read_scope(&self) -> ReadScope<'_> {
        ReadScope { context: self.0.engine.reads(), version: &self.0.version, buffer: &self.0.buffer }
    }
}
