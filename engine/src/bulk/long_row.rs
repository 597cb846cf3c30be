//! Writes a row whose deltas are too many or too large to be folded in memory. Its cells go through a sort of their own.
//!
//! ```text
//! record = key: field | value
//! key    = family's position: u8 | qualifier, with 1 after each 0 | 0 0 | complement of the timestamp: big-endian u64
//! ```
//!
//! The keys sort as the cells do.

use std::sync::Arc;

use terrace_common::Result;
use terrace_common::codec::{Malformed, Reader, put_field};

use super::sort::{SORT_MEMORY_BYTES, Sorter};
use crate::compaction::RunWriter;
use crate::disk::LocalDir;
use crate::fragment::{CellVersion, Column, Delta, Fold, NEVER, Piece, Progress, Prune};
use crate::tree::Tree;

/// A row is long once its deltas pass either limit. Folding costs time for each delta at each column, and the sort costs a
/// temporary file and a thread.
pub(super) const MAX_FOLDED_DELTAS: usize = 256;
pub(super) const MAX_FOLDED_BYTES: usize = SORT_MEMORY_BYTES;

pub(super) struct LongRow<'a> {
    trees: &'a [Tree],
    now_ms: u64,
    sorter: Sorter,
}

impl<'a> LongRow<'a> {
    pub fn new(dir: Arc<LocalDir>, trees: &'a [Tree], now_ms: u64) -> Self {
        Self { trees, now_ms, sorter: Sorter::new(dir, SORT_MEMORY_BYTES) }
    }

    /// Adds a delta of plain puts, which is a later write than those before it.
    pub fn add(&mut self, delta: &Delta) -> Result<()> {
        let (start, mut key, mut record) = (Progress::default(), Vec::new(), Vec::new());
        for piece in delta.parse()? {
            let (family, piece) = piece?;
            let position = self.trees.iter().position(|tree| tree.family == family).ok_or(Malformed)?;
            let mut fold = Fold::new([Ok((Piece::parse(piece)?, 0))], &start, self.trees[position].rules(self.now_ms))?;
            while let Some(column) = fold.next()? {
                for version in &column.versions {
                    key.clear();
                    key.push(position as u8);
                    key.extend(
                        column.qualifier.iter().flat_map(|&byte| [byte].into_iter().chain((byte == 0).then_some(1))),
                    );
                    key.extend([0, 0].into_iter().chain((!version.timestamp).to_be_bytes()));
                    record.clear();
                    put_field(&mut record, &key);
                    record.extend_from_slice(version.value);
                    self.sorter.add(&record)?;
                }
            }
        }
        Ok(())
    }

    /// `writers` has one for each family.
    pub async fn write(self, row: &[u8], writers: &mut [RunWriter<'_>]) -> Result<()> {
        let mut records = self.sorter.finish()?;
        writers.iter_mut().for_each(RunWriter::start_delta);
        // The current column: the start of its keys, its qualifier, and how many of its versions have been written.
        let (mut prefix, mut qualifier, mut newer) = (Vec::new(), Vec::new(), 0);
        while let Some(record) = records.pop()? {
            let mut value = Reader(&record);
            let key = value.field()?;
            if records.row() == Some(key) {
                // A later write has replaced this version.
                continue;
            }
            let (column, timestamp) = key.split_last_chunk().ok_or(Malformed)?;
            let [position, escaped @ .., 0, 0] = column else { return Err(Malformed.into()) };
            if column != prefix {
                (prefix, qualifier, newer) = (column.to_vec(), unescape(escaped), 0);
            }
            let (position, timestamp) = (usize::from(*position), !u64::from_be_bytes(*timestamp));
            if self.trees[position].retention.keeps(timestamp, newer, self.now_ms) {
                newer += 1;
                let versions = vec![CellVersion { timestamp, expires_ms: NEVER, value: value.0 }];
                writers[position]
                    .write_column(row, &Column { qualifier: &qualifier, versions, ..Column::default() })?;
            }
        }
        for writer in writers {
            writer.finish_delta(row).await?;
        }
        Ok(())
    }
}

fn unescape(escaped: &[u8]) -> Vec<u8> {
    let previous = [1].iter().chain(escaped);
    escaped.iter().zip(previous).filter(|(_, previous)| **previous != 0).map(|(byte, _)| *byte).collect()
}
