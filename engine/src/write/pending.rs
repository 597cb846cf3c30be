//! Deltas of one row that have been built and not yet applied.

use terrace_common::Result;

use crate::fragment::{Delta, PieceWriter};
use crate::memtable::MemRow;
use crate::tree::RegionVersion;

/// Lets several mutations of one row be evaluated before the first of them is applied. Each sees the deltas of those
/// before it, as if they were in a newer memtable. The caller must then apply the deltas in order, and none whose
/// predecessor it has not applied. Nothing else may change the row meanwhile.
#[derive(Debug, Default)]
pub struct PendingRow {
    pub(super) row: MemRow,
    pub(super) max_expiring_timestamp: u64,
    /// The latest delta. It is folded into `row` only if another mutation follows, so a lone one skips that work.
    pub(super) unfolded: Option<Delta>,
}

impl PendingRow {
    pub(super) fn fold(&mut self, version: &RegionVersion) -> Result<()> {
        let Some(delta) = self.unfolded.take() else { return Ok(()) };
        let delta = delta.parse()?;
        self.max_expiring_timestamp = self.max_expiring_timestamp.max(delta.max_expiring_timestamp);
        self.row.apply(version.with_retention(delta), &mut PieceWriter::new(version.active.piece_bytes))?;
        Ok(())
    }
}
