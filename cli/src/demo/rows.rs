//! The demo's table, and the step that loads it.

use terrace_client::{Family, Mutation, NewTable, Table};
use terrace_common::text::format_size;
use terrace_env::time::Instant;

use super::cluster::{Cluster, FAST_BYTES};
use super::support::{print_line, wait_until};
use crate::commands::Result;
use crate::commands::output::format_elapsed;

pub const COUNT: u64 = 12_000;
pub const HOT: u64 = 600;
pub const FAMILY: &str = "info";
const REGIONS: u64 = 6;
const ROW_BYTES: u64 = 1024;

pub fn key(row: u64) -> String {
    format!("user{row:05}")
}

/// One of the hot rows. They lie far apart, so caching their blocks would take several times the space of the rows.
pub fn hot(random: u64) -> u64 {
    random % HOT * (COUNT / HOT)
}

/// SplitMix64: a number that looks random, and is the same in every run.
pub fn split_mix(seed: u64) -> u64 {
    let mixed = seed.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ mixed >> 31
}

/// A row's value. It is pseudo-random, so that compression does not shrink the table.
pub fn photo(row: u64) -> Vec<u8> {
    (0..ROW_BYTES / 8).flat_map(|at| split_mix(row << 16 | at).to_le_bytes()).collect()
}

pub fn mutation(row: u64) -> Mutation {
    Mutation::new(key(row)).put(FAMILY, "photo", photo(row))
}

pub async fn load(cluster: &Cluster) -> Result<Table> {
    let splits = (1..REGIONS).map(|region| key(region * COUNT / REGIONS));
    cluster
        .client
        .create_table(splits.fold(NewTable::new("users").family(Family::new(FAMILY)), NewTable::split))
        .await?;
    let (table, started) = (cluster.client.table("users"), Instant::now());
    table.batch((0..COUNT).map(mutation)).await.into_iter().try_for_each(|result| result.map(drop))?;
    let (size, took) = (format_size(COUNT * ROW_BYTES), format_elapsed(started.elapsed()));
    print_line(format!("   Wrote {COUNT} rows, {size}, in {took}: {REGIONS} regions with three replicas each."))?;

    table.flush().await?;
    let slow = wait_until("the data to settle", async || {
        let regions = table.regions().await?;
        let (fast, slow) = regions.iter().fold((0, 0), |(fast, slow), it| (fast + it.fast_bytes, slow + it.slow_bytes));
        Ok((fast <= FAST_BYTES && fast + slow >= COUNT * ROW_BYTES).then_some(slow))
    })
    .await?;
    print_line(format!(
        "   {} has sunk to the slow tier: it is in the store, once, and on no node.",
        format_size(slow)
    ))?;
    Ok(table)
}
