//! An in-memory disk for tests, which forgets what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::disk::{Access, Disk, File, Space};

/// The unit that a power loss keeps or loses whole.
const SECTOR: usize = 512;

/// An in-memory [`Disk`] whose power can be cut. Clones share their contents.
#[derive(Debug, Clone, Default)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    contents: Vec<Contents>,
    /// Indexes into `contents`.
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    /// How many more changes succeed, if the power is due to fail.
    changes_left: Option<u64>,
    fails_next_sync: bool,
}

#[derive(Debug, Default, Clone)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
    /// The sectors that a failed sync has given up on.
    abandoned: BTreeSet<usize>,
}

impl SimDisk {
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
        let mut random = SmallRng::seed_from_u64(seed);
        let mut state = self.0.lock();
        state.changes_left = Some(0);
        let mut names = state.synced_names.clone();
        names.retain(|path, _| state.names.contains_key(path) || random.random());
        names.extend(state.names.clone().into_iter().filter(|_| random.random()));
        let contents = state.contents.iter().map(|contents| contents.after_power_loss(&mut random)).collect();
        Self(Arc::new(Mutex::new(State { contents, synced_names: names.clone(), names, ..State::default() })))
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        if let Some(left) = &mut state.changes_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the simulated disk has failed"))?;
        }
        Ok(state)
    }
}

impl Contents {
    fn after_power_loss(&self, random: &mut SmallRng) -> Self {
        let mut kept = self.synced.clone();
        if self.current != self.synced {
            let lengths = [self.synced.len(), self.current.len()];
            let between = random.random_range(lengths[0].min(lengths[1])..=lengths[0].max(lengths[1]));
            kept.resize([lengths[0], lengths[1], between][random.random_range(0..3)], 0);
            for (old, new) in kept.chunks_mut(SECTOR).zip(self.current.chunks(SECTOR)) {
                let len = old.len().min(new.len());
                if random.random() {
                    old[..len].copy_from_slice(&new[..len]);
                }
            }
        }
        Self { current: kept.clone(), synced: kept, ..Self::default() }
    }
}

impl State {
    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn add_name(&mut self, path: &Path, index: usize) -> io::Result<()> {
        if self.names.contains_key(path) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        self.names.insert(path.to_owned(), index);
        Ok(())
    }
}

impl Disk for SimDisk {
    fn create_dir_all(&self, _: &Path) -> io::Result<()> {
        self.change().map(drop)
    }

    fn create(&self, path: &Path, _: Access) -> io::Result<Arc<dyn File>> {
        let mut state = self.change()?;
        let index = state.contents.len();
        state.add_name(path, index)?;
        state.contents.push(Contents::default());
        Ok(Arc::new(SimFile { disk: self.clone(), index }))
    }

    fn open(&self, path: &Path, _: Access) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(SimFile { disk: self.clone(), index: self.0.lock().find(path)? }))
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        let file = self.open(path, Access::Buffered)?;
        file.read_at(0, file.size()? as usize)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let inside = state.names.keys().filter(|path| path.parent() == Some(dir));
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_string_lossy().into_owned())).collect())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change()?.names.remove(path).map(drop).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let index = state.find(from)?;
        state.names.remove(from);
        state.names.insert(to.to_owned(), index);
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let index = state.find(from)?;
        state.add_name(to, index)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.change()?;
        state.synced_names.retain(|path, _| path.parent() != Some(dir));
        let inside = state.names.iter().filter(|(path, _)| path.parent() == Some(dir));
        state.synced_names.extend(inside.map(|(path, index)| (path.clone(), *index)));
        Ok(())
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Ok(Space { total_bytes: u64::MAX, free_bytes: u64::MAX })
    }

    fn occupy(&self, _: &Path, _: u64) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Debug)]
struct SimFile {
    disk: SimDisk,
    index: usize,
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().contents[self.index].current.len() as u64)
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let state = self.disk.0.lock();
        let bytes = state.contents[self.index].current.get(offset as usize..offset as usize + len);
        bytes.map(Bytes::copy_from_slice).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    fn map(&self) -> io::Result<Bytes> {
        self.read_at(0, self.size()? as usize)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Contents { current, abandoned, .. } = &mut self.disk.change()?.contents[self.index];
        let end = offset as usize + bytes.len();
        abandoned.retain(|sector| !(offset as usize / SECTOR..end.div_ceil(SECTOR)).contains(sector));
        current.resize(current.len().max(end), 0);
        current[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.disk.change()?.contents[self.index].current.resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.disk.change()?;
        let Contents { current, synced, abandoned } = &mut state.contents[self.index];
        if std::mem::take(&mut state.fails_next_sync) {
            let is_dirty = |(at, sector): &(usize, &[u8])| synced.chunks(SECTOR).nth(*at) != Some(sector);
            abandoned.extend(current.chunks(SECTOR).enumerate().filter(is_dirty).map(|(at, _)| at));
            return Err(io::Error::other("the simulated sync has failed"));
        }
        synced.resize(current.len(), 0);
        let sectors = synced.chunks_mut(SECTOR).zip(current.chunks(SECTOR)).enumerate();
        sectors.filter(|(at, _)| !abandoned.contains(at)).for_each(|(_, (old, new))| old.copy_from_slice(new));
        Ok(())
    }
}
