//! The inventory of complete SSTs in the local directory. Each is a *local copy* of an SST in the store.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::Access;
use terrace_store::FileId;
use tokio::sync::Notify;

use super::budget::DiskBudget;
use super::dir::{LocalDir, PARTIAL_SUFFIX};

#[derive(Debug)]
pub(crate) struct LocalFiles {
    pub dir: Arc<LocalDir>,
    budget: Arc<DiskBudget>,
    copies: Mutex<HashMap<FileId, LocalCopy>>,
    /// The total size of `copies`. It changes only under their lock.
    bytes: AtomicU64,
    /// The space left for further copies after the reconciler's last round.
    pub spare_bytes: AtomicU64,
    /// Wakes the reconciler when a copy is wanted, no longer wanted, or damaged.
    pub changed: Notify,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct LocalCopy {
    pub size: u64,
    pub state: CopyState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CopyState {
    /// Left by an earlier process. A region that is still replaying its log may yet pin the SST.
    Unclaimed,
    InUse,
    Damaged,
}

impl LocalFiles {
    /// Lists the directory, and removes the files that were left half written. Blocks.
    pub fn open(dir: Arc<LocalDir>, budget: Arc<DiskBudget>) -> Result<Self> {
        let mut copies = HashMap::new();
        for name in dir.disk.list(&dir.path).map_err(|cause| Error::io("list", &dir.path, cause))? {
            let path = dir.path.join(&name);
            if name.ends_with(PARTIAL_SUFFIX) {
                // An engine that has just been closed may still be removing its own.
                if let Err(cause) = dir.disk.remove(&path)
                    && cause.kind() != io::ErrorKind::NotFound
                {
                    return Err(Error::io("remove", &path, cause));
                }
            } else if let Some(id) = FileId::parse(&name) {
                let size = dir.disk.open(&path, Access::Buffered).and_then(|file| file.size());
                let state = if size.is_ok() { CopyState::Unclaimed } else { CopyState::Damaged };
                copies.insert(id, LocalCopy { size: size.unwrap_or(0), state });
            }
        }
        let spare_bytes = AtomicU64::new(budget.capacity());
        let bytes = AtomicU64::new(copies.values().map(|copy| copy.size).sum());
        Ok(Self { dir, budget, copies: Mutex::new(copies), bytes, spare_bytes, changed: Notify::new() })
    }

    pub fn path(&self, id: FileId) -> PathBuf {
        self.dir.path.join(id.to_string())
    }

    /// The total size of the copies.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    pub fn list(&self) -> HashMap<FileId, LocalCopy> {
        self.copies.lock().clone()
    }

    /// The most that the bucket cache may take beside the copies.
    pub fn bucket_limit(&self) -> u64 {
        if self.dir.is_full() { 0 } else { self.budget.bucket_limit(self.bytes()) }
    }

    pub fn mark_in_use(&self, id: FileId, size: u64) {
        let mut copies = self.copies.lock();
        let old = copies.insert(id, LocalCopy { size, state: CopyState::InUse });
        self.bytes.store(self.bytes() + size - old.map_or(0, |old| old.size), SeqCst);
    }

    /// Has the reconciler remove a copy, and fetch it again.
    pub fn mark_damaged(&self, id: FileId) {
        if let Some(copy) = self.copies.lock().get_mut(&id) {
            copy.state = CopyState::Damaged;
        }
        self.changed.notify_one();
    }

    /// Deletes a copy. Blocks.
    pub fn remove(&self, id: FileId) -> Result<()> {
        let path = self.path(id);
        if let Err(cause) = self.dir.disk.remove(&path)
            && cause.kind() != io::ErrorKind::NotFound
        {
            return Err(Error::io("remove", &path, cause));
        }
        let mut copies = self.copies.lock();
        self.bytes.fetch_sub(copies.remove(&id).map_or(0, |old| old.size), SeqCst);
        Ok(())
    }
}
