//! Temporary runs of checksummed chunks, for the external sorts of the heat tracker and of bulk loads.
//!
//! A run's file is unlinked, so it does not outlive the process. The file holds the chunks back to back, and their
//! lengths and checksums stay in memory. Every call blocks.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::Result;
use terrace_common::codec::crc32c;
use terrace_env::disk::File;

use super::dir::LocalDir;

#[derive(Debug)]
pub(crate) struct ScratchRun {
    file: Arc<dyn File>,
    chunks: Vec<ChunkInfo>,
    bytes: u64,
}

#[derive(Debug, Clone, Copy)]
struct ChunkInfo {
    len: u32,
    crc: u32,
}

/// The next chunk that a reader will get. The default is the first.
#[derive(Debug, Default)]
pub(crate) struct ScratchPosition {
    chunk: usize,
    offset: u64,
}

/// Each user of scratch runs words these for its own audience.
#[derive(Debug)]
pub(crate) enum ScratchError {
    Io(io::Error),
    ChecksumMismatch,
}

impl ScratchRun {
    pub fn create(dir: &LocalDir) -> Result<Self> {
        Ok(Self { file: dir.create_scratch()?, chunks: Vec::new(), bytes: 0 })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn append(&mut self, chunk: &[u8]) -> Result<(), ScratchError> {
        self.file.write_at(self.bytes, chunk).map_err(ScratchError::Io)?;
        self.chunks.push(ChunkInfo { len: chunk.len() as u32, crc: crc32c(chunk) });
        self.bytes += chunk.len() as u64;
        Ok(())
    }

    /// Returns the chunk at `position` and advances past it, or `None` at the end of the run.
    pub fn read(&self, position: &mut ScratchPosition) -> Result<Option<Bytes>, ScratchError> {
        let Some(&ChunkInfo { len, crc }) = self.chunks.get(position.chunk) else { return Ok(None) };
        let chunk = self.file.read_at(position.offset, len as usize).map_err(ScratchError::Io)?;
        if crc32c(&chunk) != crc {
            return Err(ScratchError::ChecksumMismatch);
        }
        position.chunk += 1;
        position.offset += u64::from(len);
        Ok(Some(chunk))
    }
}

#[cfg(test)]
mod tests {
    use terrace_env::sim::SimDisk;

    use super::*;

    #[test]
    fn chunks_come_back_in_order_and_damage_is_detected() {
        let dir = LocalDir::open(Arc::new(SimDisk::default()), "/d".into()).unwrap();
        let mut run = ScratchRun::create(&dir).unwrap();
        run.append(b"first").unwrap();
        run.append(b"second").unwrap();
        let mut position = ScratchPosition::default();
        let chunks: Vec<_> = std::iter::from_fn(|| run.read(&mut position).unwrap()).collect();
        assert_eq!(chunks, ["first", "second"]);

        run.file.write_at(1, b"X").unwrap();
        assert!(matches!(run.read(&mut ScratchPosition::default()), Err(ScratchError::ChecksumMismatch)));
    }
}
