//! Collects the contents of an SST's index file, from a local file or from the store.

use std::ops::Range;

use bytes::Bytes;
use terrace_common::{Error, Result};
use terrace_env::disk::File;
use terrace_store::sst::{Block, BlockHandle, FOOTER_BYTES, decode_block, decode_footer, envelope};
use terrace_store::{FileId, Store};

use crate::cache::{IndexFileBuilder, index_file_bytes};

/// The least that is read from an SST's end to open it. Reading too little costs a second request for the top index.
const MIN_TAIL_BYTES: u64 = 1 << 10;
/// In version 1, partitions lie between the data blocks. Two that are at most this far apart share a request, because an
/// object store transfers about as much in the time that it takes to begin an answer.
const MAX_GAP_BYTES: u64 = 2 << 20;
/// The size of one request. Each fetch holds this much memory, and smaller requests would cost more of them.
const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// The most that is read on the word of a manifest entry. It allows for the writer's largest group of partitions, and
/// for the top index.
const MAX_TAIL_BYTES: u64 = 2 * MAX_REQUEST_BYTES;

/// Where the first read of an SST starts. The top index lies before the footer, and is so small that one read from here
/// nearly always gets both.
pub(super) fn likely_tail_offset(size: u64) -> u64 {
    size.saturating_sub(MIN_TAIL_BYTES.max(size >> 11))
}

/// Decodes the top index from exactly its envelope and the footer.
pub(super) fn decode_tail(tail: &[u8]) -> Result<Block> {
    let (envelope, footer) = tail.split_at(tail.len().saturating_sub(FOOTER_BYTES as usize));
    decode_block(envelope, decode_footer(footer)?)
}

/// An SST's top index and footer, checked, and the partitions that the top index names.
#[derive(Debug)]
pub(crate) struct SstTail {
    id: FileId,
    bytes: Bytes,
    /// They ascend, and lie before the top index.
    partitions: Vec<BlockHandle>,
    /// The bytes before the top index that came with it, unchecked, and the offset at which they start.
    preceding: Bytes,
    preceding_offset: u64,
}

impl SstTail {
    /// Blocks.
    pub fn read(id: FileId, size: u64, file: &dyn File) -> Result<Self> {
        let footer = read_local(file, size.saturating_sub(FOOTER_BYTES)..size)?;
        let offset = top_index_offset(&footer, size)?;
        Self::parse(id, offset, read_local(file, offset..size)?, Bytes::new())
    }

    /// `tail_bytes` is from the SST's manifest entry. Unless it is 0, the same request gets the partitions.
    pub async fn fetch(id: FileId, size: u64, tail_bytes: u64, store: &Store) -> Result<Self> {
        let start = likely_tail_offset(size).min(size.saturating_sub(tail_bytes.min(MAX_TAIL_BYTES)));
        let mut end = store.read(id, start..size).await?;
        let offset = top_index_offset(&end, size)?;
        match offset.checked_sub(start) {
            Some(skipped) => Self::parse(id, offset, end.split_off(skipped as usize), end),
            None => Self::parse(id, offset, store.read(id, offset..size).await?, Bytes::new()),
        }
    }

    fn parse(id: FileId, offset: u64, bytes: Bytes, preceding: Bytes) -> Result<Self> {
        let top = decode_tail(&bytes)?;
        let (mut partitions, mut end) = (Vec::with_capacity(top.len()), 0);
        for at in 0..top.len() {
            let handle = BlockHandle::parse(top.record(at)?.body)?;
            if handle.offset < end || handle.end() > offset {
                return Err(Error::corrupt(format!("the block at offset {} is out of place", handle.offset)));
            }
            end = handle.end();
            partitions.push(handle);
        }
        Ok(Self { id, bytes, partitions, preceding_offset: offset - preceding.len() as u64, preceding })
    }

    pub fn index_file_bytes(&self) -> u64 {
        index_file_bytes(&self.partitions, self.bytes.len() as u64)
    }

    /// Reads the partitions, and returns the index file. Blocks.
    pub fn read_index_file(&self, file: &dyn File) -> Result<Vec<u8>> {
        let mut builder = IndexFileBuilder::new(self.id);
        for group in self.partitions.chunk_by(|a, b| a.end() == b.offset) {
            let start = group[0].offset;
            push_checked(&mut builder, group, start, &read_local(file, start..group[group.len() - 1].end())?)?;
        }
        Ok(builder.finish(&self.bytes))
    }

    /// Fetches the partitions that did not come with the top index, one request at a time, and returns the index file.
    pub async fn fetch_index_file(&self, store: &Store) -> Result<Vec<u8>> {
        let mut builder = IndexFileBuilder::new(self.id);
        let missing_count = self.partitions.partition_point(|handle| handle.offset < self.preceding_offset);
        let (mut missing, present) = self.partitions.split_at(missing_count);
        while !missing.is_empty() {
            let near;
            (near, missing) = missing.split_at(count_in_first_request(missing));
            let start = near[0].offset;
            let bytes = store.read(self.id, start..near[near.len() - 1].end()).await?;
            push_checked(&mut builder, near, start, &bytes)?;
        }
        push_checked(&mut builder, present, self.preceding_offset, &self.preceding)?;
        Ok(builder.finish(&self.bytes))
    }
}

/// Adds `partitions`, which lie within `bytes`. Those start at `offset` in the SST.
fn push_checked(builder: &mut IndexFileBuilder, partitions: &[BlockHandle], offset: u64, bytes: &[u8]) -> Result<()> {
    for handle in partitions {
        let partition = &bytes[(handle.offset - offset) as usize..][..handle.len as usize];
        envelope::check(partition, handle.offset)?;
        builder.push(partition);
    }
    Ok(())
}

/// How many of `partitions`, which must not be empty, one request should fetch.
fn count_in_first_request(partitions: &[BlockHandle]) -> usize {
    let limit = partitions[0].offset + MAX_REQUEST_BYTES;
    let joins = |pair: &&[BlockHandle]| pair[1].offset <= pair[0].end() + MAX_GAP_BYTES && pair[1].end() <= limit;
    1 + partitions.windows(2).take_while(joins).count()
}

/// `end` is the last bytes of an SST of this size.
fn top_index_offset(end: &[u8], size: u64) -> Result<u64> {
    let top = decode_footer(&end[end.len().saturating_sub(FOOTER_BYTES as usize)..])?;
    if size.checked_sub(FOOTER_BYTES) != Some(top.end()) {
        return Err(Error::corrupt("its top index is out of place"));
    }
    Ok(top.offset)
}

fn read_local(file: &dyn File, range: Range<u64>) -> Result<Bytes> {
    file.read_at(range.start, (range.end - range.start) as usize).map_err(|cause| Error::corrupt(cause.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_partitions_share_a_request_of_bounded_size() {
        let every = |stride: u64| Vec::from_iter((0..100).map(|at| BlockHandle { offset: at * stride, len: 4096 }));
        assert_eq!([4096, 512 << 10, 3 << 20].map(|stride| count_in_first_request(&every(stride))), [100, 8, 1]);
    }
}
