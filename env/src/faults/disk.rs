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
use super::{FOLDER, amount, is_on, take};
use crate::disk::{Access, DirectRead, Disk, File, Space};
use crate::random::random_id;

const POLL: Duration = Duration::from_millis(20);
/// The power fails in the middle of the next write, or after this long if there is none.
const LAST_MOMENT: Duration = Duration::from_millis(200);

/// Returns `disk` itself unless the process is being tested.
pub fn wrap(disk: Arc<dyn Disk>, data_dir: &Path) -> Arc<dyn Disk> {
    static WATCH: Once = Once::new();
    if FOLDER.is_none() {
        return disk;
    }
    let watch = || {
        while !is_on("power-loss") {
            sleep(POLL);
        }
        sleep(LAST_MOMENT);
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

fn hang() {
    while is_on("hung-disk") {
        sleep(POLL);
    }
}

impl FaultyDisk {
    fn working(&self) -> &dyn Disk {
        hang();
        &*self.inner
    }

    fn free_bytes(&self) -> Option<u64> {
        amount("disk-size").map(|size| (size as u64).saturating_sub(bytes_in(&self.data_dir)))
    }

    fn grow(&self, bytes: u64) -> io::Result<()> {
        let fits = bytes == 0 || self.free_bytes().is_none_or(|free| bytes <= free);
        if fits { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
    }

    fn file(&self, inner: Arc<dyn File>, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let plain = Arc::new(fs::File::options().read(true).write(true).open(path)?);
        // A server shrugs off a failure to save its history, which would use the fault up to no effect.
        let may_fail = path.file_stem().is_none_or(|name| name != "history");
        Ok(Arc::new(FaultyFile { disk: self.clone(), inner, plain, access, may_fail, has_failed: false.into() }))
    }
}

impl Disk for FaultyDisk {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.working().create_dir_all(path)
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let disk = self.working();
        self.file(unsynced::name(path, None, || disk.create(path, access))?, path, access)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.file(self.working().open(path, access)?, path, access)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.working().list(dir)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.working().remove(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let disk = self.working();
        unsynced::name(to, Some(from), || disk.rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let disk = self.working();
        if is_on("no-links") {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        unsynced::name(to, None, || disk.hard_link(from, to))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        unsynced::sync(&Scope::Folder(dir.into()), || self.working().sync_dir(dir))
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let space = self.working().space(dir)?;
        Ok(Space { free_bytes: self.free_bytes().unwrap_or(space.free_bytes), ..space })
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.grow(bytes).and_then(|()| self.working().occupy(path, bytes))
    }
}

#[derive(Debug)]
struct FaultyFile {
    disk: FaultyDisk,
    inner: Arc<dyn File>,
    /// The same file, for taking writes back.
    plain: Arc<fs::File>,
    access: Access,
    may_fail: bool,
    has_failed: AtomicBool,
}

impl FaultyFile {
    fn working(&self) -> &dyn File {
        hang();
        &*self.inner
    }
}

impl File for FaultyFile {
    fn size(&self) -> io::Result<u64> {
        self.working().size()
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.working().read_at(offset, len)
    }

    fn prepare_read(&self, offset: u64, len: usize) -> Option<DirectRead> {
        self.inner.prepare_read(offset, len).filter(|_| !is_on("hung-disk"))
    }

    fn map(&self) -> io::Result<Bytes> {
        self.working().map()
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.working();
        self.disk.grow((offset + bytes.len() as u64).saturating_sub(file.size()?))?;
        let flipped = (self.access == Access::Direct && !bytes.is_empty() && take("flipped-bit")).then(|| {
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
        self.working().set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        let (file, scope) = (self.working(), Scope::Inode(self.plain.metadata()?.ino()));
        assert!(!self.has_failed.load(Relaxed), "a file is synced again after its sync has failed");
        if self.may_fail && take("failed-sync") {
            self.has_failed.store(true, Relaxed);
            unsynced::lose(&scope);
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        unsynced::sync(&scope, || file.sync())
    }
}
