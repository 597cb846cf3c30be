//! The last bytes of an SST, which locate its top index.
//!
//! ```text
//! footer = top index offset: u64 | top index length: u32 | version: u32 | crc32c of these: u32 | "TERRATBL"
//! ```

use terrace_common::codec::{Reader, crc32c};
use terrace_common::{Error, Result};

use super::handle::BlockHandle;

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"TERRATBL";
const CHECKSUMMED_BYTES: usize = 16;
pub const FOOTER_BYTES: u64 = 28;

pub fn encode_footer(top: BlockHandle) -> Vec<u8> {
    let fields = [&top.offset.to_le_bytes()[..], &(top.len as u32).to_le_bytes(), &VERSION.to_le_bytes()].concat();
    [&fields[..], &crc32c(&fields).to_le_bytes(), &MAGIC].concat()
}

/// Returns where the top index is.
pub fn decode_footer(footer: &[u8]) -> Result<BlockHandle> {
    let mut reader = Reader(footer);
    let (offset, len, version, crc) = (reader.u64()?, u64::from(reader.u32()?), reader.u32()?, reader.u32()?);
    if reader.array()? != MAGIC || crc != crc32c(&footer[..CHECKSUMMED_BYTES]) || offset.checked_add(len).is_none() {
        return Err(Error::corrupt("its footer is damaged"));
    }
    Error::check_version("it", version, VERSION)?;
    Ok(BlockHandle { offset, len })
}
