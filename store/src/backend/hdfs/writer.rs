//! Writes files, also while a DataNode is dead or frozen.
//!
//! The NameNode goes on offering such a DataNode for over ten minutes. Hadoop's client then asks for a pipeline without it,
//! which the library cannot do. So after a failure, a write opens several staging files, each of which gets a pipeline of
//! the NameNode's choice, and goes on with the first whose pipeline acknowledges a packet. Where the cluster has no
//! DataNode to spare, every full pipeline has the bad one. So most of these files begin with two replicas. Their replication
//! is raised before they get their name, and the NameNode then adds the missing copies.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, iter};

use bytes::Bytes;
use hdfs_native::file::FileWriter;
use hdfs_native::{Client, HdfsError, Result, WriteOptions};
use parking_lot::Mutex;
use terrace_env::random::random_id;
use terrace_env::time::{Instant, timeout};

use super::race::race;
use crate::staging::staging_name;

/// The fewest replicas that survive the loss of another disk.
const REDUCED_REPLICATION: u32 = 2;
/// Full pipelines that are tried first. In a cluster with DataNodes to spare, one of them is likely to avoid the bad one.
const FULL_CANDIDATES: usize = 2;
/// With one of three DataNodes bad, a third of the reduced pipelines avoid it, and all of these fail once in 17,000 times.
const REDUCED_CANDIDATES: usize = 24;
/// Long, so that a cluster which is only busy keeps its full replication.
const FULL_HEAD_START: Duration = Duration::from_secs(1);
/// A few times what a healthy pipeline needs. A write waits this long for each candidate that has a frozen DataNode.
const REDUCED_HEAD_START: Duration = Duration::from_millis(100);
/// While full pipelines fail, one write in this time tries them again.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);
/// A DataNode that freezes in the middle of a write holds it for a minute. So a write to a cluster that seemed healthy is made
/// again after this time, plus its time at this rate. The second write has all that is left of the request's timeout.
const STALL_TIMEOUT: Duration = Duration::from_secs(4);
const STALL_BYTES_PER_SECOND: f64 = (2 << 20) as f64;
/// In a large cluster most pipelines avoid a bad DataNode, so writes go back and forth between failing and succeeding.
const WARNING_INTERVAL: Duration = Duration::from_mins(1);
/// The bytes that test a pipeline: a whole number of HDFS's checksum chunks, and less than a packet.
const TRIAL_BYTES: usize = 4096;
/// For setting up a candidate's pipeline. One that has a frozen DataNode would otherwise keep its socket, and its place in
/// the race, for over a minute.
const SETUP_TIMEOUT: Duration = Duration::from_secs(5);
/// Ends work that nobody waits for. Longer than the library's own timeouts, which free more than a cancellation does.
const DETACHED_TIMEOUT: Duration = Duration::from_mins(3);

/// What writes have learnt about the cluster.
#[derive(Default)]
pub(super) struct Pipelines {
    /// The replication that the NameNode gives a new file.
    full_replication: OnceLock<u32>,
    health: Mutex<Health>,
    last_warning: Mutex<Option<Instant>>,
}

#[derive(Default, Clone, Copy)]
enum Health {
    /// Pipelines are used without a trial.
    #[default]
    Good,
    /// A pipeline has failed. Full pipelines are tried again from this time.
    Degraded { recheck: Instant },
}

/// A staging file that is being written. It is deleted when it is dropped, unless it has been committed.
pub(super) struct StagingFile {
    client: Client,
    pipelines: Arc<Pipelines>,
    /// `None` once the file has been renamed.
    path: Option<String>,
    /// `None` once the file has been closed, or its pipeline has failed.
    writer: Option<FileWriter>,
    /// Whether the file is one of the full candidates, whose success ends the races.
    is_first_choice: bool,
    is_reduced: bool,
}

impl Pipelines {
    /// Opens a staging file for `target`, and writes `bytes` to it.
    pub async fn begin(self: &Arc<Self>, client: &Client, target: &str, mut bytes: Bytes) -> Result<StagingFile> {
        let Some(full_candidates) = self.plan_race() else {
            return StagingFile::create(client.clone(), self.clone(), target, false).await?.write(bytes).await;
        };
        let trial = bytes.split_to(bytes.len().min(TRIAL_BYTES));
        let candidate = |is_reduced| {
            let (client, pipelines, target, trial) = (client.clone(), self.clone(), target.to_owned(), trial.clone());
            let open = async move {
                let mut file = StagingFile::create(client, pipelines, &target, is_reduced).await?;
                file.try_pipeline(trial).await.map(|()| file)
            };
            (if is_reduced { REDUCED_HEAD_START } else { FULL_HEAD_START }, detached(open))
        };
        let kinds = iter::repeat_n(false, full_candidates).chain(iter::repeat_n(true, REDUCED_CANDIDATES));
        let file = race(candidate(full_candidates == 0), kinds.skip(1).map(candidate), is_datanode_failure).await?;
        if file.is_first_choice {
            *self.health.lock() = Health::Good;
        }
        file.write(bytes).await
    }

    /// How many full pipelines a write tries before reduced ones, or `None` if it needs no race.
    fn plan_race(&self) -> Option<usize> {
        let now = Instant::now();
        match &mut *self.health.lock() {
            Health::Good => None,
            Health::Degraded { recheck } if now < *recheck => Some(0),
            Health::Degraded { recheck } => {
                *recheck = now + RECHECK_INTERVAL;
                Some(FULL_CANDIDATES)
            }
        }
    }

    /// Writes a whole file. A write that is the first to meet a bad DataNode is made again, as a race.
    pub async fn put(self: &Arc<Self>, client: &Client, target: &str, bytes: Bytes, overwrite: bool) -> Result<()> {
        let was_good = matches!(*self.health.lock(), Health::Good);
        let write = || async { self.begin(client, target, bytes.clone()).await?.commit(target, overwrite).await };
        if !was_good {
            return write().await;
        }
        let patience = STALL_TIMEOUT + Duration::from_secs_f64(bytes.len() as f64 / STALL_BYTES_PER_SECOND);
        match timeout(patience, write()).await {
            Ok(Err(error)) if is_datanode_failure(&error) => {}
            Ok(outcome) => return outcome,
            Err(_) => self.record_failure(&HdfsError::DataTransferError("the pipeline has stalled".into())),
        }
        write().await
    }

    fn record_failure(&self, cause: &HdfsError) {
        let (now, mut health, mut last_warning) = (Instant::now(), self.health.lock(), self.last_warning.lock());
        if matches!(*health, Health::Good) {
            *health = Health::Degraded { recheck: now };
        }
        if last_warning.is_none_or(|last| now - last >= WARNING_INTERVAL) {
            *last_warning = Some(now);
            tracing::warn!("a DataNode has failed a write, so writes look for pipelines without it: {cause}");
        }
    }
}

impl StagingFile {
    async fn create(client: Client, pipelines: Arc<Pipelines>, target: &str, may_reduce: bool) -> Result<Self> {
        let full = pipelines.full_replication.get().copied();
        let is_reduced = may_reduce && full.is_some_and(|full| full > REDUCED_REPLICATION);
        let options = WriteOptions { replication: is_reduced.then_some(REDUCED_REPLICATION), ..Default::default() };
        let path = staging_name(target, random_id() as u32);
        // Made first, so that the file is deleted even if the answer to its creation never comes.
        let mut file = Self {
            client,
            pipelines,
            path: Some(path.clone()),
            writer: None,
            is_first_choice: !may_reduce,
            is_reduced,
        };
        file.writer = Some(file.client.create(&path, options).await.map_err(not_about_target)?);
        if full.is_none() {
            let status = file.client.get_file_info(&path).await?;
            file.pipelines.full_replication.get_or_init(|| status.replication.unwrap_or(1));
        }
        Ok(file)
    }

    async fn try_pipeline(&mut self, bytes: Bytes) -> Result<()> {
        let writer = self.writer()?;
        let written = async {
            // Less than a packet only sets the pipeline up, and cancelling that leaves nothing open.
            let silent = |_| HdfsError::DataTransferError("a pipeline was not set up in time".into());
            timeout(SETUP_TIMEOUT, writer.write_bytes(bytes)).await.map_err(silent)??;
            match writer.hsync().await {
                // The library cannot sync an erasure-coded file, which therefore goes untried.
                Err(HdfsError::OperationFailed(_)) => Ok(()),
                synced => synced,
            }
        };
        let outcome = written.await;
        if outcome.as_ref().is_err_and(is_datanode_failure) {
            self.writer = None;
        }
        outcome
    }

    pub async fn write(mut self, bytes: Bytes) -> Result<Self> {
        detached(async move {
            let outcome = self.writer()?.write_bytes(bytes).await;
            self.check(outcome).map(|_| self)
        })
        .await
    }

    /// Closes the file, and renames it. The rename is not detached, since it needs the caller's lease.
    pub async fn commit(mut self, target: &str, overwrite: bool) -> Result<()> {
        let close = async move {
            let outcome = self.writer()?.close().await;
            self.check(outcome)?;
            self.writer = None;
            Ok(self)
        };
        let mut file = detached(close).await?;
        let path = file.path.clone().unwrap_or_default();
        if let Some(&full) = file.pipelines.full_replication.get().filter(|_| file.is_reduced) {
            file.client.set_replication(&path, full).await?;
        }
        file.client.rename(&path, target, overwrite).await?;
        file.path = None;
        Ok(())
    }

    fn writer(&mut self) -> Result<&mut FileWriter> {
        self.writer.as_mut().ok_or_else(|| HdfsError::OperationFailed("the file is closed".into()))
    }

    fn check<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Some(error) = outcome.as_ref().err().filter(|error| is_datanode_failure(error)) {
            self.pipelines.record_failure(error);
            self.writer = None;
        }
        outcome
    }
}

impl Drop for StagingFile {
    fn drop(&mut self) {
        let (Some(path), Ok(runtime)) = (self.path.take(), tokio::runtime::Handle::try_current()) else { return };
        let (client, writer) = (self.client.clone(), self.writer.take());
        // A pipeline that is dropped without being closed stays open for good, on the DataNodes too.
        let close = async {
            if let Some(mut writer) = writer {
                writer.close().await.ok();
            }
        };
        runtime.spawn(async move {
            timeout(DETACHED_TIMEOUT, async { tokio::join!(client.delete(&path, false), close) }).await.ok();
        });
    }
}

/// Runs `work` to its end even if the caller stops waiting, because the library's writer cannot be closed after one of its
/// calls has been cancelled. The work starts when this future is first polled.
async fn detached<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    match tokio::spawn(timeout(DETACHED_TIMEOUT, work)).await {
        Ok(Ok(outcome)) => outcome,
        _ => Err(HdfsError::OperationFailed("a write was given up".into())),
    }
}

/// Whether an error of an open file comes from a DataNode. The library reports a lost NameNode as an aborted connection.
fn is_datanode_failure(error: &HdfsError) -> bool {
    match error {
        HdfsError::DataTransferError(_) => true,
        HdfsError::IOError(error) => error.kind() != io::ErrorKind::ConnectionAborted,
        _ => false,
    }
}

/// Keeps a failure to create a staging file from passing for a DataNode's failure, or for the existence of its target.
fn not_about_target(error: HdfsError) -> HdfsError {
    match error {
        HdfsError::AlreadyExists(cause) => HdfsError::OperationFailed(cause),
        error if is_datanode_failure(&error) => HdfsError::OperationFailed(error.to_string()),
        error => error,
    }
}
