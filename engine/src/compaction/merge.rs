use terrace_common::{KeyRange, Result};

use super::Task;
use super::copies::Copier;
use super::files::{Files, Form};
use super::pick::Target;
use super::probe::Probe;
use crate::read::{RowCursor, RowSources};
use crate::table::Purpose;
use crate::tier::Pin;
use crate::tree::{Run, RunEntry, is_hot, is_slow};

impl<'a> Task<'a> {
    /// Folds the inputs, row by row, into new files of the fast or slow levels. Rows that reach the slow levels are
    /// also shown to the hot ones, for which inputs that only move have to be read too.
    pub(super) async fn merge(self, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        let Self { job, plan, .. } = self;
        let inputs = self.open(plan.inputs.iter().filter(|run| !run.is_hot()));
        let older = match plan.target {
            Target::Level(level) | Target::Move(level) => {
                self.runs(|other| !is_hot(other) && (other > level || level == 0))
            }
            _ => Vec::new(),
        };
        let hot = self.runs(is_hot);
        let mut copier = Copier::new(self, &inputs, &hot, &older);
        let moved = plan.moved();
        if moved.is_some() && copier.is_none() {
            return Ok(moved.into_iter().collect());
        }

        let mut files = Files::new(job, self.family, plan.target, self.deleted_ms());
        let (mut cursor, mut row, mut older) = (self.cursor(&inputs), RowSources::new(1), Probe::new(&older));
        while self.next_row(&mut cursor, &mut row).await? {
            let level = files.level();
            if moved.is_none() {
                // Only for a delete marker is it worth asking filters whether anything older exists.
                let is_bottom = !older.spans(&row.key) || row.is_marker(0) && !older.may_hold(&row.key).await;
                files.write_row(&mut row, self.rules, if is_bottom { Form::Bottom } else { Form::Delta }).await?;
            }
            if let Some(copier) = copier.as_mut().filter(|_| is_slow(level)) {
                copier.offer(&mut row).await?;
            }
        }
        files.close().await?;
        let copies = match copier {
            Some(copier) => copier.finish(pins).await?,
            None => Vec::new(),
        };
        Ok(files.finish(pins).await?.into_iter().chain(moved).chain(copies).collect())
    }

    pub(super) fn open<'r>(self, runs: impl Iterator<Item = &'r RunEntry>) -> Vec<Run> {
        runs.map(|run| Run::open(run, &self.job.engine.0.shelf)).collect()
    }

    /// The tree's runs in some levels.
    pub(super) fn runs(self, in_level: impl Fn(u32) -> bool) -> Vec<Run> {
        self.open(self.tree.runs.iter().filter(|run| in_level(run.level)))
    }

    /// Walks `runs`, and for a flush the memtable.
    pub(super) fn cursor<'r>(self, runs: &'r [Run]) -> RowCursor<'r>
    where
        'a: 'r,
    {
        let memtables = self.job.sealed.iter().map(|(_, memtable)| &**memtable);
        let generation = self.job.schema.generation;
        let mut cursor = RowCursor::new(memtables, [(0, self.id, runs)], generation, false, Purpose::Background);
        cursor.seek(&KeyRange::all());
        cursor
    }

    pub(super) async fn next_row<'r>(self, cursor: &mut RowCursor<'r>, row: &mut RowSources<'r>) -> Result<bool> {
        while cursor.next(row).await? {
            self.job.check_wanted()?;
            if !row.is_empty(0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// When the oldest delete in the inputs was flushed.
    pub(super) fn deleted_ms(self) -> Option<u64> {
        let inherited = self.plan.inputs.iter().flat_map(|run| &run.files).filter_map(|file| file.deleted_ms).min();
        self.job.sealed.as_ref().map(|_| self.job.now_ms).or(inherited)
    }
}
