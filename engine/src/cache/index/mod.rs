//! The index cache: for each slow SST, an *index file* on local disk with its footer, top index and index partitions.
//! A get then asks the store only for a data block, and only if the SST's Bloom filter passes the row.
//!
//! This module keeps the files. `sst` builds their contents, and the indexer in `placement` decides which exist.

mod format;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::{Access, File};
use terrace_env::task::blocking;
use terrace_store::FileId;
use terrace_store::sst::BlockHandle;
use tokio::sync::{Notify, oneshot};

use super::lru::Lru;
use crate::disk::{DiskBudget, LocalDir, LocalReads};
pub(crate) use format::{IndexFileBuilder, index_file_bytes};
use format::{TRAILER_BYTES, decode_trailer, open_record, record_bytes};

const DIRECTORY: &str = "indexes";
/// Follows the SST's id in an index file's name.
const SUFFIX: &str = ".index";
/// More open files would save `open` calls, but crowd SSTs out of a server's cache of descriptors.
const MAX_OPEN_FILES: usize = 256;

#[derive(Debug)]
pub(crate) struct IndexCache {
    dir: Arc<LocalDir>,
    budget: Arc<DiskBudget>,
    is_enabled: bool,
    /// One lock covers all entries, because their sizes are summed against the limit.
    state: Mutex<State>,
    /// How many slow SSTs had no index file at the start of the indexer's last round.
    pub missing: AtomicU64,
    /// Wakes the indexer when an index file is wanted, no longer wanted, or damaged.
    pub changed: Notify,
    idle_waiters: Mutex<Vec<oneshot::Sender<()>>>,
}

#[derive(Debug, Default)]
struct State {
    entries: BTreeMap<FileId, IndexEntry>,
    /// The total size of the entries.
    bytes: u64,
    /// Open handles of the files that were read last.
    files: Lru<FileId, Arc<dyn File>>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct IndexEntry {
    pub size: u64,
    pub state: IndexState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IndexState {
    /// The file's space is reserved, and the file cannot be read yet.
    Writing,
    Ready,
    /// Left by an earlier process, and readable. A region that is still replaying its log may yet open the SST.
    Inherited,
    Damaged,
}

impl IndexCache {
    /// Lists the files that an earlier process left. Their contents are checked as they are read. Blocks.
    pub fn open(dir: Arc<LocalDir>, budget: Arc<DiskBudget>, is_enabled: bool) -> Self {
        let (state, missing, changed) = (Mutex::default(), AtomicU64::new(0), Notify::new());
        let cache = Self { dir, budget, is_enabled, state, missing, changed, idle_waiters: Mutex::default() };
        let (disk, directory) = (&cache.dir.disk, cache.directory());
        let names = disk.list(&directory).unwrap_or_else(|cause| {
            if cause.kind() != io::ErrorKind::NotFound {
                tracing::warn!("{}", Error::io("list", &directory, cause));
            }
            Vec::new()
        });
        for id in names.iter().filter_map(|name| FileId::parse(name.strip_suffix(SUFFIX)?)) {
            let size = disk.open(&cache.path(id), Access::Buffered).and_then(|file| file.size());
            let state = if size.is_ok() { IndexState::Inherited } else { IndexState::Damaged };
            cache.set_entry(&mut cache.state.lock(), id, Some(IndexEntry { size: size.unwrap_or(0), state }));
        }
        cache
    }

    /// The most that the files may take together.
    pub fn limit(&self) -> u64 {
        if self.is_enabled { self.budget.index_limit() } else { 0 }
    }

    /// The bytes that further files may take.
    pub fn room(&self) -> u64 {
        if self.dir.is_full() { 0 } else { self.limit().saturating_sub(self.state.lock().bytes) }
    }

    pub fn contains(&self, id: FileId) -> bool {
        self.state.lock().entries.contains_key(&id)
    }

    pub fn list(&self) -> BTreeMap<FileId, IndexEntry> {
        self.state.lock().entries.clone()
    }

    /// Waits for a round of the indexer that begins after this call, and finds nothing to build.
    pub async fn settle(&self) {
        loop {
            let (sender, idle) = oneshot::channel();
            self.idle_waiters.lock().push(sender);
            self.changed.notify_one();
            if idle.await.is_ok() {
                return;
            }
        }
    }

    /// For the start of a round, which answers the callers of [`Self::settle`] if it is idle, and otherwise drops them.
    pub fn take_idle_waiters(&self) -> Vec<oneshot::Sender<()>> {
        std::mem::take(&mut *self.idle_waiters.lock())
    }

    /// Writes an SST's index file, unless there is one already or it does not fit. Blocks.
    pub fn insert(&self, id: FileId, contents: &[u8]) -> Result<()> {
        let size = contents.len() as u64;
        {
            let mut state = self.state.lock();
            if state.entries.contains_key(&id) || state.bytes + size > self.limit() {
                return Ok(());
            }
            self.set_entry(&mut state, id, Some(IndexEntry { size, state: IndexState::Writing }));
        }
        let written = self.write(id, contents);
        let entry = written.is_ok().then_some(IndexEntry { size, state: IndexState::Ready });
        self.set_entry(&mut self.state.lock(), id, entry);
        written
    }

    /// Writes and removes an empty file, under a name that no SST has. Blocks.
    pub fn check_writable(&self) -> Result<()> {
        let unused = FileId::new(terrace_common::TableId(0));
        self.write(unused, &[]).and_then(|()| self.remove(unused))
    }

    /// The rename is not synced: after a power loss the file may be gone, and is then built again.
    fn write(&self, id: FileId, contents: &[u8]) -> Result<()> {
        let (disk, path) = (&self.dir.disk, self.path(id));
        let (file, partial) = self.dir.create(format_args!("{id}{SUFFIX}"), Access::Direct)?;
        let write = || {
            file.write_at(0, contents)?;
            file.sync()?;
            disk.create_dir_all(&self.directory())?;
            disk.rename(&partial, &path)
        };
        write().map_err(|cause| {
            disk.remove(&partial).ok();
            Error::io("write", &path, cause)
        })
    }

    /// Deletes an SST's index file. Blocks.
    pub fn remove(&self, id: FileId) -> Result<()> {
        let path = self.path(id);
        if let Err(cause) = self.dir.disk.remove(&path)
            && cause.kind() != io::ErrorKind::NotFound
        {
            return Err(Error::io("remove", &path, cause));
        }
        self.set_entry(&mut self.state.lock(), id, None);
        Ok(())
    }

    /// The SST's top index and footer, if its index file has them intact.
    pub async fn tail(&self, reads: &LocalReads, id: FileId) -> Option<Bytes> {
        let (file, size) = self.file(id).await?;
        let read = async {
            let end = size.checked_sub(TRAILER_BYTES)?;
            let trailer = reads.read(file.clone(), end, TRAILER_BYTES as usize).await.ok()?.ok()?;
            let len = decode_trailer(&trailer)?;
            read_record(reads, file.clone(), id, end.checked_sub(record_bytes(len))?, len).await
        };
        read.await.or_else(|| self.mark_damaged(id))
    }

    /// The envelope of the last of `partitions`, if the SST's index file has it intact. `partitions` must start with the
    /// SST's first, and skip none.
    pub async fn partition(&self, reads: &LocalReads, id: FileId, partitions: &[BlockHandle]) -> Option<Bytes> {
        let (wanted, earlier) = partitions.split_last()?;
        let (file, _) = self.file(id).await?;
        let offset = earlier.iter().fold(0u64, |offset, handle| offset.saturating_add(record_bytes(handle.len)));
        read_record(reads, file, id, offset, wanted.len).await.or_else(|| self.mark_damaged(id))
    }

    /// Has the indexer replace a file. Returns `None`, as the outcome of the read that found the damage.
    pub fn mark_damaged<T>(&self, id: FileId) -> Option<T> {
        let mut state = self.state.lock();
        state.entries.get_mut(&id).filter(|entry| entry.is_readable())?.state = IndexState::Damaged;
        drop(state);
        tracing::warn!("the local index of table file {id} is damaged; it will be fetched again");
        self.changed.notify_one();
        None
    }

    /// An open handle of a readable index file, and the file's size.
    async fn file(&self, id: FileId) -> Option<(Arc<dyn File>, u64)> {
        let (size, open) = {
            let mut state = self.state.lock();
            (state.entries.get(&id).filter(|entry| entry.is_readable())?.size, state.files.get(&id).cloned())
        };
        if let Some(file) = open {
            return Some((file, size));
        }
        let (disk, path) = (self.dir.disk.clone(), self.path(id));
        let file = match blocking(move || Ok(disk.open(&path, Access::Direct))).await.ok()? {
            Ok(file) => file,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return self.mark_damaged(id),
            // The process may only be short of descriptors, which is no reason to fetch the file again.
            Err(_) => return None,
        };
        let mut state = self.state.lock();
        // A file that was removed meanwhile must not stay open, or its disk space would not be freed.
        if state.entries.get(&id).is_some_and(IndexEntry::is_readable) {
            state.files.insert(id, file.clone(), 1);
        }
        if state.files.cost() > MAX_OPEN_FILES {
            state.files.pop_oldest();
        }
        Some((file, size))
    }

    /// Adds, replaces or removes an entry, and reports the new total to the budget.
    fn set_entry(&self, state: &mut State, id: FileId, entry: Option<IndexEntry>) {
        state.files.remove(&id);
        state.bytes -= state.entries.remove(&id).map_or(0, |old| old.size);
        if let Some(entry) = entry {
            state.bytes += entry.size;
            state.entries.insert(id, entry);
        }
        self.budget.set_index_bytes(state.bytes);
    }

    fn directory(&self) -> PathBuf {
        self.dir.path.join(DIRECTORY)
    }

    fn path(&self, id: FileId) -> PathBuf {
        self.directory().join(format!("{id}{SUFFIX}"))
    }
}

impl IndexEntry {
    fn is_readable(&self) -> bool {
        matches!(self.state, IndexState::Ready | IndexState::Inherited)
    }
}

async fn read_record(reads: &LocalReads, file: Arc<dyn File>, id: FileId, offset: u64, len: u64) -> Option<Bytes> {
    let record = reads.read(file, offset, record_bytes(len) as usize).await.ok()?.ok()?;
    open_record(id, &record).map(|contents| record.slice_ref(contents))
}
