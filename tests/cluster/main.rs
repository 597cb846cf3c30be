//! Tests of whole clusters, each of real `terrace` processes on loopback.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

mod audit;
mod backups;
mod budgets;
mod certificates;
mod commands;
mod counters;
#[cfg(debug_assertions)]
mod damage;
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
#[cfg(target_os = "linux")]
mod limits;
mod loading;
#[cfg(debug_assertions)]
mod lookups;
mod model;
mod namespaces;
mod quotas;
mod recovery;
mod reshaping;
mod rows;
mod salvage;
mod scans;
mod security;
mod settings;
mod shutdown;
#[cfg(debug_assertions)]
mod stale;
mod standbys;
mod startup;
mod store;
mod tiering;
mod usage;

use terrace_tests::{Cluster, Role, eventually, scan};

use rows::{expect, fill, key, value};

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

async fn wait_for_problem(cluster: &Cluster, words: &str) -> String {
    eventually(words, async || {
        let problems = cluster.client().status().await.unwrap().problems;
        problems.iter().find(|problem| problem.contains(words)).cloned().ok_or_else(|| format!("{problems:?}"))
    })
    .await
}
