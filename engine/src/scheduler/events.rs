//! The lines that flushes and compactions add to the event log.

use std::time::Duration;

use terrace_common::{RegionId, TableId};
use terrace_telemetry::event;

use crate::JobSummary;

#[derive(Debug, Clone, Copy)]
pub(super) enum JobKind {
    Flush,
    Compaction,
}

impl JobKind {
    /// The name of the job's crash point.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flush => "flush",
            Self::Compaction => "compaction",
        }
    }
}

/// Logs a job whose edit has been committed. `files` and `bytes` are what it wrote.
pub(super) fn log_job(region: RegionId, table: TableId, kind: JobKind, summary: &JobSummary, duration: Duration) {
    match kind {
        JobKind::Flush => event!(
            Flush,
            bytes = summary.output_bytes,
            duration = duration,
            region = region.0,
            table_id = table.0,
            files = summary.output_files,
            input_bytes = summary.input_bytes,
        ),
        JobKind::Compaction => event!(
            Compaction,
            bytes = summary.output_bytes,
            duration = duration,
            region = region.0,
            table_id = table.0,
            reason = summary.reason,
            files = summary.output_files,
            input_files = summary.input_files,
            input_bytes = summary.input_bytes,
            input_level = summary.input_level,
            output_level = summary.output_level,
        ),
    }
}
