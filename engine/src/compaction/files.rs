use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::{Family, Result};

use super::Job;
use super::pick::Target;
use crate::fragment::{Column, Floor, NEVER, Piece, PieceWriter, Rules, completed};
use crate::read::RowSources;
use crate::table::{Format, TableWriter, Written};
use crate::tier::{Draft, Pin};
use crate::tree::{FAST_LEVELS, FileEntry, HOT_LEVELS, RunEntry, SLOW_LEVELS, is_slow, is_stack};
use crate::{FileId, OwnedTask, blocking};

/// How much is written between two looks at the rate limit.
const PACE_BYTES: u64 = 256 << 10;

/// What a row's fold is written as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Delta,
    /// With nothing older, a delta is the whole row, and its deletes have done their work.
    Bottom,
    /// For a hot level: complete, and written even if it is empty. It may hide an older copy.
    Copy {
        may_hide: bool,
    },
}

impl Form {
    /// Whether writing this floor in this form keeps older data hidden, which a later compaction has to remove.
    fn hides(self, floor: Floor) -> bool {
        self == Self::Copy { may_hide: true } || self == Self::Delta && floor != Floor::NONE
    }
}

/// The files that a job writes for one family and one target. Its calls block.
pub(crate) struct Files<'a> {
    job: &'a Job,
    family: &'a Family,
    target: Target,
    /// When the oldest of the deletes that it may be given was flushed.
    deleted_ms: Option<u64>,
    pieces: PieceWriter,
    open: Option<(Draft, TableWriter)>,
    /// What is known so far of the open file, or of the next.
    entry: FileEntry,
    written_bytes: u64,
    paced_bytes: u64,
    runs: Vec<RunEntry>,
    /// The file before the open one, on its way to the store.
    storing: Option<OwnedTask<Option<Pin>>>,
    pins: Vec<Pin>,
}

impl<'a> Files<'a> {
    pub(super) fn new(job: &'a Job, family: &'a Family, target: Target, deleted_ms: Option<u64>) -> Self {
        let (open, written_bytes, paced_bytes, runs, storing, pins) = Default::default();
        let (pieces, entry) = (PieceWriter::new(job.engine.0.tuning.piece_bytes), blank_entry());
        Self { job, family, target, deleted_ms, pieces, open, entry, written_bytes, paced_bytes, runs, storing, pins }
    }

    /// The level that the next row goes to.
    pub fn level(&self) -> u32 {
        match self.target {
            Target::Bottom { fast_bytes } if self.written_bytes < fast_bytes => *FAST_LEVELS.end(),
            Target::Bottom { .. } => *SLOW_LEVELS.end(),
            Target::Level(level) | Target::Move(level) => level,
            Target::Nowhere => unreachable!("nothing is written to go nowhere"),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.written_bytes + self.open.as_ref().map_or(0, |(_, writer)| writer.bytes())
    }

    pub async fn write_delta(&mut self, row: &mut RowSources<'_>, rules: Rules<'_>) -> Result<()> {
        self.write_row(row, rules, Form::Delta).await
    }

    /// Writes what is left of the first family of `row` after a fold.
    pub(super) async fn write_row(&mut self, row: &mut RowSources<'_>, rules: Rules<'_>, form: Form) -> Result<()> {
        if !self.copy_row(row, rules, form)? {
            self.fold_row(row, rules, form).await?;
        }
        self.end_row().await
    }

    /// Most rows are in one input only, and have nothing to drop. Returns false for any other.
    fn copy_row(&mut self, row: &RowSources, rules: Rules, form: Form) -> Result<bool> {
        let [only] = row.sources(0) else { return Ok(false) };
        if !only.start.is_empty() || only.piece.len() > self.job.engine.0.tuning.piece_bytes {
            return Ok(false);
        }
        let piece = Piece::parse(&only.piece)?;
        let Some((lowest, highest)) = piece.plain_times(rules) else { return Ok(false) };
        match piece.floor == Floor::NONE && form != Form::Delta {
            true => self.push((&row.key, &[]), &completed(piece))?,
            false => self.push((&row.key, &[]), &only.piece)?,
        }
        self.note_deletes(form.hides(piece.floor));
        self.note_timestamp(lowest);
        self.note_timestamp(highest);
        Ok(true)
    }

    /// Goes piece by piece, so that a wide row is never in memory at once.
    async fn fold_row(&mut self, row: &mut RowSources<'_>, rules: Rules<'_>, form: Form) -> Result<()> {
        let (key, now_ms) = (row.key.clone(), self.job.now_ms);
        // Where the window being folded starts, and where the piece being written does.
        let (mut from, mut start) = (Bytes::new(), Bytes::new());
        let (mut has_versions, mut has_deletes) = (false, false);
        loop {
            row.seek(0, &from).await?;
            let mut fold = row.fold(0, &from, rules)?;
            let floor = if form == Form::Delta { fold.floor() } else { Floor::COMPLETE };
            if from.is_empty() {
                self.pieces.start(floor);
                has_deletes |= form.hides(floor);
            }
            while let Some(column) = fold.next()? {
                column.shed_expired(floor == Floor::COMPLETE, now_ms);
                if let Some(piece) = self.pieces.push(column) {
                    self.push((&key, &start), &piece)?;
                    start = Bytes::copy_from_slice(column.qualifier);
                }
                has_versions |= !column.versions.is_empty();
                has_deletes |= form.hides(column.floor);
                self.note_times(column);
            }
            if fold.end().is_empty() {
                break;
            }
            from = Bytes::copy_from_slice(fold.end());
        }
        if !self.pieces.is_empty() || has_deletes || matches!(form, Form::Copy { .. }) {
            let piece = self.pieces.finish(&[]);
            self.push((&key, &start), &piece)?;
            self.entry.markers += u64::from(form == Form::Delta && !has_versions);
            self.note_deletes(has_deletes);
        }
        Ok(())
    }

    fn note_deletes(&mut self, has_deletes: bool) {
        self.entry.deleted_ms = self.entry.deleted_ms.or(self.deleted_ms.filter(|_| has_deletes));
    }

    fn note_timestamp(&mut self, timestamp: u64) {
        self.entry.min_timestamp = self.entry.min_timestamp.min(timestamp);
        self.entry.max_timestamp = self.entry.max_timestamp.max(timestamp);
    }

    fn note_times(&mut self, column: &Column) {
        for version in &column.versions {
            self.note_timestamp(version.timestamp);
            if version.expires_ms != NEVER && version.is_live(self.job.now_ms) {
                self.entry.expires_ms = Some(self.entry.expires_ms.unwrap_or(NEVER).min(version.expires_ms));
            }
        }
    }

    fn push(&mut self, key: (&[u8], &[u8]), piece: &[u8]) -> Result<()> {
        let format = Format {
            compression: self.family.compression,
            prefix_bytes: self.family.prefix_bytes as usize,
            filter_bits: filter_bits(self.level()),
        };
        let (_, writer) = match &mut self.open {
            Some(open) => open,
            none => {
                let engine = &self.job.engine.0;
                let draft = engine.shelf.create(FileId::new(self.job.schema.id))?;
                self.job.written.lock().push(draft.id);
                let writer = TableWriter::new(draft.file.clone(), engine.tuning, format);
                none.insert((draft, writer))
            }
        };
        writer.push(key, piece)
    }

    async fn end_row(&mut self) -> Result<()> {
        let (bytes, level) = (self.bytes(), self.level());
        if bytes - self.paced_bytes >= PACE_BYTES {
            self.job.pace(bytes - std::mem::replace(&mut self.paced_bytes, bytes)).await;
        }
        let tuning = &self.job.engine.0.tuning;
        let is_full =
            bytes - self.written_bytes >= if is_slow(level) { tuning.slow_file_bytes() } else { tuning.file_bytes };
        let ends_tier = matches!(self.target, Target::Bottom { fast_bytes } if !is_slow(level) && bytes >= fast_bytes);
        if is_full || ends_tier { Box::pin(self.close()).await } else { Ok(()) }
    }

    pub async fn finish(mut self, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        self.close().await?;
        self.wait_until_stored().await?;
        pins.append(&mut self.pins);
        Ok(self.runs)
    }

    /// Ends the open file, and starts to store it.
    pub(super) async fn close(&mut self) -> Result<()> {
        let Some((draft, writer)) = self.open.take() else { return Ok(()) };
        let (Written { size, keys, rows }, level) = (writer.finish()?, self.level());
        self.written_bytes += size;
        let counters = &self.job.engine.0.shelf.counters;
        if self.job.sealed.is_some() { &counters.flushed_bytes } else { &counters.compacted_bytes }
            .fetch_add(size, Relaxed);

        let mut file = FileEntry {
            size,
            start: keys.start,
            end: keys.end,
            live_bytes: size,
            generation: self.job.schema.generation,
            rows,
            written_ms: self.job.now_ms,
            ..std::mem::replace(&mut self.entry, blank_entry())
        };
        file.set_id(draft.id);
        match self.runs.last_mut().filter(|run| run.level == level) {
            Some(run) => run.files.push(file),
            None => self.runs.push(RunEntry { level, files: vec![file] }),
        }
        let is_load = self.job.is_load;
        let storing = OwnedTask::spawn(async move {
            let draft = blocking(move || draft.sync().map(|()| draft)).await?;
            if !is_load {
                draft.upload(size).await?;
            }
            // Without room it is read from the store, until the keeper has some again.
            blocking(move || if is_slow(level) { Ok(None) } else { draft.keep(size) }).await
        });
        self.wait_until_stored().await?;
        self.storing = Some(storing);
        Ok(())
    }

    async fn wait_until_stored(&mut self) -> Result<()> {
        if let Some(storing) = self.storing.take() {
            self.pins.extend(storing.await?);
        }
        Ok(())
    }
}

fn blank_entry() -> FileEntry {
    FileEntry { min_timestamp: u64::MAX, ..FileEntry::default() }
}

/// The bits that a file's filter spends on a row. A tier's last level has most of its rows and is asked last, so the
/// levels above can afford more. Where a mistake costs a request to the store, they are worth still more.
fn filter_bits(level: u32) -> usize {
    match level {
        _ if [FAST_LEVELS, HOT_LEVELS, SLOW_LEVELS].iter().any(|tier| *tier.end() == level) => 10,
        _ if is_stack(level) || is_slow(level) => 18,
        _ => 14,
    }
}
