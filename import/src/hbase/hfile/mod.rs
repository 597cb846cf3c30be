//! Reads HFiles of versions 2 and 3, as HBase has written them since 0.96. All calls block. Numbers are big-endian.
//!
//! ```text
//! file      data blocks, among blocks of the index and the Bloom filters
//!           the root block of the index, the file info block, and others
//!           trailer
//! trailer   magic: 8 bytes | a delimited message | padding | minor version: u8 | major version: u24
//! ```
//!
//! Every block has checksums, and the trailer has none. So the trailer is trusted only to lead to blocks, and the data is
//! read from the start of the file up to the root block.

mod block;
mod cell;
mod codec;
mod cursor;
mod encoding;
mod index;
mod numbers;
#[cfg(any(test, fuzzing))]
pub(super) mod rewrite;
mod stream;
mod tags;

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::codec::Reader;
use terrace_common::{Error, Result, limits};

use super::messages::{FileInfo, Trailer, value_of};
use block::Block;
pub(super) use cell::{Cell, CellType, row_of_key};
use codec::Codec;
pub(super) use cursor::Cursor;
use encoding::CellFormat;
use stream::Stream;
pub(super) use stream::{PendingRead, Source};
pub(super) use tags::own_ttl_ms;

/// Decoding can take 32 times this. The file info has two keys, a few numbers, and the names of the files that were
/// compacted into this one.
const MAX_FILE_INFO_BYTES: usize = 4 << 20;
const TRAILER_MAGIC: &[u8] = b"TRABLK\"$";
const V2_TRAILER_BYTES: usize = 212;
const V3_TRAILER_BYTES: usize = 4096;
/// One request of this size fetches most blocks of the index whole.
const LOOKUP_BYTES: u64 = 256 << 10;

pub(super) struct HFile {
    source: Arc<dyn Source>,
    trailer: Trailer,
    codec: Codec,
    format: CellFormat,
    info: FileInfo,
}

impl HFile {
    pub fn open(source: Arc<dyn Source>) -> Result<Self> {
        let (trailer, _) = read_trailer(&*source)?;
        if trailer.encryption_key.is_some() {
            return Err(Error::invalid("it is encrypted, and Terrace cannot read HBase's encryption"));
        }
        let codec = Codec::with_number(trailer.codec)?;
        let info = block_at(&source, trailer.file_info_offset)?.expect(block::FILE_INFO)?.contents(codec)?;
        limits::check_size("its file info", info.len(), MAX_FILE_INFO_BYTES)?;
        let info = info.strip_prefix(b"PBUF").and_then(|info| FileInfo::decode_length_delimited(info).ok());
        let info = info.ok_or_else(|| Error::corrupt("its file info is malformed"))?;
        let get = |key| value_of(&info.entries, key);
        let format = CellFormat {
            has_tags: get("hfile.MAX_TAGS_LEN").is_some(),
            has_compressed_tags: get("hfile.TAGS_COMPRESSED").is_some_and(|flag| flag != [0]),
            has_sequence_ids: get("KEY_VALUE_VERSION") == Some(&1u32.to_be_bytes()),
        };
        Ok(Self { source, trailer, codec, format, info })
    }

    pub fn size(&self) -> u64 {
        self.source.size()
    }

    /// The value of a key in the file info.
    pub fn info(&self, key: &str) -> Option<&[u8]> {
        value_of(&self.info.entries, key)
    }

    pub fn info_number(&self, key: &str) -> Option<u64> {
        Reader(self.info(key)?).array().ok().map(u64::from_be_bytes)
    }

    /// A cursor just before the first cell of `row`, or some way before that. It reads `chunk_bytes` at a time.
    pub fn cursor(&self, row: &[u8], chunk_bytes: u64) -> Result<Cursor> {
        let end = self.trailer.root_index_offset;
        let root = block_at(&self.source, end)?.expect(block::ROOT_INDEX)?;
        let start = match row {
            [] => 0,
            _ => index::seek(root, self.trailer.root_index_entries, row, self.codec, |at| block_at(&self.source, at))?,
        };
        let stream = Stream::with_read_ahead(self.source.clone(), start..end, chunk_bytes);
        Ok(Cursor::new(stream, self.codec, self.format, (start == 0).then_some(self.trailer.cells)))
    }
}

fn block_at(source: &Arc<dyn Source>, offset: u64) -> Result<Block> {
    Block::read(&mut Stream::new(source.clone(), offset..source.size(), LOOKUP_BYTES))
}

/// Also returns the trailer's bytes.
fn read_trailer(source: &dyn Source) -> Result<(Trailer, Bytes)> {
    let (size, no_trailer) = (source.size(), || Error::corrupt("it has no trailer, so it is cut short or is no HFile"));
    if size < V2_TRAILER_BYTES as u64 {
        return Err(no_trailer());
    }
    let tail = source.start_read(size.saturating_sub(V3_TRAILER_BYTES as u64)..size)()?;
    let length = match tail.last_chunk() {
        Some([2 | 3, 0, 0, 2]) => V2_TRAILER_BYTES,
        Some([_, 0, 0, 3]) => V3_TRAILER_BYTES,
        Some([minor, 0, 0, major @ 1..=9]) => {
            return Err(Error::invalid(format!("it has the format {major}.{minor}, and Terrace reads 2.2 to 3")));
        }
        _ => return Err(no_trailer()),
    };
    let bytes = tail.slice(tail.len().checked_sub(length).ok_or_else(no_trailer)?..);
    let message = bytes.strip_prefix(TRAILER_MAGIC).ok_or_else(no_trailer)?;
    let trailer = Trailer::decode_length_delimited(message).map_err(|_| Error::corrupt("its trailer is malformed"))?;
    Ok((trailer, bytes))
}
