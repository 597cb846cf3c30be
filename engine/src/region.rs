use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, ArcSwapOption};
use terrace_common::codec::Malformed;
use terrace_common::{Error, KeyRange, Placement, Result, Schema};

use crate::cache::{Buffer, Layout, Lineage, Refresh};
use crate::compaction::{Activity, FEWEST_SKIPPED_ROWS};
use crate::heat::Promoted;
use crate::memtable::Memtable;
use crate::tree::{Run, RunEntry, Tree, TreeEdit, is_fast, is_hot, is_slow};
use crate::users::Users;
use crate::{Delta, Edit, Engine, Manifest};

/// The rows of one key range of one table: memtables, and a tree of files for each family.
///
/// Any number of threads may take [views](Self::view). The calls that change it must come one at a time. They
/// read no file and no clock, so replicas that make the same calls end up the same.
#[derive(Debug)]
pub struct Region(ArcSwap<Version>);

/// A region's files at one moment, and its memtables of that moment as they go on growing.
#[derive(Debug, Clone)]
pub struct View(pub(crate) Arc<Version>);

#[derive(Debug)]
pub(crate) struct Version {
    pub engine: Engine,
    pub schema: Arc<Schema>,
    pub range: KeyRange,
    pub active: Arc<Memtable>,
    /// Each with the mark that it was sealed with. Newest first.
    pub sealed: Vec<(u64, Arc<Memtable>)>,
    /// Its trees, and `trees`, are in the order of the schema's families.
    pub manifest: Manifest,
    pub trees: Vec<Tree>,
    /// Runs ahead of the manifest's, since it includes the memtables.
    expiring: Arc<AtomicU64>,
    pub users: Arc<Users>,
    pub activity: Arc<Activity>,
    /// Names its rows in the cache, together with how many flushes there have been in it.
    pub lineage: Arc<Lineage>,
    pub flushes: u64,
    pub buffer: Arc<Buffer>,
    /// Set by the buffer, while that holds anything.
    pub layout: ArcSwapOption<Layout>,
}

/// How much a region holds, and where.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// Of the memtable that takes writes.
    pub active_bytes: u64,
    /// Whether scans have stepped over so many dead rows in that memtable that flushing it would cost less.
    pub is_tombstone_dense: bool,
    #[deprecated(note = "use is_tombstone_dense")]
    pub is_littered: bool,
    pub sealed_memtables: usize,
    /// Pinned on local disk.
    pub fast_bytes: u64,
    /// The part of `fast_bytes` that is copies of hot slow rows, and the part that may move to the slow levels.
    pub hot_bytes: u64,
    pub demotable_bytes: u64,
    pub slow_bytes: u64,
}

impl Region {
    /// Opens a region as of its last flush. Reads nothing.
    pub fn open(engine: &Engine, schema: Arc<Schema>, range: KeyRange, manifest: Manifest) -> Result<Self> {
        let region = Self(ArcSwap::from_pointee(Version::fresh(engine, schema, range, manifest)?));
        engine.0.shelf.budget.account(Usage::default(), region.view().usage());
        region.view().take_over();
        Ok(region)
    }

    pub fn view(&self) -> View {
        View(self.0.load_full())
    }

    /// Replaces everything, and discards the memtables.
    pub fn reset(&self, schema: Arc<Schema>, range: KeyRange, manifest: Manifest) -> Result<()> {
        let old = self.0.load();
        self.install(Version { users: old.users.clone(), ..Version::fresh(&old.engine, schema, range, manifest)? });
        self.view().take_over();
        Ok(())
    }

    /// Applies a delta that was made under the current schema.
    pub fn apply(&self, delta: &Delta) -> Result<()> {
        let (version, delta) = (self.0.load(), delta.parse()?);
        version.expiring.fetch_max(delta.max_expiring_timestamp, Relaxed);
        let row = delta.row;
        let pieces = delta.map(|piece| {
            let (family, piece) = piece?;
            Ok((family, version.trees.iter().find(|tree| tree.family == family).ok_or(Malformed)?.retention, piece))
        });
        Ok(version.active.apply(row, pieces)?)
    }

    /// Closes the memtable for a flush and starts another, unless it is empty. Marks must ascend.
    pub fn seal(&self, mark: u64) -> bool {
        let old = self.0.load();
        if old.active.bytes() == 0 {
            return false;
        }
        let sealed = [(mark, old.active.clone())].into_iter().chain(old.sealed.clone()).collect();
        self.install(Version { active: old.engine.new_memtable(), sealed, ..old.edited(old.manifest.clone(), &[]) });
        true
    }

    /// Takes in a job's files. Refuses, and changes nothing, if the job's inputs are no longer current.
    pub fn apply_edit(&self, edit: &Edit) -> Result<()> {
        let old = self.0.load();
        let mut new = old.edited(edit.applied_to(&old.manifest)?, &edit.trees);
        let mut refreshes = Vec::new();
        if let Some(mark) = edit.flushed {
            let Some((_, memtable)) = new.sealed.pop().filter(|(oldest, _)| *oldest == mark) else {
                return Err(Error::unavailable("that memtable is not the next to be flushed"));
            };
            new.flushes += 1;
            new.engine.0.shelf.cache.absorb_flush(&new, &memtable);
        } else {
            refreshes.extend(edit.trees.iter().filter_map(|edit| new.absorb_compaction(&old, edit)));
        }
        self.install(new);
        for refresh in refreshes {
            old.engine.0.refreshes.try_send(refresh).ok();
        }
        Ok(())
    }

    /// Moves to another schema. The memtables must be empty.
    pub fn alter(&self, schema: Arc<Schema>, now_ms: u64) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        manifest.alter(view.schema(), &schema, now_ms);
        self.reset(schema, view.range().clone(), manifest)
    }

    /// Deletes the rows in `range` by clipping the files. The memtables must be empty.
    pub fn delete_range(&self, range: &KeyRange) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        manifest.clip(&range.complement());
        self.reset(view.schema().clone(), view.range().clone(), manifest)
    }

    /// Adopts its own keys of the files that [`View::check_load`] has passed. The memtables must be empty.
    pub fn load(&self, mut files: Manifest) -> Result<()> {
        let (view, mut manifest) = self.flushed()?;
        files.clip(std::slice::from_ref(view.range()));
        crate::bulk::adopt(&mut manifest, &files)?;
        self.reset(view.schema().clone(), view.range().clone(), manifest)
    }

    fn flushed(&self) -> Result<(View, Manifest)> {
        let view = self.view();
        let manifest = view.manifest();
        if view.is_flushed() {
            Ok((view, manifest))
        } else {
            Err(Error::unavailable("the region has unflushed writes"))
        }
    }

    fn install(&self, version: Version) {
        let new = View(Arc::new(version));
        new.0.buffer.follow(&new.0);
        let old = View(self.0.swap(new.0.clone()));
        new.0.users.add_readers(&old.0);
        new.0.activity.follow(&new.0.manifest);
        new.0.engine.0.shelf.budget.account(old.usage(), new.usage());
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let view = self.view();
        view.0.engine.0.shelf.budget.account(view.usage(), Usage::default());
    }
}

impl Version {
    fn fresh(engine: &Engine, schema: Arc<Schema>, range: KeyRange, mut manifest: Manifest) -> Result<Self> {
        manifest.check()?;
        manifest.align(&schema);
        let trees = open_trees(engine, &schema, &manifest, std::iter::repeat_with(Arc::default));
        let (expiring, activity) = (Arc::new(manifest.max_expiring_timestamp.into()), Arc::<Activity>::default());
        activity.follow(&manifest);
        Ok(Self {
            engine: engine.clone(),
            schema,
            range,
            active: engine.new_memtable(),
            sealed: Vec::new(),
            manifest,
            trees,
            expiring,
            users: Arc::default(),
            activity,
            lineage: Arc::new(Lineage::new()),
            flushes: 0,
            buffer: Arc::new(Buffer::new(engine.0.buffers.clone())),
            layout: ArcSwapOption::empty(),
        })
    }

    /// The version that `edits` lead to, which have made `manifest`.
    fn edited(&self, manifest: Manifest, edits: &[TreeEdit]) -> Self {
        let promoted = self.trees.iter().map(|tree| {
            let changes = edits.iter().find(|edit| edit.family == tree.family.0).and_then(TreeEdit::slow_changes);
            changes.map_or_else(|| tree.promoted.clone(), |changes| Arc::new(tree.promoted.without(&changes)))
        });
        Self {
            engine: self.engine.clone(),
            schema: self.schema.clone(),
            range: self.range.clone(),
            active: self.active.clone(),
            sealed: self.sealed.clone(),
            trees: open_trees(&self.engine, &self.schema, &manifest, promoted),
            manifest,
            expiring: self.expiring.clone(),
            users: self.users.clone(),
            activity: self.activity.clone(),
            lineage: self.lineage.clone(),
            flushes: self.flushes,
            buffer: self.buffer.clone(),
            layout: ArcSwapOption::empty(),
        }
    }

    /// Shows the buffer one tree's part of the compaction that led here from `old`. Returns the work that would
    /// keep the cache warm, if there is any.
    fn absorb_compaction(&self, old: &Self, edit: &TreeEdit) -> Option<Refresh> {
        let position = self.trees.iter().position(|tree| tree.family.0 == edit.family).filter(|_| !edit.is_move())?;
        let open = |run: &RunEntry| (!run.is_hot()).then(|| Run::open(run, &self.engine.0.shelf));
        let inputs = Some(Vec::from_iter(edit.removed.iter().filter_map(open))).filter(|runs| !runs.is_empty())?;
        let outputs: Vec<_> = edit.added.iter().filter_map(open).flat_map(|run| run.0).collect();
        let used = self.buffer.absorb(self, &inputs, &outputs, old.trees[position].cutoffs.is_empty());
        self.engine.0.tuning.caching.refresh.then(|| Refresh::new(&self.buffer, position, &used, &outputs))
    }

    /// Newest first.
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        std::iter::once(&*self.active).chain(self.sealed.iter().map(|(_, memtable)| &**memtable))
    }

    pub fn max_expiring_timestamp(&self) -> u64 {
        self.expiring.load(Relaxed)
    }
}

fn open_trees(
    engine: &Engine,
    schema: &Schema,
    manifest: &Manifest,
    promoted: impl Iterator<Item = Arc<Promoted>>,
) -> Vec<Tree> {
    let parts = manifest.trees.iter().zip(&schema.families).zip(promoted);
    parts.map(|((tree, (_, family)), promoted)| Tree::open(engine, schema.id, tree, family, promoted)).collect()
}

impl View {
    pub fn schema(&self) -> &Arc<Schema> {
        &self.0.schema
    }

    pub fn range(&self) -> &KeyRange {
        &self.0.range
    }

    pub fn manifest(&self) -> Manifest {
        Manifest { max_expiring_timestamp: self.0.max_expiring_timestamp(), ..self.0.manifest.clone() }
    }

    /// Whether the files hold every write.
    pub fn is_flushed(&self) -> bool {
        self.0.active.bytes() == 0 && self.0.sealed.is_empty()
    }

    /// Whether the memtable has grown to the size at which it should be sealed.
    pub fn is_full(&self) -> bool {
        self.0.active.bytes() >= self.0.engine.0.tuning.flush_bytes
    }

    /// Whether the fast files are on local disk, as far as the budget lets them.
    pub fn is_warm(&self) -> bool {
        let mut files = self.0.trees.iter().flat_map(Tree::all_runs).flat_map(|run| &run.0);
        self.0.engine.fast_excess() > 0 || files.all(|file| file.pin.is_none() || !file.table.awaits_copy())
    }

    /// In the family that has most.
    pub fn level0_runs(&self) -> usize {
        self.0.manifest.trees.iter().map(|tree| tree.stack(0).len()).max().unwrap_or(0)
    }

    pub fn usage(&self) -> Usage {
        let (active_bytes, sealed_memtables) = (self.0.active.bytes(), self.0.sealed.len());
        let is_littered = self.0.active.skipped_rows.load(Relaxed) >= FEWEST_SKIPPED_ROWS.max(active_bytes / 128);
        let mut usage =
            Usage { active_bytes, is_littered, is_tombstone_dense: is_littered, sealed_memtables, ..Usage::default() };
        for (tree, (_, family)) in self.0.manifest.trees.iter().zip(&self.0.schema.families) {
            let (fast, hot) = (tree.bytes(is_fast), tree.bytes(is_hot));
            usage.fast_bytes += fast + hot;
            usage.hot_bytes += hot;
            usage.demotable_bytes += if family.placement == Placement::Fast { 0 } else { fast };
            usage.slow_bytes += tree.bytes(is_slow);
        }
        usage
    }
}
