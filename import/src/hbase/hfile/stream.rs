//! Reads a range of a file from start to end, in chunks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{Error, Result};

/// How many chunks are requested ahead. One stream from S3 needs several requests in flight to keep a core busy.
const CHUNKS_AHEAD: usize = 4;

/// Blocks until the bytes have arrived.
pub(in crate::hbase) type PendingRead = Box<dyn FnOnce() -> Result<Bytes>>;

pub(in crate::hbase) trait Source: Send + Sync {
    fn size(&self) -> u64;
    /// The range is within the file, and not empty.
    fn start_read(&self, range: Range<u64>) -> PendingRead;
}

pub(super) struct Stream {
    source: Arc<dyn Source>,
    chunk_bytes: u64,
    chunks_ahead: usize,
    /// What has not been taken yet. It starts with `buffer`, goes on with `spare` and `pending`, and ends with `unrequested`.
    rest: Range<u64>,
    buffer: Bytes,
    /// The rest of a chunk whose start has been copied into `buffer`.
    spare: Bytes,
    pending: VecDeque<PendingRead>,
    unrequested: Range<u64>,
}

impl Stream {
    /// `range` must end within the file.
    pub fn new(source: Arc<dyn Source>, range: Range<u64>, chunk_bytes: u64) -> Self {
        let (rest, buffer, pending) = (range.clone(), Bytes::new(), VecDeque::new());
        Self { source, chunk_bytes, chunks_ahead: 0, rest, buffer, spare: Bytes::new(), pending, unrequested: range }
    }

    pub fn with_read_ahead(source: Arc<dyn Source>, range: Range<u64>, chunk_bytes: u64) -> Self {
        Self { chunks_ahead: CHUNKS_AHEAD, ..Self::new(source, range, chunk_bytes) }
    }

    pub fn offset(&self) -> u64 {
        self.rest.start
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn peek(&mut self, length: usize) -> Result<&[u8]> {
        if self.buffer.len() < length {
            self.fill(length)?;
        }
        Ok(&self.buffer[..length])
    }

    pub fn take(&mut self, length: usize) -> Result<Bytes> {
        self.peek(length)?;
        self.rest.start += length as u64;
        Ok(self.buffer.split_to(length))
    }

    /// Copies only what spans two chunks.
    fn fill(&mut self, length: usize) -> Result<()> {
        if length as u64 > self.rest.end.saturating_sub(self.rest.start) {
            return Err(Error::corrupt("it runs past the end of its part of the file"));
        }
        if self.buffer.is_empty() {
            self.buffer = self.next_chunk()?;
        }
        if self.buffer.len() < length {
            let mut joined = Vec::with_capacity(length);
            joined.extend_from_slice(&self.buffer);
            while joined.len() < length {
                self.spare = self.next_chunk()?;
                let wanted = self.spare.len().min(length - joined.len());
                joined.extend_from_slice(&self.spare.split_to(wanted));
            }
            self.buffer = joined.into();
        }
        Ok(())
    }

    fn next_chunk(&mut self) -> Result<Bytes> {
        if !self.spare.is_empty() {
            return Ok(std::mem::take(&mut self.spare));
        }
        while self.pending.len() <= self.chunks_ahead && !self.unrequested.is_empty() {
            let Range { start, end } = self.unrequested;
            self.unrequested.start = end.min(start + self.chunk_bytes);
            self.pending.push_back(self.source.start_read(start..self.unrequested.start));
        }
        let read = self.pending.pop_front().ok_or_else(|| Error::corrupt("it is cut short"))?;
        read()
    }
}

#[test]
fn reads_of_any_length_cross_chunks_of_any_size() {
    let file = Bytes::from_iter(0..=u8::MAX);
    for chunk_bytes in 1..40 {
        let mut stream = Stream::with_read_ahead(Arc::new(file.clone()), 3..256, chunk_bytes);
        for length in 1..=22_usize {
            let (start, header) = (stream.offset() as usize, length.min(4));
            assert_eq!(stream.peek(header).unwrap(), &file[start..start + header]);
            assert_eq!(stream.take(length).unwrap(), file.slice(start..start + length));
        }
        assert!(stream.is_at_end() && stream.take(1).is_err());
    }
}
