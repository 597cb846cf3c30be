//! Measures whether a cache helps when files are memory-mapped, so that a miss costs little more than a checksum.

use futures::future::LocalBoxFuture;
use terrace_client::Result;
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Caching};

use super::rig::Rig;
use super::runs::{RUNS, compare, scaled};
use crate::measure::{Until, run};
use crate::report::Report;
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records};

const RECORDS: u64 = 80_000;
const CLIENTS: usize = 2;

const VARIANTS: [(&str, Option<Caching>); 4] = [
    ("no-cache", None),
    ("lru", Some(Caching::LRU)),
    ("2q", Some(Caching { two_queue: true, ..Caching::LRU })),
    ("default", Some(Caching::DEFAULT)),
];

/// Unless the temporary directory is on persistent memory, the page cache stands in for it.
pub fn mapped<'a>(
    scale: f64,
    distributions: &'a [Distribution],
    progress: &'a dyn Fn(&str),
) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, distributions, progress))
}

async fn run_experiment(scale: f64, distributions: &[Distribution], progress: &dyn Fn(&str)) -> Result<Report> {
    let count = scaled(RECORDS, scale);
    let records = || Records::new(count, 1, Lengths::Fixed(230));
    let data_bytes = records().total_size();
    let budgets = Budgets { cache: data_bytes / 10, memtables: data_bytes, fast: (8 * data_bytes).max(1 << 30) };
    let phases: Vec<_> = distributions.iter().map(|distribution| distribution.name()).collect();

    let variants = compare(&VARIANTS, &phases, progress, async |caching| {
        let budgets = Budgets { cache: caching.map_or(0, |_| budgets.cache), ..budgets };
        let rig = Rig::open(budgets, caching.unwrap_or(Caching::LRU), |options| options.mapped = true).await?;
        let table = Loaded::new(rig, records()).await?;
        table.store.region.compact().await?;
        let mut figures = Vec::new();
        for &distribution in distributions {
            let (warm, _) = run(table.clients(CLIENTS, Mix::READS, distribution), Until::Operations(count)).await?;
            figures.push(table.store.measure(warm, Until::Operations(4 * count)).await?);
        }
        Ok(figures)
    });
    let setting = format!(
        "{CLIENTS} clients read {count} records, {} in all, from mapped files, with a cache of {}. Medians of {RUNS} runs.",
        format_size(data_bytes),
        format_size(budgets.cache),
    );
    Ok(Report { setting, variants: variants.await? })
}
