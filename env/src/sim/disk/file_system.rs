//! A file system in memory, whose calls take no time.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::contents::Contents;
use super::directory::{Directory, Entry, Inode};
use crate::disk::{Access, Disk, File, Lock, Space};

const ROOT: usize = 0;
/// The size that the disk reports. Only [`SimDisk::set_free_bytes`] makes it fill up.
const TOTAL_BYTES: u64 = 64 << 30;

/// An in-memory [`Disk`] whose power can be cut. Clones share their contents. Creating a file also creates its directory.
#[derive(Debug, Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    directories: Vec<Directory>,
    /// How many bytes the files may take in all, if that is limited.
    capacity: Option<u64>,
    /// How many more changes succeed, if the power is due to fail.
    changes_left: Option<u64>,
    fails_next_sync: bool,
}

impl Default for SimDisk {
    fn default() -> Self {
        Self::with(vec![Directory::default()])
    }
}

impl SimDisk {
    fn with(directories: Vec<Directory>) -> Self {
        Self(Arc::new(Mutex::new(State { directories, ..State::default() })))
    }

    /// Lets `changes` more writes, syncs and changes of name succeed, and fails every later one.
    pub fn fail_after(&self, changes: u64) {
        self.0.lock().changes_left = Some(changes);
    }

    /// Fails the next sync of a file, as Linux does: the bytes can still be read, and later syncs succeed without
    /// making them durable, unless they are written again.
    pub fn fail_next_sync(&self) {
        self.0.lock().fails_next_sync = true;
    }

    /// Cuts the power, and returns the disk as the next boot finds it: each unsynced sector and each unsynced
    /// change of name is kept or lost at random. This disk refuses all further changes.
    #[must_use]
    pub fn crash(&self, seed: u64) -> Self {
        let mut state = self.0.lock();
        state.changes_left = Some(0);
        let disk = Self::with(state.copy_directories(Contents::clone));
        disk.lose_power(&mut SmallRng::seed_from_u64(seed));
        disk
    }

    pub(super) fn lose_power(&self, random: &mut SmallRng) {
        self.0.lock().directories.iter_mut().for_each(|directory| directory.lose_power(random));
    }

    /// Another disk with all that can be read from this one now, and with all of that durable.
    #[must_use]
    pub fn copy(&self) -> Self {
        let mut directories = self.0.lock().copy_directories(Contents::copy);
        directories.iter_mut().for_each(Directory::sync);
        Self::with(directories)
    }

    /// Replaces all files with copies of those on `other`.
    pub fn restore(&self, other: &Self) {
        let directories = std::mem::take(&mut other.copy().0.lock().directories);
        self.0.lock().directories = directories;
    }

    /// Leaves only so much space, as if another program had taken the rest. `None` gives it back.
    pub(super) fn set_free_bytes(&self, free_bytes: Option<u64>) {
        let mut state = self.0.lock();
        state.capacity = free_bytes.map(|free| state.used_bytes() + free);
    }

    /// The space that the files take. A file that has been unlinked takes none.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// The files under `dir` at any depth, sorted.
    pub fn files_under(&self, dir: impl AsRef<Path>) -> Vec<PathBuf> {
        let names = self.list(dir.as_ref()).unwrap_or_default();
        let paths = names.into_iter().map(|name| dir.as_ref().join(name));
        paths.flat_map(|path| if self.list(&path).is_ok() { self.files_under(path) } else { vec![path] }).collect()
    }

    /// Flips a bit at `offset` modulo the file's size. Returns false if the file is missing or empty.
    pub fn flip_bit(&self, path: &Path, offset: u64) -> bool {
        let file = self.0.lock().file(path).ok().filter(|file| !file.lock().bytes().is_empty());
        file.map(|file| file.lock().flip_bit(offset)).is_some()
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        if let Some(left) = &mut state.changes_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the simulated disk has failed"))?;
        }
        Ok(state)
    }
}

fn names_in(path: &Path) -> impl Iterator<Item = &str> {
    path.components().filter_map(|part| if let Component::Normal(name) = part { name.to_str() } else { None })
}

fn split(path: &Path) -> io::Result<(&Path, &str)> {
    path.parent().zip(path.file_name().and_then(|name| name.to_str())).ok_or_else(|| ErrorKind::InvalidInput.into())
}

impl State {
    fn directory(&self, path: &Path) -> io::Result<usize> {
        names_in(path).try_fold(ROOT, |parent, name| match self.directories[parent].names().get(name) {
            Some(Entry::Directory(index)) => Ok(*index),
            Some(Entry::File(_)) => Err(ErrorKind::NotADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        })
    }

    fn create_directory(&mut self, path: &Path) -> io::Result<usize> {
        match self.directory(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                let index = self.directories.len();
                self.directories.push(Directory::default());
                let parent = self.add_name(path, Entry::Directory(index))?;
                self.directories[parent].sync();
                Ok(index)
            }
            found => found,
        }
    }

    /// Returns the directory that has the name.
    fn add_name(&mut self, path: &Path, entry: Entry) -> io::Result<usize> {
        let (parent, name) = split(path)?;
        let parent = self.create_directory(parent)?;
        if self.directories[parent].names().contains_key(name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.directories[parent].change(vec![(name.to_owned(), Some(entry))]);
        Ok(parent)
    }

    /// Returns the directory that has the name, the name, and what it refers to.
    fn find<'a>(&self, path: &'a Path) -> io::Result<(usize, &'a str, Entry)> {
        let (parent, name) = split(path)?;
        let parent = self.directory(parent)?;
        Ok((parent, name, self.directories[parent].names().get(name).ok_or(ErrorKind::NotFound)?.clone()))
    }

    fn file(&self, path: &Path) -> io::Result<Inode> {
        match self.find(path)? {
            (_, _, Entry::File(file)) => Ok(file),
            (_, _, Entry::Directory(_)) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    fn used_bytes(&self) -> u64 {
        let entries = self.directories.iter().flat_map(|directory| directory.names().values());
        entries.map(|entry| if let Entry::File(file) = entry { file.lock().allocated() } else { 0 }).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.capacity.map_or(TOTAL_BYTES, |capacity| capacity.saturating_sub(self.used_bytes()))
    }

    fn check_space(&self, file: &Inode, size: u64) -> io::Result<()> {
        let growth = size.saturating_sub(file.lock().allocated());
        if growth == 0 || growth <= self.free_bytes() {
            Ok(())
        } else {
            Err(io::Error::from_raw_os_error(libc::ENOSPC))
        }
    }

    /// The names of one file stay the names of one file.
    fn copy_directories(&self, copy: fn(&Contents) -> Contents) -> Vec<Directory> {
        let (mut directories, mut copies) = (self.directories.clone(), BTreeMap::<_, Inode>::new());
        for directory in &mut directories {
            directory.replace_files(|file| {
                copies.entry(Arc::as_ptr(file)).or_insert_with(|| Arc::new(copy(&file.lock()).into())).clone()
            });
        }
        directories
    }
}

impl Disk for SimDisk {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.change()?.create_directory(path).map(drop)
    }

    fn create(&self, path: &Path, _: Access) -> io::Result<Arc<dyn File>> {
        let inode = Inode::default();
        self.change()?.add_name(path, Entry::File(inode.clone()))?;
        Ok(Arc::new(SimFile { disk: self.clone(), inode }))
    }

    fn open(&self, path: &Path, _: Access) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(SimFile { disk: self.clone(), inode: self.0.lock().file(path)? }))
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        self.open(path, Access::Buffered)?.map()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        Ok(state.directories[state.directory(dir)?].names().keys().cloned().collect())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let (parent, name, Entry::File(_)) = state.find(path)? else { return Err(ErrorKind::IsADirectory.into()) };
        state.directories[parent].change(vec![(name.to_owned(), None)]);
        Ok(())
    }

    /// A power loss keeps or loses a rename whole, if it is within one directory.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let ((source, old_name, entry), (target, new_name)) = (state.find(from)?, split(to)?);
        let target = state.directory(target)?;
        if state.directory(to).is_ok_and(|existing| !state.directories[existing].names().is_empty()) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        let (removal, addition) = ((old_name.to_owned(), None), (new_name.to_owned(), Some(entry)));
        if source == target {
            state.directories[source].change(vec![removal, addition]);
        } else {
            state.directories[source].change(vec![removal]);
            state.directories[target].change(vec![addition]);
        }
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let file = state.file(from)?;
        state.add_name(to, Entry::File(file)).map(drop)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let index = state.directory(dir)?;
        state.directories[index].sync();
        Ok(())
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Ok(Space { total_bytes: TOTAL_BYTES, free_bytes: self.0.lock().free_bytes() })
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.file(path).is_err() {
            state.add_name(path, Entry::File(Inode::default()))?;
        }
        let file = state.file(path)?;
        state.check_space(&file, bytes).map(|()| file.lock().reserved = bytes)
    }

    /// Only one process at a time has a simulated disk, so the lock is always free.
    fn lock(&self, _: &Path) -> io::Result<Lock> {
        Ok(Box::new(()))
    }
}

#[derive(Debug)]
struct SimFile {
    disk: SimDisk,
    inode: Inode,
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.lock().bytes().len() as u64)
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let contents = self.inode.lock();
        let bytes = contents.bytes().get(offset as usize..).and_then(|rest| rest.get(..len));
        bytes.map(Bytes::copy_from_slice).ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }

    fn map(&self) -> io::Result<Bytes> {
        Ok(Bytes::copy_from_slice(self.inode.lock().bytes()))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = self.disk.change()?;
        state.check_space(&self.inode, offset + bytes.len() as u64)?;
        self.inode.lock().write(offset as usize, bytes);
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.disk.change().map(|_state| self.inode.lock().set_len(size as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.change()?;
        if std::mem::take(&mut state.fails_next_sync) {
            self.inode.lock().fail_sync();
            return Err(io::Error::other("the simulated sync has failed"));
        }
        self.inode.lock().sync();
        Ok(())
    }
}
