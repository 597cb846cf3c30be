//! A manifest's entries for sorted runs and for SSTs.

use bytes::Bytes;
use terrace_common::{KeyRange, TableId};

use super::levels::is_hot;
use crate::file_id::FileId;

/// A sorted run.
#[derive(Clone, PartialEq, prost::Message)]
pub struct RunEntry {
    #[prost(uint32, tag = "1")]
    pub level: u32,
    /// In key order, without overlap.
    #[prost(message, repeated, tag = "2")]
    pub files: Vec<FileEntry>,
}

/// An SST, and the range of its rows that belongs to a run. Rows outside the range are ignored. An SST can have several
/// entries.
#[derive(Clone, PartialEq, prost::Message)]
pub struct FileEntry {
    /// This field and the next two are the SST's [id](Self::id).
    #[prost(uint64, tag = "1")]
    pub table_id: u64,
    #[prost(fixed64, tag = "2")]
    pub random_high: u64,
    #[prost(fixed64, tag = "3")]
    pub random_low: u64,
    /// The size of the whole SST.
    #[prost(uint64, tag = "4")]
    pub size: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub start: Bytes,
    /// Exclusive, and never empty.
    #[prost(bytes = "bytes", tag = "6")]
    pub end: Bytes,
    /// An estimate of the bytes in the entry's range. It equals `size` unless the entry is clipped, and is less if it is.
    #[prost(uint64, tag = "7")]
    pub live_bytes: u64,
    /// The schema generation that the SST was written under.
    #[prost(uint64, tag = "8")]
    pub generation: u64,
    #[prost(uint64, tag = "9")]
    pub max_timestamp: u64,
    /// How many rows the whole SST has.
    #[prost(uint64, tag = "10")]
    pub rows: u64,
    /// How many of those rows hold nothing but tombstones.
    #[prost(uint64, tag = "11")]
    pub tombstones: u64,
    #[prost(uint64, tag = "12")]
    pub written_ms: u64,
    /// When the SST's oldest delete was flushed. `None` if the SST cannot be hiding deleted data in older SSTs.
    #[prost(uint64, optional, tag = "13")]
    pub oldest_delete_ms: Option<u64>,
    #[prost(uint64, tag = "14")]
    pub min_timestamp: u64,
    /// The earliest expiry among the SST's versions that have a time to live of their own.
    #[prost(uint64, optional, tag = "15")]
    pub expires_ms: Option<u64>,
    /// The rest of the SST's [id](Self::id): where it starts in its pack, if it is in one. Since cluster version 2.
    #[prost(uint32, optional, tag = "16")]
    pub pack_offset: Option<u32>,
    /// The size of that whole pack, or 0 without one.
    #[prost(uint32, tag = "17")]
    pub pack_bytes: u32,
    /// When the SST was copied into that pack from another, or 0 if it was written there.
    #[prost(uint64, tag = "18")]
    pub repacked_ms: u64,
    /// For a slow SST: about what percentage of its rows an older slow SST has too. `None` if that is unknown, as it always
    /// is before cluster version 2.
    #[prost(uint32, optional, tag = "20")]
    pub overwrite_percent: Option<u32>,
    /// How many bytes follow the last data block of an SST of version 2, and otherwise 0. It only sizes a request.
    #[prost(uint64, tag = "30")]
    pub tail_bytes: u64,
}

impl RunEntry {
    #[inline]
    pub fn is_hot(&self) -> bool {
        is_hot(self.level)
    }

    /// The file whose range holds `row`.
    #[inline]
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
    #[inline]
    pub fn id(&self) -> FileId {
        FileId {
            table: TableId(self.table_id),
            random: u128::from(self.random_high) << 64 | u128::from(self.random_low),
            pack_offset: self.pack_offset,
        }
    }

    /// If `id` is in a pack, the caller must also set [`Self::pack_bytes`].
    pub fn set_id(&mut self, id: FileId) {
        (self.table_id, self.random_high, self.random_low) = (id.table.0, (id.random >> 64) as u64, id.random as u64);
        (self.pack_offset, self.pack_bytes, self.repacked_ms) = (id.pack_offset, 0, 0);
    }

    pub fn keys(&self) -> KeyRange {
        KeyRange { start: self.start.clone(), end: self.end.clone() }
    }

    #[inline]
    pub fn is_clipped(&self) -> bool {
        self.live_bytes < self.size
    }

    /// Scales a count for the whole SST down to the entry's range, in proportion to bytes.
    #[inline]
    pub fn share_of(&self, count: u64) -> u64 {
        (u128::from(count) * u128::from(self.live_bytes) / u128::from(self.size.max(1))) as u64
    }

    /// The entry narrowed to `range`, or `None` if the two do not overlap.
    pub fn clip(&self, range: &KeyRange) -> Option<Self> {
        let KeyRange { start, end } = self.keys().intersect(range)?;
        if start == self.start && end == self.end {
            return Some(self.clone());
        }
        // To estimate the size without reading the SST, assume that keys are spread evenly over the entry's range. A
        // key's position is the number in its first seven bytes after the prefix that the range's ends share.
        let shared = self.start.iter().zip(&self.end).take_while(|(a, b)| a == b).count();
        let position =
            |key: &[u8]| (0..7).fold(0u128, |sum, at| sum << 8 | u128::from(*key.get(shared + at).unwrap_or(&0)));
        let (kept, whole) = (position(&end) - position(&start), position(&self.end) - position(&self.start));
        let live_bytes = (u128::from(self.live_bytes.saturating_sub(1)) * (kept + 1) / (whole + 1)) as u64;
        Some(Self { start, end, live_bytes, ..self.clone() })
    }
}

/// Finds the file that holds `row`, among files in key order. `bounds` gives a file's start and its exclusive end.
#[inline]
pub fn find<'a, T>(files: &'a [T], row: &[u8], bounds: impl Fn(&T) -> (&[u8], &[u8])) -> Option<&'a T> {
    files.get(files.partition_point(|file| bounds(file).1 <= row)).filter(|file| bounds(file).0 <= row)
}

/// The files that overlap `range`, with `files` and `bounds` as for [`find`].
pub fn overlapping<'a, T>(files: &'a [T], range: &KeyRange, bounds: impl Fn(&T) -> (&[u8], &[u8])) -> &'a [T] {
    let files = &files[files.partition_point(|file| *bounds(file).1 <= range.start[..])..];
    &files[..files.partition_point(|file| range.ends_after(bounds(file).0))]
}
