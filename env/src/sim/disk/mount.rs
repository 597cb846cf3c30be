//! One process's access to its host's drive. Each call waits for the drive, and has no effect if the process has died.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;

use super::{DiskFault, Drive, SimDisk};
use crate::disk::{Access, Disk, File, Lock, Space};
use crate::sim::{Process, fiber};

#[derive(Clone)]
pub(in crate::sim) struct Mount(pub Process);

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Change,
    Sync,
}

fn io_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Mount {
    fn drive(&self) -> &Drive {
        self.0.host().disk()
    }

    fn call<T>(&self, call: Call, action: impl FnOnce(&SimDisk) -> io::Result<T>) -> io::Result<T> {
        if fiber::may_block() {
            self.drive().wait(call == Call::Sync);
        }
        self.check_alive()?;
        let result = action(self.drive().files());
        if call != Call::Read {
            match self.drive().count_change() {
                Some(DiskFault::PowerLoss { .. }) => self.0.host().lose_power(),
                Some(_) => self.0.kill(),
                None => {}
            }
        }
        self.check_alive().and(result)
    }

    /// A thread of a dead process stops here for good. An async task cannot be stopped until it waits, and gets an error.
    fn check_alive(&self) -> io::Result<()> {
        match self.0.is_alive() {
            true => Ok(()),
            false if fiber::may_block() => fiber::block_on(std::future::pending()),
            false => Err(io::Error::other("the simulated process has been killed")),
        }
    }

    fn read_file(&self, path: &Path, read: impl FnOnce(&SimDisk) -> io::Result<Bytes>) -> io::Result<Bytes> {
        self.call(Call::Read, |disk| {
            let bytes = read(disk)?;
            if self.drive().fails(DiskFault::FailedRead, path) { Err(io_error()) } else { Ok(bytes) }
        })
    }

    fn file(&self, file: Arc<dyn File>, path: &Path, access: Access) -> Arc<dyn File> {
        Arc::new(MountedFile { mount: self.clone(), file, path: path.to_owned(), access })
    }
}

impl Disk for Mount {
    fn create_dir_all(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Change, |disk| disk.create_dir_all(path))
    }

    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.call(Call::Change, |disk| disk.create(path, access)).map(|file| self.file(file, path, access))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.call(Call::Read, |disk| disk.open(path, access)).map(|file| self.file(file, path, access))
    }

    fn read(&self, path: &Path) -> io::Result<Bytes> {
        self.read_file(path, |disk| disk.read(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.call(Call::Read, |disk| disk.list(dir))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Change, |disk| disk.remove(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(Call::Change, |disk| disk.rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(Call::Change, |disk| disk.hard_link(from, to))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.call(Call::Sync, |disk| disk.sync_dir(dir))
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        self.call(Call::Read, |disk| disk.space(dir))
    }

    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.call(Call::Change, |disk| disk.occupy(path, bytes))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        self.call(Call::Read, |disk| disk.lock(path))
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the disk of {:?}", self.0.host())
    }
}

#[derive(Debug)]
struct MountedFile {
    mount: Mount,
    file: Arc<dyn File>,
    /// The name under which it was opened.
    path: PathBuf,
    access: Access,
}

impl File for MountedFile {
    fn size(&self) -> io::Result<u64> {
        self.mount.call(Call::Read, |_| self.file.size())
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.mount.read_file(&self.path, |_| self.file.read_at(offset, len))
    }

    fn map(&self) -> io::Result<Bytes> {
        self.mount.read_file(&self.path, |_| self.file.map())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let drive = self.mount.drive();
        self.mount.call(Call::Change, |_| {
            if drive.fails(DiskFault::FailedWrite, &self.path) {
                return self.file.write_at(offset, &bytes[..drive.random_below(bytes.len())]).and(Err(io_error()));
            }
            if self.access == Access::Direct && !bytes.is_empty() && drive.flips_a_bit() {
                let mut flipped = bytes.to_vec();
                flipped[drive.random_below(bytes.len())] ^= 1 << drive.random_below(8);
                return self.file.write_at(offset, &flipped);
            }
            self.file.write_at(offset, bytes)
        })
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.mount.call(Call::Change, |_| self.file.set_size(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.mount.call(Call::Sync, |disk| {
            if self.mount.drive().fails(DiskFault::FailedSync, &self.path) {
                disk.fail_next_sync();
            }
            self.file.sync()
        })
    }
}
