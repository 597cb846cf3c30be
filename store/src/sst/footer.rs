//! The last bytes of an SST, which locate its top index.
//!
//! ```text
//! footer = top index offset: u64 | top index length: u32 | version: u32 | crc32c of these: u32 | "TERRATBL"
//! ```

use terrace_common::codec::{Reader, crc32c};
use terrace_common::{ClusterVersion, Error, Result};

use super::handle::BlockHandle;

const MAGIC: [u8; 8] = *b"TERRATBL";
const CHECKSUMMED_BYTES: usize = 16;
pub const FOOTER_BYTES: u64 = 28;

/// The version of an SST's format. The parent module draws both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SstVersion {
    V1 = 1,
    V2 = 2,
}

impl SstVersion {
    /// The newest version that every node of such a cluster reads.
    pub fn for_cluster(version: ClusterVersion) -> Self {
        if version >= ClusterVersion::V2 { Self::V2 } else { Self::V1 }
    }
}

pub fn encode_footer(top: BlockHandle, version: SstVersion) -> Vec<u8> {
    let version = version as u32;
    let fields = [&top.offset.to_le_bytes()[..], &(top.len as u32).to_le_bytes(), &version.to_le_bytes()].concat();
    [&fields[..], &crc32c(&fields).to_le_bytes(), &MAGIC].concat()
}

/// Returns where the top index is.
pub fn decode_footer(footer: &[u8]) -> Result<BlockHandle> {
    let mut reader = Reader(footer);
    let (offset, len, version, crc) = (reader.u64()?, u64::from(reader.u32()?), reader.u32()?, reader.u32()?);
    if reader.array()? != MAGIC || crc != crc32c(&footer[..CHECKSUMMED_BYTES]) || offset.checked_add(len).is_none() {
        return Err(Error::corrupt("its footer is damaged"));
    }
    if version != SstVersion::V1 as u32 {
        Error::check_version("it", version, SstVersion::V2 as u32)?;
    }
    Ok(BlockHandle { offset, len })
}
