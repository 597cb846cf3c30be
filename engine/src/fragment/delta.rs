//! The change to one row that the Raft log carries and every replica applies.
//!
//! ```text
//! delta = row: field | max_expiring_timestamp: varint | (family id: varint | piece: field)...
//! ```

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, put_field, put_varint};
use terrace_common::{FamilyId, Result};

use super::piece::Floor;
use super::writer::put_header;

/// The change that one mutation makes to one row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delta(pub Bytes);

/// A [`Delta`] whose header has been read.
pub(crate) struct ParsedDelta<'a> {
    pub row: &'a [u8],
    /// The highest timestamp of the delta's versions that have a time to live of their own, or 0.
    pub max_expiring_timestamp: u64,
    pieces: Reader<'a>,
}

impl Delta {
    pub(crate) fn parse(&self) -> Result<ParsedDelta<'_>, Malformed> {
        let mut reader = Reader(&self.0);
        Ok(ParsedDelta { row: reader.field()?, max_expiring_timestamp: reader.varint()?, pieces: reader })
    }
}

impl<'a> Iterator for ParsedDelta<'a> {
    type Item = Result<(FamilyId, &'a [u8]), Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let pieces = &mut self.pieces;
        (!pieces.is_empty())
            .then(|| Ok((FamilyId(pieces.varint()?.try_into().map_err(|_| Malformed)?), pieces.field()?)))
    }
}

/// Encodes deltas, one family after another. Its buffers can be reused for the next row.
#[derive(Debug, Default)]
pub(crate) struct DeltaWriter {
    /// The finished families of the current row.
    families: Vec<u8>,
    /// The current family's piece, and after [`Self::finish`] the whole delta.
    buffer: Vec<u8>,
}

impl DeltaWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { families: Vec::with_capacity(bytes), buffer: Vec::with_capacity(bytes) }
    }

    /// Starts a family's piece, and returns the buffer to which its columns are appended with `put_column`.
    pub fn start_family(&mut self, floor: Floor) -> &mut Vec<u8> {
        self.buffer.clear();
        put_header(&mut self.buffer, floor, &[]);
        &mut self.buffer
    }

    pub fn end_family(&mut self, family: FamilyId) {
        put_varint(&mut self.families, family.0.into());
        put_field(&mut self.families, &self.buffer);
    }

    /// Returns the delta of the families since the last call.
    pub fn finish(&mut self, row: &[u8], max_expiring_timestamp: u64) -> &[u8] {
        self.buffer.clear();
        put_field(&mut self.buffer, row);
        put_varint(&mut self.buffer, max_expiring_timestamp);
        self.buffer.append(&mut self.families);
        &self.buffer
    }

    /// Like [`Self::finish`], but gives up the buffer instead of lending it.
    pub fn into_delta(mut self, row: &[u8], max_expiring_timestamp: u64) -> Delta {
        self.finish(row, max_expiring_timestamp);
        Delta(self.buffer.into())
    }
}
