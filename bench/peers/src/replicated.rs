//! One region of three replicas beside three members of etcd: one Raft group on each side.

use std::fmt;

use terrace_bench::cluster::{Cluster, Result};
use terrace_bench::workload::{FAMILY, Lengths, Loaded, Records, Store};
use terrace_bench::{Distribution, Mix};
use terrace_client::{Family, NewTable};

use crate::Settings;
use crate::contest::{Figure, Row, Work, contest};
use crate::etcd::Etcd;

const RECORDS: u64 = 5_000;
/// The records stay in memory on both sides, so a figure is soon steady.
const SECONDS: u64 = 6;

/// How many connections etcd's clients share.
struct Connections(usize);

impl fmt::Display for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} connection{}", self.0, if self.0 == 1 { "" } else { "s" })
    }
}

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let ours = async || {
        let cluster = Cluster::start(3).await?;
        cluster.client.create_table(NewTable::new("t").family(Family::new(FAMILY))).await?;
        run(settings, cluster.client.table("t")).await
    };
    let theirs = async |connections: &Connections| run(settings, Etcd::start(connections.0).await?).await;
    contest(settings, &[Connections(1), Connections(8)], ours, theirs).await
}

async fn run(settings: &Settings, store: impl Store) -> Result<Vec<Figure>> {
    let table = Loaded::new(store, Records::new(settings.scaled(RECORDS), 1, Lengths::Fixed(1000))).await?;
    let mut figures = Vec::new();
    for clients in [64, 1] {
        for (name, mix) in [("gets", Mix::READS), ("puts", Mix::UPDATES)] {
            if !settings.wants(&format!("{name}-{clients}")) {
                continue;
            }
            let work = Work { clients, mix, distribution: Distribution::Uniform };
            let timing = work.measure(&table, settings.time(SECONDS) / 8, settings.time(SECONDS)).await?;
            figures.extend(match clients {
                1 => [
                    Figure::rate(format!("One client, {name}/s"), timing.ops_per_second, None),
                    Figure::cost("Their p50, µs", timing.p50_us, 1.0),
                ],
                _ => [
                    Figure::rate(format!("{clients} clients, {name}/s"), timing.ops_per_second, 3.0),
                    Figure::cost("Their p99, µs", timing.p99_us, 1.0),
                ],
            });
        }
    }
    Ok(figures)
}
