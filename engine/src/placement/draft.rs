//! Where a job writes an SST: in memory while it is small enough for a pack, and after that in a local file.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::Result;
use terrace_env::disk::File;
use terrace_store::FileId;

use super::fast_tier::{FastTier, PartialSst};

/// A file that can only be appended to.
#[derive(Debug)]
pub(crate) struct DraftSst {
    pub id: FileId,
    tier: Arc<FastTier>,
    max_memory_bytes: u64,
    contents: Mutex<DraftContents>,
}

#[derive(Debug)]
pub(crate) enum DraftContents {
    Memory(Vec<u8>),
    Disk(PartialSst),
}

impl DraftSst {
    /// Blocks if `max_memory_bytes` is 0, since the local file is then created at once.
    pub fn new(tier: Arc<FastTier>, id: FileId, max_memory_bytes: u64) -> Result<Self> {
        let contents = if max_memory_bytes == 0 {
            DraftContents::Disk(tier.create(id)?)
        } else {
            DraftContents::Memory(Vec::new())
        };
        Ok(Self { id, tier, max_memory_bytes, contents: Mutex::new(contents) })
    }

    /// Takes all that has been written.
    pub fn take(&self) -> DraftContents {
        std::mem::replace(&mut self.contents.lock(), DraftContents::Memory(Vec::new()))
    }
}

impl File for DraftSst {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let contents = &mut *self.contents.lock();
        match contents {
            DraftContents::Disk(partial) => partial.write_at(offset, bytes),
            DraftContents::Memory(buffer) if offset != buffer.len() as u64 => Err(io::ErrorKind::Unsupported.into()),
            DraftContents::Memory(buffer) if offset + bytes.len() as u64 <= self.max_memory_bytes => {
                buffer.reserve_exact(bytes.len());
                buffer.extend_from_slice(bytes);
                Ok(())
            }
            DraftContents::Memory(buffer) => {
                let partial = self.tier.create(self.id).map_err(|error| io::Error::other(error.to_string()))?;
                if !buffer.is_empty() {
                    partial.write_at(0, buffer)?;
                }
                partial.write_at(offset, bytes)?;
                *contents = DraftContents::Disk(partial);
                Ok(())
            }
        }
    }

    fn size(&self) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read_at(&self, _: u64, _: usize) -> io::Result<Bytes> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn map(&self) -> io::Result<Bytes> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
