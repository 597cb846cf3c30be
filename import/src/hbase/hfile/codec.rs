//! The compression of a block's contents.
//!
//! GZ is a gzip stream. Snappy and LZ4 are raw blocks in Hadoop's framing. ZSTD is in that framing too if one of HBase's own
//! codecs wrote it (from 2.5), and a plain stream if Hadoop's did.
//!
//! ```text
//! framing   groups
//! group     uncompressed length: u32 | as many chunks as make up that length
//! chunk     length: u32 | compressed bytes
//! ```

use std::io::Read;

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use terrace_common::codec::{Malformed, Reader};
use terrace_common::{Error, Result};

use super::numbers::JavaNumbers;

/// As the length of a group this would be 683 MB, which no block has.
const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];

/// With HBase's numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hbase) enum Codec {
    Gzip = 1,
    None = 2,
    Snappy = 3,
    Lz4 = 4,
    Zstd = 6,
}

impl Codec {
    pub fn with_number(number: Option<u32>) -> Result<Self> {
        let name = match number {
            Some(1) => return Ok(Self::Gzip),
            Some(2) | None => return Ok(Self::None),
            Some(3) => return Ok(Self::Snappy),
            Some(4) => return Ok(Self::Lz4),
            Some(6) => return Ok(Self::Zstd),
            Some(0) => "LZO",
            Some(5) => "BZIP2",
            Some(7) => "LZMA",
            Some(8) => "BROTLI",
            Some(_) => "an unknown codec",
        };
        Err(Error::invalid(format!(
            "it is compressed with {name}, and Terrace reads GZ, SNAPPY, LZ4 and ZSTD: change the family's COMPRESSION, \
             run a major compaction, and take another snapshot"
        )))
    }

    /// Fails unless the result has exactly `length` bytes.
    pub(super) fn decompress(self, stored: &Bytes, length: usize) -> Result<Bytes, Malformed> {
        if self == Self::None {
            return if stored.len() == length { Ok(stored.clone()) } else { Err(Malformed) };
        }
        let mut out = vec![0; length];
        let zstd = |chunk: &[u8], out: &mut [u8]| zstd::bulk::decompress_to_buffer(chunk, out).ok();
        let written = match self {
            Self::Snappy => {
                unframe(stored, &mut out, |chunk, out| snap::raw::Decoder::new().decompress(chunk, out).ok())
            }
            Self::Lz4 => unframe(stored, &mut out, |chunk, out| lz4_flex::block::decompress_into(chunk, out).ok()),
            Self::Zstd if stored.starts_with(ZSTD_MAGIC) => zstd(stored, &mut out),
            Self::Zstd => unframe(stored, &mut out, zstd),
            Self::Gzip | Self::None => gunzip(stored, &mut out),
        };
        if written == Some(length) { Ok(out.into()) } else { Err(Malformed) }
    }
}

/// Fills `out`, and returns its length.
fn gunzip(stored: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut decoder = MultiGzDecoder::new(stored);
    decoder.read_exact(out).ok()?;
    // The decoder checks the stream's CRC only when it is read past the end.
    (decoder.read(&mut [0]).ok()? == 0).then_some(out.len())
}

/// Fills `out`, and returns its length. `decompress` returns how many bytes it has written.
fn unframe(stored: &[u8], out: &mut [u8], decompress: impl Fn(&[u8], &mut [u8]) -> Option<usize>) -> Option<usize> {
    let (mut reader, mut written) = (Reader(stored), 0);
    while written < out.len() {
        let end = written + reader.int().ok()?;
        while written < end {
            let length = reader.int().ok()?;
            written += decompress(reader.take(length).ok()?, out.get_mut(written..end)?)?;
        }
    }
    Some(written)
}

#[test]
fn a_gzip_stream_must_have_its_crc_and_no_more_than_the_blocks_length() {
    let mut stored = Vec::new();
    flate2::read::GzEncoder::new(&b"contents"[..], flate2::Compression::fast()).read_to_end(&mut stored).unwrap();
    let decompress = |stored: &[u8], length| Codec::Gzip.decompress(&Bytes::copy_from_slice(stored), length).ok();
    assert_eq!(decompress(&stored, 8), Some(Bytes::from("contents")));
    assert_eq!(decompress(&stored, 7), None);
    // A stream ends with its CRC and its length, of four bytes each.
    let crc = stored.len() - 8;
    assert_eq!(decompress(&stored[..crc], 8), None);
    stored[crc] ^= 1;
    assert_eq!(decompress(&stored, 8), None);
}
