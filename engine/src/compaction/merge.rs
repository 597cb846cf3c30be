use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use terrace_common::{Error, KeyRange, Result};

use super::files::Files;
use super::pick::Target;
use super::{Job, Plan};
use crate::fragment::{Floor, PieceWriter, Retention, Rules};
use crate::read::{RowCursor, RowSources};
use crate::table::Purpose;
use crate::tree::{Run, RunEntry};

/// Folds one family's inputs, row by row and piece by piece, into new files.
pub(super) async fn merge<'a>(job: &'a Job, position: usize, plan: &Plan, stop: &AtomicBool) -> Result<Files<'a>> {
    let ((id, family), tree) = (&job.schema.families[position], &job.manifest.trees[position]);
    let rules = Rules { retention: Retention::of(family), cutoffs: &tree.cutoffs, now_ms: job.now_ms };
    let older: Vec<&RunEntry> = match plan.target {
        Target::Level(level) => tree.runs.iter().filter(|run| run.level > level || level == 0).collect(),
        _ => Vec::new(),
    };

    let runs: Vec<_> = plan.inputs.iter().map(|run| Run::open(run, &job.engine.0.shelf)).collect();
    let memtables = job.sealed.iter().map(|(_, memtable)| &**memtable);
    let mut cursor =
        RowCursor::new(memtables, [(0, *id, &runs[..])], job.schema.generation, false, Purpose::Background);
    cursor.seek(&KeyRange::all());

    let mut files = Files::new(job, family.compression, plan.target);
    let mut pieces = PieceWriter::new(job.engine.0.tuning.piece_bytes);
    let mut row = RowSources::new(1);
    while cursor.next(&mut row).await? {
        if stop.load(Relaxed) {
            return Err(Error::unavailable("the job was called off"));
        }
        if row.is_empty(0) {
            continue;
        }
        // With nothing older, a delta is the whole row, and its deletes have done their work.
        let is_bottom = !older.iter().any(|run| may_hold(run, &row.key));
        let key = row.key.clone();
        // Where the window being folded starts, and where the piece being written does.
        let (mut from, mut start) = (Bytes::new(), Bytes::new());
        loop {
            row.seek(0, &from).await?;
            let mut fold = row.fold(0, &from, rules)?;
            let floor = if is_bottom { Floor::COMPLETE } else { fold.floor() };
            if from.is_empty() {
                pieces.start(floor);
            }
            while let Some(column) = fold.next()? {
                column.shed_expired(floor == Floor::COMPLETE, job.now_ms);
                if let Some(piece) = pieces.push(column) {
                    files.push((&key, &start), &piece)?;
                    start = Bytes::copy_from_slice(column.qualifier);
                }
                files.saw(column.versions.first().map_or(0, |newest| newest.timestamp));
            }
            if fold.end().is_empty() {
                if !pieces.is_empty() || !is_bottom && floor != Floor::NONE {
                    files.push((&key, &start), &pieces.finish(&[]))?;
                }
                break;
            }
            from = Bytes::copy_from_slice(fold.end());
        }
        files.end_row().await?;
    }
    Ok(files)
}

fn may_hold(run: &RunEntry, row: &[u8]) -> bool {
    run.files.get(run.files.partition_point(|file| file.end[..] <= *row)).is_some_and(|file| file.start[..] <= *row)
}
