//! A new cluster on a new model of S3, with one table.

use std::collections::VecDeque;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_client::Table;
use terrace_env::time::{Instant, sleep};

use super::dataset::{self, Dataset};
use super::s3::S3Model;
use crate::cluster::{Cluster, Result, Setup};
use crate::workload::Store;

const TABLE: &str = "store_workload";
const REGION_SERVERS: usize = 3;
const LOAD_CLIENTS: usize = 8;
const LOAD_BATCH_ROWS: u64 = 500;
/// Each region server's budgets in MiB, at scale 1.
const BUDGETS: [(&str, f64); 3] = [("fast.capacity", 100.0), ("memtable.size", 64.0), ("cache.size", 16.0)];
/// A write stall should show as a low rate, and not end the benchmark.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(300);
/// How long the store must be quiet to count as settled. A shorter time could fall between two compactions.
const QUIET_SECONDS: f64 = 8.0;
/// Only a cluster that never stops compacting should reach this.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// What to start.
pub(super) struct Shape {
    pub rows: u64,
    pub regions: u64,
    pub families: usize,
    /// For every server, as `KEY=VALUE`.
    pub settings: Vec<String>,
}

/// The settings that give a server the workload's budgets.
pub(super) fn budgets(scale: f64) -> Vec<String> {
    BUDGETS.map(|(key, mib)| format!("{key}={}", (mib * scale * f64::from(1 << 20)) as u64)).into()
}

pub(super) struct Testbed {
    /// Declared before the model, so that the servers are killed before their store goes.
    pub cluster: Cluster,
    pub model: S3Model,
    pub table: Table,
    pub dataset: Dataset,
    scale: f64,
}

impl Testbed {
    /// The table is empty until [`Self::write_all`].
    pub async fn start(shape: Shape, scale: f64, seed: u64) -> Result<Self> {
        let model = S3Model::start(S3Model::MEDIAN, seed).await;
        let model = model.map_err(|error| format!("cannot start the model of S3: {error}"))?;
        let setup = Setup {
            program: std::env::current_exe()?,
            masters: 1,
            region_servers: REGION_SERVERS,
            settings: shape.settings,
            store: "s3://bench/terrace".into(),
            variables: model.variables().into(),
            isolated: true,
        };
        let cluster = Cluster::launch(setup).await?;
        let client = cluster.client.with_timeout(CLIENT_TIMEOUT);
        let dataset = Dataset::new(shape.rows, shape.families);
        client.create_table(dataset.table(TABLE, shape.regions)).await?;
        let mut testbed = Self { cluster, model, table: client.table(TABLE), dataset, scale };
        testbed.until_led(None).await?;
        testbed.cluster.until_healthy().await?;
        Ok(testbed)
    }

    /// Waits until every region has a leader other than the server at `dead`.
    pub async fn until_led(&self, dead: Option<&str>) -> Result {
        let start = Instant::now();
        let is_live = |leader: &str| Some(leader) != dead;
        while !self.table.regions().await?.iter().all(|region| region.leader.as_deref().is_some_and(is_live)) {
            if start.elapsed() > CLIENT_TIMEOUT {
                return Err(format!("a region has had no leader for {} s", CLIENT_TIMEOUT.as_secs()).into());
            }
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    /// Writes every row, in the order of the records, which is random in the keys. Returns the rows a second.
    pub async fn write_all(&self, generation: u32) -> Result<f64> {
        let (start, rows) = (Instant::now(), self.dataset.rows);
        let write_batch = |first: u64| {
            let records = first..rows.min(first + LOAD_BATCH_ROWS);
            self.table.write_batch(records.map(|record| self.dataset.put(&dataset::key(record), generation)).collect())
        };
        let batches = stream::iter((0..rows).step_by(LOAD_BATCH_ROWS as usize));
        batches.map(Ok).try_for_each_concurrent(LOAD_CLIENTS, write_batch).await?;
        Ok(rows as f64 / start.elapsed().as_secs_f64())
    }

    /// Waits until flushes and compactions have stopped. The small jobs of a small table need a shorter wait.
    pub async fn settle(&self) -> Result {
        let seconds = (QUIET_SECONDS * 10.0 * self.scale).clamp(2.0, QUIET_SECONDS);
        self.until_quiet(seconds as usize, || {
            let counts = self.model.counts();
            counts.put_bytes + counts.get_bytes
        })
        .await
    }

    /// Waits until `bytes` has moved by less than about a thousandth of the table for `seconds`. It never stands quite
    /// still, because idle servers write small documents.
    pub async fn until_quiet(&self, seconds: usize, bytes: impl Fn() -> u64) -> Result {
        let tolerance = (self.scale * f64::from(1 << 20)).max(f64::from(16 << 10)) as u64;
        let (start, mut previous, mut changes) = (Instant::now(), bytes(), VecDeque::new());
        while changes.len() < seconds || changes.iter().sum::<u64>() >= tolerance {
            if start.elapsed() > SETTLE_TIMEOUT {
                return Err(format!("the store did not settle within {} s", SETTLE_TIMEOUT.as_secs()).into());
            }
            sleep(Duration::from_secs(1)).await;
            let current = bytes();
            changes.push_front(current.abs_diff(previous));
            changes.truncate(seconds);
            previous = current;
        }
        Ok(())
    }

    /// The most that any region server has had resident since it started.
    pub fn peak_memory_mib(&self) -> Result<f64> {
        let peaks = self.cluster.region_servers().map(|server| self.cluster.peak_resident_mib(server));
        Ok(peaks.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or(0) as f64)
    }

    /// Fails if the model or a server has. That voids the figures, and explains any error that a client saw.
    pub fn check_running(&mut self) -> Result {
        match self.model.failure() {
            Some(cause) => Err(format!("the model of S3 cannot use its temporary directory: {cause}").into()),
            None => self.cluster.check_running(),
        }
    }
}
