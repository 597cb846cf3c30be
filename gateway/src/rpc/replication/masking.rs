//! Finds the puts that HBase hides behind a delete which came just before them.
//!
//! In HBase a delete marker also hides later puts that it covers, until a major compaction removes it. That is common for
//! a put in the same millisecond as a delete, so the tables would differ if Terrace kept such puts. Whether an older marker
//! still exists cannot be known here, and then the put is kept.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;

use super::edit::Edit;
use crate::rpc::cells::CellType;

/// How long a marker is taken to exist. It covers writes that race with a delete, and is too short for a flush and a major
/// compaction.
const MARKER_LIFE_MS: u64 = 100;
/// The most that is carried from one batch to the next. The newest markers are preferred.
const MAX_SAVED_BYTES: usize = 1 << 20;

/// As it is saved between batches.
#[derive(Clone, PartialEq, Message)]
pub struct SavedMarkers {
    #[prost(message, repeated, tag = "1")]
    markers: Vec<Marker>,
}

#[derive(Clone, PartialEq, Message)]
struct Marker {
    #[prost(message, required, tag = "1")]
    target: Target,
    #[prost(uint64, tag = "2")]
    timestamp: u64,
    #[prost(uint64, tag = "3")]
    written_ms: u64,
}

/// What a marker deletes.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
struct Target {
    #[prost(bytes = "bytes", tag = "1")]
    row: Bytes,
    #[prost(string, tag = "2")]
    family: String,
    /// `None` for all columns.
    #[prost(bytes = "bytes", optional, tag = "3")]
    qualifier: Option<Bytes>,
    /// `None` for all versions up to the marker's timestamp.
    #[prost(uint64, optional, tag = "4")]
    version: Option<u64>,
}

impl Target {
    /// What a marker of this kind would delete in the edit's place.
    fn new(edit: &Edit, kind: CellType) -> Self {
        let is_column = matches!(kind, CellType::DeleteColumn | CellType::DeleteVersion);
        let is_version = matches!(kind, CellType::DeleteVersion | CellType::DeleteFamilyVersion);
        Self {
            row: edit.row.clone(),
            family: edit.family.clone(),
            qualifier: is_column.then(|| edit.qualifier.clone()),
            version: is_version.then_some(edit.timestamp),
        }
    }
}

/// The latest delete markers of one HBase region.
#[derive(Default)]
pub struct RecentDeletes {
    /// Each marker's timestamp, and when it was written.
    markers: HashMap<Target, (u64, u64)>,
    /// When the first and the last edit of this batch were written.
    first_ms: Option<u64>,
    last_ms: u64,
    is_changed: bool,
}

impl RecentDeletes {
    pub fn new(saved: SavedMarkers) -> Self {
        let markers = saved.markers.into_iter().map(|marker| (marker.target, (marker.timestamp, marker.written_ms)));
        Self { markers: markers.collect(), ..Self::default() }
    }

    /// Takes the region's next edit, and says whether it is a hidden put.
    pub fn hides(&mut self, edit: &Edit) -> bool {
        use CellType::{DeleteColumn, DeleteFamily, DeleteFamilyVersion, DeleteVersion, Put};

        self.first_ms.get_or_insert(edit.written_ms);
        self.last_ms = edit.written_ms;
        let is_covered = |kind| {
            let marker = self.markers.get(&Target::new(edit, kind));
            marker.is_some_and(|&(timestamp, written_ms)| {
                timestamp >= edit.timestamp && edit.written_ms.saturating_sub(written_ms) <= MARKER_LIFE_MS
            })
        };
        if edit.kind == Put {
            let kinds = [DeleteFamily, DeleteColumn, DeleteFamilyVersion, DeleteVersion];
            return !self.markers.is_empty() && kinds.into_iter().any(is_covered);
        }
        if !is_covered(edit.kind) {
            self.markers.insert(Target::new(edit, edit.kind), (edit.timestamp, edit.written_ms));
            self.is_changed = true;
        }
        false
    }

    /// The markers that the next batch needs, or this one if it comes again. `None` if those that were saved will do.
    pub fn into_saved(self) -> Option<SavedMarkers> {
        let first_ms = self.first_ms.filter(|_| self.is_changed)?;
        let is_needed = |ms: u64| ms.abs_diff(first_ms).min(ms.abs_diff(self.last_ms)) <= MARKER_LIFE_MS;
        let markers = self.markers.into_iter().filter(|(_, (_, written_ms))| is_needed(*written_ms));
        let mut markers =
            Vec::from_iter(markers.map(|(target, (timestamp, written_ms))| Marker { target, timestamp, written_ms }));
        markers.sort_by_key(|marker| std::cmp::Reverse(marker.written_ms));
        let mut bytes = 0;
        markers.retain(|marker| {
            bytes += marker.encoded_len();
            bytes <= MAX_SAVED_BYTES
        });
        Some(SavedMarkers { markers })
    }
}
