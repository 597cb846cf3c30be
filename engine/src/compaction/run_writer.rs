//! Writes a job's rows into SSTs, and hands each finished SST to the job's uploads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::{Family, Placement, Result};
use terrace_env::task::blocking;
use terrace_store::FileId;
use terrace_store::manifest::{FAST_LEVELS, FileEntry, HOT_LEVELS, RunEntry, SLOW_LEVELS, is_hot, is_slow, is_stack};
use terrace_store::sst::block::Key;
use terrace_store::sst::{Position, SstVersion};

use super::job_env::{JobEnv, JobKind};
use super::packer::Packer;
use super::pick::Target;
use super::uploads::SmallSst;
use crate::fragment::{CellVersion, Column, Floor, FoldRules, NEVER, Piece, PieceWriter, Progress, as_complete};
use crate::options::Tuning;
use crate::placement::{DraftContents, DraftSst, PartialSst};
use crate::read::RowFragments;
use crate::sst::{SstFormat, SstProperties, SstWriter};

/// How much is written between two checks of the rate limit. Smaller steps would be smoother, but take its lock more
/// often.
const PACE_BYTES: u64 = 256 << 10;

/// The form in which a folded row is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RowForm {
    Delta,
    /// Nothing older exists, so the row is written complete, and its deletes are dropped.
    Bottommost,
    /// For a hot level: complete, and written even if it is empty. `may_hide` says that an older copy may lie beneath
    /// it.
    Copy {
        may_hide: bool,
    },
}

impl RowForm {
    /// Whether a floor in this form may hide older data, which a later compaction then has to remove.
    fn hides(self, floor: Floor) -> bool {
        self == Self::Copy { may_hide: true } || self == Self::Delta && floor != Floor::NONE
    }
}

/// What is known of the row that is being written column by column.
#[derive(Debug, Clone, Copy)]
struct OpenRow {
    form: RowForm,
    has_versions: bool,
    has_deletes: bool,
}

/// Writes the SSTs of one job for one family and one target. Its calls block.
pub(crate) struct RunWriter<'a> {
    job: &'a JobEnv,
    family: &'a Family,
    target: Target,
    /// When the oldest delete in the job's inputs was flushed. An output SST that holds deletes inherits this time.
    oldest_delete_ms: Option<u64>,
    pieces: PieceWriter,
    row: OpenRow,
    /// As of the start, for the sizes of the SSTs.
    tuning: Tuning,
    open: Option<(Arc<DraftSst>, SstWriter)>,
    /// The largest SST that may go into a pack. It becomes 0 once an SST is larger: packing only the last of a large run
    /// would save few requests, and make the job wait.
    max_packed_bytes: u64,
    /// The manifest entry of the open SST, or of the next one, as far as it is known.
    entry: FileEntry,
    /// The size of the finished SSTs.
    written_bytes: u64,
    paced_bytes: u64,
    runs: Vec<RunEntry>,
}

impl<'a> RunWriter<'a> {
    /// For a bulk load: a writer for each family, in the schema's order.
    pub fn for_bulk_load(job: &'a JobEnv) -> Vec<Self> {
        let target = Target::Level(*FAST_LEVELS.end());
        job.schema.families.iter().map(|(_, family)| Self::new(job, family, target, None)).collect()
    }

    pub(super) fn new(job: &'a JobEnv, family: &'a Family, target: Target, oldest_delete_ms: Option<u64>) -> Self {
        Self {
            job,
            family,
            target,
            oldest_delete_ms,
            pieces: match SstVersion::for_cluster(job.cluster_version) {
                SstVersion::V1 => PieceWriter::with_whole_columns(job.node.tuning.piece_bytes),
                SstVersion::V2 => PieceWriter::new(job.node.tuning.piece_bytes),
            },
            row: OpenRow { form: RowForm::Delta, has_versions: false, has_deletes: false },
            tuning: job.node.current_tuning(),
            open: None,
            max_packed_bytes: if job.node.packs_at(job.cluster_version) {
                job.uploads.packer().max_sst_bytes()
            } else {
                0
            },
            entry: blank_entry(),
            written_bytes: 0,
            paced_bytes: 0,
            runs: Vec::new(),
        }
    }

    /// The level that the next row goes to.
    pub fn level(&self) -> u32 {
        match self.target {
            Target::Bottom { fast_bytes } if self.written_bytes < fast_bytes => *FAST_LEVELS.end(),
            Target::Bottom { .. } => *SLOW_LEVELS.end(),
            Target::Level(level) | Target::Move(level) => level,
            Target::DeleteOnly => unreachable!("a delete-only compaction writes nothing"),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.written_bytes + self.open.as_ref().map_or(0, |(_, writer)| writer.bytes())
    }

    pub async fn write_delta(&mut self, row: &mut RowFragments<'_>, rules: FoldRules<'_>) -> Result<()> {
        self.write_row(row, rules, RowForm::Delta).await
    }

    /// Starts a row of puts, whose columns are then [written](Self::write_column) in order.
    pub fn start_delta(&mut self) {
        self.start_row(RowForm::Delta, Floor::NONE);
    }

    pub async fn finish_delta(&mut self, key: &[u8]) -> Result<()> {
        self.finish_pieces(key)?;
        self.end_row().await
    }

    /// Folds the fragments of the first family in `row`, and writes what remains.
    pub(super) async fn write_row(
        &mut self,
        row: &mut RowFragments<'_>,
        rules: FoldRules<'_>,
        form: RowForm,
    ) -> Result<()> {
        if !self.copy_row(row, rules, form)? {
            self.fold_row(row, rules, form).await?;
        }
        self.end_row().await
    }

    /// The fast path, for a row that is in one input only and has nothing to drop, as most are. Returns false for any
    /// other.
    fn copy_row(&mut self, row: &RowFragments, rules: FoldRules, form: RowForm) -> Result<bool> {
        let [only] = row.fragments(0) else { return Ok(false) };
        if !only.start.is_start() || only.piece.len() > self.job.node.tuning.piece_bytes {
            return Ok(false);
        }
        let piece = Piece::parse(&only.piece)?;
        let Some((lowest, highest)) = piece.plain_timestamp_range(rules) else { return Ok(false) };
        match piece.floor == Floor::NONE && form != RowForm::Delta {
            true => self.push((&row.key, Position::START), &as_complete(piece))?,
            false => self.push((&row.key, Position::START), &only.piece)?,
        }
        self.note_deletes(form.hides(piece.floor));
        self.note_timestamp(lowest);
        self.note_timestamp(highest);
        Ok(true)
    }

    /// Folds piece by piece, so that neither a wide row nor a long history is in memory at once.
    async fn fold_row(&mut self, row: &mut RowFragments<'_>, rules: FoldRules<'_>, form: RowForm) -> Result<()> {
        let (key, now_ms) = (row.key.clone(), self.job.now_ms);
        let mut progress = Progress::default();
        // The timestamp of a live version of the current column, which has been found by reading ahead.
        let mut next_live = None;
        loop {
            row.seek(0, &progress.at).await?;
            let mut fold = row.fold(0, &progress, rules)?;
            let floor = if form == RowForm::Delta { fold.floor() } else { Floor::COMPLETE };
            if progress.at.is_start() {
                self.start_row(form, floor);
            }
            // The expired versions at the end of a slice, while it is not known whether a live one follows.
            let mut held = Vec::new();
            while let Some(column) = fold.next()? {
                column.clear_expired(now_ms);
                next_live = next_live.filter(|_| !column.is_first);
                // If nothing older can exist, expired versions beneath the last live one do not matter to the limit.
                if floor == Floor::COMPLETE || column.floor == Floor::COMPLETE {
                    let is_needed = |version: &CellVersion<_>| {
                        version.is_live(now_ms) || next_live.is_some_and(|at| at < version.timestamp)
                    };
                    let needed = column.versions.iter().rposition(is_needed).map_or(0, |last| last + 1);
                    let trailing =
                        column.versions.drain(needed..).map(|version| CellVersion::expired(version.timestamp));
                    held.extend(trailing.filter(|_| !column.is_last));
                }
                self.write_column(&key, column)?;
            }
            let Some(next) = fold.progress() else { break };
            progress = next;
            if !held.is_empty() {
                next_live = Box::pin(row.next_live_version(0, rules, progress.clone())).await?;
                let qualifier = &progress.at.qualifier;
                match next_live {
                    Some(_) => self.write_column(&key, &Column { qualifier, versions: held, ..Column::default() })?,
                    None => progress = Progress::after_column(qualifier),
                }
            }
            self.job.check_cancelled()?;
            self.pace().await;
        }
        self.finish_pieces(&key)
    }

    fn start_row(&mut self, form: RowForm, floor: Floor) {
        self.pieces.start(floor);
        self.row = OpenRow { form, has_versions: false, has_deletes: form.hides(floor) };
    }

    /// Adds a column to the open row, or the next slice of one.
    pub fn write_column(&mut self, key: &[u8], column: &Column) -> Result<()> {
        self.row.has_versions |= !column.versions.is_empty();
        self.row.has_deletes |= self.row.form.hides(column.floor);
        self.note_times(column);
        let mut pieces = std::mem::take(&mut self.pieces);
        pieces.push(column, &mut |start: Position<&[u8]>, piece: Vec<u8>| self.push((key, start), &piece))?;
        self.pieces = pieces;
        Ok(())
    }

    fn finish_pieces(&mut self, key: &[u8]) -> Result<()> {
        let OpenRow { form, has_versions, has_deletes } = self.row;
        if has_versions || has_deletes || matches!(form, RowForm::Copy { .. }) {
            let mut pieces = std::mem::take(&mut self.pieces);
            pieces.finish(None, &mut |start: Position<&[u8]>, piece: Vec<u8>| self.push((key, start), &piece))?;
            self.pieces = pieces;
            self.entry.tombstones += u64::from(form == RowForm::Delta && !has_versions);
            self.note_deletes(has_deletes);
        }
        self.pieces.trim();
        Ok(())
    }

    fn note_deletes(&mut self, has_deletes: bool) {
        self.entry.oldest_delete_ms = self.entry.oldest_delete_ms.or(self.oldest_delete_ms.filter(|_| has_deletes));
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

    fn push(&mut self, key: Key, piece: &[u8]) -> Result<()> {
        let format = SstFormat {
            version: SstVersion::for_cluster(self.job.cluster_version),
            compression: self.family.compression,
            prefix_bytes: self.family.prefix_bytes as usize,
            filter_bits: filter_bits(self.level(), self.family.placement),
        };
        let (_, writer) = match &mut self.open {
            Some(open) => open,
            none => {
                let (tier, id) = (self.job.node.fast_tier.clone(), FileId::new(self.job.schema.id));
                let draft = Arc::new(DraftSst::new(tier, id, self.max_packed_bytes)?);
                let writer = SstWriter::new(draft.clone(), self.job.node.tuning, format);
                none.insert((draft, writer))
            }
        };
        writer.push(key, piece)
    }

    async fn pace(&mut self) {
        let bytes = self.bytes();
        if bytes - self.paced_bytes >= PACE_BYTES {
            self.job.pace(bytes - std::mem::replace(&mut self.paced_bytes, bytes)).await;
        }
    }

    async fn end_row(&mut self) -> Result<()> {
        self.pace().await;
        let (bytes, level) = (self.bytes(), self.level());
        let tuning = &self.tuning;
        let max_bytes = if is_slow(level) { tuning.slow_file_bytes() } else { tuning.file_bytes };
        let is_full = bytes - self.written_bytes >= max_bytes;
        let ends_tier = matches!(self.target, Target::Bottom { fast_bytes } if !is_slow(level) && bytes >= fast_bytes);
        if is_full || ends_tier { Box::pin(self.close()).await } else { Ok(()) }
    }

    /// Returns the runs. Their SSTs may still be among the job's running uploads.
    pub async fn finish(mut self) -> Result<Vec<RunEntry>> {
        self.close().await?;
        Ok(self.runs)
    }

    /// Finishes the open SST, and starts to upload it as soon as the node's budget allows.
    async fn close(&mut self) -> Result<()> {
        let Some((draft, writer)) = self.open.take() else { return Ok(()) };
        let (SstProperties { size, keys, rows, tail_bytes }, level) = (writer.finish()?, self.level());
        self.written_bytes += size;
        let counters = &self.job.node.counters;
        let counter = if self.job.memtable().is_some() { &counters.flushed_bytes } else { &counters.compacted_bytes };
        counter.fetch_add(size, Relaxed);

        let mut file = FileEntry {
            size,
            start: keys.start,
            end: keys.end,
            live_bytes: size,
            generation: self.job.schema.generation,
            rows,
            tail_bytes,
            written_ms: self.job.now_ms,
            ..std::mem::replace(&mut self.entry, blank_entry())
        };
        file.set_id(draft.id);
        match self.runs.last_mut().filter(|run| run.level == level) {
            Some(run) => run.files.push(file),
            None => self.runs.push(RunEntry { level, files: vec![file] }),
        }
        match draft.take() {
            DraftContents::Memory(contents) => {
                let memory = self.job.uploads.reserve_memory(Packer::charge(size)).await?;
                let sst = SmallSst { id: draft.id, contents: contents.into(), is_slow: is_slow(level) };
                self.job.uploads.pack(sst, memory, &self.job.pending_files, &self.job.node.fast_tier);
                Ok(())
            }
            DraftContents::Disk(partial) => {
                self.max_packed_bytes = 0;
                self.upload(partial, size, level).await
            }
        }
    }

    /// Starts to upload an SST as an object of its own.
    async fn upload(&self, partial: PartialSst, size: u64, level: u32) -> Result<()> {
        self.job.pending_files.lock().push(partial.id);
        let (is_bulk_load, store) = (matches!(self.job.kind, JobKind::BulkLoad), self.job.store.clone());
        // The permit and the registration as pending stay with the file, also in blocking work that outlives the job.
        let guards = (self.job.uploads.reserve(size).await?, self.job.pending_files.clone());
        self.job.uploads.spawn(async move {
            let (partial, guards) = blocking(move || partial.sync().map(|()| (partial, guards))).await?;
            if !is_bulk_load {
                partial.upload(size, &store).await?;
            }
            blocking(move || {
                let _guards = guards;
                // If the disk has no space, the SST is read from the store until the reconciler can fetch it.
                if is_slow(level) { Ok(Some(partial.keep_index(size))) } else { partial.keep(size) }
            })
            .await
        });
        Ok(())
    }
}

fn blank_entry() -> FileEntry {
    FileEntry { min_timestamp: u64::MAX, ..FileEntry::default() }
}

/// The Bloom filter's bits for each row. With 10, 14, 16 and 18 it wrongly passes about 1.3%, 0.25%, 0.13% and 0.07% of
/// absent rows.
///
/// A get probes every slow run, and each false positive there costs a request to the store. An SST can move there as it
/// is, so it gets 16 bits unless it always stays on local disk. A local tier's last level then has most of the rows and
/// is probed last, so it gets the fewest.
fn filter_bits(level: u32, placement: Placement) -> usize {
    let stays_local = is_hot(level) || placement == Placement::Fast;
    match level {
        _ if is_stack(level) || is_slow(level) => 18,
        _ if !stays_local => 16,
        _ if level == *FAST_LEVELS.end() || level == *HOT_LEVELS.end() => 10,
        _ => 14,
    }
}
