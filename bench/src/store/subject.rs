//! A table under test, with the model of S3 that holds its files.

use std::collections::VecDeque;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use terrace_client::{Row, Scan, Table};
use terrace_env::time::{Instant, sleep};

use super::dataset::{self, Dataset};
use super::s3::S3Model;
use crate::cluster::Result;
use crate::workload::Store;

const LOAD_CLIENTS: usize = 8;
const LOAD_BATCH_ROWS: u64 = 500;
/// How long the store must be quiet to count as settled. A shorter time could fall between two compactions.
const QUIET_SECONDS: f64 = 8.0;
/// Only a database that never stops compacting should reach this.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// A table that can run the store workload: one in a cluster, or one in another database such as SlateDB.
pub trait Scannable: Store + Clone {
    /// The rows from `start` on, in order.
    fn rows_from(&self, start: &str, limit: Option<u64>) -> impl Stream<Item = terrace_client::Result<Row>>;
}

impl Scannable for Table {
    fn rows_from(&self, start: &str, limit: Option<u64>) -> impl Stream<Item = terrace_client::Result<Row>> {
        let scan = Scan::new().start(start);
        self.scan(match limit {
            Some(limit) => scan.limit(limit),
            None => scan,
        })
    }
}

pub(super) struct Subject<S> {
    pub table: S,
    pub model: S3Model,
    pub dataset: Dataset,
    pub scale: f64,
}

/// Starts an empty model with S3's delays.
pub(super) async fn start_model(seed: u64) -> Result<S3Model> {
    // The model holds a connection for each request that is in flight.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    let model = S3Model::start(S3Model::MEDIAN, seed).await;
    Ok(model.map_err(|error| format!("cannot start the model of S3: {error}"))?)
}

impl<S: Scannable> Subject<S> {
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

    /// Fails if the model has. That voids the figures, and explains any error that a client saw.
    pub fn check_model(&self) -> Result {
        match self.model.failure() {
            Some(cause) => Err(format!("the model of S3 cannot use its temporary directory: {cause}").into()),
            None => Ok(()),
        }
    }
}
