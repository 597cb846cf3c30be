//! An export's output file, local or in a store, and compressed according to its name.
//!
//! The file gets its name only when it is complete, so a failed export leaves an earlier one intact. A local file is written
//! under a temporary name. One for a store is written to `TMPDIR` first, so that a failed upload can be repeated.

use std::io::{self, BufWriter, IntoInnerError, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::write::GzEncoder;
use futures::FutureExt;
use terrace_common::Error;
use terrace_env::fs::{self, File};
use terrace_env::task::blocking;
use terrace_store::Store;

use crate::error::{Result, TransferError};
use crate::location::{as_url, open_parent};

/// The writer may move to another thread. If `pending` is dropped meanwhile, the file is removed at once all the same.
pub struct OutputFile {
    pub writer: FileWriter,
    pub pending: PendingFile,
}

pub enum FileWriter {
    Plain(BufWriter<File>),
    Gzip(BufWriter<GzEncoder<File>>),
    Zstd(BufWriter<zstd::Encoder<'static, File>>),
}

/// What remains to be done once the file has been written.
pub enum PendingFile {
    /// A pipe, a device or a symbolic link is written in place.
    Nothing,
    Rename(TempFile),
    Upload(Store, String),
}

pub struct TempFile {
    path: PathBuf,
    final_path: PathBuf,
}

impl Drop for TempFile {
    fn drop(&mut self) {
        // After a successful rename there is nothing to remove, and this fails harmlessly.
        fs::remove_file(&self.path).ok();
    }
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<Self> {
        let Some(url) = as_url(path) else {
            return Self::create_local(path).map_err(|error| TransferError::file("create", path, error));
        };
        let no_name = || TransferError::Usage("the URL names no file: for a directory, end it with /".into());
        let (store, name) = open_parent(url)?.ok_or_else(no_name)?;
        Self::create_in_store(store, name)
    }

    fn create_local(path: &Path) -> io::Result<Self> {
        let existing = fs::symlink_metadata(path).ok();
        let (file, pending) = if existing.as_ref().is_none_or(fs::Metadata::is_file) {
            let temp_path = path.with_added_extension(format!("{}.partial", std::process::id()));
            let file = fs::open_with(&temp_path, fs::OpenOptions::new().write(true).create_new(true))?;
            let temp = TempFile { path: temp_path, final_path: path.to_owned() };
            existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
            (file, PendingFile::Rename(temp))
        } else {
            (fs::create(path)?, PendingFile::Nothing)
        };
        Ok(Self { writer: FileWriter::new(file, path)?, pending })
    }

    pub(super) fn create_in_store(store: Store, name: String) -> Result<Self> {
        let file = tempfile::tempfile()
            .map_err(|error| TransferError::file("create a file in", &std::env::temp_dir(), error))?;
        Ok(Self { writer: FileWriter::new(file, Path::new(&name))?, pending: PendingFile::Upload(store, name) })
    }
}

impl FileWriter {
    fn new(file: File, name: &Path) -> io::Result<Self> {
        Ok(match compression_suffix(name) {
            ".gz" => Self::Gzip(BufWriter::new(GzEncoder::new(file, flate2::Compression::default()))),
            ".zst" => {
                let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Self::Zstd(BufWriter::new(encoder))
            }
            _ => Self::Plain(BufWriter::with_capacity(64 << 10, file)),
        })
    }

    fn inner(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(writer) => writer,
            Self::Gzip(writer) => writer,
            Self::Zstd(writer) => writer,
        }
    }

    pub fn finish(self) -> io::Result<File> {
        match self {
            Self::Plain(writer) => writer.into_inner().map_err(IntoInnerError::into_error),
            Self::Gzip(writer) => writer.into_inner().map_err(IntoInnerError::into_error)?.finish(),
            Self::Zstd(writer) => writer.into_inner().map_err(IntoInnerError::into_error)?.finish(),
        }
    }
}

impl Write for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner().write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.inner().write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner().flush()
    }
}

impl PendingFile {
    pub async fn commit(self, file: File) -> Result {
        match self {
            Self::Nothing => Ok(()),
            Self::Rename(temp) => {
                // Sync before the rename, because this file may replace the user's only backup.
                let synced = blocking(move || Ok(fs::sync(&file))).await?;
                let renamed = synced.and_then(|()| fs::rename(&temp.path, &temp.final_path));
                renamed.map_err(|error| TransferError::file("write", &temp.final_path, error))
            }
            Self::Upload(store, name) => {
                let (size, file) = (file.metadata()?.len(), Arc::new(file));
                let read = move |range: Range<u64>| {
                    let (file, mut bytes) = (file.clone(), vec![0; (range.end - range.start) as usize]);
                    let unreadable = |cause| Error::unavailable(format!("cannot read a temporary file: {cause}"));
                    blocking(move || {
                        file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into()).map_err(unreadable)
                    })
                    .boxed()
                };
                Ok(store.write_foreign(&name, size, &read).await?)
            }
        }
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// `.gz`, `.zst`, or nothing.
pub fn compression_suffix(path: &Path) -> &'static str {
    [".gz", ".zst"].into_iter().find(|suffix| suffix[1..] == extension(path)).unwrap_or_default()
}

/// The extension in lower case, ignoring a final `.gz` or `.zst`.
pub fn content_extension(path: &Path) -> String {
    if compression_suffix(path).is_empty() { extension(path) } else { extension(&path.with_extension("")) }
}
