use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use clap::Args;
use serde_json::json;
use terrace_common::text::{escape, format_size};
use terrace_engine::Store;
use terrace_master::{RecoveredTable, Recovery};

use super::Result;

/// Rebuild a cluster from its store, after all its servers have been lost
///
/// Says what the store holds, and how recent it is. With --yes it also takes the store away from the old
/// cluster, whose servers must all be stopped. Masters and region servers that are then started with empty
/// data folders form a new cluster, which has the tables and snapshots.
#[derive(Args)]
#[command(after_help = "Example:\n  terrace recover --store s3://bucket/terrace --yes")]
pub struct Recover {
    /// The old cluster's store
    #[arg(long, value_name = "URL")]
    store: String,
    /// Give every table this many replicas, not as many as it had
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=9))]
    replicas: Option<u32>,
    /// Prepare the store for the new cluster. Without this, nothing is changed
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub async fn run(self, json: bool) -> Result {
        let recovery = Recovery::read(Store::open(&self.store)?, self.replicas).await?;
        if self.yes {
            recovery.prepare().await?;
        }
        let mut out = io::stdout();
        for table in &recovery.tables {
            let RecoveredTable { name, regions, bytes, oldest_flush_ms, newest_flush_ms } = table;
            if json {
                let line = json!({
                    "table": name,
                    "regions": regions,
                    "bytes": bytes,
                    "oldest_flush_ms": oldest_flush_ms,
                    "newest_flush_ms": newest_flush_ms,
                    "prepared": self.yes,
                });
                writeln!(out, "{line}")?;
            } else {
                writeln!(
                    out,
                    "table {}: {} in {regions} regions, {}",
                    escape(name),
                    format_size(*bytes),
                    recency(table)
                )?;
            }
        }
        match (json, self.yes) {
            (true, _) => {}
            (_, true) => {
                writeln!(out, "The store is ready. Start masters and region servers on it, with empty data folders.")?
            }
            (_, false) => {
                writeln!(out, "Nothing has been changed. Stop all the old servers, and repeat this with --yes.")?
            }
        }
        Ok(())
    }
}

fn recency(table: &RecoveredTable) -> String {
    // Times past the year 9999 cannot be written.
    let time =
        |ms: u64| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms.min(253_402_300_799_000)));
    match (table.oldest_flush_ms, table.newest_flush_ms) {
        (Some(oldest), Some(newest)) => {
            format!("with every write up to {}, and none after {}", time(oldest), time(newest))
        }
        (None, Some(newest)) => format!("with no write after {}, and none at all in some regions", time(newest)),
        _ => "never flushed, and so empty".into(),
    }
}
