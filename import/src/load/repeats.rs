//! Counts the lines of an import that repeat an earlier line's key, in bounded memory.
//!
//! Each line gives a 64-bit hash. The hashes are sorted in runs, which go to a temporary file, and are merged at the end.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use terrace_env::fs::File;

/// 4 MiB of hashes. A smaller import needs no temporary file.
const RUN_HASHES: usize = 1 << 19;
/// What the merge holds of each run. A billion lines then take 8 MiB.
const MERGE_BUFFER_BYTES: u64 = 4096;
/// An example is looked for among this many first lines, whose hashes are also kept in a set.
const EXAMPLE_LINES: usize = 1 << 14;

pub(crate) struct RepeatCounter {
    run_hashes: usize,
    hashes: Vec<u64>,
    /// The file of runs, which all have `run_hashes` hashes but the last, and how many hashes it holds.
    spilled: Option<(BufWriter<File>, u64)>,
    /// Counting is not worth failing an import for, so an error only ends the counting.
    failure: Option<io::Error>,
    first_hashes: HashSet<u64>,
    /// A key that is repeated.
    pub example: Option<Vec<u8>>,
}

impl Default for RepeatCounter {
    fn default() -> Self {
        let (hashes, first_hashes) = (Vec::new(), HashSet::new());
        Self { run_hashes: RUN_HASHES, hashes, spilled: None, failure: None, first_hashes, example: None }
    }
}

impl RepeatCounter {
    pub fn add(&mut self, key: &[u8], hash: u64) {
        if self.example.is_none() {
            let is_early_repeat = self.first_hashes.len() < EXAMPLE_LINES && !self.first_hashes.insert(hash);
            self.example = (is_early_repeat || self.hashes.last() == Some(&hash)).then(|| key.to_vec());
        }
        if self.hashes.len() == self.run_hashes {
            if self.failure.is_none() {
                self.failure = self.spill().err();
            }
            self.hashes.clear();
        }
        self.hashes.push(hash);
    }

    fn spill(&mut self) -> io::Result<()> {
        let (file, count) = match &mut self.spilled {
            Some(spilled) => spilled,
            none => none.insert((BufWriter::with_capacity(64 << 10, tempfile::tempfile()?), 0)),
        };
        self.hashes.sort_unstable();
        *count += self.hashes.len() as u64;
        self.hashes.iter().try_for_each(|hash| file.write_all(&hash.to_ne_bytes()))?;
        file.flush()
    }

    /// How many hashes were equal to an earlier one.
    pub fn count(mut self) -> io::Result<u64> {
        self.failure.take().map_or(Ok(()), Err)?;
        if self.spilled.is_some() {
            self.spill()?;
        }
        let Some((file, count)) = &self.spilled else {
            self.hashes.sort_unstable();
            return Ok(self.hashes.windows(2).filter(|pair| pair[0] == pair[1]).count() as u64);
        };
        let (file, run_bytes, end) = (file.get_ref(), 8 * self.run_hashes as u64, *count * 8);
        let run = |start| Run { unread: start..end.min(start + run_bytes), buffer: Vec::new() };
        let mut runs: Vec<_> = (0..end).step_by(run_bytes as usize).map(run).collect();
        let mut heads = BinaryHeap::new();
        for (position, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next(file)?.map(|hash| Reverse((hash, position))));
        }
        let (mut repeats, mut previous) = (0, None);
        while let Some(Reverse((hash, position))) = heads.pop() {
            repeats += u64::from(previous.replace(hash) == Some(hash));
            heads.extend(runs[position].next(file)?.map(|hash| Reverse((hash, position))));
        }
        Ok(repeats)
    }
}

struct Run {
    unread: Range<u64>,
    /// The next hashes, in reverse.
    buffer: Vec<u64>,
}

impl Run {
    fn next(&mut self, file: &File) -> io::Result<Option<u64>> {
        if self.buffer.is_empty() {
            let mut bytes = vec![0; MERGE_BUFFER_BYTES.min(self.unread.end - self.unread.start) as usize];
            file.read_exact_at(&mut bytes, self.unread.start)?;
            self.unread.start += bytes.len() as u64;
            self.buffer.extend(bytes.as_chunks().0.iter().rev().map(|hash| u64::from_ne_bytes(*hash)));
        }
        Ok(self.buffer.pop())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_within_and_across_runs() {
        for run_hashes in [7, 1000, 2500, RUN_HASHES] {
            let mut counter = RepeatCounter { run_hashes, ..RepeatCounter::default() };
            for line in 0..5000u64 {
                let key = line % 3001;
                counter.add(key.to_string().as_bytes(), key.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            }
            assert_eq!(counter.spilled.is_some(), run_hashes < 5000);
            assert_eq!(counter.example.clone().unwrap(), b"0");
            assert_eq!(counter.count().unwrap(), 1999);
        }
    }
}
