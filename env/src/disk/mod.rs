//! Local disks, for state that a node must find again after a crash.

mod direct;
mod mapped;
mod mapping;
mod os;

use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

pub use direct::{DIRECT_ALIGNMENT, DirectRead};
pub use mapped::MappedDisk;
pub use os::OsDisk;

/// Whether a file's bytes pass through the page cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Buffered,
    /// Direct I/O, where the file system allows it. A read may have any offset and length. A write starts at a multiple
    /// of [`DIRECT_ALIGNMENT`], and if its length is no such multiple the file ends where the write does.
    Direct,
}

/// The size of a file system, and how much of it this process may still fill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// Holds a lock until it is dropped, or the process ends.
pub type Lock = Box<dyn Debug + Send + Sync>;

/// A local file system. Every call blocks.
///
/// A file's bytes survive a power loss after [`File::sync`], and its name after [`Disk::sync_dir`].
pub trait Disk: Debug + Send + Sync {
    /// Creates a directory and its parents, durably.
    fn create_dir_all(&self, path: &Path) -> io::Result<()>;
    /// Creates a file that does not exist yet, for reading and writing.
    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// Opens a file for reading and writing.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// Reads the whole of a small file. Unlike [`Self::open`], this needs no permission to write the file.
    fn read(&self, path: &Path) -> io::Result<Bytes>;
    /// The names in a directory, sorted.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Unlinks a file. Open handles of it keep working.
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// The size and free space of the file system that holds `dir`.
    fn space(&self, dir: &Path) -> io::Result<Space>;
    /// Allocates `bytes` for a file without writing them, as `fallocate` does.
    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()>;
    /// Creates a file and locks it, or fails with [`io::ErrorKind::WouldBlock`] if another process has the lock.
    fn lock(&self, path: &Path) -> io::Result<Lock>;
}

/// An open file on a [`Disk`].
pub trait File: Debug + Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Reads exactly `len` bytes, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes>;
    /// Prepares a read that the caller submits to io_uring itself, if the file uses direct I/O. This does not block.
    fn prepare_read(&self, _offset: u64, _len: usize) -> Option<DirectRead> {
        None
    }
    /// Maps the whole of a file that will never change. If the file is truncated or its disk fails, reading the mapped
    /// bytes kills the process with `SIGBUS`.
    fn map(&self) -> io::Result<Bytes>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Makes the contents durable. After a failure the state of the contents is unknown, and a retry proves nothing.
    fn sync(&self) -> io::Result<()>;
}

/// Replaces a small file durably. After a crash it has either its old contents or the new ones.
pub fn replace_file(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("tmp");
    disk.remove(&draft).ok();
    let file = disk.create(&draft, Access::Buffered)?;
    file.write_at(0, bytes)?;
    file.sync()?;
    disk.rename(&draft, path)?;
    disk.sync_dir(path.parent().unwrap_or(path))
}
