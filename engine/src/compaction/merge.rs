//! The merge loop of flushes, and of compactions into the fast and slow levels.

use terrace_common::Result;
use terrace_store::manifest::{RunEntry, SLOW_STACK, is_hot, is_slow};

use super::hot_copies::HotCopier;
use super::overwrites::OverwriteSample;
use super::probe::RunProbe;
use super::run_writer::{RowForm, RunWriter};
use super::task::FamilyTask;
use crate::read::RowFragments;

/// Folds the inputs, row by row, into new SSTs. Rows that reach the slow levels are also offered to the hot levels, and
/// sampled for overwrites. For that, even inputs that only change their level have to be read.
pub(super) async fn merge_runs(task: FamilyTask<'_>) -> Result<Vec<RunEntry>> {
    let FamilyTask { job, plan, .. } = task;
    let inputs = task.open(plan.inputs.iter().filter(|run| !run.is_hot()));
    let (mut hot, newer, older) = (task.runs(is_hot), task.newer_slow_runs()?, task.older_runs()?);
    if plan.is_slow_merge() {
        // Other jobs replace hot SSTs during a long merge. Pins would keep the old ones on local disk until it ends.
        hot.iter_mut().flat_map(|run| &mut run.0).for_each(|file| file.pin = None);
    }
    let mut copier = HotCopier::new(task, &inputs, &hot, &newer, &older);
    let mut sample = (plan.stack() == Some(SLOW_STACK)).then(|| OverwriteSample::new(&plan.inputs, &older, &job.store));
    let moved = plan.moved();
    if moved.is_some() && copier.is_none() && sample.as_ref().is_none_or(OverwriteSample::is_needless) {
        return Ok(with_estimate(moved.into_iter().collect(), sample));
    }

    let mut writer = RunWriter::new(job, task.family, plan.target, task.oldest_delete_ms());
    let (mut cursor, mut row, mut older) =
        (task.cursor(&inputs), RowFragments::new(1), RunProbe::new(&older, &job.store));
    while task.next_row(&mut cursor, &mut row).await? {
        let level = writer.level();
        if moved.is_none() {
            // Bloom filters are consulted only for a tombstone, which can be dropped if nothing older exists.
            let is_bottom = !older.spans(&row.key) || row.is_tombstone(0) && !older.may_hold(&row.key).await;
            writer
                .write_row(&mut row, task.rules, if is_bottom { RowForm::Bottommost } else { RowForm::Delta })
                .await?;
        }
        if let Some(sample) = &mut sample {
            sample.offer(&row.key).await;
        }
        if let Some(copier) = copier.as_mut().filter(|_| is_slow(level)) {
            copier.offer(&mut row).await?;
        }
    }
    let written = writer.finish().await?;
    let copies = match copier {
        Some(copier) => copier.finish().await?,
        None => Vec::new(),
    };
    let runs = with_estimate(written.into_iter().chain(moved).collect(), sample);
    Ok(runs.into_iter().chain(copies).collect())
}

fn with_estimate(mut runs: Vec<RunEntry>, sample: Option<OverwriteSample>) -> Vec<RunEntry> {
    if let Some(sample) = sample {
        runs.iter_mut().flat_map(|run| &mut run.files).for_each(|file| file.overwrite_percent = sample.percent());
    }
    runs
}
