//! The calls that change a region. Each installs a new version, except for a write, which goes to the active memtable.

use std::sync::Arc;

use arc_swap::ArcSwap;
use terrace_common::{Error, KeyRange, Result, Schema};
use terrace_store::manifest::RunEntry;
use terrace_store::{FileId, Manifest};

use crate::compaction::CompactionState;
use crate::engine::Engine;
use crate::fragment::Delta;
use crate::tree::{CacheRefresh, Edit, LiveFiles, RegionVersion, Reservation, Run, TreeEdit, ingest};
use crate::usage::Usage;
use crate::view::{View, ViewInner};

/// The rows of one key range of one table: memtables, and a tree of SSTs for each family.
///
/// Any number of threads may take [views](Self::view). The calls that change the region's data must come one at a time.
/// They read no file and no clock, so replicas that make the same calls end up the same.
#[derive(Debug)]
pub struct Region(ArcSwap<ViewInner>);

impl Region {
    /// Opens a region as of its last flush. Reads nothing.
    pub fn open(engine: &Engine, schema: Arc<Schema>, range: KeyRange, manifest: Manifest) -> Result<Self> {
        let version = RegionVersion::open(engine.versions(), schema, range, manifest)?;
        engine.disk_budget().account(Usage::default(), version.usage());
        let region = Self(ArcSwap::from_pointee(first_state(engine, version, Arc::default())));
        region.start_serving_reads();
        Ok(region)
    }

    pub fn view(&self) -> View {
        View(self.0.load_full())
    }

    /// Replaces the schema, the range and the SSTs, and discards the memtables. This starts a new cache epoch.
    pub fn reset(&self, schema: Arc<Schema>, range: KeyRange, manifest: Manifest) -> Result<()> {
        let old = self.0.load();
        let version = RegionVersion::open(old.engine.versions(), schema, range, manifest)?;
        self.install(first_state(&old.engine, version, old.live_files.clone()));
        self.start_serving_reads();
        Ok(())
    }

    /// Applies a delta that was made under the current schema.
    pub fn apply(&self, delta: &Delta) -> Result<()> {
        self.0.load().version.apply(delta)
    }

    /// Closes the active memtable for a flush and starts another. Returns false, and does nothing, if it is empty.
    ///
    /// `mark` identifies the memtable in the flush's [`Edit`]. Marks must ascend, as log indexes do.
    pub fn seal(&self, mark: u64) -> bool {
        let old = self.0.load();
        if old.version.active.bytes() == 0 {
            return false;
        }
        let context = old.engine.versions();
        let mut version = old.version.successor(context, old.version.manifest.clone(), &[]);
        let memtable = std::mem::replace(&mut version.active, context.new_memtable());
        version.sealed.insert(0, (mark, memtable));
        self.install(next_state(&old, version));
        true
    }

    /// Installs a job's result. Fails, and changes nothing, if the job's inputs are no longer current.
    pub fn apply_edit(&self, edit: &Edit) -> Result<()> {
        let old = self.0.load();
        let manifest = edit.applied_to(&old.version.manifest)?;
        let mut version = old.version.successor(old.engine.versions(), manifest, &edit.trees);
        let mut refreshes = Vec::new();
        if let Some(mark) = edit.flushed {
            let Some((_, memtable)) = version.sealed.pop().filter(|(oldest, _)| *oldest == mark) else {
                return Err(Error::unavailable("that memtable is not the next to be flushed"));
            };
            if version.count_flush(memtable) {
                old.engine.queue_absorption(version.flushed.clone());
            }
        } else {
            refreshes.extend(edit.trees.iter().filter_map(|edit| absorb_compaction(&old, &version, edit)));
        }
        if let Some(job_ms) = edit.job_ms {
            version.lower_expiry_bounds(job_ms);
        }
        if !edit.relocations.is_empty() {
            // Substitutes would keep the SSTs that they replace, or themselves, in the packs that are to be emptied.
            old.buffer.release(|_, _| true);
        }
        self.install(next_state(&old, version));
        for refresh in refreshes {
            old.engine.queue_refresh(refresh);
        }
        Ok(())
    }

    /// Moves to another schema. The memtables must be empty.
    pub fn alter(&self, schema: Arc<Schema>, now_ms: u64) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        manifest.alter(view.schema(), &schema, now_ms);
        self.reset(schema, view.range().clone(), manifest)
    }

    /// Deletes the rows in `range` by clipping the manifest's entries. The memtables must be empty.
    pub fn delete_range(&self, range: &KeyRange) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        manifest.clip(&range.complement());
        self.reset(view.schema().clone(), view.range().clone(), manifest)
    }

    /// Ingests SSTs that [`View::check_load`] has passed, clipped to the region's range. The memtables must be empty.
    pub fn load(&self, mut files: Manifest) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        files.clip(std::slice::from_ref(view.range()));
        ingest(&mut manifest, &files)?;
        self.reset(view.schema().clone(), view.range().clone(), manifest)
    }

    /// Reserves the name of an SST that a bulk load will write.
    pub fn reserve_file(&self) -> Reservation {
        let state = self.0.load();
        state.live_files.reserve(state.version.schema.id)
    }

    /// The SSTs that must not be deleted even if the current manifest lacks them: those that jobs are writing, that are
    /// reserved, or that readers may still read through an old version or the compaction buffer.
    pub fn live_files(&self) -> Vec<FileId> {
        self.0.load().live_files.list()
    }

    /// Whether reads have made new compaction work since the last call. The scheduler asks periodically, and whenever
    /// [`Engine::wait_for_work`] returns.
    pub fn take_compaction_hint(&self) -> bool {
        let state = self.0.load();
        state.compaction.take_hint(state.engine.compactions(), &state.version)
    }

    /// Notes that this node serves the region's reads from now on, as a new leader does. The rows in the hot levels
    /// then count as hot until the heat tracker has seen enough reads to judge them.
    pub fn start_serving_reads(&self) {
        let state = self.0.load();
        state.compaction.start_serving_reads(&state.engine.compactions().tracker, &state.version);
    }

    /// Empties the promotion buffers. A follower does this, since it runs no job that would write them out.
    pub fn discard_promotions(&self) {
        for tree in &self.0.load().version.trees {
            tree.promotions.take();
        }
    }

    /// Returns a view and its manifest, or fails if the memtables are not empty.
    fn flushed(&self) -> Result<(View, Manifest)> {
        let view = self.view();
        let manifest = view.manifest();
        if view.is_flushed() {
            Ok((view, manifest))
        } else {
            Err(Error::unavailable("the region has unflushed writes"))
        }
    }

    fn install(&self, state: ViewInner) {
        let new = Arc::new(state);
        new.buffer.attach(&new.version);
        let old = self.0.swap(new.clone());
        new.live_files.add_old_version(&old.version);
        new.compaction.count_stacked_runs(&new.version.manifest);
        new.engine.disk_budget().account(old.version.usage(), new.version.usage());
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let state = self.0.load();
        state.engine.disk_budget().account(state.version.usage(), Usage::default());
    }
}

/// The state for the first version of a cache epoch.
fn first_state(engine: &Engine, version: RegionVersion, live_files: Arc<LiveFiles>) -> ViewInner {
    let compaction = Arc::new(CompactionState::default());
    compaction.count_stacked_runs(&version.manifest);
    ViewInner {
        engine: engine.clone(),
        version: Arc::new(version),
        buffer: engine.new_compaction_buffer(live_files.clone()),
        live_files,
        compaction,
    }
}

fn next_state(old: &ViewInner, version: RegionVersion) -> ViewInner {
    ViewInner {
        engine: old.engine.clone(),
        version: Arc::new(version),
        buffer: old.buffer.clone(),
        live_files: old.live_files.clone(),
        compaction: old.compaction.clone(),
    }
}

/// Offers one tree's compaction inputs to the compaction buffer. `version` is the result of the compaction. Returns the
/// refresh that will warm the cache for the outputs, if one is needed.
fn absorb_compaction(old: &ViewInner, version: &RegionVersion, edit: &TreeEdit) -> Option<CacheRefresh> {
    let position = version.trees.iter().position(|tree| tree.family.0 == edit.family)?;
    if edit.is_move() {
        return None;
    }
    let context = old.engine.versions();
    let open = |run: &RunEntry| (!run.is_hot()).then(|| Run::open(run, &context.table_cache));
    let inputs: Vec<_> = edit.removed.iter().filter_map(open).collect();
    if inputs.is_empty() {
        return None;
    }
    let outputs: Vec<_> = edit.added.iter().filter_map(open).flat_map(|run| run.0).collect();
    let had_no_cutoffs = old.version.trees[position].cutoffs.is_empty();
    let used = old.buffer.absorb_compaction(version, &inputs, &outputs, had_no_cutoffs);
    context.tuning.caching.refresh.then(|| CacheRefresh::new(&old.buffer, position, &used, &outputs))
}
