//! The format of a bucket file. It is written once and never synced: a record that a crash tears fails its checksum.
//!
//! ```text
//! bucket = record... | (key: u64 | record offset: u32)... | footer
//! record = table: u64 | random: u128 | offset: u64 | the bytes at that offset of that SST | crc32c: u32
//! footer = record count: u32 | version: u32 | crc32c of the keys, offsets and these: u32 | "TERRABKT"
//! ```
//!
//! A key is the XXH3-64 of the record's first 32 bytes.

use bytes::Bytes;
use terrace_common::codec::{Reader, crc32c};
use terrace_common::{Error, Result};
use terrace_env::disk::File;
use terrace_store::FileId;

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"TERRABKT";
const FOOTER_BYTES: usize = 20;
const LISTING_BYTES: usize = 12;

/// Says which bytes of which SST a record holds.
#[derive(Debug, Clone, Copy)]
pub(super) struct RecordName([u8; 32]);

impl RecordName {
    pub fn new(id: FileId, offset: u64) -> Self {
        let mut name = [0; 32];
        name[..8].copy_from_slice(&id.table.0.to_le_bytes());
        name[8..24].copy_from_slice(&id.random.to_le_bytes());
        name[24..].copy_from_slice(&offset.to_le_bytes());
        Self(name)
    }

    pub fn key(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.0)
    }

    /// The contents of `record`, if it is intact and has this name.
    pub fn open(&self, record: &Bytes) -> Option<Bytes> {
        let (covered, crc) = record.split_last_chunk()?;
        let contents = covered.strip_prefix(&self.0).filter(|_| u32::from_le_bytes(*crc) == crc32c(covered));
        contents.map(|contents| record.slice_ref(contents))
    }
}

pub(super) fn record_bytes(contents: usize) -> usize {
    size_of::<RecordName>() + contents + 4
}

/// A bucket that is being filled.
#[derive(Debug, Default)]
pub(super) struct BucketBuilder {
    pub records: Vec<u8>,
    /// Keys and offsets.
    pub listing: Vec<(u64, u32)>,
}

impl BucketBuilder {
    /// Returns the record's offset.
    pub fn push(&mut self, name: RecordName, contents: &[u8]) -> u32 {
        let start = self.records.len();
        self.records.extend_from_slice(&name.0);
        self.records.extend_from_slice(contents);
        let crc = crc32c(&self.records[start..]);
        self.records.extend_from_slice(&crc.to_le_bytes());
        self.listing.push((name.key(), start as u32));
        start as u32
    }

    /// The file's bytes, and its keys.
    pub fn finish(self) -> (Bytes, Vec<u64>) {
        let (start, mut bytes) = (self.records.len(), self.records);
        bytes.reserve_exact(self.listing.len() * LISTING_BYTES + FOOTER_BYTES);
        for (key, offset) in &self.listing {
            bytes.extend(key.to_le_bytes().into_iter().chain(offset.to_le_bytes()));
        }
        bytes.extend([self.listing.len() as u32, VERSION].into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(crc32c(&bytes[start..]).to_le_bytes().into_iter().chain(MAGIC));
        (bytes.into(), self.listing.iter().map(|(key, _)| *key).collect())
    }
}

/// Returns a file's size, and the keys and offsets of its records. Blocks.
pub(super) fn read_listing(file: &dyn File) -> Result<(u64, Vec<(u64, u32)>)> {
    let damaged = || Error::corrupt("it is damaged");
    let size = file.size().map_err(|_| damaged())?;
    let tail = |len: usize| file.read_at(size.checked_sub(len as u64).ok_or_else(damaged)?, len).map_err(|_| damaged());
    let footer = tail(FOOTER_BYTES)?;
    let mut reader = Reader(&footer);
    let (count, version, crc) = (reader.u32()? as usize, reader.u32()?, reader.u32()?);
    if reader.array()? != MAGIC {
        return Err(damaged());
    }
    Error::check_version("it", version, VERSION)?;
    let tail = tail(count * LISTING_BYTES + FOOTER_BYTES)?;
    if crc != crc32c(&tail[..count * LISTING_BYTES + 8]) {
        return Err(damaged());
    }
    let mut reader = Reader(&tail);
    Ok((size, (0..count).map(|_| Ok((reader.u64()?, reader.u32()?))).collect::<Result<_>>()?))
}
