//! The demo's steps, in order.

use std::io;
use std::time::Duration;

use clap::Args;
use terrace_client::Table;
use terrace_common::text::format_size;
use terrace_env::time::Instant;
use tokio::signal::unix::{SignalKind, signal};

use super::cluster::{self, Cluster};
use super::support::print_line;
use super::{failover, promotion, rows};
use crate::commands::output::format_elapsed;
use crate::commands::{Failure, Result};

/// Start a throwaway cluster, and show hot rows moving to fast storage and a node being killed without loss
#[derive(Args)]
#[command(
    after_help = "It runs on loopback, in a temporary directory that it removes.\n\nExample:\n  terrace demo --keep"
)]
pub struct Demo {
    /// Afterwards keep the cluster and some traffic running until Ctrl-C, to look at its web page
    #[arg(long)]
    keep: bool,
}

impl Demo {
    pub fn run(self) -> Result {
        let failed = |cause: io::Error| Failure::failed(format!("cannot start: {cause}"));
        terrace_env::thread::runtime_builder().build().map_err(failed)?.block_on(async {
            let [interrupt, terminate, hangup] =
                [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
            let (mut interrupt, mut terminate, mut hangup) =
                (interrupt.map_err(failed)?, terminate.map_err(failed)?, hangup.map_err(failed)?);
            // A signal drops the future, which kills the servers and removes their directory.
            tokio::select! {
                result = Box::pin(self.run_steps()) => result,
                _ = interrupt.recv() => Ok(()),
                _ = terminate.recv() => Ok(()),
                _ = hangup.recv() => Ok(()),
            }
        })
    }

    async fn run_steps(self) -> Result {
        let started = Instant::now();
        if cfg!(debug_assertions) {
            print_line("This is a debug build, which is many times slower than a release.\n")?;
        }
        print_line("1. Start three nodes, each a master and a region server")?;
        let mut cluster = Cluster::start().await?;
        print_line(format!(
            "   Up in {}. The web page is at {}",
            format_elapsed(started.elapsed()),
            cluster.web_page_url()
        ))?;
        let (cache, disk) = (format_size(cluster::CACHE_BYTES), format_size(cluster::FAST_BYTES));
        print_line(format!(
            "   Each may use only {cache} of cache and {disk} of local disk. A directory stands in for S3."
        ))?;

        print_line("\n2. Load more than they can hold")?;
        let table = rows::load(&cluster).await?;

        print_line("\n3. Keep reading a few old rows, and watch them climb")?;
        promotion::show(&cluster, &table).await?;

        print_line("\n4. Kill a node in the middle of writes")?;
        failover::show(&mut cluster, &table).await?;

        print_line(format!("\nThat took {}.", format_elapsed(started.elapsed())))?;
        if !self.keep {
            return print_line(
                "'terrace demo --keep' leaves the cluster running, and 'terrace standalone' starts your own.",
            );
        }
        print_line(format!("The cluster runs until Ctrl-C. Look at {}, or try:\n", cluster.web_page_url()))?;
        print_line(format!("  terrace shell --addr {}", cluster.addresses()))?;
        futures::future::join_all((0..4).map(|worker| run_traffic(&table, worker))).await;
        Ok(())
    }
}

/// Makes traffic for the web page to show: mostly reads, of a key range that moves over time. Errors are ignored, since
/// the user may be killing servers or dropping the table.
async fn run_traffic(table: &Table, worker: u64) {
    let started = Instant::now();
    for turn in 0.. {
        let random = rows::split_mix(turn * 4 + worker);
        let focus = started.elapsed().as_secs() * rows::COUNT / 90;
        let row = match random % 10 {
            0..3 => rows::hot(random >> 8),
            3..9 => (focus + (random >> 8) % (rows::COUNT / 8)) % rows::COUNT,
            _ => (random >> 8) % rows::COUNT,
        };
        match random % 23 {
            0 => drop(table.mutate(rows::mutation(row)).await),
            _ => drop(table.get(rows::key(row)).await),
        }
        terrace_env::time::sleep(Duration::from_millis(2)).await;
    }
}
