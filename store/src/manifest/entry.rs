//! A manifest's runs and files.

use bytes::Bytes;
use terrace_common::{KeyRange, TableId};

use super::is_hot;
use crate::FileId;

#[derive(Clone, PartialEq, prost::Message)]
pub struct RunEntry {
    #[prost(uint32, tag = "1")]
    pub level: u32,
    /// In key order, without overlap.
    #[prost(message, repeated, tag = "2")]
    pub files: Vec<FileEntry>,
}

/// A file, and the range of its rows that counts. A file may have several entries.
#[derive(Clone, PartialEq, prost::Message)]
pub struct FileEntry {
    #[prost(uint64, tag = "1")]
    pub table: u64,
    #[prost(fixed64, tag = "2")]
    pub random_high: u64,
    #[prost(fixed64, tag = "3")]
    pub random_low: u64,
    #[prost(uint64, tag = "4")]
    pub size: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub start: Bytes,
    /// Exclusive, and never empty.
    #[prost(bytes = "bytes", tag = "6")]
    pub end: Bytes,
    /// `size`, or less if the entry is clipped: an estimate of the bytes in its range.
    #[prost(uint64, tag = "7")]
    pub live_bytes: u64,
    /// The schema generation that the file was written under.
    #[prost(uint64, tag = "8")]
    pub generation: u64,
    #[prost(uint64, tag = "9")]
    pub max_timestamp: u64,
    /// How many rows the whole file has.
    #[prost(uint64, tag = "10")]
    pub rows: u64,
    /// How many of them hold nothing but deletes.
    #[prost(uint64, tag = "11")]
    pub markers: u64,
    #[prost(uint64, tag = "12")]
    pub written_ms: u64,
    /// If it may hide deleted data in older files: when the oldest of those deletes was flushed.
    #[prost(uint64, optional, tag = "13")]
    pub deleted_ms: Option<u64>,
    #[prost(uint64, tag = "14")]
    pub min_timestamp: u64,
    /// When the first of its versions with a time to live of its own expires.
    #[prost(uint64, optional, tag = "15")]
    pub expires_ms: Option<u64>,
}

impl RunEntry {
    pub fn is_hot(&self) -> bool {
        is_hot(self.level)
    }

    /// The file whose range holds `row`.
    pub fn find(&self, row: &[u8]) -> Option<&FileEntry> {
        find(&self.files, row, |file| (&file.start, &file.end))
    }

    pub fn overlapping<'a>(&'a self, range: &KeyRange) -> &'a [FileEntry] {
        overlapping(&self.files, range, |file| (&file.start, &file.end))
    }

    /// The smallest range that holds all the files of `runs`, if they have any.
    pub fn key_span<'a>(runs: impl IntoIterator<Item = &'a Self>) -> Option<KeyRange> {
        let ranges = runs.into_iter().flat_map(|run| &run.files).map(FileEntry::keys);
        ranges.reduce(|a, b| KeyRange { start: a.start.min(b.start), end: a.end.max(b.end) })
    }
}

impl FileEntry {
    pub fn id(&self) -> FileId {
        FileId { table: TableId(self.table), random: u128::from(self.random_high) << 64 | u128::from(self.random_low) }
    }

    pub fn set_id(&mut self, id: FileId) {
        (self.table, self.random_high, self.random_low) = (id.table.0, (id.random >> 64) as u64, id.random as u64);
    }

    pub fn keys(&self) -> KeyRange {
        KeyRange { start: self.start.clone(), end: self.end.clone() }
    }

    pub fn is_clipped(&self) -> bool {
        self.live_bytes < self.size
    }

    /// The entry's part of something that the whole file has `count` of.
    pub fn share_of(&self, count: u64) -> u64 {
        (u128::from(count) * u128::from(self.live_bytes) / u128::from(self.size.max(1))) as u64
    }

    pub fn clip(&self, range: &KeyRange) -> Option<Self> {
        let KeyRange { start, end } = self.keys().intersect(range)?;
        if start == self.start && end == self.end {
            return Some(self.clone());
        }
        // Without reading the file, assume that its keys are spread evenly between its ends.
        let shared = self.start.iter().zip(&self.end).take_while(|(a, b)| a == b).count();
        let place =
            |key: &[u8]| (0..7).fold(0u128, |sum, at| sum << 8 | u128::from(*key.get(shared + at).unwrap_or(&0)));
        let (kept, whole) = (place(&end) - place(&start), place(&self.end) - place(&self.start));
        let live_bytes = (u128::from(self.live_bytes.saturating_sub(1)) * (kept + 1) / (whole + 1)) as u64;
        Some(Self { start, end, live_bytes, ..self.clone() })
    }
}

/// Of files in key order, each with a start and an end, the one that holds `row`.
pub fn find<'a, T>(files: &'a [T], row: &[u8], ends: impl Fn(&T) -> (&[u8], &[u8])) -> Option<&'a T> {
    files.get(files.partition_point(|file| ends(file).1 <= row)).filter(|file| ends(file).0 <= row)
}

pub fn overlapping<'a, T>(files: &'a [T], range: &KeyRange, ends: impl Fn(&T) -> (&[u8], &[u8])) -> &'a [T] {
    let files = &files[files.partition_point(|file| *ends(file).1 <= range.start[..])..];
    &files[..files.partition_point(|file| range.ends_after(ends(file).0))]
}
