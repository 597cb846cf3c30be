//! The files that hold the model's bytes. A *blob* is the body of one PUT: a whole object, or one part of an upload.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::body::Bytes;
use parking_lot::RwLock;
use tempfile::TempDir;
use terrace_env::fs;

/// The file is removed with the last reference, so a read that has begun outlives a delete.
pub(super) struct Blob {
    /// Never reused.
    pub id: u64,
    pub size: u64,
    path: PathBuf,
}

impl Drop for Blob {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

pub(super) struct BlobDirectory {
    /// Writers hold the read lock, so that no file appears while the directory is being removed.
    dir: RwLock<Option<TempDir>>,
    next_id: AtomicU64,
}

impl BlobDirectory {
    pub fn new() -> io::Result<Self> {
        let dir = TempDir::with_prefix("terrace-s3-")?;
        Ok(Self { dir: RwLock::new(Some(dir)), next_id: AtomicU64::new(0) })
    }

    /// Blocks, but does not sync.
    pub fn write(&self, chunks: &[Bytes]) -> io::Result<Arc<Blob>> {
        let guard = self.dir.read();
        let dir = guard.as_ref().ok_or_else(|| io::Error::other("the model has stopped"))?;
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let size = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        let blob = Blob { id, size, path: dir.path().join(id.to_string()) };
        let mut file = fs::create(&blob.path)?;
        chunks.iter().try_for_each(|chunk| file.write_all(chunk))?;
        Ok(Arc::new(blob))
    }

    /// Removes the directory. Later writes fail.
    pub fn remove(&self) {
        self.dir.write().take();
    }
}

/// Reads a range of the concatenation of `blobs`. It blocks.
pub(super) fn read(blobs: &[Arc<Blob>], range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
    let mut blob_start = 0;
    for blob in blobs {
        let (start, end) = (range.start.max(blob_start), range.end.min(blob_start + blob.size));
        if start < end {
            let mut file = fs::open(&blob.path)?;
            file.seek(SeekFrom::Start(start - blob_start))?;
            file.take(end - start).read_to_end(&mut bytes)?;
        }
        blob_start += blob.size;
    }
    Ok(bytes)
}
