//! Runs a flush or a compaction, and commits its edit.

use terrace_common::{Error, RegionId, Result};
use terrace_env::crash_point;
use terrace_env::time::Instant;
use tokio::sync::OwnedSemaphorePermit;

use crate::scheduler::events::{JobKind, log_job};
use crate::scheduler::owner::RegionOwner;
use crate::{Job, Output};

/// The job releases `worker` once it has written its SSTs.
pub(super) async fn run_job<O: RegionOwner>(
    region: RegionId,
    owner: &O,
    context: O::Context,
    kind: JobKind,
    job: Job,
    worker: Option<OwnedSemaphorePermit>,
) -> Result<()> {
    let started = Instant::now();
    let output = job.run_as_worker(worker).await?;
    commit_output(region, owner, context, kind, output, started).await
}

/// Commits the edit of a job that began at `started`, and logs the job.
pub(super) async fn commit_output<O: RegionOwner>(
    region: RegionId,
    owner: &O,
    context: O::Context,
    kind: JobKind,
    output: Output,
    started: Instant,
) -> Result<()> {
    crash_point(kind.name(), "proposing").await;
    // An unknown outcome is reported as retryable, since no row depends on whether the edit was applied.
    owner.commit_edit(context, &output.edit).await.map_err(|error| Error::unavailable(error.message()))?;
    log_job(region, owner.view().schema().id, kind, &output.summary, started.elapsed());
    Ok(())
}
