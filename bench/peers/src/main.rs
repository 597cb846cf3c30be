//! Measures Terrace beside RocksDB, SlateDB and etcd. Start it through `bench/peers/run`, which preloads the slow disk.

mod contest;
mod etcd;
mod one_disk;
mod replicated;
mod report;
mod rocks;
mod slate;
mod store;
mod tiered;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use terrace_bench::cluster::Result;

/// What the `terrace` binary uses for all but large blocks. RocksDB's C++ code still uses the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures Terrace and a peer in turn, on the same work and with the same memory and disk
#[derive(Parser)]
struct Settings {
    /// What to compare [default: all]
    comparisons: Vec<Comparison>,
    /// Multiplies the data, the memory and the fast disk
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How often each side is run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// How long each workload is measured in each run [default: long enough for that workload to be steady]
    #[arg(long, value_parser = terrace_common::text::parse_duration)]
    time: Option<Duration>,
    /// Run only the workloads with these names
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Also try SlateDB with its disk cache, which takes many times as long
    #[arg(long)]
    disk_cache: bool,
    /// Leave the peers out, as for profiling
    #[arg(long)]
    alone: bool,
    /// Put the tables into docs/performance.md, and the plots beside it
    #[arg(long, conflicts_with_all = ["only", "alone", "scale", "time"])]
    publish: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Comparison {
    /// Three servers and SlateDB, on the model of S3
    Store,
    /// The engine and RocksDB, on a fast and a slow disk
    Tiered,
    /// The engine and RocksDB, on one disk
    OneDisk,
    /// Three replicas and three members of etcd
    Replicated,
    /// Three servers on a fast and a slow disk, at a tenth of the size and with no peer
    TieredCluster,
}

impl Settings {
    fn wants(&self, workload: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| name == workload)
    }

    fn time(&self, usual_seconds: u64) -> Duration {
        self.time.unwrap_or(Duration::from_secs(usual_seconds))
    }

    fn scaled(&self, usual: u64) -> u64 {
        (usual as f64 * self.scale).ceil() as u64
    }
}

#[tokio::main]
async fn main() -> Result {
    let settings = Settings::parse();
    let chosen = if settings.comparisons.is_empty() { Comparison::value_variants() } else { &settings.comparisons };
    for comparison in chosen {
        let (name, rows) = match comparison {
            Comparison::Store => ("store", store::compare(&settings).await?),
            Comparison::Tiered => ("tiered", tiered::compare(&settings).await?),
            Comparison::OneDisk => ("one-disk", one_disk::compare(&settings).await?),
            Comparison::Replicated => ("replicated", replicated::compare(&settings).await?),
            Comparison::TieredCluster => ("tiered-cluster", tiered::in_cluster(&settings).await?),
        };
        if rows.is_empty() {
            return Err(format!("--only names no workload of the comparison {name}").into());
        }
        println!("{}", report::table(&rows));
        if settings.publish {
            report::publish(name, &rows)?;
        }
    }
    Ok(())
}
