//! The engine's directory on local disk.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use terrace_common::{Error, Result};
use terrace_env::disk::{Access, Disk, File};
use terrace_env::random::random_id;
use terrace_store::FileId;

use super::write_health::WriteHealth;

/// The suffix of a file that is still being written. Such files are removed at the next start.
pub(super) const PARTIAL_SUFFIX: &str = ".partial";

/// Creates files in the directory, unless the disk is full.
#[derive(Debug)]
pub(crate) struct LocalDir {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub sst_writes: WriteHealth,
    is_full: AtomicBool,
}

impl LocalDir {
    /// Creates the directory if it is missing. Blocks.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf) -> Result<Self> {
        disk.create_dir_all(&path).map_err(|cause| Error::io("create", &path, cause))?;
        Ok(Self { disk, path, sst_writes: WriteHealth::default(), is_full: AtomicBool::new(false) })
    }

    pub fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Relaxed);
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(SeqCst)
    }

    /// Creates the file for an SST under a temporary name, which it also returns. Blocks.
    pub fn create_partial(&self, id: FileId) -> Result<(Arc<dyn File>, PathBuf)> {
        self.create(id, Access::Direct).inspect_err(|error| {
            // A full disk is a sickness of its own.
            if !self.is_full() {
                self.sst_writes.record_failure(error);
            }
        })
    }

    /// Creates a file and unlinks it, so that its space is freed when the handle is dropped. Blocks.
    pub fn create_scratch(&self) -> Result<Arc<dyn File>> {
        let (file, path) = self.create(format!("{:016x}", random_id()), Access::Buffered)?;
        self.disk.remove(&path).map_err(|cause| Error::io("remove", &path, cause))?;
        Ok(file)
    }

    /// Creates a file under a temporary name, which it also returns. Blocks.
    pub fn create(&self, name: impl std::fmt::Display, access: Access) -> Result<(Arc<dyn File>, PathBuf)> {
        if self.is_full() {
            return Err(Error::unavailable(format!("the disk of {} is full", self.path.display())));
        }
        let path = self.path.join(format!("{name}{PARTIAL_SUFFIX}"));
        let file = self.disk.create(&path, access).map_err(|cause| Error::io("create", &path, cause))?;
        Ok((file, path))
    }
}
