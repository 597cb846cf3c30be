//! Scores in key order, in a file that has no name and so ends with the process. Every call blocks.
//!
//! ```text
//! chunk  = record...
//! record = bytes shared with the key before: varint | the rest: field | bytes << 1 | is_repeated: varint | score: f32
//! ```
//!
//! The length and the checksum of each chunk stay in memory.

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use terrace_common::codec::{Malformed, Reader, crc32c, put_field, put_varint};
use terrace_common::{Error, Result};
use terrace_env::disk::File;

/// What is known of one row.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Heat {
    /// Each get adds 1, which then decays.
    pub score: f32,
    /// What the row would take in a hot file.
    pub bytes: u32,
    /// Whether it has been read twice. No other row can be hot, however much room there is.
    pub is_repeated: bool,
}

impl Heat {
    pub fn join(self, other: Self) -> Self {
        Self { score: self.score + other.score, bytes: self.bytes.max(other.bytes), is_repeated: true }
    }
}

#[derive(Debug)]
pub(super) struct Run {
    file: Arc<dyn File>,
    chunks: Vec<(u32, u32)>,
    pub bytes: u64,
    pub rows: usize,
}

pub(super) struct Writer {
    run: Run,
    chunk_bytes: usize,
    chunk: Vec<u8>,
    last: Vec<u8>,
}

impl Writer {
    pub fn new(file: Arc<dyn File>, chunk_bytes: usize) -> Self {
        let run = Run { file, chunks: Vec::new(), bytes: 0, rows: 0 };
        Self { run, chunk_bytes, chunk: Vec::new(), last: Vec::new() }
    }

    pub fn push(&mut self, key: &[u8], heat: Heat) -> Result<()> {
        let shared = key.iter().zip(&self.last).take_while(|(a, b)| a == b).count();
        put_varint(&mut self.chunk, shared as u64);
        put_field(&mut self.chunk, &key[shared..]);
        put_varint(&mut self.chunk, u64::from(heat.bytes) << 1 | u64::from(heat.is_repeated));
        self.chunk.extend(heat.score.to_le_bytes());
        key.clone_into(&mut self.last);
        self.run.rows += 1;
        if self.chunk.len() >= self.chunk_bytes { self.close_chunk() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<Run> {
        if !self.chunk.is_empty() {
            self.close_chunk()?;
        }
        Ok(self.run)
    }

    fn close_chunk(&mut self) -> Result<()> {
        self.run.file.write_at(self.run.bytes, &self.chunk).map_err(failure)?;
        self.run.chunks.push((self.chunk.len() as u32, crc32c(&self.chunk)));
        self.run.bytes += self.chunk.len() as u64;
        self.chunk.clear();
        Ok(())
    }
}

/// Rests on a record once it has been [advanced](Self::advance).
pub(super) struct Cursor<'a> {
    pub key: Vec<u8>,
    pub heat: Heat,
    file: &'a dyn File,
    chunks: &'a [(u32, u32)],
    offset: u64,
    chunk: Bytes,
}

impl Run {
    pub fn cursor(&self) -> Cursor<'_> {
        let (key, heat, offset, chunk) = Default::default();
        Cursor { key, heat, file: &*self.file, chunks: &self.chunks, offset, chunk }
    }
}

impl Cursor<'_> {
    /// Returns false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        if self.chunk.is_empty() {
            let Some(&(len, crc)) = self.chunks.split_off_first() else { return Ok(false) };
            self.chunk = self.file.read_at(self.offset, len as usize).map_err(failure)?;
            self.offset += u64::from(len);
            if crc32c(&self.chunk) != crc {
                return Err(Malformed.into());
            }
        }
        let mut reader = Reader(&self.chunk);
        self.key.truncate(reader.varint()? as usize);
        self.key.extend_from_slice(reader.field()?);
        let (tagged, score) = (reader.varint()?, f32::from_bits(reader.u32()?));
        self.heat = Heat { score, bytes: (tagged >> 1) as u32, is_repeated: tagged & 1 == 1 };
        let used = self.chunk.len() - reader.0.len();
        self.chunk.advance(used);
        Ok(true)
    }
}

fn failure(cause: io::Error) -> Error {
    Error::unavailable(cause.to_string())
}
