//! A disk whose open files take only so many descriptors, like RocksDB's `max_open_files`.
//!
//! Its users keep their handles for as long as they like, and notice nothing: a handle whose descriptor has been closed
//! opens its file again by name. So the cache follows renames, and opens a file before its name is removed. It must be
//! the only one to rename or remove the files that are open through it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::disk::{Access, Disk, File, Lock, Space};
use terrace_env::thread;

use super::cached_file::{CachedFile, OpenFiles};

pub struct FileCache {
    files: Arc<OpenFiles>,
    names: Mutex<Names>,
}

/// The handles of each path, among them some that have been dropped.
#[derive(Default)]
struct Names {
    handles: BTreeMap<PathBuf, Vec<Weak<CachedFile>>>,
    /// How many paths were left when those without a live handle were last removed.
    last_live: usize,
}

impl FileCache {
    /// `capacity` is asked whenever a file is opened. `count` is kept at the number of open descriptors.
    pub fn new(disk: Arc<dyn Disk>, capacity: Box<dyn Fn() -> usize + Send + Sync>, count: Arc<AtomicU64>) -> Self {
        Self { files: Arc::new(OpenFiles::new(disk, capacity, count)), names: Mutex::default() }
    }

    fn disk(&self) -> &dyn Disk {
        &*self.files.disk
    }

    fn add(
        &self,
        path: &Path,
        access: Access,
        open: impl FnMut() -> io::Result<Arc<dyn File>>,
    ) -> io::Result<Arc<dyn File>> {
        let file = CachedFile::new(self.files.clone(), path.to_owned(), access, self.files.with_descriptor(open)?);
        self.names.lock().add(path, &file);
        Ok(file)
    }

    /// The live handles of `path`, in an order that is the same for every caller.
    fn handles(&self, path: &Path) -> Vec<Arc<CachedFile>> {
        self.names.lock().handles.get(path).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }

    /// Runs `unlink`, which takes the name `path` from its file. The file's handles stay open from then on.
    fn unlink(&self, path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let handles = self.handles(path);
        let mut states: Vec<_> = handles.iter().map(|file| thread::lock(&file.state)).collect();
        handles.iter().zip(&states).for_each(|(file, state)| file.hold_open(state));
        unlink()?;
        states.iter_mut().for_each(|state| state.path = None);
        self.names.lock().forget(path, &handles);
        Ok(())
    }
}

impl Names {
    fn add(&mut self, path: &Path, file: &Arc<CachedFile>) {
        let is_live = |handle: &Weak<CachedFile>| handle.strong_count() > 0;
        if self.handles.len() > 2 * self.last_live {
            self.handles.retain(|_, handles| handles.iter().any(is_live));
            self.last_live = self.handles.len();
        }
        let handles = self.handles.entry(path.to_owned()).or_default();
        handles.retain(is_live);
        handles.push(Arc::downgrade(file));
    }

    /// Leaves the handles of a file that has been created under the same name meanwhile.
    fn forget(&mut self, path: &Path, files: &[Arc<CachedFile>]) {
        if let Some(handles) = self.handles.get_mut(path) {
            handles.retain(|handle| !files.iter().any(|file| Arc::as_ptr(file) == handle.as_ptr()));
        }
    }
}

impl Disk for FileCache {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.files.with_descriptor(|| self.disk().create_dir_all(path))
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let mut is_retry = false;
        self.add(path, access, || match self.disk().create(path, access) {
            // An attempt that ran out of descriptors may have left the file behind, empty.
            Err(cause) if is_retry && cause.kind() == io::ErrorKind::AlreadyExists => {
                let file = self.disk().open(path, access)?;
                if file.size()? == 0 { Ok(file) } else { Err(cause) }
            }
            result => {
                is_retry = true;
                result
            }
        })
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.add(path, access, || self.disk().open(path, access))
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        self.files.with_descriptor(|| self.disk().read(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.files.with_descriptor(|| self.disk().list(dir))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.unlink(path, || self.disk().remove(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        if from == to {
            return self.disk().rename(from, to);
        }
        let handles = self.handles(from);
        let mut states: Vec<_> = handles.iter().map(|file| thread::lock(&file.state)).collect();
        self.unlink(to, || self.disk().rename(from, to))?;
        states.iter_mut().for_each(|state| state.path = Some(to.to_owned()));
        let mut names = self.names.lock();
        names.forget(from, &handles);
        handles.iter().for_each(|file| names.add(to, file));
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk().hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.files.with_descriptor(|| self.disk().sync_dir(dir))
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        self.disk().space(dir)
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.files.with_descriptor(|| self.disk().occupy(path, bytes))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        self.files.with_descriptor(|| self.disk().lock(path))
    }
}

impl std::fmt::Debug for FileCache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("FileCache").field(&self.files.disk).finish()
    }
}
