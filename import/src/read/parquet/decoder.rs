//! Decodes a Parquet file's row groups into batches of rows.
//!
//! Each row group has a thread, which decodes a few batches ahead of the importing thread. Several row groups are
//! decoded at once, and their batches are taken in the file's order, so a later row is the later write. A thread holds
//! one page and the dictionary of each column, and ends when its batches are no longer received.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;
use terrace_env::{task, thread};

use super::chunk::{Chunk, Window};
use super::columns::{Column, Columns, Content};
use super::footer::byte_range;
use super::leaf::{Leaf, Values};
use super::nested::{Cursor, Node};
use super::{damaged, library_error};
use crate::source::RandomFile;

/// A batch should fit the CPU's cache, and yet make the hand-over between threads rare.
const BATCH_BYTES: u64 = 512 << 10;
const MAX_BATCH_ROWS: u64 = 4096;
/// About what a value takes in a batch besides its bytes.
const VALUE_OVERHEAD_BYTES: u64 = 40;
const BATCHES_AHEAD: usize = 8;
/// The importing thread cannot keep up with more.
const MAX_THREADS: usize = 4;
/// Row groups are decoded side by side only while they come to no more than this, since some writers make a whole
/// column chunk one page.
const PARALLEL_BYTES: u64 = 256 << 20;
/// From a store, a row group up to this size is fetched with one request. The columns of a larger one share this as
/// their read-ahead.
const FETCH_BYTES: u64 = 16 << 20;
const NULL: u32 = u32::MAX;

/// An open file, as all threads see it.
pub struct ParquetFile {
    pub file: RandomFile,
    pub metadata: ParquetMetaData,
    pub columns: Columns,
}

#[derive(Default)]
pub struct Batch {
    pub rows: usize,
    /// In the order of [`Columns::all`].
    pub columns: Vec<ColumnBatch>,
}

pub struct ColumnBatch {
    /// For each row, the position of its value or [`NULL`].
    slots: Vec<u32>,
    values: Values,
}

impl ColumnBatch {
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        self.values.get(self.slots[row] as usize)
    }
}

/// The batches of a whole file.
pub struct Batches {
    file: Arc<ParquetFile>,
    unstarted: Range<usize>,
    /// The number of rows in the row groups that have been started.
    started_rows: u64,
    running: VecDeque<Running>,
    threads: usize,
}

struct Running {
    batches: Receiver<io::Result<Batch>>,
    rows_left: u64,
    bytes: u64,
}

impl Batches {
    pub fn new(file: Arc<ParquetFile>) -> Self {
        // With a store, the threads mostly wait.
        let threads = if file.file.is_remote() { MAX_THREADS } else { task::parallelism().min(MAX_THREADS) };
        Self { unstarted: 0..file.metadata.num_row_groups(), file, started_rows: 0, running: VecDeque::new(), threads }
    }

    pub fn next(&mut self) -> io::Result<Option<Batch>> {
        self.running.pop_front_if(|group| group.rows_left == 0);
        self.start_threads()?;
        let Some(group) = self.running.front_mut() else { return Ok(None) };
        let batch = group.batches.recv().map_err(|_| damaged("a page cannot be decoded"))??;
        group.rows_left -= batch.rows as u64;
        Ok(Some(batch))
    }

    fn start_threads(&mut self) -> io::Result<()> {
        while self.running.len() < self.threads && !self.unstarted.is_empty() {
            let (position, first_row) = (self.unstarted.start, self.started_rows);
            let group = self.file.metadata.row_group(position);
            let (rows, bytes) = (group.num_rows() as u64, uncompressed_bytes(group));
            let all_bytes = self.running.iter().fold(bytes, |sum, group| sum.saturating_add(group.bytes));
            if !self.running.is_empty() && all_bytes > PARALLEL_BYTES {
                break;
            }
            self.unstarted.start += 1;
            self.started_rows += rows;
            if rows > 0 {
                let (file, (sender, batches)) = (self.file.clone(), mpsc::sync_channel(BATCHES_AHEAD));
                let decode = move || {
                    decode_group(&file, position, first_row, &sender).or_else(|error| sender.send(Err(error))).ok()
                };
                thread::spawn("parquet", decode).map_err(io::Error::other)?;
                self.running.push_back(Running { batches, rows_left: rows, bytes });
            }
        }
        Ok(())
    }
}

fn uncompressed_bytes(group: &RowGroupMetaData) -> u64 {
    group.columns().iter().fold(0, |sum: u64, chunk| sum.saturating_add(chunk.uncompressed_size().max(0) as u64))
}

fn decode_group(
    file: &ParquetFile,
    position: usize,
    first_row: u64,
    sender: &SyncSender<io::Result<Batch>>,
) -> io::Result<()> {
    let group = file.metadata.row_group(position);
    let mut readers = open_leaves(file, group)?;
    let group_rows = group.num_rows() as u64;
    let values = group.columns().iter().fold(0, |sum: u64, chunk| sum.saturating_add(chunk.num_values().max(0) as u64));
    let bytes = uncompressed_bytes(group).saturating_add(values.saturating_mul(VALUE_OVERHEAD_BYTES));
    let batch_rows = (BATCH_BYTES / (bytes / group_rows).max(1)).clamp(1, MAX_BATCH_ROWS);
    for start in (0..group_rows).step_by(batch_rows as usize) {
        let rows = batch_rows.min(group_rows - start) as usize;
        let decode = |(column, readers): (&Column, &mut Vec<ColumnReader>)| match &column.content {
            Content::Flat(_, leaf) => decode_flat(*leaf, &mut readers[0], rows),
            Content::Nested(_, leaves, node) => decode_nested(leaves, node, readers, rows),
            Content::Sequence { start: first, step } => {
                let number = |row: u64| first.wrapping_add(step.wrapping_mul((first_row + start + row) as i64));
                let values = Values::pack(0..rows as u64, |out, row| out.extend(number(row).to_be_bytes()));
                Ok(ColumnBatch { slots: (0..rows as u32).collect(), values })
            }
            Content::Constant(value) => {
                let values = Values::pack(value.iter(), |out, text| out.extend(text.as_bytes()));
                Ok(ColumnBatch { slots: vec![if value.is_some() { 0 } else { NULL }; rows], values })
            }
        };
        let columns = file.columns.all.iter().zip(&mut readers).map(decode).collect::<io::Result<_>>()?;
        if sender.send(Ok(Batch { rows, columns })).is_err() {
            break;
        }
    }
    Ok(())
}

/// For each column, a reader for each of its leaves.
fn open_leaves(
    ParquetFile { file, columns, .. }: &ParquetFile,
    group: &RowGroupMetaData,
) -> io::Result<Vec<Vec<ColumnReader>>> {
    let range_of = |leaf: usize| byte_range(group.column(leaf)).unwrap_or_default();
    let ranges: Vec<_> = columns.all.iter().flat_map(|column| column.content.leaves()).map(range_of).collect();
    let span = ranges.iter().cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
    let (mut window, mut read_ahead_bytes) = (Window::default(), 0);
    if file.is_remote() {
        read_ahead_bytes = FETCH_BYTES / ranges.len().max(1) as u64;
        if span.end - span.start <= FETCH_BYTES {
            window = Window { start: span.start, bytes: file.read(span)? };
        }
    }
    let open = |leaf: usize| {
        let (metadata, chunk) =
            (group.column(leaf), Chunk::new(file.clone(), range_of(leaf), read_ahead_bytes, window.clone()));
        let pages = SerializedPageReader::new(Arc::new(chunk), metadata, group.num_rows() as usize, None);
        Ok(get_column_reader(metadata.column_descr_ptr(), Box::new(pages.map_err(library_error)?)))
    };
    columns.all.iter().map(|column| column.content.leaves().map(open).collect()).collect()
}

fn decode_flat(leaf: Leaf, reader: &mut ColumnReader, rows: usize) -> io::Result<ColumnBatch> {
    let batch = leaf.read(reader, rows)?;
    let is_present = |row: usize| batch.definitions.get(row).is_none_or(|level| *level == 1);
    Ok(ColumnBatch { slots: slots((0..rows).map(is_present)), values: batch.values })
}

fn decode_nested(leaves: &[Leaf], node: &Node, readers: &mut [ColumnReader], rows: usize) -> io::Result<ColumnBatch> {
    let batches = leaves.iter().zip(readers).map(|(leaf, reader)| leaf.read(reader, rows));
    let batches = batches.collect::<io::Result<Vec<_>>>()?;
    let mut cursors: Vec<_> = leaves.iter().zip(&batches).map(|(leaf, batch)| Cursor::new(*leaf, batch)).collect();
    let (mut bytes, mut ends, mut presence) = (Vec::new(), Vec::new(), Vec::with_capacity(rows));
    for _ in 0..rows {
        let is_present = node.write_row(&mut cursors, &mut bytes);
        let is_present = is_present.ok_or_else(|| damaged("the parts of a nested column contradict each other"))?;
        ends.extend(is_present.then_some(bytes.len()));
        presence.push(is_present);
    }
    Ok(ColumnBatch { slots: slots(presence.into_iter()), values: Values::Packed { bytes, ends } })
}

fn slots(presence: impl Iterator<Item = bool>) -> Vec<u32> {
    let mut values = 0;
    let slot = |is_present: bool| {
        values += u32::from(is_present);
        if is_present { values - 1 } else { NULL }
    };
    presence.map(slot).collect()
}
