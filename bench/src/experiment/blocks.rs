//! Measures how the block size affects lookups among values of very different sizes.

use futures::future::LocalBoxFuture;
use terrace_client::Result;
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Caching};

use super::rig::Rig;
use super::runs::{RUNS, compare, scaled};
use crate::measure::{Until, run};
use crate::report::Report;
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records};

/// At scale 1, which makes about 60 MiB.
const RECORDS: u64 = 40_000;
const CLIENTS: usize = 8;

/// Each with the size of its blocks, if that is fixed.
const VARIANTS: [(&str, (Option<usize>, Caching)); 4] = [
    ("fixed-64k", (Some(64 << 10), Caching::LRU)),
    ("fixed-4k", (Some(4 << 10), Caching::LRU)),
    ("dynamic", (None, Caching::LRU)),
    ("default", (None, Caching::DEFAULT)),
];

/// Every run loads and compacts the same records, and then makes the same requests with the same memory.
/// `progress` is called before each run.
pub fn blocks<'a>(scale: f64, mix: Mix, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, mix, progress))
}

async fn run_experiment(scale: f64, mix: Mix, progress: &dyn Fn(&str)) -> Result<Report> {
    let count = scaled(RECORDS, scale);
    let records = || Records::new(count, 1, Lengths::Mixed);
    let data_bytes = records().total_size();
    // The fast disk has room for all data, even while a compaction holds a second copy of it.
    let budgets = Budgets { cache: data_bytes / 20, memtables: data_bytes / 4, fast: (8 * data_bytes).max(1 << 30) };
    let distribution =
        if mix.distribution == Distribution::Zipfian { Distribution::PlainZipf } else { mix.distribution };

    let variants = compare(&VARIANTS, &["only"], progress, async |&(fixed, caching)| {
        let rig = Rig::open(budgets, caching, |options| {
            if let Some(bytes) = fixed {
                (options.tuning.block_min_bytes, options.tuning.block_max_bytes) = (bytes, bytes);
            }
        });
        let table = Loaded::new(rig.await?, records()).await?;
        table.store.region.compact().await?;
        let (warm, _) = run(table.clients(CLIENTS, mix, distribution), Until::Operations(count / 2)).await?;
        Ok(vec![table.store.measure(warm, Until::Operations(count * 3 / 2)).await?])
    });
    let setting = format!(
        "Workload {}, {}: {CLIENTS} clients on {count} records, {} in all, with a cache of {}. Medians of {RUNS} runs.",
        mix.name,
        distribution.name(),
        format_size(data_bytes),
        format_size(budgets.cache),
    );
    Ok(Report { setting, variants: variants.await? })
}
