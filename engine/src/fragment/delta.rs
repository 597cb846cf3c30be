//! The change to one row that the Raft log carries and every replica applies.
//!
//! ```text
//! delta = row: field | max_expiring_timestamp: varint | (family id: varint | piece: field)...
//! ```

use std::ops::Range;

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
    /// The key of the row that it changes.
    pub fn row(&self) -> Result<&[u8]> {
        Ok(self.parse()?.row)
    }

    /// The same change, without its pieces for the families that `keep` refuses.
    pub fn retain_families(self, keep: impl Fn(FamilyId) -> bool) -> Result<Self> {
        if self.parse()?.all(|piece| piece.is_ok_and(|(family, _)| keep(family))) {
            return Ok(self);
        }
        let (delta, mut kept) = (self.parse()?, Vec::new());
        put_field(&mut kept, delta.row);
        put_varint(&mut kept, delta.max_expiring_timestamp);
        for piece in delta {
            let (family, piece) = piece?;
            if keep(family) {
                put_varint(&mut kept, family.0.into());
                put_field(&mut kept, piece);
            }
        }
        Ok(Self(kept.into()))
    }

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

/// Encodes deltas into one buffer, row after row and family after family.
///
/// Values are written straight to their final place. So the two varints that precede them and depend on them are first
/// written as guesses, and corrected later. Only a guess of the wrong width moves the bytes behind it.
#[derive(Debug, Default)]
pub(crate) struct DeltaWriter {
    buffer: Vec<u8>,
    /// Where the guesses are, for the current row and the current family.
    expiring_timestamp: Range<usize>,
    piece_length: Range<usize>,
}

impl DeltaWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { buffer: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub fn start_row(&mut self, row: &[u8], likely_expiring_timestamp: u64) {
        put_field(&mut self.buffer, row);
        self.expiring_timestamp = self.guess(likely_expiring_timestamp);
    }

    /// Starts a family's piece, and returns the buffer to which its columns are appended with `put_column`.
    pub fn start_family(&mut self, family: FamilyId, floor: Floor, likely_bytes: usize) -> &mut Vec<u8> {
        put_varint(&mut self.buffer, family.0.into());
        self.piece_length = self.guess(likely_bytes as u64);
        put_header(&mut self.buffer, floor, None, 0);
        &mut self.buffer
    }

    pub fn end_family(&mut self) {
        self.correct(self.piece_length.clone(), (self.buffer.len() - self.piece_length.end) as u64);
    }

    pub fn end_row(&mut self, max_expiring_timestamp: u64) {
        self.correct(self.expiring_timestamp.clone(), max_expiring_timestamp);
    }

    /// The deltas so far.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
    }

    pub fn into_bytes(self) -> Bytes {
        self.buffer.into()
    }

    fn guess(&mut self, value: u64) -> Range<usize> {
        let start = self.buffer.len();
        put_varint(&mut self.buffer, value);
        start..self.buffer.len()
    }

    fn correct(&mut self, guess: Range<usize>, value: u64) {
        let mut varint = [0; 10];
        prost::encoding::encode_varint(value, &mut &mut varint[..]);
        let varint = &varint[..prost::encoding::encoded_len_varint(value)];
        if varint.len() == guess.len() {
            self.buffer[guess].copy_from_slice(varint);
        } else {
            self.buffer.splice(guess, varint.iter().copied());
        }
    }
}
