//! Reads index partitions ahead, for a scan or a compaction. In version 2 they are not among the data blocks that are
//! read ahead, so each would otherwise cost a round trip.

use bytes::Bytes;
use terrace_common::Result;
use terrace_store::Store;
use terrace_store::sst::{Block, BlockHandle, adjacent_partitions, decode_block};

use super::reader::Sst;

/// This much indexes about 18 MiB of rows of 1 KB. More would save few round trips, and take memory for each open run.
const MAX_BYTES: u64 = 128 << 10;

/// The unchecked envelopes of adjacent partitions.
#[derive(Debug)]
pub(super) struct IndexChunk {
    serial: u64,
    offset: u64,
    bytes: Bytes,
}

impl IndexChunk {
    /// Returns a partition, and the chunk that starts with it in the reader's direction. `None` if it has no neighbour.
    pub async fn read(
        sst: &Sst,
        top: &Block,
        handle: BlockHandle,
        is_reverse: bool,
        store: &Store,
    ) -> Result<Option<(Block, Self)>> {
        let is_wanted =
            |at: &usize| top.record(*at).and_then(|record| BlockHandle::parse(record.body)).ok() == Some(handle);
        let Some(at) = (0..top.len()).find(is_wanted) else { return Ok(None) };
        let range = adjacent_partitions(top, at, is_reverse, MAX_BYTES)?;
        if range == (handle.offset..handle.end()) {
            return Ok(None);
        }
        let (serial, offset) = (sst.serial, range.start);
        let check = |bytes: Bytes| {
            let block = decode_block(&bytes[(handle.offset - offset) as usize..][..handle.len as usize], handle)?;
            Ok(Some((block, Self { serial, offset, bytes })))
        };
        sst.read(range, store, check).await
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn envelope(&self, sst: &Sst, handle: BlockHandle) -> Option<Bytes> {
        let start = handle.offset.checked_sub(self.offset).filter(|_| self.serial == sst.serial)? as usize;
        Some(self.bytes.slice_ref(self.bytes.get(start..)?.get(..handle.len as usize)?))
    }
}
