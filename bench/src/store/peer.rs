//! Runs the store workload on an embedded database other than Terrace.

use std::time::Duration;

use super::bench::{HOTSPOT_TIME, INSERTS_TIME, ROWS};
use super::dataset::Dataset;
use super::plan::{self, Scenario};
use super::s3::S3Model;
use super::steady::{self, HotspotRun, WITH_INSERTS};
use super::subject::{Scannable, Subject, start_model};
use super::{StoreBench, cold};
use crate::cluster::Result;
use crate::report::{Report, Variant};
use crate::workload::Mix;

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
    let hotspot = |mix, usual| HotspotRun::measure(subject, mix, duration.unwrap_or(usual), async || Ok(()));
    let mut variants = Vec::new();
    for scenario in group {
        let figures = match scenario {
            Scenario::Load => load.clone(),
            Scenario::ColdGet => cold::gets(subject).await?,
            Scenario::ShortScans => cold::short_scans(subject).await?,
            Scenario::Scan => cold::scan(subject).await?,
            Scenario::Hotspot => hotspot(Mix::READS, HOTSPOT_TIME).await?.figures_of_reads(),
            Scenario::Inserts => hotspot(WITH_INSERTS, INSERTS_TIME).await?.figures_of_inserts(),
            other => return Err(format!("the scenario {} needs a cluster of Terrace", other.name()).into()),
        };
        variants.push(Variant::new(scenario.name(), &[figures]));
    }
    Ok(variants)
}
