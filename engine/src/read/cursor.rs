//! The merging iterator: walks the rows of several memtables and runs together, in either direction.

use std::pin::pin;

use bytes::Bytes;
use futures::future::{BoxFuture, poll_immediate, try_join};
use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{FamilyId, KeyRange, Result};
use terrace_store::sst::Position;

use super::fragments::{Fragment, Origin, RowFragments};
use super::time_range::can_skip;
use crate::memtable::{MemRow, Memtable};
use crate::sst::{BlockLoader, ReadAhead, ReadMode, SstCursor};
use crate::tree::{Run, RunFile};

/// How many runs advance beside the first that has to wait. That opens three families of 16 slow runs in one
/// round trip, and leaves most of the store's 128 foreground slots to other readers.
const MAX_PARALLEL_RUNS: usize = 48;

pub(crate) struct RowCursor<'a> {
    reverse: bool,
    mode: ReadMode<'a>,
    /// The schema generation of the memtables.
    generation: u64,
    /// Each family's position in [`RowFragments`], and its id.
    families: Vec<(usize, FamilyId)>,
    /// Both are newest first.
    memtables: Vec<MemCursor<'a>>,
    runs: Vec<RunCursor<'a>>,
}

impl<'a> RowCursor<'a> {
    /// The cursor has no rows until it is given a range to [seek](Self::seek).
    pub fn new(
        memtables: impl IntoIterator<Item = &'a Memtable>,
        families: impl IntoIterator<Item = (usize, FamilyId, &'a [Run])>,
        generation: u64,
        reverse: bool,
        mode: ReadMode<'a>,
    ) -> Self {
        let memtables =
            memtables.into_iter().map(|memtable| MemCursor { memtable, rest: None, rows: Vec::new(), batch: 0 });
        let mut cursor =
            Self { reverse, mode, generation, families: Vec::new(), memtables: memtables.collect(), runs: Vec::new() };
        for (family, id, runs) in families {
            cursor.families.push((family, id));
            cursor.runs.extend(runs.iter().enumerate().map(|(at, run)| RunCursor {
                family,
                run,
                older: &runs[at + 1..],
                min_timestamp: 0,
                range: KeyRange::all(),
                files: &[],
                open: None,
                row: None,
            }));
        }
        cursor
    }

    /// Lets the cursor leave out fragments that cannot affect any version from `min_timestamp` on.
    pub fn skip_below(&mut self, min_timestamp: u64) {
        self.runs.iter_mut().for_each(|cursor| cursor.min_timestamp = min_timestamp);
    }

    /// Starts over on the rows of a non-empty range.
    pub fn seek(&mut self, range: &KeyRange) {
        for cursor in &mut self.memtables {
            (cursor.rest, cursor.batch) = (Some(range.clone()), 4);
            cursor.rows.clear();
        }
        for cursor in &mut self.runs {
            (cursor.files, cursor.range, cursor.open, cursor.row) =
                (cursor.run.overlapping(range), range.clone(), None, None);
        }
    }

    /// Fills `row` with the next row's fragments. Returns false at the end of the range.
    pub async fn next(&mut self, row: &mut RowFragments<'a>) -> Result<bool> {
        for cursor in &mut self.memtables {
            cursor.fill(self.reverse);
        }
        let mut runs = &mut self.runs[..];
        while let Some(cursor) = runs.split_off_first_mut() {
            if !cursor.must_advance() {
                continue;
            }
            // Runs advance in turn, which allocates nothing, until one has to wait. The others then overlap with it.
            let mut advance = pin!(cursor.advance(self.reverse, self.mode));
            match poll_immediate(&mut advance).await {
                Some(result) => result?,
                None if runs.iter().any(RunCursor::must_advance) => {
                    try_join(advance, advance_together(runs, self.reverse, self.mode)).await?;
                    break;
                }
                None => advance.await?,
            }
        }
        let in_memory = self.memtables.iter().filter_map(|cursor| Some(&cursor.rows.last()?.0));
        let keys = in_memory.chain(self.runs.iter().filter_map(|cursor| Some(&cursor.row.as_ref()?.0)));
        let Some(key) = (if self.reverse { keys.max() } else { keys.min() }) else { return Ok(false) };
        row.reset(key.clone());

        for cursor in &mut self.memtables {
            if let Some((_, found)) = cursor.rows.pop_if(|(key, _)| *key == row.key) {
                for &(family, id) in &self.families {
                    row.push_memory(family, id, &found, self.generation, &Position::default());
                }
            }
        }
        for cursor in &mut self.runs {
            if let (Some((_, piece)), Some((file, _))) = (cursor.row.take_if(|(key, _)| *key == row.key), &cursor.open)
            {
                let origin = Origin::File(&file.sst, BlockLoader::new(self.mode));
                row.push(
                    cursor.family,
                    Fragment { origin, generation: file.generation, piece, start: Position::default() },
                );
            }
        }
        Ok(true)
    }
}

fn advance_together<'s, 'a: 's>(
    runs: &'s mut [RunCursor<'a>],
    reverse: bool,
    mode: ReadMode<'a>,
) -> BoxFuture<'s, Result<()>> {
    let due = runs.iter_mut().filter(|cursor| cursor.must_advance());
    let advances = Vec::from_iter(due.map(|cursor| cursor.advance(reverse, mode)));
    Box::pin(stream::iter(advances).buffer_unordered(MAX_PARALLEL_RUNS).try_collect())
}

/// Copies rows out of a memtable in growing batches, so that it holds no lock between calls.
struct MemCursor<'a> {
    memtable: &'a Memtable,
    /// The keys after those in `rows`.
    rest: Option<KeyRange>,
    /// The current batch, reversed, so that the next row is the last.
    rows: Vec<(Bytes, MemRow)>,
    batch: usize,
}

impl MemCursor<'_> {
    fn fill(&mut self, reverse: bool) {
        let Some(range) = self.rest.take_if(|_| self.rows.is_empty()) else { return };
        self.batch = (self.batch * 2).min(128);
        self.rows = self.memtable.rows(&range, reverse, self.batch);
        self.rest = self.rows.get(self.batch - 1).and_then(|(last, _)| range_after(range, last, reverse));
        self.rows.reverse();
        MemRow::warm(self.rows.iter().map(|(_, row)| row));
    }
}

/// The part of `range` that comes after the row `key`, in the direction of the walk.
pub(super) fn range_after(range: KeyRange, key: &Bytes, reverse: bool) -> Option<KeyRange> {
    let rest = if reverse {
        KeyRange { end: key.clone(), ..range }
    } else {
        KeyRange { start: KeyRange::successor(key), ..range }
    };
    Some(rest).filter(|rest| !rest.is_empty())
}

struct RunCursor<'a> {
    family: usize,
    run: &'a Run,
    /// The family's runs after this one.
    older: &'a [Run],
    /// The start of a scan's time range, or else 0.
    min_timestamp: u64,
    range: KeyRange,
    /// The SSTs in the range that have not been opened yet.
    files: &'a [RunFile],
    open: Option<(&'a RunFile, SstCursor<'a>)>,
    /// The next row and its first piece. The cursor advances only once this has been taken and another row is wanted,
    /// so that a short scan reads no block in vain.
    row: Option<(Bytes, Bytes)>,
}

impl<'a> RunCursor<'a> {
    /// Whether the last row has been taken, and the run may have another.
    fn must_advance(&self) -> bool {
        self.row.is_none() && (self.open.is_some() || !self.files.is_empty())
    }

    async fn advance(&mut self, reverse: bool, mode: ReadMode<'a>) -> Result<()> {
        if let Some((_, cursor)) = &mut self.open {
            cursor.next_row(reverse).await?;
        }
        loop {
            if let Some((file, cursor)) = &self.open {
                self.row = cursor.current()?.filter(|(key, _)| file.keys.contains(key) && self.range.contains(key));
                if self.row.is_some() {
                    return Ok(());
                }
            }
            let mut read_ahead = self.open.take().and_then(|(_, mut cursor)| cursor.read_ahead().take());
            if let ReadMode::Background(store) = mode
                && read_ahead.is_none()
            {
                read_ahead = ReadAhead::new(self.files.iter().map(|file| &file.sst), store).map(Box::new);
            }
            let next = if reverse { self.files.split_off_last() } else { self.files.split_off_first() };
            let Some((file, keys)) = next.and_then(|file| Some((file, file.keys.intersect(&self.range)?))) else {
                return Ok(());
            };
            if can_skip(file, self.older, self.min_timestamp) {
                continue;
            }
            let mut cursor = SstCursor::new(file.sst.clone(), mode, file.stride_bytes);
            *cursor.read_ahead() = read_ahead;
            Box::pin(cursor.seek(&keys, reverse)).await?;
            self.open = Some((file, cursor));
        }
    }
}
