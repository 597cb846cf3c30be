//! Adds SSTs to local disk, uploads them from there, and removes them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use terrace_common::{Error, Result};
use terrace_env::disk::{Access, File};
use terrace_env::task::blocking;
use terrace_env::time::Instant;
use terrace_store::sst::check_local;
use terrace_store::{FileId, Store};
use tokio::sync::Semaphore;

use super::pin::SstPin;
use crate::disk::{DiskBudget, LocalFiles, MemoryFile, Pacer};
use crate::sst::{OpenCopy, Sst, TableCache};

/// Files may be removed this many times faster than compactions write, so removal keeps up with compaction.
const REMOVAL_RATE_FACTOR: u64 = 4;
/// How many small SSTs are written from memory to local disk at once. Each takes a thread, and those that are synced
/// together share one commit of the file system's journal.
const PARALLEL_SMALL_WRITES: usize = 16;

/// The local copies of SSTs, as jobs and the reconciler change them.
#[derive(Debug)]
pub(crate) struct FastTier {
    pub(super) table_cache: Arc<TableCache>,
    pub(super) files: Arc<LocalFiles>,
    pub(super) budget: Arc<DiskBudget>,
    removal_pacer: Pacer,
    /// Held while a new copy is checked against the capacity and entered, so that two cannot claim the same space.
    capacity_lock: Mutex<()>,
    small_writes: Semaphore,
}

impl FastTier {
    pub fn new(table_cache: Arc<TableCache>, budget: Arc<DiskBudget>, compaction_rate: u64) -> Self {
        Self {
            files: table_cache.io.local_files.clone(),
            table_cache,
            budget,
            removal_pacer: Pacer::new(compaction_rate.saturating_mul(REMOVAL_RATE_FACTOR)),
            capacity_lock: Mutex::new(()),
            small_writes: Semaphore::new(PARALLEL_SMALL_WRITES),
        }
    }

    pub fn set_compaction_rate(&self, rate: u64) {
        self.removal_pacer.set_rate(rate.saturating_mul(REMOVAL_RATE_FACTOR));
    }

    /// Starts a local file for an SST. Blocks.
    pub fn create(self: &Arc<Self>, id: FileId) -> Result<PartialSst> {
        let (file, path) = self.files.dir.create_partial(id)?;
        Ok(PartialSst { id, file, path, tier: self.clone(), is_removed: false })
    }

    /// Uploads the local copy of the SST `id` under the name `new_id`.
    pub async fn upload_as(&self, id: FileId, size: u64, new_id: FileId, store: &Store) -> Result<()> {
        let (sst, path) = (self.table_cache.get(id, size), self.files.path(id));
        let file = sst.local_file().ok_or_else(|| Error::unavailable(format!("{} has been lost", path.display())))?;
        self.upload(new_id, &path, &file, sst.size, store).await
    }

    async fn upload(&self, id: FileId, path: &Path, file: &Arc<dyn File>, size: u64, store: &Store) -> Result<()> {
        if store.link(id, &self.files.dir.disk, path).await? {
            return Ok(());
        }
        // Verify the file first: what is read back from local disk is about to become the only copy of these rows.
        let damaged = |error| Error::unavailable(format!("{} was not written correctly: {error}", path.display()));
        check_local(file, size).await.map_err(damaged)?;
        store.upload(id, file, size).await
    }

    /// Makes `contents` the local copy of the SST `id`, if the other copies leave space for it.
    pub async fn keep_contents(self: &Arc<Self>, id: FileId, contents: Bytes) -> Result<Option<SstPin>> {
        let (_permit, tier, size) = (self.small_writes.acquire().await, self.clone(), contents.len() as u64);
        if !self.has_room(size) {
            return Ok(None);
        }
        blocking(move || {
            let partial = tier.create(id)?;
            let written = partial.write_at(0, &contents).map_err(|cause| Error::io("write", &partial.path, cause));
            partial.sync_and_keep(written, size)
        })
        .await
    }

    /// Keeps only the indexes and filters in `contents`, for an SST of a slow level.
    pub async fn keep_index_of_contents(self: &Arc<Self>, id: FileId, contents: Bytes) -> Result<SstPin> {
        let (_permit, tier) = (self.small_writes.acquire().await, self.clone());
        blocking(move || Ok(tier.keep_index(id, contents.len() as u64, &MemoryFile(contents)))).await
    }

    /// Blocks.
    fn keep_index(&self, id: FileId, size: u64, file: &dyn File) -> SstPin {
        let sst = self.table_cache.get(id, size);
        sst.save_index(file);
        // Only now, or the indexer might fetch the same index from the store meanwhile.
        sst.want_index();
        SstPin::index_only(sst)
    }

    /// Reads and checks all of a small SST: its local copy if that is intact, and otherwise the one in the store.
    pub async fn read_whole(&self, sst: &Sst, store: &Store) -> Result<Bytes> {
        if let Some(file) = sst.local_file() {
            if let Ok(contents) = self.table_cache.io.reads.read(file, 0, sst.size as usize).await?
                && check_contents(&contents).await.is_ok()
            {
                return Ok(contents);
            }
            sst.discard_copy();
        }
        let read = async {
            let contents = store.read(sst.id, 0..sst.size).await?;
            check_contents(&contents).await.map(|()| contents)
        };
        let read = read.await.inspect_err(|error| sst.note_store_error(error));
        read.map_err(|error| error.context(format_args!("table file {}", sst.id)))
    }

    /// Makes the local copy a hard link to the store's file, if the other copies leave space for it. Returns false if
    /// the store allows no link, and the SST is to be downloaded. Blocks.
    pub(super) fn link(&self, sst: Arc<Sst>, store: &Store) -> Result<bool> {
        // A job's output may have taken the space since this fetch was planned. A later round then tries again.
        let Some(_room) = self.claim_room(sst.size) else { return Ok(true) };
        let (disk, path) = (&*self.files.dir.disk, self.files.path(sst.id));
        if !store.link_to_local(sst.id, disk, &path) {
            return Ok(false);
        }
        match disk.open(&path, Access::Direct) {
            Ok(file) => {
                self.attach(sst, file);
                Ok(true)
            }
            Err(cause) => disk.remove(&path).and(Err(cause)).map_err(|cause| Error::io("open", &path, cause)),
        }
    }

    /// Returns a guard if a new copy of this size fits. No other copy can take the space while the guard lives.
    fn claim_room(&self, size: u64) -> Option<MutexGuard<'_, ()>> {
        Some(terrace_env::thread::lock(&self.capacity_lock)).filter(|_| self.has_room(size))
    }

    fn has_room(&self, size: u64) -> bool {
        self.files.bytes() + size <= self.budget.copy_capacity()
    }

    /// Makes `file` the local copy of `sst`. It opens the copy, then pins the SST, and then enters the copy in the
    /// inventory. In that order, the reconciler neither fetches the SST nor removes the copy meanwhile.
    pub(super) fn attach(&self, sst: Arc<Sst>, file: Arc<dyn File>) -> SstPin {
        let (io, id, size) = (&self.table_cache.io, sst.id, sst.size);
        let unmapped = |cause: &_| tracing::warn!("cannot map table file {id}, so it is read instead: {cause}");
        let mapped = io.is_mapped.then(|| file.map().inspect_err(unmapped).ok()).flatten();
        *sst.local.lock() = Some(OpenCopy { file, mapped });
        let pin = SstPin::new(sst);
        self.files.mark_in_use(id, size);
        io.buckets.request_shrink(self.files.bucket_limit());
        pin
    }

    /// Sleeps after the removal of a file, because the TRIM commands that follow many removals stall some SSDs. The
    /// more obsolete files are waiting, the shorter the sleep.
    pub(super) fn pace_removal(&self, bytes: u64) {
        let waiting = self.files.bytes().saturating_sub(self.budget.level_bytes.load(Relaxed));
        let debt = waiting as f64 / (self.budget.capacity() / 32).max(1) as f64;
        let user_read_bytes = self.table_cache.io.counters.read_bytes.load(Relaxed);
        terrace_env::thread::sleep(self.removal_pacer.pause(bytes, debt, user_read_bytes, Instant::now()));
    }
}

/// Checks every byte of an SST that is in memory.
pub(super) async fn check_contents(contents: &Bytes) -> Result<()> {
    let file: Arc<dyn File> = Arc::new(MemoryFile(contents.clone()));
    check_local(&file, contents.len() as u64).await
}

/// A local SST that is being written. The file is removed soon after this is dropped, unless it is [kept](Self::keep).
#[derive(Debug)]
pub(crate) struct PartialSst {
    pub id: FileId,
    pub file: Arc<dyn File>,
    pub(super) path: PathBuf,
    tier: Arc<FastTier>,
    is_removed: bool,
}

impl PartialSst {
    /// Blocks.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
        self.file.write_at(offset, bytes).inspect_err(|cause| self.tier.files.dir.sst_writes.record_failure(cause))
    }

    /// Blocks.
    pub fn sync(&self) -> Result<()> {
        let health = &self.tier.files.dir.sst_writes;
        let synced = self.file.sync().map_err(|cause| Error::io("sync", &self.path, cause));
        synced.map(|()| health.record_success()).inspect_err(|error| health.record_failure(error))
    }

    /// Puts the complete, synced file into the store, durably.
    pub async fn upload(&self, size: u64, store: &Store) -> Result<()> {
        self.tier.upload(self.id, &self.path, &self.file, size, store).await
    }

    /// Makes the complete, synced file the SST's local copy, if the other copies leave space for it. Blocks.
    ///
    /// The rename is not synced: after a power loss the copy may be gone, and is then fetched again.
    pub fn keep(self, size: u64) -> Result<Option<SstPin>> {
        let kept = self.rename_to_copy(size);
        self.remove();
        kept
    }

    /// Syncs and [keeps](Self::keep) the file, if it has been `written`. Whatever the outcome, the temporary name is
    /// free on return, so that the caller can try the same SST again. Blocks.
    pub(super) fn sync_and_keep(self, written: Result<()>, size: u64) -> Result<Option<SstPin>> {
        let kept = written.and_then(|()| self.sync()).and_then(|()| self.rename_to_copy(size));
        self.remove();
        kept
    }

    fn rename_to_copy(&self, size: u64) -> Result<Option<SstPin>> {
        let tier = &self.tier;
        let Some(_room) = tier.claim_room(size) else { return Ok(None) };
        let renamed = tier.files.dir.disk.rename(&self.path, &tier.files.path(self.id));
        renamed.map_err(|cause| Error::io("rename", &self.path, cause))?;
        Ok(Some(tier.attach(tier.table_cache.get(self.id, size), self.file.clone())))
    }

    /// Keeps only the indexes and filters of the complete file, for an SST of a slow level. Blocks.
    pub fn keep_index(self, size: u64) -> SstPin {
        let pin = self.tier.keep_index(self.id, size, &*self.file);
        self.remove();
        pin
    }

    /// Blocks.
    fn remove(mut self) {
        // A file that was kept has been renamed. After any other failure, the next start removes the file.
        self.tier.files.dir.disk.remove(&self.path).ok();
        self.is_removed = true;
    }
}

impl Drop for PartialSst {
    /// An async task that fails or is cancelled drops its file, and must not wait for the disk.
    fn drop(&mut self) {
        if self.is_removed {
            return;
        }
        let (disk, path, file) = (self.tier.files.dir.disk.clone(), self.path.clone(), self.file.clone());
        let remove = move || {
            disk.remove(&path).ok();
            // Closing the file is what frees its blocks.
            drop(file);
        };
        if tokio::runtime::Handle::try_current().is_err() {
            return remove();
        }
        drop(blocking(move || {
            remove();
            Ok(())
        }));
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::TableId;

    use super::*;
    use crate::{Budgets, Engine, Options};

    #[tokio::test]
    async fn hard_links_count_against_the_capacity() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("store")).unwrap();
        let store = Store::open(dir.path().join("store").to_str().unwrap()).unwrap();
        let budgets = Budgets { cache: 0, memtables: 0, fast: 2500 };
        let engine = Engine::open(Options::new(dir.path().join("fast"), store.clone(), budgets)).await.unwrap();
        // Otherwise the reconciler would remove the copies, which nothing pins.
        engine.close();
        let (tier, mut has_copy) = (&engine.compactions().fast_tier, Vec::new());
        for _ in 0..3 {
            let sst = tier.table_cache.get(FileId::new(TableId(1)), 1000);
            store.put_object(sst.id.object(), vec![0; 1000].into()).await.unwrap();
            assert!(tier.link(sst.clone(), &store).unwrap());
            has_copy.push(tier.files.path(sst.id).exists());
        }
        assert_eq!((has_copy, tier.files.bytes()), (vec![true, true, false], 2000));
    }
}
