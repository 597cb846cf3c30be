//! Merges the files of a region into one sequence of cells, in HBase's order.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use terrace_common::text::escape;
use terrace_common::{Error, KeyRange, Result};

use super::hfile::{Cell, Cursor, HFile, Source};
use super::snapshot::SourceFile;

/// The size of one request to each of a region's files together. A file holds up to seven such chunks.
const REGION_CHUNK_BYTES: u64 = 8 << 20;
/// Smaller requests would cost more than they carry. Larger ones gain no speed.
const MIN_CHUNK_BYTES: u64 = 64 << 10;
const MAX_CHUNK_BYTES: u64 = 2 << 20;

pub(super) struct OpenFile<'a> {
    pub listed: &'a SourceFile,
    file: HFile,
}

impl<'a> OpenFile<'a> {
    pub fn new(listed: &'a SourceFile, source: Result<Arc<dyn Source>>) -> Result<Self> {
        Ok(Self { listed, file: source.and_then(HFile::open).map_err(|error| in_file(listed, error))? })
    }

    /// The file and the older ones of its family hold all edits in HBase's log up to this one. A bulk-loaded file does not
    /// say so.
    pub fn flushed_sequence_id(&self) -> Option<u64> {
        self.max_sequence_id().filter(|_| !self.is_bulk_loaded())
    }

    fn max_sequence_id(&self) -> Option<u64> {
        self.file.info_number("MAX_SEQ_ID_KEY").filter(|id| *id < i64::MAX as u64)
    }

    fn is_bulk_loaded(&self) -> bool {
        self.bulk_sequence_id().is_some() || self.file.info("BULKLOAD_TIMESTAMP").is_some()
    }

    /// A bulk load gives a file its sequence id by naming it `FILE_SeqId_N_`.
    fn bulk_sequence_id(&self) -> Option<u64> {
        let (_, id) = self.name().rsplit_once("_SeqId_")?;
        id.strip_suffix('_')?.parse().ok()
    }

    fn name(&self) -> &str {
        self.listed.path.rsplit('/').next().unwrap_or_default()
    }

    /// As HBase numbers the file: a top half comes after its bottom half, and a file with no number before all.
    fn sequence_id(&self) -> i64 {
        let id = self.bulk_sequence_id().or(self.max_sequence_id());
        id.map_or(-1, |id| (id as i64).saturating_add(self.listed.is_top_half.into()))
    }

    /// Sorts files from old to new, as HBase does.
    fn age(&self) -> impl Ord {
        let loaded_ms = self.file.info_number("BULKLOAD_TIMESTAMP").unwrap_or(u64::MAX);
        (self.sequence_id(), Reverse(self.file.size()), loaded_ms, self.name())
    }
}

fn in_file(listed: &SourceFile, error: Error) -> Error {
    error.context(format!("cannot read the HFile {}", escape(&listed.path)))
}

pub(super) struct Merge<'a> {
    heads: BinaryHeap<Box<Head<'a>>>,
    /// The bytes of files that have been read.
    pub bytes_read: u64,
}

/// A file that is at one of its cells.
struct Head<'a> {
    listed: &'a SourceFile,
    cursor: Cursor,
    /// The file's position among the region's, from old to new.
    recency: usize,
    /// For a bulk-loaded file, the sequence id of all its cells.
    sequence_id: Option<i64>,
}

impl<'a> Merge<'a> {
    /// Starts at the first cell of `start`, or of a later row.
    pub fn new(files: &[OpenFile<'a>], start: &[u8]) -> Result<Self> {
        let chunk_bytes = (REGION_CHUNK_BYTES / files.len().max(1) as u64).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES);
        let mut files = Vec::from_iter(files);
        files.sort_by(|a, b| a.age().cmp(&b.age()));
        let mut heads = BinaryHeap::new();
        for (recency, open) in files.into_iter().enumerate() {
            let Some(rows) = open.listed.rows.intersect(&KeyRange::new(start, "")) else { continue };
            let cursor = open.file.cursor(&rows.start, chunk_bytes).map_err(|error| in_file(open.listed, error))?;
            let keeps_own_ids = open.file.info("SKIP_RESET_SEQ_ID").is_some_and(|flag| flag != [0]);
            let sequence_id = (open.is_bulk_loaded() && !keeps_own_ids).then(|| open.sequence_id());
            let mut head = Box::new(Head { listed: open.listed, cursor, recency, sequence_id });
            while head.advance()? {
                if head.cell().row >= &rows.start[..] {
                    heads.push(head);
                    break;
                }
            }
        }
        Ok(Self { heads, bytes_read: 0 })
    }

    /// The current cell, and its family's position in the snapshot's schema. `None` at the end.
    #[inline]
    pub fn current(&self) -> Option<(usize, Cell<'_>)> {
        self.heads.peek().map(|head| (head.listed.family, head.cell()))
    }

    /// After an error, the merge is at its end.
    pub fn advance(&mut self) -> Result<()> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(()) };
        let before = head.cursor.offset();
        let advanced = head.advance();
        self.bytes_read += head.cursor.offset() - before;
        if advanced == Ok(true) {
            return Ok(());
        }
        // This does not compare the head, which has no cell now.
        PeekMut::pop(head);
        advanced.map(drop).inspect_err(|_| self.heads.clear())
    }
}

impl Head<'_> {
    #[inline]
    fn cell(&self) -> Cell<'_> {
        let cell = self.cursor.cell();
        Cell { sequence_id: self.sequence_id.unwrap_or(cell.sequence_id), ..cell }
    }

    /// Returns false past the last row that counts.
    fn advance(&mut self) -> Result<bool> {
        let has_cell = self.cursor.advance().map_err(|error| in_file(self.listed, error))?;
        Ok(has_cell && self.listed.rows.ends_after(self.cursor.cell().row))
    }
}

/// The greatest head has the next cell. Of two cells with equal keys, that is the later write.
impl Ord for Head<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, others) = (self.cell(), other.cell());
        let columns =
            (others.row, other.listed.family, others.qualifier).cmp(&(own.row, self.listed.family, own.qualifier));
        let version = |cell: Cell, head: &Self| (cell.timestamp, cell.kind, cell.sequence_id, head.recency);
        columns.then_with(|| version(own, self).cmp(&version(others, other)))
    }
}

impl PartialOrd for Head<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.recency == other.recency
    }
}

impl Eq for Head<'_> {}
