//! The layout of an index file.
//!
//! ```text
//! index file = partition record... | tail record | trailer
//! record     = bytes of the SST | checksum: u64
//! trailer    = length of the tail: u32 | version: u32 = 1 | "TERRAIDX"
//! ```
//!
//! There is one record for each index partition, in the order of the top index, which therefore says where each record
//! lies. The *tail* is the top index and the footer. The checksum is seeded with the SST's id. A block's own checksum is
//! not, and would pass a partition of another SST that has the same offset and length.

use terrace_store::FileId;
use terrace_store::sst::BlockHandle;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const CHECKSUM_BYTES: u64 = 8;
pub(super) const TRAILER_BYTES: u64 = 16;
const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"TERRAIDX";

/// The size of the record that holds `len` bytes of an SST.
pub(super) fn record_bytes(len: u64) -> u64 {
    len.saturating_add(CHECKSUM_BYTES)
}

/// The size of the index file of an SST with these partitions and a tail of this length.
pub(crate) fn index_file_bytes(partitions: &[BlockHandle], tail_len: u64) -> u64 {
    partitions.iter().map(|handle| record_bytes(handle.len)).sum::<u64>() + record_bytes(tail_len) + TRAILER_BYTES
}

fn checksum(id: FileId, contents: &[u8]) -> [u8; CHECKSUM_BYTES as usize] {
    xxh3_64_with_seed(contents, id.random as u64).to_le_bytes()
}

/// A record's contents, if they are intact and belong to the SST `id`.
pub(super) fn open_record(id: FileId, record: &[u8]) -> Option<&[u8]> {
    let (contents, stored) = record.split_last_chunk()?;
    (*stored == checksum(id, contents)).then_some(contents)
}

/// The length of the tail, if the trailer is of this version.
pub(super) fn decode_trailer(trailer: &[u8]) -> Option<u64> {
    let (len, rest) = trailer.split_first_chunk()?;
    (rest.strip_suffix(&MAGIC)? == VERSION.to_le_bytes()).then(|| u32::from_le_bytes(*len).into())
}

/// Builds an index file in memory, from bytes of the SST that have passed their own checksums.
#[derive(Debug)]
pub(crate) struct IndexFileBuilder {
    id: FileId,
    bytes: Vec<u8>,
}

impl IndexFileBuilder {
    pub fn new(id: FileId) -> Self {
        Self { id, bytes: Vec::new() }
    }

    /// Adds the next partition's envelope.
    pub fn push(&mut self, contents: &[u8]) {
        self.bytes.extend_from_slice(contents);
        self.bytes.extend(checksum(self.id, contents));
    }

    pub fn finish(mut self, tail: &[u8]) -> Vec<u8> {
        self.push(tail);
        self.bytes.extend((tail.len() as u32).to_le_bytes());
        self.bytes.extend(VERSION.to_le_bytes());
        self.bytes.extend(MAGIC);
        self.bytes
    }
}
