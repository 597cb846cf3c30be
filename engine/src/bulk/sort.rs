//! Sorts deltas by row through temporary files, and keeps those of one row in their order. Every call blocks.
//!
//! A run is a file without a name: chunks of `delta: field`, whose lengths and checksums stay in memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use terrace_common::codec::{Malformed, Reader, put_field};
use terrace_common::env::File;
use terrace_common::{Error, Result};

use crate::tier::Shelf;

pub(super) const MEMORY_BYTES: usize = 32 << 20;
const CHUNK_BYTES: usize = 64 << 10;
/// So many runs of one size are merged into a larger one.
const FAN_IN: usize = 128;

pub(super) struct Sorter {
    shelf: Arc<Shelf>,
    memory_bytes: usize,
    deltas: Vec<u8>,
    entries: Vec<Entry>,
    /// Oldest first, each with how often its deltas have been merged.
    runs: Vec<(u32, Run)>,
    /// Of all deltas so far.
    pub bytes: u64,
}

struct Entry {
    /// The row's first bytes, padded with zeros, which keeps the order and spares most comparisons a cache miss.
    head: (u64, u64),
    start: u32,
    end: u32,
}

fn row_of(delta: &[u8]) -> Result<&[u8], Malformed> {
    Reader(delta).field()
}

impl Sorter {
    pub fn new(shelf: Arc<Shelf>, memory_bytes: usize) -> Self {
        Self {
            shelf,
            memory_bytes,
            deltas: Vec::with_capacity(memory_bytes),
            entries: Vec::new(),
            runs: Vec::new(),
            bytes: 0,
        }
    }

    pub fn add(&mut self, delta: &[u8]) -> Result<()> {
        if self.deltas.len() + delta.len() + self.entries.len() * size_of::<Entry>() > self.memory_bytes {
            self.spill()?;
        }
        let (row, mut head) = (row_of(delta)?, [0; 16]);
        head.iter_mut().zip(row).for_each(|(byte, own)| *byte = *own);
        let (head, start) = (u128::from_be_bytes(head), self.deltas.len() as u32);
        self.deltas.extend_from_slice(delta);
        self.entries.push(Entry { head: ((head >> 64) as u64, head as u64), start, end: self.deltas.len() as u32 });
        self.bytes += delta.len() as u64;
        Ok(())
    }

    pub fn finish(mut self) -> Result<Merged> {
        self.spill()?;
        Merged::new(self.runs.into_iter().map(|(_, run)| run))
    }

    fn spill(&mut self) -> Result<()> {
        let delta = |entry: &Entry| &self.deltas[entry.start as usize..entry.end as usize];
        let rest = |entry: &Entry| (row_of(delta(entry)).ok(), entry.start);
        self.entries.sort_unstable_by(|a, b| a.head.cmp(&b.head).then_with(|| rest(a).cmp(&rest(b))));
        let mut run = Run::new(self.shelf.scratch()?);
        self.entries.drain(..).try_for_each(|entry| run.push(delta(&entry)))?;
        self.deltas.clear();
        self.runs.push((0, run.close()?));
        while let Some(first) =
            self.runs.len().checked_sub(FAN_IN).filter(|&at| self.runs[at].0 == self.runs[at + FAN_IN - 1].0)
        {
            let (merges, mut run) = (self.runs[first].0 + 1, Run::new(self.shelf.scratch()?));
            let mut merged = Merged::new(self.runs.drain(first..).map(|(_, run)| run))?;
            while let Some(delta) = merged.pop()? {
                run.push(&delta)?;
            }
            self.runs.push((merges, run.close()?));
        }
        Ok(())
    }
}

/// It is written, closed, and then read once.
struct Run {
    file: Arc<dyn File>,
    /// Once it is closed, the next to be read is the last.
    chunks: Vec<(u32, u32)>,
    offset: u64,
    unwritten: Vec<u8>,
    unread: Bytes,
}

impl Run {
    fn new(file: Arc<dyn File>) -> Self {
        Self { file, chunks: Vec::new(), offset: 0, unwritten: Vec::new(), unread: Bytes::new() }
    }

    fn push(&mut self, delta: &[u8]) -> Result<()> {
        put_field(&mut self.unwritten, delta);
        if self.unwritten.len() >= CHUNK_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        self.file.write_at(self.offset, &self.unwritten).map_err(failure)?;
        self.chunks.push((self.unwritten.len() as u32, crc32c::crc32c(&self.unwritten)));
        self.offset += self.unwritten.len() as u64;
        self.unwritten.clear();
        Ok(())
    }

    fn close(mut self) -> Result<Self> {
        if !self.unwritten.is_empty() {
            self.write()?;
        }
        self.chunks.reverse();
        Ok(Self { offset: 0, unwritten: Vec::new(), ..self })
    }

    /// The next row and its delta.
    fn read(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        if self.unread.is_empty() {
            let Some((len, crc)) = self.chunks.pop() else { return Ok(None) };
            self.unread = self.file.read_at(self.offset, len as usize).map_err(failure)?;
            self.offset += u64::from(len);
            if crc32c::crc32c(&self.unread) != crc {
                return Err(Error::corrupt("a temporary file has been damaged"));
            }
        }
        let mut reader = Reader(&self.unread);
        let delta = reader.field()?;
        let (next, left) = ((self.unread.slice_ref(row_of(delta)?), self.unread.slice_ref(delta)), reader.0.len());
        self.unread.advance(self.unread.len() - left);
        Ok(Some(next))
    }
}

fn failure(cause: io::Error) -> Error {
    Error::unavailable(format!("cannot use a temporary file, which TMPDIR says where to put: {cause}"))
}

pub(super) struct Merged {
    runs: Vec<Run>,
    /// For each run that has any left: its next row, its position, and its next delta.
    heads: BinaryHeap<Reverse<(Bytes, usize, Bytes)>>,
}

impl Merged {
    fn new(runs: impl Iterator<Item = Run>) -> Result<Self> {
        let mut merged = Self { runs: runs.collect(), heads: BinaryHeap::new() };
        for (at, run) in merged.runs.iter_mut().enumerate() {
            merged.heads.extend(run.read()?.map(|(row, delta)| Reverse((row, at, delta))));
        }
        Ok(merged)
    }

    /// That of the next delta.
    pub fn row(&self) -> Option<&Bytes> {
        self.heads.peek().map(|Reverse((row, ..))| row)
    }

    pub fn pop(&mut self) -> Result<Option<Bytes>> {
        let Some(mut first) = self.heads.peek_mut() else { return Ok(None) };
        let at = first.0.1;
        let Reverse((_, _, delta)) = match self.runs[at].read()? {
            Some((row, delta)) => std::mem::replace(&mut *first, Reverse((row, at, delta))),
            None => std::collections::binary_heap::PeekMut::pop(first),
        };
        Ok(Some(delta))
    }
}

#[cfg(test)]
mod tests {
    use terrace_common::env::SimDisk;

    use super::*;
    use crate::cache::mix;
    use crate::{Budgets, Options, Store};

    #[test]
    fn rows_come_out_in_order_and_each_rows_deltas_as_they_went_in() {
        let store = Store::over(Arc::new(object_store::memory::InMemory::new()));
        let options = Options::new("/tmp".into(), store, Budgets { cache: 0, memtables: 0, fast: 0 });
        let shelf = Shelf::open(Options { disk: Arc::new(SimDisk::default()), ..options }).unwrap();
        // Some rows differ only after their heads, or by trailing zeros, and there are over `FAN_IN` runs.
        let row = |n: u64| [&b"a"[..], &vec![0; (mix(n) % 20) as usize], &[(mix(n) >> 8) as u8 % 4]].concat();
        let mut deltas: Vec<_> =
            (0..5000u64).map(|n| [&[row(n).len() as u8][..], &row(n), &n.to_le_bytes()].concat()).collect();
        let mut sorter = Sorter::new(Arc::new(shelf), 700);
        deltas.iter().for_each(|delta| sorter.add(delta).unwrap());
        assert!(sorter.runs.len() < FAN_IN && sorter.runs[1].0 == 1);
        let mut merged = sorter.finish().unwrap();
        deltas.sort_by_key(|delta| row_of(delta).unwrap().to_vec());
        assert!(std::iter::from_fn(|| merged.pop().unwrap()).eq(deltas));
    }
}
