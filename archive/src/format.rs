//! The bytes of an archive object.
//!
//! ```text
//! object = chunk... | index | footer
//! footer = length of the index: u32 | version: u32 = 1 | crc32c of both: u32 | "TERRAARC"
//! ```
//!
//! Each chunk and the index lie in the [envelope](terrace_store::sst::envelope) of an SST's block, which compresses them
//! and has a checksum. A chunk is stored as a `Chunk` with only its records, since its `ChunkEntry` in the `ArchiveIndex`
//! has the rest.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use terrace_common::codec::crc32c;
use terrace_common::{Compression, Error, KeyRange, Result, TableId};
use terrace_proto::cluster::{ArchiveIndex, ChangeRecord, Chunk, ChunkEntry};
use terrace_proto::key_range;
use terrace_store::sst::envelope;

use crate::object::Object;

const MAGIC: &[u8; 8] = b"TERRAARC";
const VERSION: u32 = 1;
pub(crate) const FOOTER_BYTES: usize = 20;
/// Chunks of smaller records than this, on average, get zstd. Such records come from single puts, which are largely framing
/// that LZ4 cannot shrink, and are too few bytes a second for zstd's cost to matter. Large batches get LZ4.
const SMALL_RECORD_BYTES: usize = 16 << 10;

/// A chunk's entry in an index, and where its records are.
#[derive(Debug, Clone, PartialEq)]
pub struct StoredChunk {
    pub entry: ChunkEntry,
    /// The name of its object.
    pub object: String,
    pub(crate) offset: u64,
}

impl StoredChunk {
    pub fn table(&self) -> TableId {
        TableId(self.entry.table_id)
    }

    pub fn range(&self) -> KeyRange {
        key_range(&self.entry.range)
    }

    pub(crate) fn extent(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.entry.bytes)
    }

    /// Checks and decodes the bytes at [`Self::extent`].
    pub(crate) fn decode(&self, stored: &Bytes) -> Result<Chunk> {
        let records = decode_message::<Chunk>(&self.object, stored, self.offset)?.records;
        let ChunkEntry { table_id, range, families, first_sequence, last_sequence, .. } = self.entry.clone();
        if !records.iter().map(|record| record.sequence).eq(first_sequence..=last_sequence) {
            return Err(damaged(&self.object));
        }
        Ok(Chunk { table_id, range, families, records })
    }
}

/// Appends a chunk's records to an object, and returns their stored length.
pub(crate) fn put_records(object: &mut Vec<u8>, records: Vec<ChangeRecord>) -> Result<u32> {
    let count = records.len();
    let encoded = Chunk { records, ..Chunk::default() }.encode_to_vec();
    let compression = if encoded.len() < count * SMALL_RECORD_BYTES { Compression::Zstd } else { Compression::Lz4 };
    put_envelope(object, &encoded, compression)
}

/// Ends an object.
pub(crate) fn put_index(object: &mut Vec<u8>, chunks: Vec<ChunkEntry>) -> Result<()> {
    let index_bytes = put_envelope(object, &ArchiveIndex { chunks }.encode_to_vec(), Compression::Zstd)?;
    let fields = [index_bytes.to_le_bytes(), VERSION.to_le_bytes()].concat();
    object.extend_from_slice(&fields);
    object.extend_from_slice(&crc32c(&fields).to_le_bytes());
    object.extend_from_slice(MAGIC);
    Ok(())
}

/// Where the index is, given some of the object's last bytes.
pub(crate) fn index_extent(object: &Object, tail: &[u8]) -> Result<Range<u64>> {
    let footer: &[u8; FOOTER_BYTES] = tail.last_chunk().ok_or_else(|| damaged(&object.name))?;
    let field = |at: usize| u32::from_le_bytes([footer[at], footer[at + 1], footer[at + 2], footer[at + 3]]);
    if !footer.ends_with(MAGIC) || field(8) != crc32c(&footer[..8]) {
        return Err(damaged(&object.name));
    }
    Error::check_version(&object.name, field(4), VERSION)?;
    let end = object.size - FOOTER_BYTES as u64;
    let start = end.checked_sub(field(0).into()).filter(|start| *start < end);
    Ok(start.ok_or_else(|| damaged(&object.name))?..end)
}

/// Checks and decodes the bytes at [`index_extent`].
pub(crate) fn decode_index(object: &Object, stored: &Bytes) -> Result<Vec<StoredChunk>> {
    let index_offset = object.size - (stored.len() + FOOTER_BYTES) as u64;
    let mut chunks = Vec::new();
    let mut offset = 0;
    for entry in decode_message::<ArchiveIndex>(&object.name, stored, index_offset)?.chunks {
        if entry.bytes == 0 || entry.first_sequence == 0 || entry.first_sequence > entry.last_sequence {
            return Err(damaged(&object.name));
        }
        let chunk = StoredChunk { entry, object: object.name.clone(), offset };
        offset = chunk.extent().end;
        chunks.push(chunk);
    }
    if offset == index_offset { Ok(chunks) } else { Err(damaged(&object.name)) }
}

/// Any saving counts, since these bytes are seldom read. It often does no more than make up for the records' framing.
fn put_envelope(object: &mut Vec<u8>, encoded: &[u8], compression: Compression) -> Result<u32> {
    let offset = object.len();
    envelope::encode_saving(object, offset as u64, encoded, compression, 0)?;
    // An envelope holds at most 2 GiB.
    Ok((object.len() - offset) as u32)
}

fn decode_message<M: Message + Default>(name: &str, stored: &Bytes, offset: u64) -> Result<M> {
    let bytes = envelope::share_bytes(stored, offset).map_err(|_| damaged(name))?;
    M::decode(bytes).map_err(|_| damaged(name))
}

pub(crate) fn damaged(name: &str) -> Error {
    Error::corrupt(format!("{name} in the store is damaged"))
}
