//! The input of an import: a file, or standard input.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use terrace_env::fs::{self, File, Metadata};

use crate::error::{Result, TransferError};
use crate::progress::Progress;

/// An input that is open, and has not been read yet.
pub struct Source {
    file: File,
    metadata: Metadata,
}

impl Source {
    /// Opens a file, or standard input if `path` is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let file = if path.as_os_str() == "-" {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                fs::open(path)?
            };
            let metadata = File::metadata(&file)?;
            if metadata.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(Self { file, metadata }) }
        };
        open().map_err(|error| TransferError::file("read", path, error))
    }

    /// Refuses a file for rejected lines that is the input itself, under any name.
    pub(crate) fn check_distinct(&self, rejects: &Path) -> Result {
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        if self.metadata.is_file()
            && fs::metadata(rejects).is_ok_and(|other| identity(&other) == identity(&self.metadata))
        {
            return Err(TransferError::Usage("--rejects names the file that is being imported: choose another".into()));
        }
        Ok(())
    }

    /// `None` unless the input is a regular file.
    pub(crate) fn file_bytes(&self) -> Option<u64> {
        self.metadata.is_file().then_some(self.metadata.len())
    }

    /// The reader reports each byte that it reads to `progress`.
    pub(crate) fn into_reader(self, progress: Arc<dyn Progress>) -> Box<dyn Read> {
        Box::new(CountingReader { file: self.file, progress })
    }
}

struct CountingReader {
    file: File,
    progress: Arc<dyn Progress>,
}

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        self.progress.add_bytes(bytes as u64);
        Ok(bytes)
    }
}
