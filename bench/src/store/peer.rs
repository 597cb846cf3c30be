//! Runs the store workload on an embedded database other than Terrace.

use std::time::Duration;

use super::bench::{HOTSPOT_TIME, INSERTS_TIME, ROWS};
use super::dataset::{Dataset, ROW_BYTES};
use super::plan::{self, Scenario};
use super::s3::S3Model;
use super::steady::{self, HOTSPOT, HOTSPOT_CLIENTS, INSERT_PERCENT};
use super::subject::{Scannable, Subject, start_model};
use super::{StoreBench, cold};
use crate::cluster::Result;
use crate::measure::{Until, run};
use crate::report::{Figures, Metric, Report, Variant};
use crate::workload::{Loaded, Mix};

/// A database that keeps its files in the model of S3.
pub trait Peer {
    type Table: Scannable;

    /// Creates an empty table. `scale` multiplies the database's budgets.
    fn open(&self, model: &S3Model, scale: f64) -> impl Future<Output = Result<Self::Table>>;
    /// Stops the table's background work.
    fn close(&self, table: &Self::Table) -> impl Future<Output = Result>;
}

/// Runs each of the scenarios once. The report has the lines and fields of `terrace bench store`, except those that only a
/// cluster has.
pub async fn measure_peer(peer: &impl Peer, bench: &StoreBench) -> Result<Report> {
    let rows = (ROWS * bench.scale).round() as u64;
    let mut variants = Vec::new();
    for group in plan::groups(&bench.scenarios) {
        let model = start_model(1).await?;
        let table = peer.open(&model, bench.scale).await?;
        let subject = Subject { table, model, dataset: Dataset::new(rows, 1), scale: bench.scale };
        let measured = measure_group(&subject, &group, bench.duration).await;
        subject.check_model()?;
        variants.extend(measured?);
        peer.close(&subject.table).await?;
    }
    Ok(Report { setting: format!("The store workload at scale {}, on another database.", bench.scale), variants })
}

async fn measure_group(
    subject: &Subject<impl Scannable>,
    group: &[Scenario],
    duration: Option<Duration>,
) -> Result<Vec<Variant>> {
    let load = steady::load(subject).await?;
    let mut variants = Vec::new();
    for scenario in group {
        let figures = match scenario {
            Scenario::Load => load.clone(),
            Scenario::ColdGet => cold::gets(subject).await?,
            Scenario::ShortScans => cold::short_scans(subject).await?,
            Scenario::Scan => cold::scan(subject).await?,
            Scenario::Hotspot => hotspot(subject, duration.unwrap_or(HOTSPOT_TIME)).await?,
            Scenario::Inserts => inserts(subject, duration.unwrap_or(INSERTS_TIME)).await?,
            other => return Err(format!("the scenario {} needs a cluster of Terrace", other.name()).into()),
        };
        variants.push(Variant::new(scenario.name(), &[figures]));
    }
    Ok(variants)
}

/// The rate is that of the last quarter, as for Terrace.
async fn hotspot(subject: &Subject<impl Scannable>, duration: Duration) -> Result<Figures> {
    let table = Loaded::attach(subject.table.clone(), subject.dataset.records());
    let clients = table.clients(HOTSPOT_CLIENTS, Mix::READS, HOTSPOT);
    let (clients, _) = run(clients, Until::Elapsed(duration * 3 / 4)).await?;
    let (_, last_quarter) = run(clients, Until::Elapsed(duration / 4)).await?;
    Ok(vec![(Metric::OpsPerSecond, last_quarter.ops_per_second)])
}

async fn inserts(subject: &Subject<impl Scannable>, duration: Duration) -> Result<Figures> {
    let table = Loaded::attach(subject.table.clone(), subject.dataset.records());
    let clients = table.clients(HOTSPOT_CLIENTS, Mix::with_inserts(INSERT_PERCENT), HOTSPOT);
    let before = subject.model.counts();
    let (_, timing) = run(clients, Until::Elapsed(duration)).await?;
    let uploaded = subject.model.counts().since(before).put_bytes as f64;
    Ok(vec![
        (Metric::OpsPerSecond, timing.ops_per_second),
        (Metric::UploadRatio, uploaded / (table.inserted() as f64 * ROW_BYTES)),
    ])
}
