//! Bytes in memory, for code that reads a file.

use std::io;

use bytes::Bytes;
use terrace_env::disk::File;

/// A file that can only be read.
#[derive(Debug)]
pub(crate) struct MemoryFile(pub Bytes);

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let part = self.0.get(offset as usize..).and_then(|rest| rest.get(..len));
        part.map(|part| self.0.slice_ref(part)).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    fn map(&self) -> io::Result<Bytes> {
        Ok(self.0.clone())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
