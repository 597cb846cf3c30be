//! Where table files live: all of them in the shared store, and the pinned ones on local disk too.

mod border;
mod budget;
mod keeper;
mod pacer;
mod reads;
#[cfg(target_os = "linux")]
mod ring;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::{Access, Disk, File};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_store::Store;
use tokio::sync::Notify;

use crate::Options;
use crate::cache::{Buckets, Cache};
use crate::heat::{Promotions, Tracker};
use crate::stats::Counters;
use crate::table::{FileId, Local, Table, check_local};
pub(crate) use border::keep_border;
use budget::FastBudget;
pub(crate) use keeper::keep;
use pacer::Pacer;
pub(crate) use reads::LocalReads;

/// The suffix of a local file that is still being written.
const PARTIAL: &str = ".partial";
/// How many times faster than compactions write, files may be removed.
const REMOVAL_FACTOR: u64 = 4;

/// A node's table files, and what is needed to read them.
#[derive(Debug)]
pub(crate) struct Shelf {
    pub store: Store,
    pub reads: LocalReads,
    pub cache: Cache,
    pub buckets: Buckets,
    pub counters: Counters,
    pub budget: FastBudget,
    pub tracker: Tracker,
    pub promotions: Promotions,
    /// Says that reads have made work for some region, or have moved the borders of the budget.
    pub stirred: Notify,
    pub compactions: Pacer,
    removals: Pacer,
    pub is_mapped: bool,
    pub is_disk_full: AtomicBool,
    /// The room for further local copies, as the keeper last saw it.
    pub spare_bytes: AtomicU64,
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    tables: Mutex<HashMap<FileId, Weak<Table>>>,
    copies: Mutex<HashMap<FileId, LocalCopy>>,
    /// Held while a draft is kept, so that two cannot take the same room.
    keeping: Mutex<()>,
    /// Wakes the keeper.
    changed: Notify,
}

/// A complete file in the local folder.
#[derive(Debug, Clone, Copy)]
struct LocalCopy {
    size: u64,
    state: CopyState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum CopyState {
    /// From before the start. The log that is being replayed may yet ask for it.
    Found,
    InUse,
    Damaged,
}

impl Shelf {
    /// Takes stock of the local folder. Blocks.
    pub fn open(options: Options) -> Result<Self> {
        let Options { disk, dir, store, budgets, mapped, tuning } = options;
        disk.create_dir_all(&dir).map_err(|cause| Error::io("create", &dir, cause))?;
        let mut copies = HashMap::new();
        for name in disk.list(&dir).map_err(|cause| Error::io("list", &dir, cause))? {
            let path = dir.join(&name);
            if name.ends_with(PARTIAL) {
                disk.remove(&path).map_err(|cause| Error::io("remove", &path, cause))?;
            } else if let Some(id) = FileId::parse(&name) {
                let size = disk.open(&path, Access::Buffered).and_then(|file| file.size());
                let state = if size.is_ok() { CopyState::Found } else { CopyState::Damaged };
                copies.insert(id, LocalCopy { size: size.unwrap_or(0), state });
            }
        }
        let (reads, counters, promotions, stirred, tables, keeping, changed) = Default::default();
        Ok(Self {
            store,
            reads,
            cache: Cache::new(budgets.cache, tuning.caching),
            buckets: Buckets::new(disk.clone(), dir.join("buckets"), budgets),
            counters,
            budget: FastBudget::new(budgets.fast, tuning.caching.buckets),
            tracker: Tracker::new(),
            promotions,
            stirred,
            compactions: Pacer::new(tuning.compaction_rate),
            removals: Pacer::new(tuning.compaction_rate.saturating_mul(REMOVAL_FACTOR)),
            is_mapped: mapped,
            is_disk_full: AtomicBool::new(false),
            spare_bytes: AtomicU64::new(budgets.fast),
            disk,
            dir,
            tables,
            copies: Mutex::new(copies),
            keeping,
            changed,
        })
    }

    /// The one [`Table`] for a file, shared by all regions that use it.
    pub fn table(self: &Arc<Self>, id: FileId, size: u64) -> Arc<Table> {
        let mut tables = self.tables.lock();
        tables.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let table = Arc::new(Table::new(id, size, self.clone()));
            tables.insert(id, Arc::downgrade(&table));
            table
        })
    }

    pub fn local_bytes(&self) -> u64 {
        self.copies.lock().values().map(|copy| copy.size).sum()
    }

    pub fn bucket_limit(&self) -> u64 {
        if self.is_disk_full.load(SeqCst) { 0 } else { self.budget.bucket_limit(self.local_bytes()) }
    }

    /// Stops using a local copy that failed a read.
    pub fn discard_copy(&self, table: &Table) {
        *table.local.lock() = None;
        if let Some(copy) = self.copies.lock().get_mut(&table.id) {
            copy.state = CopyState::Damaged;
        }
        self.changed.notify_one();
    }

    /// Lets the keeper fetch a file again whose copy in the store was thought to be damaged.
    pub fn acquit(&self, table: &Table) {
        if table.suspected.lock().take().is_some() {
            self.changed.notify_one();
        }
    }

    fn path(&self, id: FileId) -> PathBuf {
        self.dir.join(id.to_string())
    }

    /// A file without a name, which is gone once it is dropped. Blocks.
    pub fn scratch(&self) -> Result<Arc<dyn File>> {
        self.check_room()?;
        let path = self.dir.join(format!("{:016x}{PARTIAL}", random_id()));
        let file = self.disk.create(&path, Access::Buffered).map_err(|cause| Error::io("create", &path, cause))?;
        self.disk.remove(&path).map(|()| file).map_err(|cause| Error::io("remove", &path, cause))
    }

    /// Blocks after the removal of a file, since the trims that follow many at once stall some SSDs. The fuller the
    /// working room is, the shorter.
    fn pace_removal(&self, bytes: u64) {
        let waiting = self.local_bytes().saturating_sub(self.budget.level_bytes.load(Relaxed));
        let debt = waiting as f64 / (self.budget.capacity / 32).max(1) as f64;
        std::thread::sleep(self.removals.pause(bytes, debt, self.counters.read_bytes.load(Relaxed), Instant::now()));
    }

    /// Puts a table's local copy into the store as another file.
    pub async fn upload_as(&self, table: &Table, id: FileId) -> Result<()> {
        let file = table.local.lock().as_ref().map(|local| local.file.clone());
        let file =
            file.ok_or_else(|| Error::unavailable(format!("{} has been lost", self.path(table.id).display())))?;
        self.upload(id, &self.path(table.id), &file, table.size).await
    }

    async fn upload(&self, id: FileId, path: &Path, file: &Arc<dyn File>, size: u64) -> Result<()> {
        if self.store.link(id, &self.disk, path).await? {
            return Ok(());
        }
        // What is read back from the local disk is about to become the only copy of these rows.
        let damaged = |error| Error::unavailable(format!("{} was not written correctly: {error}", path.display()));
        check_local(file, size).await.map_err(damaged)?;
        self.store.upload(id, file, size).await
    }

    /// Makes sure that the store has a table file of this size. No region shares what it opens for that.
    pub async fn check_stored_index(self: &Arc<Self>, id: FileId, size: u64) -> Result<()> {
        Table::new(id, size, self.clone()).sample_keys(0).await.map(drop)
    }

    fn check_room(&self) -> Result<()> {
        let full = || Error::unavailable(format!("the disk of {} is full", self.dir.display()));
        if self.is_disk_full.load(SeqCst) { Err(full()) } else { Ok(()) }
    }

    /// Starts a local file. Blocks.
    pub fn create(self: &Arc<Self>, id: FileId) -> Result<Draft> {
        self.check_room()?;
        let path = self.dir.join(format!("{id}{PARTIAL}"));
        let file = self.disk.create(&path, Access::Direct).map_err(|cause| Error::io("create", &path, cause))?;
        Ok(Draft { id, file, path, shelf: self.clone() })
    }

    /// In this order, the keeper never sees a pin without its copy, or the copy without a pin.
    fn attach(&self, table: Arc<Table>, file: Arc<dyn File>) -> Pin {
        let unmapped = |cause: &_| tracing::warn!("cannot map table file {}, so it is read instead: {cause}", table.id);
        let mapped = self.is_mapped.then(|| file.map().inspect_err(unmapped).ok()).flatten();
        *table.local.lock() = Some(Local { file, mapped });
        let pin = Pin::new(table);
        self.copies.lock().insert(pin.0.id, LocalCopy { size: pin.0.size, state: CopyState::InUse });
        self.buckets.make_way(self.bucket_limit());
        pin
    }
}

/// A local file that is being written. It is removed when dropped, unless it is kept.
#[derive(Debug)]
pub(crate) struct Draft {
    pub id: FileId,
    pub file: Arc<dyn File>,
    path: PathBuf,
    shelf: Arc<Shelf>,
}

impl Draft {
    /// Blocks.
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|cause| Error::io("sync", &self.path, cause))
    }

    /// Puts the complete, synced file into the store, durably.
    pub async fn upload(&self, size: u64) -> Result<()> {
        self.shelf.upload(self.id, &self.path, &self.file, size).await
    }

    /// Makes the complete, synced file the table's local copy, if other table files leave room for it. Blocks.
    ///
    /// The new name is not synced: after a power loss the copy may be gone, and is fetched again.
    pub fn keep(self, size: u64) -> Result<Option<Pin>> {
        let _keeping = self.shelf.keeping.lock();
        if self.shelf.local_bytes() + size > self.shelf.budget.capacity {
            return Ok(None);
        }
        let renamed = self.shelf.disk.rename(&self.path, &self.shelf.path(self.id));
        renamed.map_err(|cause| Error::io("rename", &self.path, cause))?;
        Ok(Some(self.shelf.attach(self.shelf.table(self.id, size), self.file.clone())))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // Gone already if it was kept; otherwise the next start removes what this cannot.
        self.shelf.disk.remove(&self.path).ok();
    }
}

/// Asks for a local copy of a table for as long as it lives.
#[derive(Debug)]
pub(crate) struct Pin(Arc<Table>);

impl Pin {
    pub fn new(table: Arc<Table>) -> Self {
        if table.pins.fetch_add(1, SeqCst) == 0 {
            table.shelf.changed.notify_one();
        }
        Self(table)
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, SeqCst) == 1 {
            self.0.shelf.changed.notify_one();
        }
    }
}
