//! Writes the SSTs of a bulk load straight from cells that are in order already.

use std::path::PathBuf;

use terrace_common::{ClusterVersion, KeyRange, Result, Schema};
use terrace_store::Store;
use terrace_store::manifest::Retention;

use super::load::{Part, empty_region};
use crate::compaction::RunWriter;
use crate::fragment::{CellVersion, Column, NEVER, Prune};
use crate::view::View;

/// A column's versions are handed on in slices of about this size, which bounds the memory for a long history.
const SLICE_BYTES: usize = 1 << 20;

/// One version of one column, within the limits of a mutation.
#[derive(Debug, Clone, Copy)]
pub struct SortedCell<'a> {
    pub row: &'a [u8],
    /// The family's position in the schema.
    pub family: usize,
    pub qualifier: &'a [u8],
    pub timestamp: u64,
    pub value: &'a [u8],
}

/// Cells that ascend by row, family and qualifier, and then descend by timestamp, with no two alike.
pub trait SortedCells {
    /// `None` at the end.
    fn current(&self) -> Option<SortedCell<'_>>;
    fn advance(&mut self) -> Result<()>;
}

/// Like [`Bulk`](crate::Bulk) without its sort. Several threads may write parts at once. Its calls block.
pub struct Presorted {
    view: View,
    now_ms: u64,
}

impl Presorted {
    /// `dir` needs space for the parts that exist at one time. The SSTs are written for a cluster of this `version`.
    pub async fn new(dir: PathBuf, store: Store, schema: Schema, now_ms: u64, version: ClusterVersion) -> Result<Self> {
        Ok(Self { view: empty_region(dir, store, schema, version).await?, now_ms })
    }

    /// Writes the next rows that lie in `range`, until they come to `max_bytes`. `None` if the families keep none of them.
    pub async fn write_part(
        &self,
        cells: &mut dyn SortedCells,
        range: &KeyRange,
        max_bytes: u64,
    ) -> Result<Option<Part>> {
        let job = self.view.planner().bulk_load_env(self.now_ms);
        let (mut files, trees) = (RunWriter::for_bulk_load(&job), &self.view.version().trees);
        let (mut bytes, mut row, mut column) = (0, Vec::new(), ColumnBuffer::default());
        while let Some(first) = cells.current() {
            if first.row != row {
                if bytes >= max_bytes || !range.contains(first.row) {
                    break;
                }
                first.row.clone_into(&mut row);
            }
            let family = first.family;
            let file = &mut files[family];
            file.start_delta();
            while cells.current().is_some_and(|cell| cell.family == family && cell.row == row) {
                bytes += column.copy(cells, &row, (trees[family].retention, self.now_ms), file)?;
            }
            file.finish_delta(&row).await?;
        }
        Part::finish(&self.view, &job, files, bytes).await
    }
}

/// The versions of one column that have been read and not yet written.
#[derive(Default)]
struct ColumnBuffer {
    qualifier: Vec<u8>,
    values: Vec<u8>,
    /// Each version's timestamp, and where its value ends.
    versions: Vec<(u64, usize)>,
}

impl ColumnBuffer {
    /// Moves past the current column, writes the versions that the family keeps, and returns the column's size.
    fn copy(
        &mut self,
        cells: &mut dyn SortedCells,
        row: &[u8],
        (retention, now_ms): (Retention, u64),
        file: &mut RunWriter,
    ) -> Result<u64> {
        let Some(SortedCell { family, qualifier, .. }) = cells.current() else { return Ok(0) };
        qualifier.clone_into(&mut self.qualifier);
        let (mut bytes, mut kept) = (row.len() + qualifier.len(), 0);
        while let Some(cell) = cells.current()
            && (cell.family, cell.qualifier, cell.row) == (family, &self.qualifier[..], row)
        {
            if retention.keeps(cell.timestamp, kept, now_ms) {
                if self.values.len() + size_of_val(&self.versions[..]) >= SLICE_BYTES {
                    self.write(row, false, file)?;
                }
                self.values.extend_from_slice(cell.value);
                self.versions.push((cell.timestamp, self.values.len()));
                kept += 1;
                bytes += size_of::<u64>() + cell.value.len();
            }
            cells.advance()?;
        }
        if kept > 0 {
            self.write(row, true, file)?;
        }
        Ok(bytes as u64)
    }

    fn write(&mut self, row: &[u8], is_last: bool, file: &mut RunWriter) -> Result<()> {
        let mut start = 0;
        let versions = self.versions.drain(..).map(|(timestamp, end)| {
            let value = &self.values[std::mem::replace(&mut start, end)..end];
            CellVersion { timestamp, expires_ms: NEVER, value }
        });
        let column = Column { qualifier: &self.qualifier, versions: versions.collect(), is_last, ..Column::default() };
        file.write_column(row, &column)?;
        self.values.clear();
        Ok(())
    }
}
