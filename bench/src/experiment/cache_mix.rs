//! Compares fixed and adaptive splits of the cache between rows, pointers and blocks, under workloads that each favour
//! a different split.

use std::convert::Infallible;

use futures::future::LocalBoxFuture;
use terrace_client::Result;
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Caching, PageRequest};

use super::rig::Rig;
use super::runs::{RUNS, compare, scaled};
use crate::measure::{Until, run};
use crate::report::Report;
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records};

const NARROW_RECORDS: u64 = 30_000;
const WIDE_RECORDS: u64 = 900;
const CLIENTS: usize = 8;
const PHASES: [&str; 4] = ["gets", "scans", "wide-gets", "gets-in-scan"];

/// Named by the percentages of rows, pointers and blocks.
const VARIANTS: [(&str, Option<[u8; 2]>); 5] = [
    ("0-0-100", Some([0, 0])),
    ("30-30-40", Some([30, 30])),
    ("50-5-45", Some([50, 5])),
    ("85-0-15", Some([85, 0])),
    ("default", None),
];

/// Two tables share one cache. Each phase begins with the cache that the previous phase left, and its second half
/// is measured.
pub fn cache_mix<'a>(scale: f64, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, progress))
}

async fn run_experiment(scale: f64, progress: &dyn Fn(&str)) -> Result<Report> {
    let count = scaled(NARROW_RECORDS, scale);
    let narrow = || Records::new(count, 1, Lengths::Fixed(300));
    let wide = || Records::new(scaled(WIDE_RECORDS, scale), 4, Lengths::Fixed(4000));
    let data_bytes = narrow().total_size() + wide().total_size();
    let budgets = Budgets { cache: data_bytes / 20, memtables: data_bytes, fast: (8 * data_bytes).max(1 << 30) };

    let variants = compare(&VARIANTS, &PHASES, progress, async |&fixed_percent| {
        let rig = Rig::open(budgets, Caching { fixed_percent, ..Caching::DEFAULT }, |_| {}).await?;
        let (wide, narrow) = (Loaded::new(rig.sibling()?, wide()).await?, Loaded::new(rig, narrow()).await?);
        wide.store.region.compact().await?;
        narrow.store.region.compact().await?;
        let [gets, scans, wide_gets, gets_again] = [
            (&narrow, Mix::READS, count),
            (&narrow, Mix::SCANS, count / 10),
            (&wide, Mix::READS, count / 5),
            (&narrow, Mix::READS, count),
        ]
        .map(|(table, mix, operations)| {
            (table.clients(CLIENTS, mix, Distribution::PlainZipf), Until::Operations(operations))
        });
        let mut figures = Vec::new();
        for (clients, until) in [gets, scans, wide_gets] {
            figures.push(narrow.store.measure(run(clients, until).await?.0, until).await?);
        }
        let (clients, _) = run(gets_again.0, gets_again.1).await?;
        figures.push(tokio::select! {
            measured = narrow.store.measure(clients, gets_again.1) => measured?,
            failed = scan_loop(&narrow.store) => match failed? {},
        });
        Ok(figures)
    });
    let setting = format!(
        "{CLIENTS} clients, plain Zipf, on {} of narrow and wide records with a cache of {}. A fixed split is named by \
         its percentages of rows, pointers and blocks. Medians of {RUNS} runs.",
        format_size(data_bytes),
        format_size(budgets.cache),
    );
    Ok(Report { setting, variants: variants.await? })
}

/// Scans the whole table, again and again.
async fn scan_loop(rig: &Rig) -> Result<Infallible> {
    let mut request = PageRequest::default();
    loop {
        let page = rig.region.scan(&request).await?;
        (request.range, request.resume) = (page.rest.unwrap_or_default(), page.resume);
        tokio::task::yield_now().await;
    }
}
