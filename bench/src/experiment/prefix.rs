//! Measures how much a Bloom filter of key prefixes speeds up scans that match nothing.

use futures::future::LocalBoxFuture;
use terrace_client::{Error, Family, KeyRange, Mutation, Result};
use terrace_engine::{Budgets, PageRequest};
use terrace_env::time::Instant;

use super::rig::Rig;
use super::runs::{RUNS, compare, scaled};
use crate::report::{Metric, Report};
use crate::workload::{FAMILY, fnv1a};

const OWNERS: u64 = 20_000;
const ROWS_PER_OWNER: u64 = 4;
const VARIANTS: [(&str, u32); 2] = [("row-filter-only", 0), ("prefix-filter", 16)];

fn prefix(owner: u64) -> String {
    format!("{:016x}", fnv1a(&owner.to_le_bytes()))
}

/// Each owner has a few rows under its prefix, written at different times. One client scans owners that do not exist.
pub fn prefix_scans<'a>(scale: f64, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, progress))
}

async fn run_experiment(scale: f64, progress: &dyn Fn(&str)) -> Result<Report> {
    let owners = scaled(OWNERS, scale);
    let data_bytes = owners * ROWS_PER_OWNER * 256;
    let budgets = Budgets { cache: data_bytes / 20, memtables: data_bytes / 2, fast: (8 * data_bytes).max(1 << 30) };
    let variants = compare(&VARIANTS, &["only"], progress, async |&prefix_bytes| {
        let rig = Rig::with_family(budgets, Family::new(FAMILY).prefix_bytes(prefix_bytes)).await?;
        for (item, owner) in (0..ROWS_PER_OWNER).flat_map(|item| (0..owners).map(move |owner| (item, owner))) {
            let value: Vec<_> =
                (0..28).flat_map(|word| fnv1a(&(owner << 8 | item << 5 | word).to_be_bytes()).to_le_bytes()).collect();
            rig.region.write(&Mutation::new(format!("{}#{item}", prefix(owner))).put(FAMILY, "q", value)).await?;
        }
        rig.region.flush().await?;
        let (before, started) = (rig.region.engine().stats(), Instant::now());
        for owner in owners..2 * owners {
            let page =
                rig.region.scan(&PageRequest { range: KeyRange::prefix(prefix(owner)), ..Default::default() }).await?;
            if !page.rows.is_empty() {
                return Err(Error::corrupt("the benchmark's scan found a row that was never written"));
            }
        }
        let (after, scans) = (rig.region.engine().stats(), owners as f64);
        Ok(vec![vec![
            (Metric::OpsPerSecond, scans / started.elapsed().as_secs_f64()),
            (Metric::ReadBytesPerOp, (after.read_bytes - before.read_bytes) as f64 / scans),
            (Metric::BlockReadsPerOp, (after.fast_reads - before.fast_reads) as f64 / scans),
        ]])
    });
    let setting =
        format!("Scans of {owners} prefixes that no row has, among as many that have rows. Medians of {RUNS} runs.");
    Ok(Report { setting, variants: variants.await? })
}
