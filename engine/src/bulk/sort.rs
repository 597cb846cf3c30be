//! An external merge sort of deltas by row, which keeps each row's deltas in their order. Every call blocks.
//!
//! A run is a [`ScratchRun`] whose chunks hold `delta: field` records.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, put_field};
use terrace_common::{Error, Result};
use terrace_env::thread::{JoinHandle, block_on, join, spawn};
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use crate::disk::{LocalDir, ScratchError, ScratchPosition, ScratchRun};

/// The memory for the two sort buffers. More would mean fewer runs to merge.
pub(super) const SORT_MEMORY_BYTES: usize = 32 << 20;
/// The unit of reading and writing. A merge holds one chunk for each run.
const CHUNK_BYTES: usize = 64 << 10;
/// How far the last merge may run ahead of the SST writer.
const CHUNKS_AHEAD: usize = 16;
/// This many runs of one size are merged into a larger one. It bounds the open files and the chunks in memory, and a
/// lower number would rewrite the data more often.
const FAN_IN: usize = 128;

pub(super) struct Sorter {
    dir: Arc<LocalDir>,
    /// The size of `filling`, and of the previous buffer, which another thread sorts and writes meanwhile.
    buffer_bytes: usize,
    filling: SortBuffer,
    spilling: Option<JoinHandle<Result<(DeltaRun, SortBuffer)>>>,
    /// Oldest first, each with the number of times that its deltas have been merged.
    runs: Vec<(u32, DeltaRun)>,
    /// The size of all deltas so far.
    pub bytes: u64,
}

#[derive(Default)]
struct SortBuffer {
    deltas: Vec<u8>,
    entries: Vec<Entry>,
}

struct Entry {
    /// The row's first 16 bytes, padded with zeros, which preserves the order and spares most comparisons a cache miss.
    head: (u64, u64),
    start: u32,
    end: u32,
}

fn row_of(delta: &[u8]) -> Result<&[u8], Malformed> {
    Reader(delta).field()
}

impl Sorter {
    pub fn new(dir: Arc<LocalDir>, memory_bytes: usize) -> Self {
        Self {
            dir,
            buffer_bytes: memory_bytes / 2,
            filling: SortBuffer::default(),
            spilling: None,
            runs: Vec::new(),
            bytes: 0,
        }
    }

    pub fn add(&mut self, delta: &[u8]) -> Result<()> {
        let SortBuffer { deltas, entries } = &self.filling;
        if deltas.len() + delta.len() + entries.len() * size_of::<Entry>() > self.buffer_bytes {
            self.spill()?;
        }
        let (row, mut head, SortBuffer { deltas, entries }) = (row_of(delta)?, [0; 16], &mut self.filling);
        head.iter_mut().zip(row).for_each(|(byte, own)| *byte = *own);
        let (head, start) = (u128::from_be_bytes(head), deltas.len() as u32);
        deltas.reserve_exact(self.buffer_bytes.saturating_sub(deltas.len()));
        deltas.extend_from_slice(delta);
        entries.push(Entry { head: ((head >> 64) as u64, head as u64), start, end: deltas.len() as u32 });
        self.bytes += delta.len() as u64;
        Ok(())
    }

    /// The last merge runs on a thread of its own, a few chunks ahead of the caller.
    pub fn finish(mut self) -> Result<SortedDeltas> {
        self.spill()?;
        self.collect_spill()?;
        let (mut merged, (sender, chunks)) = (MergeHeap::new(self.runs)?, mpsc::channel(CHUNKS_AHEAD));
        spawn("job", move || while block_on(sender.send(merged.chunk())).is_ok() {})?;
        let mut deltas = SortedDeltas { chunks, chunk: Chunk::default() };
        deltas.refill().map(|()| deltas)
    }

    fn spill(&mut self) -> Result<()> {
        let (empty, run) = (self.collect_spill()?, DeltaRun::create(&self.dir)?);
        let full = std::mem::replace(&mut self.filling, empty);
        self.spilling = Some(spawn("job", move || full.write(run))?);
        Ok(())
    }

    /// Waits for the last spill, and returns a buffer to fill.
    fn collect_spill(&mut self) -> Result<SortBuffer> {
        let Some(thread) = self.spilling.take() else { return Ok(SortBuffer::default()) };
        let (run, buffer) = join(thread)?;
        self.runs.push((0, run));
        while let Some(first) =
            self.runs.len().checked_sub(FAN_IN).filter(|&at| self.runs[at].0 == self.runs[at + FAN_IN - 1].0)
        {
            let (merges, mut run) = (self.runs[first].0 + 1, DeltaRun::create(&self.dir)?);
            let mut merged = MergeHeap::new(self.runs.split_off(first))?;
            while let Some(chunk) = Some(merged.chunk()?).filter(|chunk| !chunk.is_empty()) {
                run.write(&chunk)?;
            }
            self.runs.push((merges, run));
        }
        Ok(buffer)
    }
}

impl SortBuffer {
    /// Sorts the deltas, writes them to `run`, and returns the emptied buffer.
    fn write(mut self, mut run: DeltaRun) -> Result<(DeltaRun, Self)> {
        let delta = |entry: &Entry| &self.deltas[entry.start as usize..entry.end as usize];
        let rest = |entry: &Entry| (row_of(delta(entry)).ok(), entry.start);
        self.entries.sort_unstable_by(|a, b| a.head.cmp(&b.head).then_with(|| rest(a).cmp(&rest(b))));
        let mut chunk = Vec::new();
        for (left, entry) in (0..self.entries.len()).rev().zip(self.entries.drain(..)) {
            put_field(&mut chunk, delta(&entry));
            if chunk.len() >= CHUNK_BYTES || left == 0 {
                run.write(&chunk)?;
                chunk.clear();
            }
        }
        self.deltas.clear();
        Ok((run, self))
    }
}

/// A run that is written, and then read once.
struct DeltaRun {
    chunks: ScratchRun,
    position: ScratchPosition,
}

impl DeltaRun {
    fn create(dir: &LocalDir) -> Result<Self> {
        Ok(Self { chunks: ScratchRun::create(dir)?, position: ScratchPosition::default() })
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        self.chunks.append(chunk).map_err(failure)
    }

    /// Returns an empty chunk at the end.
    fn read(&mut self) -> Result<Chunk> {
        let bytes = self.chunks.read(&mut self.position).map_err(failure)?;
        Ok(Chunk::new(bytes.unwrap_or_default())?)
    }
}

fn failure(error: ScratchError) -> Error {
    match error {
        ScratchError::Io(cause) => {
            Error::unavailable(format!("cannot use a temporary file, which TMPDIR says where to put: {cause}"))
        }
        ScratchError::ChecksumMismatch => Error::corrupt("a temporary file has been damaged"),
    }
}

/// A chunk that is being read.
#[derive(Default)]
struct Chunk {
    bytes: Bytes,
    /// The position of the next delta, and of the row key inside it. Both are empty at the end.
    delta: Range<usize>,
    row: Range<usize>,
}

impl Chunk {
    fn new(bytes: Bytes) -> Result<Self, Malformed> {
        let mut chunk = Self { bytes, ..Self::default() };
        chunk.advance().map(|_| chunk)
    }

    /// Returns whether there is another delta.
    fn advance(&mut self) -> Result<bool, Malformed> {
        let field_at = |start: usize| {
            let mut reader = Reader(&self.bytes[start..]);
            let len = if reader.is_empty() { 0 } else { reader.field()?.len() };
            let end = self.bytes.len() - reader.0.len();
            Ok(end - len..end)
        };
        let delta = field_at(self.delta.end)?;
        (self.row, self.delta) = (field_at(delta.start)?, delta);
        Ok(!self.delta.is_empty())
    }

    fn row(&self) -> &[u8] {
        &self.bytes[self.row.clone()]
    }
}

/// The runs that have any deltas left.
struct MergeHeap(BinaryHeap<Head>);

struct Head {
    chunk: Chunk,
    age: usize,
    run: Box<DeltaRun>,
}

/// The greatest head has the lowest row, and among equal rows the oldest run.
impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.chunk.row(), self.age).cmp(&(self.chunk.row(), other.age))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head {
    fn eq(&self, other: &Self) -> bool {
        self.age == other.age
    }
}

impl Eq for Head {}

impl MergeHeap {
    fn new(runs: Vec<(u32, DeltaRun)>) -> Result<Self> {
        let runs = runs.into_iter().rev().map(|(_, run)| run).filter(|run| run.chunks.bytes() > 0);
        let head = |(age, mut run): (usize, DeltaRun)| Ok(Head { chunk: run.read()?, age, run: Box::new(run) });
        runs.enumerate().map(head).collect::<Result<_>>().map(Self)
    }

    /// The next deltas in order. Returns an empty chunk at the end.
    fn chunk(&mut self) -> Result<Vec<u8>> {
        let mut merged = Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 8);
        while merged.len() < CHUNK_BYTES
            && let Some(mut head) = self.0.peek_mut()
        {
            put_field(&mut merged, &head.chunk.bytes[head.chunk.delta.clone()]);
            if !head.chunk.advance()? {
                head.chunk = head.run.read()?;
            }
            if head.chunk.delta.is_empty() {
                PeekMut::pop(head);
            }
        }
        Ok(merged)
    }
}

/// All deltas, in order.
pub(super) struct SortedDeltas {
    chunks: mpsc::Receiver<Result<Vec<u8>>>,
    chunk: Chunk,
}

impl SortedDeltas {
    /// The row of the next delta.
    pub fn row(&self) -> Option<&[u8]> {
        (!self.chunk.delta.is_empty()).then(|| self.chunk.row())
    }

    pub fn shared_row(&self) -> Option<Bytes> {
        self.row().map(|row| self.chunk.bytes.slice_ref(row))
    }

    pub fn pop(&mut self) -> Result<Option<Bytes>> {
        let delta = self.row().map(|_| self.chunk.bytes.slice(self.chunk.delta.clone()));
        if delta.is_some() && !self.chunk.advance()? {
            self.refill()?;
        }
        Ok(delta)
    }

    fn refill(&mut self) -> Result<()> {
        // The caller may be polled by a runtime. Tokio would then make the channel yield once the task's budget is spent,
        // and wake it only when that poll has returned, which a blocked thread never lets happen.
        let chunk = block_on(unconstrained(self.chunks.recv()));
        self.chunk = Chunk::new(chunk.expect("the merge does not panic")?.into())?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use terrace_env::sim::SimDisk;

    use super::*;
    use crate::hash::mix;

    #[test]
    fn rows_come_out_in_order_and_each_rows_deltas_as_they_went_in() {
        let dir = LocalDir::open(Arc::new(SimDisk::default()), "/tmp".into()).unwrap();
        // Some rows differ only after their heads, or by trailing zeros, and there are over `FAN_IN` runs.
        let row = |n: u64| [&b"a"[..], &vec![0; (mix(n) % 20) as usize], &[(mix(n) >> 8) as u8 % 4]].concat();
        let mut deltas: Vec<_> =
            (0..5000u64).map(|n| [&[row(n).len() as u8][..], &row(n), &n.to_le_bytes()].concat()).collect();
        let mut sorter = Sorter::new(Arc::new(dir), 1400);
        deltas.iter().for_each(|delta| sorter.add(delta).unwrap());
        assert!(sorter.runs.len() < FAN_IN && sorter.runs[1].0 == 1);
        let mut merged = sorter.finish().unwrap();
        deltas.sort_by_key(|delta| row_of(delta).unwrap().to_vec());
        assert!(std::iter::from_fn(|| merged.pop().unwrap()).eq(deltas));
    }
}
