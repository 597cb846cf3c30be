//! Files that belong to the user or the host: configuration, certificates, imports, exports and `/proc`.
//!
//! Each function behaves as its namesake in [`std::fs`], and blocks. Only [`read`], [`read_to_string`] and
//! [`canonicalize`] are simulated, so state that a node must find again after a crash goes through a `Disk` instead.

pub use std::fs::{File, Metadata, OpenOptions, ReadDir};
use std::io;
use std::path::{Path, PathBuf};

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    #[cfg(feature = "sim")]
    if let Some(process) = crate::sim::Process::current() {
        return process.host().read_file(path.as_ref());
    }
    std::fs::read(path)
}

pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    #[cfg(feature = "sim")]
    if crate::sim::Process::current().is_some() {
        return io::read_to_string(&read(path)?[..]);
    }
    std::fs::read_to_string(path)
}

pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    std::fs::write(path, contents)
}

/// Opens a file for reading.
pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
    File::open(path)
}

/// Creates or truncates a file for writing.
pub fn create(path: impl AsRef<Path>) -> io::Result<File> {
    File::create(path)
}

pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> io::Result<File> {
    options.open(path)
}

/// Makes a file's contents and metadata durable.
pub fn sync(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// False also if the path cannot be examined.
pub fn exists(path: impl AsRef<Path>) -> bool {
    path.as_ref().exists()
}

pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    std::fs::metadata(path)
}

pub fn symlink_metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    std::fs::symlink_metadata(path)
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    #[cfg(feature = "sim")]
    if crate::sim::Process::current().is_some() {
        return read(&path).map(|_| path.as_ref().to_owned());
    }
    std::fs::canonicalize(path)
}

pub fn read_dir(path: impl AsRef<Path>) -> io::Result<ReadDir> {
    std::fs::read_dir(path)
}

pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    std::fs::create_dir(path)
}

pub fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    std::fs::create_dir_all(path)
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    std::fs::rename(from, to)
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    std::fs::remove_file(path)
}

pub fn remove_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    std::fs::remove_dir_all(path)
}
