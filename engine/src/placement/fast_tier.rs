//! Adds SSTs to local disk, uploads them from there, and removes them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::File;
use terrace_env::time::Instant;
use terrace_store::sst::check_local;
use terrace_store::{FileId, Store};

use super::pin::SstPin;
use crate::disk::{DiskBudget, LocalFiles, Pacer};
use crate::sst::{OpenCopy, Sst, TableCache};

/// Files may be removed this many times faster than compactions write, so removal keeps up with compaction.
const REMOVAL_RATE_FACTOR: u64 = 4;

/// The local copies of SSTs, as jobs and the reconciler change them.
#[derive(Debug)]
pub(crate) struct FastTier {
    pub(super) table_cache: Arc<TableCache>,
    pub(super) files: Arc<LocalFiles>,
    pub(super) budget: Arc<DiskBudget>,
    removal_pacer: Pacer,
    /// Held while a new copy is checked against the capacity and entered, so that two cannot claim the same space.
    pub(super) capacity_lock: Mutex<()>,
}

impl FastTier {
    pub fn new(table_cache: Arc<TableCache>, budget: Arc<DiskBudget>, compaction_rate: u64) -> Self {
        Self {
            files: table_cache.io.local_files.clone(),
            table_cache,
            budget,
            removal_pacer: Pacer::new(compaction_rate.saturating_mul(REMOVAL_RATE_FACTOR)),
            capacity_lock: Mutex::new(()),
        }
    }

    /// Starts a local file for an SST. Blocks.
    pub fn create(self: &Arc<Self>, id: FileId) -> Result<PartialSst> {
        let (file, path) = self.files.dir.create_partial(id)?;
        Ok(PartialSst { id, file, path, tier: self.clone() })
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
        let debt = waiting as f64 / (self.budget.capacity / 32).max(1) as f64;
        let user_read_bytes = self.table_cache.io.counters.read_bytes.load(Relaxed);
        terrace_env::thread::sleep(self.removal_pacer.pause(bytes, debt, user_read_bytes, Instant::now()));
    }
}

/// A local SST that is being written. The file is removed when this is dropped, unless it is [kept](Self::keep).
#[derive(Debug)]
pub(crate) struct PartialSst {
    pub id: FileId,
    pub file: Arc<dyn File>,
    pub(super) path: PathBuf,
    tier: Arc<FastTier>,
}

impl PartialSst {
    /// Blocks.
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|cause| Error::io("sync", &self.path, cause))
    }

    /// Puts the complete, synced file into the store, durably.
    pub async fn upload(&self, size: u64, store: &Store) -> Result<()> {
        self.tier.upload(self.id, &self.path, &self.file, size, store).await
    }

    /// Makes the complete, synced file the SST's local copy, if the other copies leave space for it. Blocks.
    ///
    /// The rename is not synced: after a power loss the copy may be gone, and is then fetched again.
    pub fn keep(self, size: u64) -> Result<Option<SstPin>> {
        let tier = &self.tier;
        let _capacity = tier.capacity_lock.lock();
        if tier.files.bytes() + size > tier.budget.copy_capacity() {
            return Ok(None);
        }
        let renamed = tier.files.dir.disk.rename(&self.path, &tier.files.path(self.id));
        renamed.map_err(|cause| Error::io("rename", &self.path, cause))?;
        Ok(Some(tier.attach(tier.table_cache.get(self.id, size), self.file.clone())))
    }

    /// Keeps only the indexes and filters of the complete file, for an SST of a slow level. Blocks.
    pub fn keep_index(self, size: u64) -> SstPin {
        let sst = self.tier.table_cache.get(self.id, size);
        sst.save_index(&*self.file);
        // Only now, or the indexer might fetch the same index from the store meanwhile.
        sst.want_index();
        SstPin::index_only(sst)
    }
}

impl Drop for PartialSst {
    fn drop(&mut self) {
        // A file that was kept has been renamed. After any other failure, the next start removes the file.
        self.tier.files.dir.disk.remove(&self.path).ok();
    }
}
