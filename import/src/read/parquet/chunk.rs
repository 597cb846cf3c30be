//! Gives the library the bytes of one column of one row group, which Parquet calls a *column chunk*.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::{fmt, io};

use bytes::buf::Reader;
use bytes::{Buf, Bytes};
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use crate::source::RandomFile;

/// The longest header of a page that can be read. Its statistics may hold two values, which writers leave out or cut
/// short at 4 KiB.
const PAGE_HEADER_BYTES: u64 = 64 << 10;

/// Bytes of the file that are in memory.
#[derive(Clone, Default)]
pub struct Window {
    pub start: u64,
    pub bytes: Bytes,
}

pub struct Chunk {
    file: RandomFile,
    range: Range<u64>,
    /// How much is read beyond what the library asks for.
    read_ahead_bytes: u64,
    window: Mutex<Window>,
}

impl Chunk {
    pub fn new(file: RandomFile, range: Range<u64>, read_ahead_bytes: u64, window: Window) -> Self {
        Self { file, range, read_ahead_bytes: read_ahead_bytes.max(PAGE_HEADER_BYTES), window: Mutex::new(window) }
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.start < self.range.start || range.start > range.end || range.end > self.range.end {
            return Err(ParquetError::General("a page lies outside its column".into()));
        }
        let mut window = self.window.lock().unwrap_or_else(PoisonError::into_inner);
        let window_end = window.start + window.bytes.len() as u64;
        if range.start < window.start || range.end > window_end {
            // Pages are read in order, so the end of the old window is the start of the new one.
            let has_start = (window.start..window_end).contains(&range.start);
            let kept = if has_start { &window.bytes[(range.start - window.start) as usize..] } else { &[] };
            let wanted = range.start + kept.len() as u64..self.range.end.min(range.end + self.read_ahead_bytes);
            let new = self.file.read(wanted).map_err(|cause| ParquetError::External(Box::new(ReadFailure(cause))))?;
            *window = Window { start: range.start, bytes: [kept, &new].concat().into() };
        }
        Ok(window.bytes.slice((range.start - window.start) as usize..(range.end - window.start) as usize))
    }
}

impl Length for Chunk {
    fn len(&self) -> u64 {
        self.file.size
    }
}

impl ChunkReader for Chunk {
    type T = Reader<Bytes>;

    /// The library reads only the header of a page in this way.
    fn get_read(&self, start: u64) -> Result<Self::T> {
        self.read(start..self.range.end.min(start + PAGE_HEADER_BYTES)).map(Buf::reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        self.read(start..start + length as u64)
    }
}

#[derive(Debug)]
pub struct ReadFailure(io::Error);

impl fmt::Display for ReadFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for ReadFailure {}
