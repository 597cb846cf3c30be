//! Tests of whole clusters, each of real `terrace` processes on loopback.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

mod audit;
mod backups;
mod budgets;
mod certificates;
mod checkpoints;
#[cfg(debug_assertions)]
mod clocks;
#[cfg(debug_assertions)]
mod collection;
mod counters;
#[cfg(debug_assertions)]
mod damage;
#[cfg(debug_assertions)]
mod disks;
#[cfg(debug_assertions)]
mod events;
mod examples;
mod failover;
mod fairness;
#[cfg(debug_assertions)]
mod faults;
mod golden;
#[cfg(target_os = "linux")]
mod greedy;
#[cfg(debug_assertions)]
mod health;
#[cfg(debug_assertions)]
mod interruptions;
#[cfg(target_os = "linux")]
mod limits;
mod loading;
#[cfg(debug_assertions)]
mod lookups;
mod model;
mod namespaces;
mod packs;
mod quotas;
mod recovery;
mod replicas;
mod reshaping;
mod salvage;
mod scans;
mod security;
mod servers;
mod settings;
mod shutdown;
#[cfg(debug_assertions)]
mod sick;
#[cfg(debug_assertions)]
mod stale;
mod startup;
mod store;
mod tiering;
mod usage;
mod write_ids;

use terrace_client::{Mutation, Scan, Table};
use terrace_tests::{Cluster, Role};

const BINARY: &str = env!("CARGO_BIN_EXE_terrace");
/// Turns the balancer off, for tests that place regions themselves.
const UNBALANCED: &str = "balance.enabled=false";
/// Makes the collector run often enough to race with the test.
const COLLECTING: &str = "collect.interval=300ms";

async fn cluster(masters: usize, region_servers: usize, settings: &[&str]) -> Cluster {
    let cluster = Cluster::new(BINARY, settings).await;
    cluster.grow(masters, region_servers).await;
    cluster
}

async fn standalone(settings: &[&str]) -> Cluster {
    let cluster = Cluster::new(BINARY, settings).await;
    cluster.add(Role::Standalone, None);
    cluster.start_all().await;
    cluster
}

fn key(n: u64) -> String {
    format!("row{n:06}")
}

/// A kibibyte that does not compress.
fn value(n: u64) -> Vec<u8> {
    (0..64).flat_map(|at| xxhash_rust::xxh3::xxh3_128_with_seed(&[at], n).to_le_bytes()).collect()
}

/// Writes these rows in order, in small batches.
async fn fill(table: &Table, rows: impl IntoIterator<Item = u64>) {
    for batch in rows.into_iter().collect::<Vec<_>>().chunks(32) {
        let results = table.batch(batch.iter().map(|&n| Mutation::new(key(n)).put("f", "q", value(n)))).await;
        results.into_iter().for_each(|result| drop(result.unwrap()));
    }
}

/// Checks that the table has these rows, and no others.
async fn expect(table: &Table, rows: std::ops::Range<u64>) {
    let found = terrace_tests::scan(table, Scan::new()).await;
    assert_eq!(found.len() as u64, rows.end - rows.start, "rows in {}", table.name());
    for (row, n) in found.iter().zip(rows) {
        assert!(row.key == key(n) && row.value("f", "q") == Some(&value(n)), "row {n} of {}", table.name());
    }
}
