//! A new cluster on a new model of S3, with one table.

use std::time::Duration;

use terrace_client::Table;
use terrace_env::time::{Instant, sleep};

use super::dataset::Dataset;
use super::subject::{Subject, start_model};
use crate::cluster::{Cluster, Result, Setup};

const TABLE: &str = "store_workload";
const REGION_SERVERS: usize = 3;
/// Each region server's budgets in MiB, at scale 1.
const BUDGETS: [(&str, f64); 3] = [("fast.capacity", 100.0), ("memtable.size", 64.0), ("cache.size", 16.0)];
/// A write stall should show as a low rate, and not end the benchmark.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(300);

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
    pub subject: Subject<Table>,
}

impl Testbed {
    /// The table is empty until [`Subject::write_all`].
    pub async fn start(shape: Shape, scale: f64, seed: u64) -> Result<Self> {
        let model = start_model(seed).await?;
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
        let mut testbed = Self { cluster, subject: Subject { table: client.table(TABLE), model, dataset, scale } };
        testbed.until_led(None).await?;
        testbed.cluster.until_healthy().await?;
        Ok(testbed)
    }

    /// Waits until every region has a leader other than the server at `dead`.
    pub async fn until_led(&self, dead: Option<&str>) -> Result {
        let start = Instant::now();
        let is_live = |leader: &str| Some(leader) != dead;
        let table = &self.subject.table;
        while !table.regions().await?.iter().all(|region| region.leader.as_deref().is_some_and(is_live)) {
            if start.elapsed() > CLIENT_TIMEOUT {
                return Err(format!("a region has had no leader for {} s", CLIENT_TIMEOUT.as_secs()).into());
            }
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    /// The most that any region server has had resident since it started.
    pub fn peak_memory_mib(&self) -> Result<f64> {
        let peaks = self.cluster.region_servers().map(|server| self.cluster.peak_resident_mib(server));
        Ok(peaks.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or(0) as f64)
    }

    /// Fails if the model or a server has.
    pub fn check_running(&mut self) -> Result {
        self.subject.check_model()?;
        self.cluster.check_running()
    }
}
