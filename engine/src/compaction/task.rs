//! One family's part of a job, and access to its inputs.

use terrace_common::{Error, Family, FamilyId, KeyRange, Result};
use terrace_store::manifest::{RunEntry, TreeManifest, is_hot, is_slow};

use super::job_env::JobEnv;
use super::pick::Plan;
use crate::fragment::FoldRules;
use crate::read::{RowCursor, RowFragments};
use crate::sst::ReadMode;
use crate::tree::{Neighbours, Run, is_in_stack};

#[derive(Clone, Copy)]
pub(super) struct FamilyTask<'a> {
    pub job: &'a JobEnv,
    pub id: FamilyId,
    pub family: &'a Family,
    pub tree: &'a TreeManifest,
    pub plan: &'a Plan,
    pub rules: FoldRules<'a>,
}

impl<'a> FamilyTask<'a> {
    pub(super) fn open<'r>(self, runs: impl Iterator<Item = &'r RunEntry>) -> Vec<Run> {
        runs.map(|run| Run::open(run, &self.job.node.table_cache)).collect()
    }

    /// Opens the tree's runs in the levels that `in_level` accepts.
    pub(super) fn runs(self, in_level: impl Fn(u32) -> bool) -> Vec<Run> {
        self.open(self.tree.runs.iter().filter(|run| in_level(run.level)))
    }

    /// The runs that may hold older fragments than the output, or for a hot target older copies. For a flush, that is all
    /// of them.
    pub(super) fn older_runs(self) -> Result<Vec<Run>> {
        let Some(level) = self.plan.target.level() else { return Ok(Vec::new()) };
        let is_beneath = |other: u32| is_hot(other) == is_hot(level) && other > level;
        let Some(stack) = self.plan.stack() else {
            return Ok(self.runs(|other| is_beneath(other) || level == 0 && other == 0));
        };
        let mut runs = self.open(self.neighbours(stack)?.older.iter());
        runs.extend(self.runs(|other| is_beneath(other) && !is_in_stack(stack, other)));
        Ok(runs)
    }

    /// The slow SSTs, other than the inputs, that may hold newer fragments than a slow output.
    pub(super) fn newer_slow_runs(self) -> Result<Vec<Run>> {
        if let Some(stack) = self.plan.stack() {
            return Ok(self.open(self.neighbours(stack)?.newer.iter()));
        }
        let is_above = |run: &&RunEntry| is_slow(run.level) && Some(run.level) < self.plan.target.level();
        let mut above = Vec::from_iter(self.tree.runs.iter().filter(is_above).cloned());
        for run in &mut above {
            run.files.retain(|file| self.plan.inputs.iter().all(|input| input.find(&file.start) != Some(file)));
        }
        Ok(self.open(above.iter()))
    }

    fn neighbours(self, stack: u32) -> Result<Neighbours> {
        Neighbours::of(self.tree, stack, &self.plan.inputs)
            .ok_or_else(|| Error::unavailable("the inputs of a compaction are not adjacent in age"))
    }

    /// A cursor over `runs`, and for a flush over the memtable.
    pub(super) fn cursor<'r>(self, runs: &'r [Run]) -> RowCursor<'r>
    where
        'a: 'r,
    {
        let generation = self.job.schema.generation;
        let mut cursor = RowCursor::new(
            self.job.memtable(),
            [(0, self.id, runs)],
            generation,
            false,
            ReadMode::Background(&self.job.store),
        );
        cursor.seek(&KeyRange::all());
        cursor
    }

    /// Moves to the next row that has a fragment in this family. Returns false at the end.
    pub(super) async fn next_row<'r>(self, cursor: &mut RowCursor<'r>, row: &mut RowFragments<'r>) -> Result<bool> {
        while cursor.next(row).await? {
            self.job.check_cancelled()?;
            if !row.is_empty(0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// When the oldest delete in the inputs was flushed.
    pub(super) fn oldest_delete_ms(self) -> Option<u64> {
        let inherited =
            self.plan.inputs.iter().flat_map(|run| &run.files).filter_map(|file| file.oldest_delete_ms).min();
        self.job.memtable().map(|_| self.job.now_ms).or(inherited)
    }
}
