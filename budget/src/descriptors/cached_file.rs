//! A handle of a file whose descriptor may be closed between two uses, and the clock that chooses which to close.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use terrace_env::disk::{Access, DirectRead, Disk, File};
use terrace_env::thread;

/// How often a call is repeated while the process has no descriptor to spare. An attempt is cheap.
const RETRY_DELAY: Duration = Duration::from_millis(20);

/// The open descriptors of one cache.
pub(super) struct OpenFiles {
    pub disk: Arc<dyn Disk>,
    capacity: Box<dyn Fn() -> usize + Send + Sync>,
    count: Arc<AtomicU64>,
    /// The handles that have a descriptor, in the order of the CLOCK algorithm, and some that have been dropped.
    clock: Mutex<VecDeque<Weak<CachedFile>>>,
    /// Whether the last attempt to get a descriptor failed. It keeps the warning from being repeated.
    is_starved: AtomicBool,
}

/// An open file, which counts against the capacity until its last user is done with it.
#[derive(Debug)]
struct Descriptor {
    file: Arc<dyn File>,
    count: Arc<AtomicU64>,
}

pub(super) struct CachedFile {
    this: Weak<Self>,
    files: Arc<OpenFiles>,
    access: Access,
    /// It changes only under the lock of `state`. Reads load it without the lock.
    descriptor: ArcSwapOption<Descriptor>,
    /// CLOCK's reference bit.
    is_referenced: AtomicBool,
    /// Held during each write and sync, so that none races with the closing of its descriptor.
    pub state: Mutex<State>,
}

pub(super) struct State {
    /// `None` once the file has been unlinked. Its descriptor is then the only way to it, and is never closed.
    pub path: Option<PathBuf>,
    /// Whether the file has changed since it was last synced.
    is_dirty: bool,
    /// Why the sync before a close failed. Every later sync reports it, since another descriptor would not.
    sync_failure: Option<(io::ErrorKind, String)>,
}

impl OpenFiles {
    pub fn new(disk: Arc<dyn Disk>, capacity: Box<dyn Fn() -> usize + Send + Sync>, count: Arc<AtomicU64>) -> Self {
        Self { disk, capacity, count, clock: Mutex::default(), is_starved: AtomicBool::new(false) }
    }

    /// Runs a call that needs a descriptor. If the process has none, this closes one of its own files, or else waits.
    /// Callers would take the error for a failed disk: the log would stop the node, and the engine discard intact files.
    pub fn with_descriptor<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match call() {
                Err(cause) if matches!(Errno::from_io_error(&cause), Some(Errno::MFILE | Errno::NFILE)) => {
                    if !self.close_one() {
                        if !self.is_starved.swap(true, Relaxed) {
                            tracing::warn!("local files wait until the process has a descriptor to spare: {cause}");
                        }
                        thread::sleep(RETRY_DELAY);
                    }
                }
                result => {
                    self.is_starved.store(false, Relaxed);
                    return result;
                }
            }
        }
    }

    /// Closes the descriptors beyond the capacity, but for those that are in use at this moment. It follows each open:
    /// before one, threads that open at once would all find the same room.
    fn trim(&self) {
        let capacity = (self.capacity)() as u64;
        while self.count.load(Relaxed) > capacity && self.close_one() {}
    }

    /// Closes a descriptor that has not been used lately. Returns false if none can be closed.
    fn close_one(&self) -> bool {
        // The first turn of the clock may only clear the reference bits.
        let steps = 2 * self.clock.lock().len();
        for _ in 0..steps {
            let Some(entry) = self.clock.lock().pop_front() else { break };
            let Some(file) = entry.upgrade() else { continue };
            if !file.is_referenced.swap(false, Relaxed) && file.try_close() {
                return true;
            }
            self.clock.lock().push_back(entry);
        }
        false
    }

    fn enter(&self, file: Weak<CachedFile>) {
        let mut clock = self.clock.lock();
        // A cache that never fills would otherwise keep an entry for every file that it has ever had.
        if clock.len() as u64 > 2 * self.count.load(Relaxed) {
            clock.retain(|entry| entry.strong_count() > 0);
        }
        clock.push_back(file);
    }
}

impl CachedFile {
    pub fn new(files: Arc<OpenFiles>, path: PathBuf, access: Access, file: Arc<dyn File>) -> Arc<Self> {
        let cached = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            files,
            access,
            descriptor: ArcSwapOption::empty(),
            is_referenced: AtomicBool::new(true),
            state: Mutex::new(State { path: Some(path), is_dirty: false, sync_failure: None }),
        });
        cached.install(file);
        cached
    }

    /// Opens the file if it is closed, so that it stays readable when its name is gone. `state` is this file's.
    pub fn hold_open(&self, state: &State) {
        // If that fails, so will the reads, which then report it.
        self.open_locked(state).ok();
    }

    fn install(&self, file: Arc<dyn File>) -> Arc<Descriptor> {
        self.files.count.fetch_add(1, Relaxed);
        let descriptor = Arc::new(Descriptor { file, count: self.files.count.clone() });
        self.descriptor.store(Some(descriptor.clone()));
        self.files.enter(self.this.clone());
        self.files.trim();
        descriptor
    }

    fn if_open(&self) -> Option<Arc<Descriptor>> {
        // Writing the bit only when it changes keeps the cache line shared among readers.
        if !self.is_referenced.load(Relaxed) {
            self.is_referenced.store(true, Relaxed);
        }
        self.descriptor.load_full()
    }

    fn open(&self) -> io::Result<Arc<Descriptor>> {
        self.if_open().map_or_else(|| self.open_locked(&thread::lock(&self.state)), Ok)
    }

    fn open_locked(&self, state: &State) -> io::Result<Arc<Descriptor>> {
        if let Some(descriptor) = self.if_open() {
            return Ok(descriptor);
        }
        let path = state.path.as_ref().ok_or(io::ErrorKind::NotFound)?;
        Ok(self.install(self.files.with_descriptor(|| self.files.disk.open(path, self.access))?))
    }

    /// Returns false if the descriptor is in use, or must stay open.
    fn try_close(&self) -> bool {
        let Some(mut state) = self.state.try_lock().filter(|state| state.path.is_some()) else { return false };
        // One reference is the handle's, and one is this function's.
        let Some(descriptor) = self.descriptor.load_full().filter(|it| Arc::strong_count(it) <= 2) else {
            return false;
        };
        // The kernel may forget a failed write-back once no descriptor of the file is left.
        if std::mem::take(&mut state.is_dirty)
            && let Err(cause) = descriptor.file.sync()
        {
            state.sync_failure = Some((cause.kind(), cause.to_string()));
        }
        self.descriptor.store(None);
        true
    }

    fn change(&self, change: impl FnOnce(&dyn File) -> io::Result<()>) -> io::Result<()> {
        let mut state = thread::lock(&self.state);
        state.is_dirty = true;
        change(&*self.open_locked(&state)?.file)
    }
}

impl File for CachedFile {
    fn size(&self) -> io::Result<u64> {
        self.open()?.file.size()
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.open()?.file.read_at(offset, len)
    }

    /// Opening would block, so a closed file leaves its read to a thread.
    fn prepare_read(&self, offset: u64, len: usize) -> Option<DirectRead> {
        let descriptor = self.if_open()?;
        Some(descriptor.file.prepare_read(offset, len)?.holding(descriptor))
    }

    /// A mapping needs no descriptor once it has been made.
    fn map(&self) -> io::Result<Bytes> {
        self.open()?.file.map()
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|file| file.write_at(offset, bytes))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.change(|file| file.set_size(size))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = thread::lock(&self.state);
        if let Some((kind, cause)) = &state.sync_failure {
            return Err(io::Error::new(*kind, cause.clone()));
        }
        self.open_locked(&state)?.file.sync()?;
        state.is_dirty = false;
        Ok(())
    }
}

impl std::fmt::Debug for CachedFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CachedFile").field("descriptor", &self.descriptor).finish_non_exhaustive()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}
