//! A real disk that fails on request.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::thread::{self, sleep};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;

use super::unsynced::{self, Scope};
use super::{DIRECTORY, amount, is_on, take_once};
use crate::disk::{Access, DirectRead, Disk, File, Lock, Space};
use crate::random::random_id;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The power fails in the middle of the next write, or after this long if there is none.
const POWER_LOSS_DELAY: Duration = Duration::from_millis(200);

/// Adds fault injection to `disk`, unless `TERRACE_FAULTS` is unset.
pub fn wrap(disk: Arc<dyn Disk>, data_dir: &Path) -> Arc<dyn Disk> {
    static WATCH: Once = Once::new();
    if DIRECTORY.is_none() {
        return disk;
    }
    let watch = || {
        while !is_on("power-loss") {
            sleep(POLL_INTERVAL);
        }
        sleep(POWER_LOSS_DELAY);
        unsynced::cut_power();
    };
    WATCH.call_once(|| drop(thread::spawn(watch)));
    Arc::new(FaultyDisk { inner: disk, data_dir: data_dir.into() })
}

#[derive(Debug, Clone)]
struct FaultyDisk {
    inner: Arc<dyn Disk>,
    data_dir: PathBuf,
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

fn wait_while_hung() {
    while is_on("hung-disk") {
        sleep(POLL_INTERVAL);
    }
}

impl FaultyDisk {
    fn when_responsive(&self) -> &dyn Disk {
        wait_while_hung();
        &*self.inner
    }

    fn free_bytes(&self) -> Option<u64> {
        amount("disk-size").map(|size| (size as u64).saturating_sub(bytes_in(&self.data_dir)))
    }

    fn check_space(&self, bytes: u64) -> io::Result<()> {
        let fits = bytes == 0 || self.free_bytes().is_none_or(|free| bytes <= free);
        if fits { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
    }

    fn file(&self, inner: Arc<dyn File>, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let plain = Arc::new(fs::File::options().read(true).write(true).open(path)?);
        // A server ignores a failed sync of its history file, so failing that one would waste the injected fault.
        let may_fail = path.file_stem().is_none_or(|name| name != "history");
        Ok(Arc::new(FaultyFile { disk: self.clone(), inner, plain, access, may_fail, has_failed: false.into() }))
    }
}

impl Disk for FaultyDisk {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.when_responsive().create_dir_all(path)
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let disk = self.when_responsive();
        self.file(unsynced::name(path, None, || disk.create(path, access))?, path, access)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.file(self.when_responsive().open(path, access)?, path, access)
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        self.when_responsive().read(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.when_responsive().list(dir)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.when_responsive().remove(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let disk = self.when_responsive();
        unsynced::name(to, Some(from), || disk.rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let disk = self.when_responsive();
        if is_on("no-links") {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        unsynced::name(to, None, || disk.hard_link(from, to))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        unsynced::sync(&Scope::Directory(dir.into()), || self.when_responsive().sync_dir(dir))
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let space = self.when_responsive().space(dir)?;
        Ok(Space { free_bytes: self.free_bytes().unwrap_or(space.free_bytes), ..space })
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.check_space(bytes).and_then(|()| self.when_responsive().occupy(path, bytes))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        self.when_responsive().lock(path)
    }
}

#[derive(Debug)]
struct FaultyFile {
    disk: FaultyDisk,
    inner: Arc<dyn File>,
    /// A buffered handle of the same file, through which a power loss undoes writes.
    plain: Arc<fs::File>,
    access: Access,
    may_fail: bool,
    has_failed: AtomicBool,
}

impl FaultyFile {
    fn when_responsive(&self) -> &dyn File {
        wait_while_hung();
        &*self.inner
    }
}

impl File for FaultyFile {
    fn size(&self) -> io::Result<u64> {
        self.when_responsive().size()
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.when_responsive().read_at(offset, len)
    }

    fn prepare_read(&self, offset: u64, len: usize) -> Option<DirectRead> {
        self.inner.prepare_read(offset, len).filter(|_| !is_on("hung-disk"))
    }

    fn map(&self) -> io::Result<Bytes> {
        self.when_responsive().map()
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.when_responsive();
        self.disk.check_space((offset + bytes.len() as u64).saturating_sub(file.size()?))?;
        let flipped = (self.access == Access::Direct && !bytes.is_empty() && take_once("flipped-bit")).then(|| {
            let mut flipped = bytes.to_vec();
            flipped[random_id() as usize % bytes.len()] ^= 1 << (random_id() % 8);
            flipped
        });
        let bytes = flipped.as_deref().unwrap_or(bytes);
        unsynced::write(&self.plain, (offset, bytes.len()), || file.write_at(offset, bytes))?;
        if is_on("power-loss") {
            unsynced::cut_power();
        }
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.when_responsive().set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        let (file, scope) = (self.when_responsive(), Scope::Inode(self.plain.metadata()?.ino()));
        assert!(!self.has_failed.load(Relaxed), "a file is synced again after its sync has failed");
        if self.may_fail && take_once("failed-sync") {
            self.has_failed.store(true, Relaxed);
            unsynced::lose(&scope);
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        unsynced::sync(&scope, || file.sync())
    }
}
