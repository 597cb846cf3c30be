use std::sync::atomic::Ordering::Relaxed;

use terrace_common::{Compression, Result};

use super::Job;
use super::pick::Target;
use crate::FileId;
use crate::table::{TableWriter, Written};
use crate::tier::{Draft, Pin};
use crate::tree::{FAST_LEVELS, FileEntry, RunEntry, SLOW_LEVELS, is_slow};

/// The files that a job writes for one family. Its calls block.
pub(super) struct Files<'a> {
    job: &'a Job,
    compression: Compression,
    target: Target,
    open: Option<(Draft, TableWriter)>,
    max_timestamp: u64,
    written_bytes: u64,
    runs: Vec<RunEntry>,
    pins: Vec<Pin>,
}

impl<'a> Files<'a> {
    pub fn new(job: &'a Job, compression: Compression, target: Target) -> Self {
        Self {
            job,
            compression,
            target,
            open: None,
            max_timestamp: 0,
            written_bytes: 0,
            runs: Vec::new(),
            pins: Vec::new(),
        }
    }

    pub fn push(&mut self, key: (&[u8], &[u8]), piece: &[u8]) -> Result<()> {
        let (_, writer) = match &mut self.open {
            Some(open) => open,
            none => {
                let engine = &self.job.engine.0;
                let draft = engine.shelf.create(FileId::new(self.job.schema.id))?;
                self.job.written.lock().push(draft.id);
                let writer = TableWriter::new(draft.file.clone(), engine.tuning, self.compression);
                none.insert((draft, writer))
            }
        };
        writer.push(key, piece)
    }

    /// Notes a timestamp in the current row.
    pub fn saw(&mut self, timestamp: u64) {
        self.max_timestamp = self.max_timestamp.max(timestamp);
    }

    pub async fn end_row(&mut self) -> Result<()> {
        let full = self.open.as_ref().is_some_and(|(_, writer)| writer.bytes() >= self.job.engine.0.tuning.file_bytes);
        if full { self.close().await } else { Ok(()) }
    }

    pub async fn finish(mut self, pins: &mut Vec<Pin>) -> Result<Vec<RunEntry>> {
        self.close().await?;
        pins.append(&mut self.pins);
        Ok(self.runs)
    }

    async fn close(&mut self) -> Result<()> {
        let Some((draft, writer)) = self.open.take() else { return Ok(()) };
        let Written { size, keys, rows } = writer.finish()?;
        draft.upload(size).await?;
        self.written_bytes += size;
        let counters = &self.job.engine.0.shelf.counters;
        if self.job.sealed.is_some() { &counters.flushed_bytes } else { &counters.compacted_bytes }
            .fetch_add(size, Relaxed);

        let level = match self.target {
            Target::Level(level) | Target::Move(level) => level,
            Target::Bottom { fast_bytes } if self.written_bytes <= fast_bytes => *FAST_LEVELS.end(),
            Target::Bottom { .. } => *SLOW_LEVELS.end(),
        };
        let mut file = FileEntry {
            size,
            start: keys.start,
            end: keys.end,
            live_bytes: size,
            generation: self.job.schema.generation,
            max_timestamp: std::mem::take(&mut self.max_timestamp),
            rows,
            ..FileEntry::default()
        };
        file.set_id(draft.id);
        match self.runs.last_mut().filter(|run| run.level == level) {
            Some(run) => run.files.push(file),
            None => self.runs.push(RunEntry { level, files: vec![file] }),
        }
        if !is_slow(level) {
            self.pins.push(draft.keep(size)?);
        }
        Ok(())
    }
}
