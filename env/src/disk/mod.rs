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
    /// Around the page cache, where the file system allows it. Reads are free-form. Writes start at a
    /// multiple of [`DIRECT_ALIGNMENT`], and one of any other length becomes the end of the file.
    Direct,
}

/// The size of a file system, and how much of it this process may still fill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A local file system. Every call blocks.
///
/// A file's bytes survive a power loss after [`File::sync`], and its name after [`Disk::sync_dir`].
pub trait Disk: Debug + Send + Sync {
    /// Creates a folder and its parents, durably.
    fn create_dir_all(&self, path: &Path) -> io::Result<()>;
    /// Creates a file that does not exist yet, for reading and writing.
    fn create(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// Opens a file for reading and writing.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// The names in a folder, sorted.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Removes a name. Those who have the file open can go on using it.
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Of the file system that holds `dir`.
    fn space(&self, dir: &Path) -> io::Result<Space>;
    /// Makes a file take up so much space, without writing it.
    fn occupy(&self, path: &Path, bytes: u64) -> io::Result<()>;
}

/// An open file on a [`Disk`].
pub trait File: Debug + Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Reads exactly `len` bytes, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes>;
    /// The same read for the caller to hand to the kernel, if the file is one for direct I/O. This does not block.
    fn prepare_read(&self, _offset: u64, _len: usize) -> Option<DirectRead> {
        None
    }
    /// All the bytes of a file that is never changed again, in place. If it is cut short or its disk fails after
    /// all, reading them kills the process.
    fn map(&self) -> io::Result<Bytes>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Makes the contents durable. After a failure their state is unknown, and a retry proves nothing.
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
