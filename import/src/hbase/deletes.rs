//! Which puts HBase's delete markers hide by default: those that they cover, whether written before or after.

use std::collections::BTreeSet;

use super::hfile::{Cell, CellType};

/// Is shown the cells of one row and family in HBase's order, in which a marker comes before every put that it covers.
#[derive(Default)]
pub(super) struct Deletes {
    family_up_to: Option<i64>,
    family_versions: BTreeSet<i64>,
    column_up_to: Option<i64>,
    /// The timestamp of the column's last put or version marker. A further put with it has been replaced or deleted.
    taken: Option<i64>,
}

impl Deletes {
    pub fn start_family(&mut self) {
        *self = Self::default();
    }

    pub fn start_column(&mut self) {
        (self.column_up_to, self.taken) = (None, None);
    }

    /// Whether the cell is a put that is neither deleted nor replaced.
    #[inline]
    pub fn admits(&mut self, cell: &Cell) -> bool {
        let timestamp = Some(cell.timestamp);
        match cell.kind {
            CellType::Put => {
                return std::mem::replace(&mut self.taken, timestamp) != timestamp
                    && timestamp > self.family_up_to.max(self.column_up_to)
                    && !self.family_versions.contains(&cell.timestamp);
            }
            CellType::DeleteVersion => self.taken = timestamp,
            CellType::DeleteColumn => self.column_up_to = self.column_up_to.max(timestamp),
            CellType::DeleteFamily => self.family_up_to = self.family_up_to.max(timestamp),
            CellType::DeleteFamilyVersion => drop(self.family_versions.insert(cell.timestamp)),
        }
        false
    }
}
