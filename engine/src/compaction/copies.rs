//! Everything that writes to the hot levels.
//!
//! Their one rule: a row's newest copy is what the slow levels fold to. So a copy can hide no write, and scans can
//! ignore it. When a row with a copy changes in the slow levels, the same edit puts a new copy on top. A copy may be
//! dropped at any time, provided that no older one lies beneath it.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::Result;

use super::Task;
use super::files::{Files, Form};
use super::pick::Target;
use super::probe::Probe;
use crate::heat::{Batch, Mark, Subject};
use crate::read::{RowSources, Source};
use crate::table::hash_row;
use crate::tier::Pin;
use crate::tree::{HOT_STACK, Run, RunEntry, is_fast, is_hot, is_slow, promotes};

/// Copies hot rows while a compaction writes them to the slow levels: retention, and promotion by compaction.
pub(super) struct Copier<'a> {
    task: Task<'a>,
    files: Files<'a>,
    hot: Probe<'a>,
    /// The slow levels beneath the target.
    older: Probe<'a>,
    /// The serials of the inputs that come from the fast levels.
    fast_inputs: HashSet<u64>,
    /// How much it may write of rows that it need not.
    room: u64,
    /// Whether the edit removes the hot levels as they are.
    replaces_all: bool,
}

impl<'a> Copier<'a> {
    /// `None` if the task cannot concern the hot levels.
    pub fn new(task: Task<'a>, inputs: &[Run], hot: &'a [Run], older: &'a [Run]) -> Option<Self> {
        let engine = &task.job.engine.0;
        let fast_files = inputs.iter().flat_map(|run| &run.0).filter(|file| is_fast(file.level));
        let fast_inputs: HashSet<_> = fast_files.map(|file| file.table.serial).collect();
        let (reaches_slow, replaces_all) = match task.plan.target {
            Target::Level(level) => (is_slow(level), false),
            Target::Move(level) => (is_slow(level) && !fast_inputs.is_empty(), false),
            Target::Bottom { .. } => (true, true),
            Target::Nowhere => (false, false),
        };
        let freed = if replaces_all { task.tree.bytes(is_hot) } else { 0 };
        let room = if promotes(task.family, &engine.tuning) { engine.shelf.budget.hot_room() + freed } else { 0 };
        let is_needed = !hot.is_empty() || room > 0 && engine.shelf.tracker.demand() > 0;
        (reaches_slow && is_needed).then(|| Self {
            task,
            files: Files::new(task.job, task.family, Target::Level(HOT_STACK), task.deleted_ms()),
            hot: Probe::new(hot),
            older: Probe::new(older),
            fast_inputs,
            room,
            replaces_all,
        })
    }

    /// `row` has the inputs' fragments of a row that goes to the slow levels.
    pub async fn offer(&mut self, row: &mut RowSources<'a>) -> Result<()> {
        let (shelf, mark) = (&self.task.job.engine.0.shelf, self.task.mark(&row.key));
        let is_fast = |source: &Source| source.table().is_some_and(|table| self.fast_inputs.contains(&table.serial));
        let (has_room, is_changed) = (self.files.bytes() < self.room, row.sources(0).iter().any(is_fast));
        let is_hot = has_room && shelf.tracker.is_hot(mark);
        let mut may_hide = false;
        if self.replaces_all {
            if !is_hot && (!has_room || self.task.is_cold(mark) || !self.hot.may_hold(&row.key).await) {
                return Ok(());
            }
        } else if !is_changed && (!is_hot || self.has_newer_fragments(&row.key) || self.hot.may_hold(&row.key).await) {
            return Ok(());
        } else if let Some(copy) = self.hot.find(&row.key).await?.pop() {
            // It stands for all the slow levels, and costs no request.
            row.retain(0, is_fast);
            row.push(0, copy);
            may_hide = true;
        } else if !is_hot {
            return Ok(());
        } else if !row.is_complete(0) {
            self.older.find(&row.key).await?.into_iter().for_each(|source| row.push(0, source));
        }
        let counters = &shelf.counters;
        if is_changed { &counters.rows_retained } else { &counters.rows_promoted_by_compaction }.fetch_add(1, Relaxed);
        self.files.write_row(row, self.task.rules, Form::Copy { may_hide }).await
    }

    /// Whether a slow level above the target may hold more of the row than the inputs do.
    fn has_newer_fragments(&self, row: &[u8]) -> bool {
        let (tree, inputs) = (self.task.tree, &self.task.plan.inputs);
        let above =
            tree.runs.iter().filter(|run| is_slow(run.level) && Some(run.level) < self.task.plan.target.level());
        above.filter_map(|run| run.find(row)).any(|file| inputs.iter().all(|run| run.find(row) != Some(file)))
    }

    pub async fn finish(self, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        self.files.finish(pins).await
    }
}

impl Task<'_> {
    /// Promotion by flush.
    pub(super) async fn write_promoted(self, batch: &Batch, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        let (mut files, mut row) = (Files::new(self.job, self.family, self.plan.target, None), RowSources::new(1));
        for (key, piece) in &batch.rows {
            self.job.check_wanted()?;
            row.reset(key.clone());
            row.push(0, Source::whole(piece.clone(), self.job.schema.generation));
            files.write_row(&mut row, self.rules, Form::Copy { may_hide: false }).await?;
        }
        self.job.engine.0.shelf.counters.rows_promoted_by_flush.fetch_add(batch.rows.len() as u64, Relaxed);
        files.finish(pins).await
    }

    /// Merges hot files into the hot `level`, and leaves out the rows that have gone cold.
    pub(super) async fn merge_copies(self, level: u32, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        let (inputs, older) = (self.open(self.plan.inputs.iter()), self.runs(|other| is_hot(other) && other > level));
        let mut files = Files::new(self.job, self.family, self.plan.target, self.deleted_ms());
        let (mut cursor, mut row, mut older) = (self.cursor(&inputs), RowSources::new(1), Probe::new(&older));
        while self.next_row(&mut cursor, &mut row).await? {
            if self.is_cold(self.mark(&row.key)) && !older.may_hold(&row.key).await {
                self.job.engine.0.shelf.counters.rows_cooled.fetch_add(1, Relaxed);
            } else {
                let may_hide = older.spans(&row.key);
                files.write_row(&mut row, self.rules, Form::Copy { may_hide }).await?;
            }
        }
        files.finish(pins).await
    }

    fn mark(self, row: &[u8]) -> Mark {
        Subject::new(self.job.schema.id, self.id).mark(hash_row(row))
    }

    fn is_cold(self, mark: Mark) -> bool {
        self.job.may_cool && self.job.engine.0.shelf.tracker.is_cold(mark)
    }
}
