//! Table files: one family's fragments for a range of rows, sorted and immutable.
//!
//! ```text
//! file   = (data block... | index partition)... | top index | footer
//! footer = top index offset: u64 | top index length: u32 | version: u32 | crc32c of these: u32 | "TERRATBL"
//! ```
//!
//! All three kinds of [block] are sorted lists of records keyed by row and qualifier. A data block's records
//! are pieces, keyed by the qualifier at which they start, which is empty for a row's first. An index
//! partition points to data blocks and carries their Bloom filter. The top index points to
//! partitions, says which prefixes of the rows the filters have too, and is the only part that stays in
//! memory. An index key is at most its block's first key, and greater than every key before. A row never spans
//! two files.

pub mod block;
mod check;
pub mod envelope;

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, crc32c, put_varint};
use terrace_common::{Error, Result};

pub use block::Block;
pub use check::{FileCheck, check_local, check_stored};

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"TERRATBL";
pub const FOOTER_BYTES: u64 = 28;

/// Where a block lies in its file, envelope included. The body of an index record: two varints.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockHandle {
    pub offset: u64,
    pub len: u64,
}

impl BlockHandle {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let (offset, len) = (reader.varint()?, reader.varint()?);
        offset.checked_add(len).map(|_| Self { offset, len }).ok_or(Malformed)
    }

    pub fn encode(self) -> Vec<u8> {
        let mut body = Vec::new();
        put_varint(&mut body, self.offset);
        put_varint(&mut body, self.len);
        body
    }

    pub fn end(self) -> u64 {
        self.offset + self.len
    }
}

pub fn encode_footer(top: BlockHandle) -> Vec<u8> {
    let fields = [&top.offset.to_le_bytes()[..], &(top.len as u32).to_le_bytes(), &VERSION.to_le_bytes()].concat();
    [&fields[..], &crc32c(&fields).to_le_bytes(), &MAGIC].concat()
}

/// Returns where the top index is.
pub fn decode_footer(footer: &[u8]) -> Result<BlockHandle> {
    let mut reader = Reader(footer);
    let (offset, len, version, crc) = (reader.u64()?, u64::from(reader.u32()?), reader.u32()?, reader.u32()?);
    if reader.array()? != MAGIC || crc != crc32c(&footer[..16]) || offset.checked_add(len).is_none() {
        return Err(Error::corrupt("its footer is damaged"));
    }
    Error::check_version("it", version, VERSION)?;
    Ok(BlockHandle { offset, len })
}

/// The block gets a buffer of its own, so that a cache holds nothing else.
pub fn decode_block(envelope: &[u8], handle: BlockHandle) -> Result<Block> {
    Ok(Block::parse(envelope::open(envelope, handle.offset, Bytes::copy_from_slice)?)?)
}

/// A block that is not compressed stays where it is.
pub fn share_block(envelope: &Bytes, handle: BlockHandle) -> Result<Block> {
    Ok(Block::parse(envelope::open(envelope, handle.offset, |plain| envelope.slice_ref(plain))?)?)
}

#[deprecated(note = "use BlockHandle")]
pub type Handle = BlockHandle;
