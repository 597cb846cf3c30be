//! What the size of blocks does to lookups among values of very different sizes.

use terrace_client::Result;
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Tuning};

use super::rig::Rig;
use super::{RUNS, compare};
use crate::measure::{Until, run};
use crate::report::Report;
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records};

/// At scale 1. They make about 150 MiB.
const RECORDS: f64 = 100_000.0;
const FEWEST_RECORDS: u64 = 100;
const CLIENTS: usize = 8;

/// The size of each variant's blocks, if it is fixed. `dynamic` stands for dynamic blocks under a plain LRU
/// cache, which is all that the default has too.
const VARIANTS: [(&str, Option<usize>); 4] =
    [("fixed-64k", Some(64 << 10)), ("fixed-4k", Some(4 << 10)), ("dynamic", None), ("default", None)];

/// Every run loads and compacts the same records, and then makes the same requests with the same memory.
/// `progress` is told of each.
pub async fn blocks(scale: f64, mix: Mix, progress: &dyn Fn(&str)) -> Result<Report> {
    let count = ((RECORDS * scale) as u64).max(FEWEST_RECORDS);
    let records = || Records::new(count, 1, Lengths::Mixed);
    let data_bytes = records().total_size();
    // The fast disk has room for everything, however much a compaction holds twice.
    let budgets = Budgets { cache: data_bytes / 20, memtables: data_bytes / 4, fast: (8 * data_bytes).max(1 << 30) };
    let distribution =
        if mix.distribution == Distribution::Zipfian { Distribution::PlainZipf } else { mix.distribution };

    let variants = compare(&VARIANTS, progress, async |fixed| {
        let tune = |tuning| match *fixed {
            Some(bytes) => Tuning { block_min_bytes: bytes, block_max_bytes: bytes, ..tuning },
            None => tuning,
        };
        let table = Loaded::new(Rig::open(budgets, tune).await?, records()).await?;
        table.store.region.compact().await?;
        let (warm, _) = run(table.clients(CLIENTS, mix, distribution), Until::Operations(count / 2)).await?;
        table.store.measure(warm, Until::Operations(count * 3 / 2)).await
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
