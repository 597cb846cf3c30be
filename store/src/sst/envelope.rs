//! The envelope in which a block is stored: optional compression, and a checksum.
//!
//! ```text
//! envelope = payload | codec: u8 | crc32c: u32
//! payload  = the block, for codec 0; its length as a varint and then its compressed bytes, for 1 (LZ4) and 2 (zstd)
//! ```
//!
//! The checksum covers the payload and the codec, and is seeded with the low 32 bits of the envelope's offset,
//! so that an intact block that is read from the wrong place fails the check too.

use bytes::Bytes;
use terrace_common::codec::{Reader, crc32c_append, put_varint};
use terrace_common::{Compression, Error, Result};

use super::block::Block;
use super::handle::BlockHandle;

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
const ZSTD: u8 = 2;
/// zstd's own default, which balances speed against size.
const ZSTD_LEVEL: i32 = 3;
/// Keeps record offsets within a `u32`. Only a column with a great many large versions comes near this, and only in an
/// SST of version 1, which cannot cut it.
const MAX_BLOCK_BYTES: usize = 1 << 31;

/// Appends the envelope of `block`, which will lie at `offset` in its file.
pub fn encode(out: &mut Vec<u8>, offset: u64, block: &[u8], compression: Compression) -> Result<()> {
    // A saving of an eighth or less is not worth decompressing on every read.
    encode_saving(out, offset, block, compression, block.len() / 8)
}

/// As [`encode`], but compresses the block if that saves over `min_saving` bytes.
pub fn encode_saving(
    out: &mut Vec<u8>,
    offset: u64,
    block: &[u8],
    compression: Compression,
    min_saving: usize,
) -> Result<()> {
    terrace_common::limits::check_size("one column with all its versions", block.len(), MAX_BLOCK_BYTES)?;
    let start = out.len();
    let compressed = match compression {
        Compression::Lz4 => Some((LZ4, lz4_flex::block::compress(block))),
        Compression::Zstd => zstd::bulk::compress(block, ZSTD_LEVEL).ok().map(|bytes| (ZSTD, bytes)),
        _ => None,
    };
    if let Some((codec, bytes)) = compressed.filter(|(_, bytes)| bytes.len() + min_saving < block.len()) {
        put_varint(out, block.len() as u64);
        out.extend_from_slice(&bytes);
        out.push(codec);
    } else {
        out.extend_from_slice(block);
        out.push(PLAIN);
    }
    let crc = crc32c_append(offset as u32, &out[start..]);
    out.extend_from_slice(&crc.to_le_bytes());
    Ok(())
}

fn damaged(offset: u64) -> Error {
    Error::corrupt(format!("the block at offset {offset} is damaged"))
}

/// Returns the bytes that the checksum covers, if they pass it.
pub fn check(envelope: &[u8], offset: u64) -> Result<&[u8]> {
    match envelope.split_last_chunk() {
        Some((covered, crc)) if u32::from_le_bytes(*crc) == crc32c_append(offset as u32, covered) => Ok(covered),
        _ => Err(damaged(offset)),
    }
}

/// Checks and decodes a block into a buffer of its own, so that a cached block keeps no larger read buffer alive.
pub fn decode_block(envelope: &[u8], handle: BlockHandle) -> Result<Block> {
    Ok(Block::parse(decode(envelope, handle.offset, Bytes::copy_from_slice)?)?)
}

/// As [`decode_block`], but a block that is not compressed shares the envelope's buffer.
pub fn share_block(envelope: &Bytes, handle: BlockHandle) -> Result<Block> {
    Ok(Block::parse(share_bytes(envelope, handle.offset)?)?)
}

/// Checks an envelope and returns what it holds, which shares the envelope's buffer unless it is compressed.
pub fn share_bytes(envelope: &Bytes, offset: u64) -> Result<Bytes> {
    decode(envelope, offset, |plain| envelope.slice_ref(plain))
}

/// Checks an envelope and returns its block's bytes. If those are not compressed, `plain` copies or shares them.
fn decode(envelope: &[u8], offset: u64, plain: impl FnOnce(&[u8]) -> Bytes) -> Result<Bytes> {
    let damaged = || damaged(offset);
    let (&codec, payload) = check(envelope, offset)?.split_last().ok_or_else(damaged)?;
    if codec == PLAIN {
        return Ok(plain(payload));
    }
    let mut reader = Reader(payload);
    let len = usize::try_from(reader.varint()?).ok().filter(|&len| len <= MAX_BLOCK_BYTES).ok_or_else(damaged)?;
    let block = match codec {
        // LZ4 expands at most 255-fold. A larger length is false, and must not cause a large allocation.
        LZ4 if len > 255 * reader.0.len() => None,
        LZ4 => lz4_flex::block::decompress(reader.0, len).ok(),
        ZSTD => zstd::bulk::decompress(reader.0, len).ok(),
        _ => return Err(Error::corrupt(format!("the block at offset {offset} has the unknown codec {codec}"))),
    };
    block.filter(|block| block.len() == len).map(Bytes::from).ok_or_else(damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_round_trip_and_any_damage_is_noticed() {
        let block = b"row and row and row ".repeat(20);
        let open = |stored: &[u8], offset| decode(stored, offset, Bytes::copy_from_slice);
        for compression in [Compression::None, Compression::Lz4, Compression::Zstd] {
            let mut stored = Vec::new();
            encode(&mut stored, 4096, &block, compression).unwrap();
            assert_eq!(stored.len() < block.len(), compression != Compression::None);
            assert_eq!(open(&stored, 4096).unwrap(), block);
            assert!(open(&stored, 0).is_err());
            for at in 0..stored.len() {
                let mut flipped = stored.clone();
                flipped[at] ^= 0x10;
                assert!(open(&flipped, 4096).is_err() && open(&stored[..at], 4096).is_err());
            }
        }
    }
}
