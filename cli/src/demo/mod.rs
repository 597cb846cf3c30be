//! `terrace demo`. Every figure that it prints is measured on a cluster of real processes.

mod climb;
mod cluster;
mod failover;
mod rows;

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use cluster::Cluster;
use terrace_client::Table;
use terrace_common::text::format_size;
use terrace_env::time::Instant;
use tokio::signal::unix::{SignalKind, signal};

use crate::commands::Failure;
use crate::commands::output::brief_time;

type Result<T = ()> = std::result::Result<T, Failure>;

/// The longest that the demo waits for anything. It needs a few seconds, unless the machine is very busy.
const PATIENCE: Duration = Duration::from_secs(90);

/// Start a throwaway cluster, and show hot rows climbing to fast storage and a node dying without loss
#[derive(Args)]
#[command(
    after_help = "It runs on loopback, in a temporary folder that it removes.\n\nExample:\n  terrace demo --keep"
)]
pub struct Demo {
    /// Afterwards keep the cluster and some traffic running until Ctrl-C, to look at its web page
    #[arg(long)]
    keep: bool,
}

impl Demo {
    pub fn run(self) -> Result {
        let failed = |cause: io::Error| Failure::failed(format!("cannot start: {cause}"));
        tokio::runtime::Runtime::new().map_err(failed)?.block_on(async {
            let [interrupt, terminate, hangup] =
                [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
            let (mut interrupt, mut terminate, mut hangup) =
                (interrupt.map_err(failed)?, terminate.map_err(failed)?, hangup.map_err(failed)?);
            // Dropping the show ends its servers, and removes their folder.
            tokio::select! {
                result = Box::pin(self.show()) => result,
                _ = interrupt.recv() => Ok(()),
                _ = terminate.recv() => Ok(()),
                _ = hangup.recv() => Ok(()),
            }
        })
    }

    async fn show(self) -> Result {
        let started = Instant::now();
        if cfg!(debug_assertions) {
            say("This is a debug build, which is many times slower than a release.\n")?;
        }
        say("1. Start three nodes, each a master and a region server")?;
        let mut cluster = Cluster::start().await?;
        say(format!("   Up in {}. The web page is at {}", brief_time(started.elapsed()), cluster.page()))?;
        let (cache, disk) = (format_size(cluster::CACHE_BYTES), format_size(cluster::FAST_BYTES));
        say(format!("   Each may use only {cache} of cache and {disk} of local disk. A folder stands in for S3."))?;

        say("\n2. Load more than they can hold")?;
        let table = rows::load(&cluster).await?;

        say("\n3. Keep reading a few old rows, and watch them climb")?;
        climb::show(&cluster, &table).await?;

        say("\n4. Kill a node in the middle of writes")?;
        failover::show(&mut cluster, &table).await?;

        say(format!("\nThat took {}.", brief_time(started.elapsed())))?;
        if !self.keep {
            return say("'terrace demo --keep' leaves the cluster running, and 'terrace standalone' starts your own.");
        }
        say(format!("The cluster runs until Ctrl-C. Look at {}, or try:\n", cluster.page()))?;
        say(format!("  terrace shell --addr {}", cluster.addresses()))?;
        futures::future::join_all((0..4).map(|worker| keep_busy(&table, worker))).await;
        Ok(())
    }
}

/// Mostly reads, whose focus wanders over the keys. Failures are the user's own experiments.
async fn keep_busy(table: &Table, worker: u64) {
    let started = Instant::now();
    for turn in 0.. {
        let dice = rows::scatter(turn * 4 + worker);
        let focus = started.elapsed().as_secs() * rows::COUNT / 90;
        let row = match dice % 10 {
            0..3 => rows::hot(dice >> 8),
            3..9 => (focus + (dice >> 8) % (rows::COUNT / 8)) % rows::COUNT,
            _ => (dice >> 8) % rows::COUNT,
        };
        match dice % 23 {
            0 => drop(table.mutate(rows::mutation(row)).await),
            _ => drop(table.get(rows::key(row)).await),
        }
        terrace_env::time::sleep(Duration::from_millis(2)).await;
    }
}

fn say(line: impl std::fmt::Display) -> Result {
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// Waits until `look` finds something. `what` completes "gave up waiting for ...".
async fn until<T>(what: &str, mut look: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(found) = look().await? {
            return Ok(found);
        }
        terrace_env::time::sleep(Duration::from_millis(50)).await;
    }
    Err(Failure::failed(format!("gave up waiting for {what}")))
}
