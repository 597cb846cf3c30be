//! Everything that writes to the hot levels.
//!
//! The hot levels have one rule: a row's newest copy equals what the slow levels fold to. So a copy can hide no write,
//! and scans can ignore it. When a row that has a copy changes in the slow levels, the same edit puts a new copy on
//! top. A copy may be dropped at any time, provided that no older copy lies beneath it.
//!
//! A demotion into the slow stack keeps the rule without reading the store. It folds the demoted fragment into the
//! row's old copy, which is complete and local. For a row without a copy, it writes one only if the fragment is
//! complete or the filters show that no slow run has the row. A delta alone must never become a copy, since it would
//! hide the rest.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::Result;
use terrace_store::manifest::{HOT_STACK, RunEntry, is_fast, is_hot, is_slow};

use super::pick::Target;
use super::probe::RunProbe;
use super::run_writer::{RowForm, RunWriter};
use super::task::FamilyTask;
use crate::hash::hash_row;
use crate::heat::{KeyHash, PromotionBatch, TreeId};
use crate::read::{Fragment, RowFragments};
use crate::tree::{Run, promotes};

/// Copies hot rows while a compaction writes them to the slow levels. HotRAP calls this *retention* for a row that
/// comes from the fast levels, and *promotion by compaction* for one that was slow already.
pub(super) struct HotCopier<'a> {
    task: FamilyTask<'a>,
    writer: RunWriter<'a>,
    hot: RunProbe<'a>,
    /// The slow SSTs above and beneath the output.
    newer: RunProbe<'a>,
    older: RunProbe<'a>,
    /// The serials of the inputs that come from the fast levels.
    fast_inputs: HashSet<u64>,
    /// How many bytes of optional copies it may write. A copy that replaces an outdated one is written regardless.
    room: u64,
    /// Whether the edit removes all existing hot SSTs, as a full compaction does.
    replaces_all: bool,
}

impl<'a> HotCopier<'a> {
    /// Returns `None` if the task cannot affect the hot levels.
    pub fn new(
        task: FamilyTask<'a>,
        inputs: &[Run],
        hot: &'a [Run],
        newer: &'a [Run],
        older: &'a [Run],
    ) -> Option<Self> {
        let node = &*task.job.node;
        let fast_files = inputs.iter().flat_map(|run| &run.0).filter(|file| is_fast(file.level));
        let fast_inputs: HashSet<_> = fast_files.map(|file| file.sst.serial).collect();
        let (reaches_slow, replaces_all) = match task.plan.target {
            Target::Level(level) => (is_slow(level), false),
            Target::Move(level) => (is_slow(level) && !fast_inputs.is_empty(), false),
            Target::Bottom { .. } => (true, true),
            Target::DeleteOnly => (false, false),
        };
        let freed = if replaces_all { task.tree.bytes(is_hot) } else { 0 };
        let room = if promotes(task.family, &node.tuning) { node.budget.hot_room() + freed } else { 0 };
        let is_needed = !hot.is_empty() || room > 0 && node.tracker.demand() > 0;
        (reaches_slow && is_needed).then(|| Self {
            task,
            writer: RunWriter::new(task.job, task.family, Target::Level(HOT_STACK), task.oldest_delete_ms()),
            hot: RunProbe::new(hot, &task.job.store),
            newer: RunProbe::new(newer, &task.job.store),
            older: RunProbe::new(older, &task.job.store),
            fast_inputs,
            room,
            replaces_all,
        })
    }

    /// Writes a copy of a row that goes to the slow levels, if it is hot or already has one. `row` holds the inputs'
    /// fragments.
    pub async fn offer(&mut self, row: &mut RowFragments<'a>) -> Result<()> {
        let (node, key_hash) = (&*self.task.job.node, key_hash(self.task, &row.key));
        let is_fast = |fragment: &Fragment| fragment.sst().is_some_and(|sst| self.fast_inputs.contains(&sst.serial));
        let (has_room, is_changed) = (self.writer.bytes() < self.room, row.fragments(0).iter().any(is_fast));
        let is_hot = has_room && node.tracker.is_hot(key_hash);
        let mut may_hide = false;
        if self.replaces_all {
            // Keep the hot rows, and those that had a copy and are not known to be cold.
            if !is_hot && (!has_room || is_cold(self.task, key_hash) || !self.hot.may_hold(&row.key).await) {
                return Ok(());
            }
        } else if !is_changed {
            // Any existing copy is still valid. A new one needs all of the row, so no newer slow SST may have a part.
            let is_wanted = is_hot
                && self.hot.passes_filters(&row.key).await == Some(false)
                && self.newer.passes_filters(&row.key).await == Some(false);
            if !is_wanted || !complete(row, &mut self.older, self.task).await? {
                return Ok(());
            }
        } else if let Some(copy) = self.hot.find(&row.key).await?.pop() {
            // The old copy equals the fold of all slow levels, so it replaces their fragments without a request to the
            // store.
            row.retain(0, is_fast);
            row.push(0, copy);
            may_hide = true;
        } else if !is_hot || !complete(row, &mut self.older, self.task).await? {
            return Ok(());
        }
        let counter =
            if is_changed { &node.counters.rows_retained } else { &node.counters.rows_promoted_by_compaction };
        counter.fetch_add(1, Relaxed);
        self.writer.write_row(row, self.task.rules, RowForm::Copy { may_hide }).await
    }

    pub async fn finish(self) -> Result<Vec<RunEntry>> {
        self.writer.finish().await
    }
}

/// Adds the fragments of the `older` slow runs to a row, and returns whether it is then whole. A job in the slow stack does
/// not read the store for that. The row's next get will, and promotes it.
async fn complete<'a>(row: &mut RowFragments<'a>, older: &mut RunProbe<'a>, task: FamilyTask<'a>) -> Result<bool> {
    if row.is_complete(0) {
        return Ok(true);
    }
    if task.plan.is_in_stack {
        return Ok(older.passes_filters(&row.key).await == Some(false));
    }
    older.find(&row.key).await?.into_iter().for_each(|fragment| row.push(0, fragment));
    Ok(true)
}

/// Writes a promotion buffer's rows as a new run of the hot stack. HotRAP calls this *promotion by flush*.
pub(super) async fn write_promoted(task: FamilyTask<'_>, batch: &PromotionBatch) -> Result<Vec<RunEntry>> {
    let (mut writer, mut row) = (RunWriter::new(task.job, task.family, task.plan.target, None), RowFragments::new(1));
    for (key, piece) in &batch.rows {
        task.job.check_cancelled()?;
        row.reset(key.clone());
        row.push(0, Fragment::whole(piece.clone(), task.job.schema.generation));
        writer.write_row(&mut row, task.rules, RowForm::Copy { may_hide: false }).await?;
    }
    task.job.node.counters.rows_promoted_by_flush.fetch_add(batch.rows.len() as u64, Relaxed);
    writer.finish().await
}

/// Merges hot SSTs into a hot level. A row that has gone cold is left out, unless that would expose an older copy.
pub(super) async fn merge_hot_runs(task: FamilyTask<'_>) -> Result<Vec<RunEntry>> {
    let (inputs, older) = (task.open(task.plan.inputs.iter()), task.older_runs()?);
    let mut writer = RunWriter::new(task.job, task.family, task.plan.target, task.oldest_delete_ms());
    let (mut cursor, mut row, mut older) =
        (task.cursor(&inputs), RowFragments::new(1), RunProbe::new(&older, &task.job.store));
    while task.next_row(&mut cursor, &mut row).await? {
        if is_cold(task, key_hash(task, &row.key)) && !older.may_hold(&row.key).await {
            task.job.node.counters.rows_cooled.fetch_add(1, Relaxed);
        } else {
            let may_hide = older.spans(&row.key);
            writer.write_row(&mut row, task.rules, RowForm::Copy { may_hide }).await?;
        }
    }
    writer.finish().await
}

fn key_hash(task: FamilyTask, row: &[u8]) -> KeyHash {
    TreeId::new(task.job.schema.id, task.id).key_hash(hash_row(row))
}

fn is_cold(task: FamilyTask, key_hash: KeyHash) -> bool {
    task.job.may_cool && task.job.node.tracker.is_cold(key_hash)
}
