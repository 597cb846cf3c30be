//! The format of a *batch*: one document with the checkpoints of several regions of a table.
//!
//! ```text
//! batch = version: u8 = 2 | count: u32 | index | descriptor... | index | count: u32
//! index = entry * count | crc32c of the entries: u32
//! entry = region: u64 | log index: u64 | length of the descriptor: u32 | its crc32c: u32
//! ```
//!
//! A descriptor has the bytes that a checkpoint of its own would have. Each has a checksum, and the index is at both
//! ends, so a batch that is damaged or cut short still gives its other descriptors, and tells whose are lost.

use bytes::Bytes;
use terrace_common::codec::{Reader, crc32c};
use terrace_common::{Error, RegionId, Result};

use crate::documents;
use crate::layout::{Checkpoint, CheckpointBatch};

/// Other documents have version 1. So a release without batches, which takes a batch's name for a checkpoint's, refuses to
/// recover from a store that has one.
const VERSION: u8 = 2;
const ENTRY_BYTES: usize = 24;
const U32_BYTES: usize = size_of::<u32>();

/// What is left of a batch.
#[derive(Debug, PartialEq)]
pub struct BatchContents {
    /// Each checkpoint, with its descriptor if that is intact. Empty if both copies of the index are damaged.
    pub checkpoints: Vec<(Checkpoint, Option<Bytes>)>,
    /// Whether any byte of the batch is damaged.
    pub is_damaged: bool,
}

pub(crate) fn encode(checkpoints: &[(Checkpoint, Bytes)]) -> Vec<u8> {
    let mut index = Vec::with_capacity(checkpoints.len() * ENTRY_BYTES + U32_BYTES);
    for (name, descriptor) in checkpoints {
        index.extend(name.region.0.to_le_bytes());
        index.extend(name.index.to_le_bytes());
        index.extend((descriptor.len() as u32).to_le_bytes());
        index.extend(crc32c(descriptor).to_le_bytes());
    }
    index.extend(crc32c(&index).to_le_bytes());
    let count = (checkpoints.len() as u32).to_le_bytes();
    let mut parts = vec![&[VERSION][..], &count, &index];
    parts.extend(checkpoints.iter().map(|(_, descriptor)| &descriptor[..]));
    parts.extend([&index[..], &count]);
    parts.concat()
}

/// `stored` is the whole object, with the checksum of a document. Fails only for an intact batch of an unknown version.
pub(crate) fn decode(batch: CheckpointBatch, stored: &Bytes) -> Result<BatchContents> {
    let contents = documents::checked_contents(stored);
    if let Some(version) = contents.and_then(<[u8]>::first) {
        Error::check_version(&batch.to_string(), (*version).into(), VERSION.into())?;
    }
    let entries = first_index(stored).or_else(|| last_index(stored)).unwrap_or_default();
    let mut offset = 1 + U32_BYTES + entries.len() + U32_BYTES;
    let mut checkpoints = Vec::new();
    let mut reader = Reader(entries);
    while !reader.is_empty() {
        let name = Checkpoint { table: batch.table, region: RegionId(reader.u64()?), index: reader.u64()? };
        let (end, crc) = (offset.saturating_add(reader.u32()? as usize), reader.u32()?);
        let descriptor = stored.get(offset..end).filter(|descriptor| crc32c(descriptor) == crc);
        checkpoints.push((name, descriptor.map(|descriptor| stored.slice_ref(descriptor))));
        offset = end;
    }
    let is_damaged = contents.is_none() || checkpoints.is_empty() || checkpoints.iter().any(|(_, it)| it.is_none());
    Ok(BatchContents { checkpoints, is_damaged })
}

fn first_index(stored: &[u8]) -> Option<&[u8]> {
    let (count, rest) = stored.get(1..)?.split_first_chunk()?;
    documents::checked_contents(rest.get(..index_bytes(*count)?)?)
}

fn last_index(stored: &[u8]) -> Option<&[u8]> {
    let (contents, _checksum) = stored.split_last_chunk::<U32_BYTES>()?;
    let (rest, count) = contents.split_last_chunk()?;
    documents::checked_contents(&rest[rest.len().checked_sub(index_bytes(*count)?)?..])
}

/// `None` for a count of 0. No batch is empty, and a stretch of zeros would pass for an empty index with its checksum.
fn index_bytes(count: [u8; U32_BYTES]) -> Option<usize> {
    let count = Some(u32::from_le_bytes(count) as usize).filter(|count| *count > 0)?;
    count.checked_mul(ENTRY_BYTES)?.checked_add(U32_BYTES)
}

#[cfg(test)]
mod tests {
    use terrace_common::TableId;

    use super::*;

    const BATCH: CheckpointBatch = CheckpointBatch { table: TableId(1), number: 77 };

    fn checkpoints() -> Vec<(Checkpoint, Bytes)> {
        let name = |region| Checkpoint { table: BATCH.table, region: RegionId(region), index: 10 * region };
        (2..6).map(|region| (name(region), format!("the descriptor of region {region}").into())).collect()
    }

    /// How many descriptors are lost. The names and the other descriptors must be as they were written.
    fn lost_descriptors(stored: Vec<u8>) -> usize {
        let contents = decode(BATCH, &stored.into()).unwrap();
        assert!(contents.is_damaged && contents.checkpoints.len() == 4, "{contents:?}");
        for ((name, descriptor), written) in contents.checkpoints.iter().zip(checkpoints()) {
            assert!(*name == written.0 && descriptor.as_ref().is_none_or(|it| *it == written.1), "{contents:?}");
        }
        contents.checkpoints.iter().filter(|(_, descriptor)| descriptor.is_none()).count()
    }

    #[test]
    fn a_damaged_byte_costs_at_most_one_descriptor_and_no_name() {
        let stored = documents::with_checksum(&encode(&checkpoints()));
        let intact = checkpoints().into_iter().map(|(name, descriptor)| (name, Some(descriptor))).collect();
        assert_eq!(decode(BATCH, &stored).unwrap(), BatchContents { checkpoints: intact, is_damaged: false });
        let mut total = 0;
        for at in 0..stored.len() {
            let mut damaged = stored.to_vec();
            damaged[at] ^= 0x04;
            let lost = lost_descriptors(damaged);
            assert!(lost <= 1);
            total += lost;
        }
        assert_eq!(total, checkpoints().iter().map(|(_, descriptor)| descriptor.len()).sum::<usize>());
    }

    #[test]
    fn either_end_is_enough_to_name_what_is_lost() {
        let stored = documents::with_checksum(&encode(&checkpoints())).to_vec();
        let half = stored.len() / 2;
        assert!((2..=3).contains(&lost_descriptors(stored[..half].to_vec())));
        assert!((2..=3).contains(&lost_descriptors([&vec![0; half], &stored[half..]].concat())));
        for nothing_left in [Vec::new(), b"damaged".to_vec(), vec![0; 4], vec![0; 500], vec![0xff; 500]] {
            let contents = decode(BATCH, &nothing_left.into()).unwrap();
            assert_eq!(contents, BatchContents { checkpoints: Vec::new(), is_damaged: true });
        }
    }

    #[test]
    fn an_unknown_version_is_refused_by_name() {
        let mut contents = encode(&checkpoints());
        contents[0] = 3;
        let error = decode(BATCH, &documents::with_checksum(&contents)).unwrap_err();
        assert!(error.message().contains("checkpoints/regions/1-0-77 has format version 3"), "{error}");
    }
}
