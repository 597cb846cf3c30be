//! Which puts survive in a family with `NEW_VERSION_BEHAVIOR`, where the order of the writes counts, as in Terrace.
//!
//! A put *lives* from its own sequence id until the first later one that deletes it, replaces it, or leaves the column
//! with too many newer versions. It survives if there is none.

use std::collections::BTreeMap;
use std::ops::Range;

use super::hfile::{Cell, CellType};

/// The end of the life of a put that survives.
const NEVER: i64 = i64::MAX;

/// Is shown the cells of one row and family in HBase's order, in which a marker comes before every put that it covers.
#[derive(Default)]
pub(super) struct WriteOrder {
    /// The sequence ids of the family's markers, by timestamp.
    family_markers: BTreeMap<i64, Vec<i64>>,
    family_version_markers: BTreeMap<i64, Vec<i64>>,
    /// The latest sequence id of the column's markers so far.
    column_marker: Option<i64>,
    /// The column's current timestamp, and the sequence ids of the version markers and puts that had it.
    timestamp: Option<i64>,
    writes_at_timestamp: Vec<i64>,
    /// The lives of the column's puts so far.
    newer: Vec<Range<i64>>,
}

impl WriteOrder {
    pub fn start_family(&mut self) {
        *self = Self::default();
    }

    pub fn start_column(&mut self) {
        (self.column_marker, self.timestamp) = (None, None);
        self.newer.clear();
    }

    /// Whether the cell is a put that survives in a family that keeps this many `versions`.
    pub fn admits(&mut self, cell: &Cell, versions: usize) -> bool {
        let Cell { timestamp, sequence_id, .. } = *cell;
        if self.timestamp.replace(timestamp) != Some(timestamp) {
            self.writes_at_timestamp.clear();
        }
        match cell.kind {
            CellType::Put => return self.admits_put(timestamp, sequence_id, versions),
            CellType::DeleteVersion => self.writes_at_timestamp.push(sequence_id),
            CellType::DeleteColumn => self.column_marker = self.column_marker.max(Some(sequence_id)),
            CellType::DeleteFamily => self.family_markers.entry(timestamp).or_default().push(sequence_id),
            CellType::DeleteFamilyVersion => {
                self.family_version_markers.entry(timestamp).or_default().push(sequence_id)
            }
        }
        false
    }

    fn admits_put(&mut self, timestamp: i64, written: i64, versions: usize) -> bool {
        // Such a marker also removes every older version that lived beside this one, so this life does not matter.
        let family_markers = self.family_markers.range(timestamp..).flat_map(|(_, markers)| markers);
        if family_markers.chain(&self.column_marker).any(|marker| *marker >= written) {
            return false;
        }
        let family_versions = self.family_version_markers.get(&timestamp).into_iter().flatten();
        let removed = family_versions.chain(&self.writes_at_timestamp).copied().filter(|id| *id >= written).min();
        self.writes_at_timestamp.push(written);
        let end = removed.unwrap_or(NEVER).min(self.pushed_out(written, versions));
        if end > written {
            self.newer.push(written..end);
        }
        end == NEVER
    }

    /// The first sequence id, from `written` on, at which `versions` newer puts live.
    fn pushed_out(&self, written: i64, versions: usize) -> i64 {
        if self.newer.len() < versions {
            return NEVER;
        }
        let lives = self.newer.iter().filter(|life| life.end > written);
        let mut changes = Vec::from_iter(lives.flat_map(|life| [(life.start.max(written), 1), (life.end, -1)]));
        changes.sort_unstable();
        let mut alive = 0isize;
        let full = changes.into_iter().find(|(_, change)| {
            alive += change;
            alive >= versions as isize
        });
        full.map_or(NEVER, |(sequence_id, _)| sequence_id)
    }
}
