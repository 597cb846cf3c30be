//! A block's header and checksums.
//!
//! ```text
//! block    header | contents, perhaps compressed | a checksum: u32 for each chunk of the header and the contents
//! header   magic: 8 bytes | length after the header: u32 | uncompressed length of the contents: u32
//!          offset of the previous block: u64 | checksum type: u8 | chunk length: u32 | length before the checksums: u32
//! ```

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, crc32c};
use terrace_common::{Error, ErrorKind, Result};

use super::codec::Codec;
use super::numbers::JavaNumbers;
use super::stream::Stream;

pub(super) type Magic = [u8; 8];

pub(super) const DATA: Magic = *b"DATABLK*";
pub(super) const ENCODED_DATA: Magic = *b"DATABLKE";
pub(super) const LEAF_INDEX: Magic = *b"IDXLEAF2";
pub(super) const INTERMEDIATE_INDEX: Magic = *b"IDXINTE2";
pub(super) const ROOT_INDEX: Magic = *b"IDXROOT2";
pub(super) const FILE_INFO: Magic = *b"FILEINF2";
pub(super) const BLOOM_CHUNK: Magic = *b"BLMFBLK2";
pub(super) const META: Magic = *b"METABLKc";

pub(super) const HEADER_BYTES: usize = 33;
/// HBase's largest block size is 16 MiB, and a block's last cell may run past that by the 10 MiB of a value.
const MAX_BLOCK_BYTES: usize = 64 << 20;

pub(super) struct Header {
    pub magic: Magic,
    /// Of the whole block.
    pub length: usize,
    pub uncompressed_length: usize,
    checksum_type: u8,
    chunk_length: usize,
    pub checked_length: usize,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let (magic, length, uncompressed_length) = (reader.array()?, HEADER_BYTES + reader.int()?, reader.int()?);
        reader.long()?;
        let (checksum_type, chunk_length, checked_length) = (reader.byte()?, reader.int()?, reader.int()?);
        let is_consistent = length.max(uncompressed_length) <= MAX_BLOCK_BYTES
            && checksum_type <= 2
            && chunk_length > 0
            && checked_length >= HEADER_BYTES
            && length == checked_length + checked_length.div_ceil(chunk_length) * size_of::<u32>();
        let header = Self { magic, length, uncompressed_length, checksum_type, chunk_length, checked_length };
        if is_consistent { Ok(header) } else { Err(Malformed) }
    }

    /// The checksums that `checked` should have. A file without checksums has zeros in their place, which tells it from
    /// one whose checksum type has been damaged.
    pub fn checksums(&self, checked: &[u8]) -> impl Iterator<Item = [u8; 4]> {
        checked.chunks(self.chunk_length).map(|chunk| {
            let checksum = match self.checksum_type {
                0 => 0,
                1 => crc32fast::hash(chunk),
                _ => crc32c(chunk),
            };
            checksum.to_be_bytes()
        })
    }
}

/// A block whose checksums hold.
pub(super) struct Block {
    pub offset: u64,
    pub header: Header,
    stored: Bytes,
}

impl Block {
    pub fn read(stream: &mut Stream) -> Result<Self> {
        let offset = stream.offset();
        Self::read_unnamed(stream).map_err(|error| match error.kind() {
            ErrorKind::Corrupt => damaged(offset, error),
            _ => error,
        })
    }

    fn read_unnamed(stream: &mut Stream) -> Result<Self> {
        let offset = stream.offset();
        let header =
            Header::parse(stream.peek(HEADER_BYTES)?).map_err(|_| Error::corrupt("its header is malformed"))?;
        let mut checked = stream.take(header.length)?;
        let checksums = checked.split_off(header.checked_length);
        if !header.checksums(&checked).eq(checksums.as_chunks::<4>().0.iter().copied()) {
            return Err(Error::corrupt("it fails its checksum"));
        }
        Ok(Self { offset, header, stored: checked.slice(HEADER_BYTES..) })
    }

    pub fn expect(self, magic: Magic) -> Result<Self> {
        if self.header.magic == magic { Ok(self) } else { Err(self.unexpected()) }
    }

    pub fn unexpected(&self) -> Error {
        damaged(self.offset, "it is of the wrong kind")
    }

    pub fn contents(&self, codec: Codec) -> Result<Bytes> {
        let contents = codec.decompress(&self.stored, self.header.uncompressed_length);
        contents.map_err(|_| damaged(self.offset, format!("it cannot be decompressed as {codec:?}")))
    }
}

pub(super) fn damaged(offset: u64, problem: impl std::fmt::Display) -> Error {
    Error::corrupt(format!("the block at byte {offset} is damaged: {problem}"))
}
