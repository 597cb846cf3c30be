//! Scores in key order, in a [`ScratchRun`]. Every call blocks.
//!
//! ```text
//! chunk  = record...
//! record = bytes shared with the key before: varint | the rest: field | bytes << 1 | is_repeated: varint | score: f32
//! ```

use bytes::{Buf, Bytes};
use terrace_common::codec::{Malformed, Reader, put_field, put_varint};
use terrace_common::{Error, Result};

use crate::disk::{LocalDir, ScratchError, ScratchPosition, ScratchRun};

/// What the tracker knows of one row.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Heat {
    /// Each get adds 1, which then decays.
    pub score: f32,
    /// What the row would take in a hot SST.
    pub bytes: u32,
    /// Whether the row has been read twice. No other row can be hot, however much space there is.
    pub is_repeated: bool,
}

impl Heat {
    pub fn join(self, other: Self) -> Self {
        Self { score: self.score + other.score, bytes: self.bytes.max(other.bytes), is_repeated: true }
    }
}

#[derive(Debug)]
pub(super) struct ScoreRun {
    pub chunks: ScratchRun,
    pub rows: usize,
}

pub(super) struct ScoreWriter {
    run: ScoreRun,
    chunk_bytes: usize,
    chunk: Vec<u8>,
    last: Vec<u8>,
}

impl ScoreWriter {
    pub fn new(dir: &LocalDir, chunk_bytes: usize) -> Result<Self> {
        let run = ScoreRun { chunks: ScratchRun::create(dir)?, rows: 0 };
        Ok(Self { run, chunk_bytes, chunk: Vec::new(), last: Vec::new() })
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

    pub fn finish(mut self) -> Result<ScoreRun> {
        if !self.chunk.is_empty() {
            self.close_chunk()?;
        }
        Ok(self.run)
    }

    fn close_chunk(&mut self) -> Result<()> {
        self.run.chunks.append(&self.chunk).map_err(failure)?;
        self.chunk.clear();
        Ok(())
    }
}

/// `key` and `heat` are those of the current record, once the cursor has been [advanced](Self::advance).
pub(super) struct ScoreCursor<'a> {
    pub key: Vec<u8>,
    pub heat: Heat,
    chunks: &'a ScratchRun,
    position: ScratchPosition,
    chunk: Bytes,
}

impl ScoreRun {
    pub fn cursor(&self) -> ScoreCursor<'_> {
        ScoreCursor {
            key: Vec::new(),
            heat: Heat::default(),
            chunks: &self.chunks,
            position: ScratchPosition::default(),
            chunk: Bytes::new(),
        }
    }
}

impl ScoreCursor<'_> {
    /// Returns false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        if self.chunk.is_empty() {
            let Some(chunk) = self.chunks.read(&mut self.position).map_err(failure)? else { return Ok(false) };
            self.chunk = chunk;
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

fn failure(error: ScratchError) -> Error {
    match error {
        ScratchError::Io(cause) => Error::unavailable(cause.to_string()),
        ScratchError::ChecksumMismatch => Malformed.into(),
    }
}
