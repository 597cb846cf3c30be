//! `terrace recover`. It needs no running cluster, and works on the store directly.

use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use clap::Args;
use serde_json::json;
use tempfile::TempDir;
use terrace_common::text::{escape, format_size};
use terrace_common::{ClusterVersion, Error};
use terrace_master::{Damage, MasterRecovery, RecoveredTable, Recovery, RecoveryOptions};
use terrace_server::ScratchReplayer;
use terrace_store::Store;

use crate::commands::output::{counted, with_spinner};
use crate::commands::{Failure, Result};

/// Rebuild a cluster from its store, after all its servers or all its masters have been lost
///
/// Says what the store holds, how recent it is, and what is damaged. With --yes it also takes the store away
/// from the old cluster, whose servers should all be stopped. Masters and region servers that are then started
/// with empty data directories form a new cluster, which has the tables and snapshots.
///
/// With --masters only the masters are replaced. The region servers keep running, and no write is lost.
#[derive(Args)]
#[command(after_help = "Examples:
  terrace recover --store s3://bucket/terrace --yes
  terrace recover --store s3://bucket/terrace --masters --yes")]
pub struct Recover {
    /// The old cluster's store
    #[arg(long, value_name = "URL")]
    store: String,
    /// Replace only the masters, while the region servers are healthy
    #[arg(long, conflicts_with_all = ["replicas", "quick"])]
    masters: bool,
    /// Give every table this many replicas, instead of the number it had
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=9))]
    replicas: Option<u32>,
    /// Check only that each file is present and complete, without reading every byte
    #[arg(long)]
    quick: bool,
    /// Continue without the damaged objects, even if tables lose rows as a result
    #[arg(long)]
    accept_loss: bool,
    /// Prepare the store for the new servers. Without this, nothing is changed
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub async fn run(self, json: bool) -> Result {
        let store = Store::open(&self.store)?;
        if self.masters { self.recover_masters(store, json).await } else { self.recover_cluster(store, json).await }
    }

    async fn recover_cluster(&self, store: Store, json: bool) -> Result {
        let options = RecoveryOptions { replicas: self.replicas, quick: self.quick, accept_loss: self.accept_loss };
        let mut recovery = with_spinner("checking the store", Recovery::read(store.clone(), options)).await?;
        let prepared = self.yes && with_spinner("taking the store over", take_over(&mut recovery, store)).await?;
        let mut lines: Vec<_> = recovery.tables.iter().map(|table| table_line(table, prepared, json)).collect();
        lines.extend(recovery.damage.iter().map(|damage| damage_line(damage, json)));
        if !json && recovery.damage.iter().any(|damage| damage.is_loss) {
            lines.push("In the ranges that are lost, rows may be missing, be older, or be back from deletion.".into());
        }
        let next = if prepared {
            "The store is ready. Start masters and region servers on it, with empty data directories."
        } else {
            "Nothing has been changed. Stop all the old servers, and repeat this with --yes."
        };
        finish(&lines, recovery.is_blocked(), (!json).then_some(next))
    }

    async fn recover_masters(&self, store: Store, json: bool) -> Result {
        let mut recovery = with_spinner("reading the store", MasterRecovery::read(store, self.accept_loss)).await?;
        let prepared = self.yes && with_spinner("shutting the old masters out", recovery.prepare()).await?;
        let (cluster, catalog) = (recovery.cluster(), recovery.catalog());
        let [tables, snapshots, tokens] =
            [catalog.tables.len(), catalog.snapshots.len(), catalog.tokens.len()].map(|count| count as u64);
        let summary = if json {
            let cluster = cluster.to_string();
            json!({"cluster_id": cluster, "tables": tables, "snapshots": snapshots, "tokens": tokens, "prepared": prepared})
                .to_string()
        } else {
            format!(
                "cluster {cluster}: the store knows of {}, {} and {}. Later tables are taken from the region servers.",
                counted(tables, "table"),
                counted(snapshots, "snapshot"),
                counted(tokens, "token")
            )
        };
        let mut lines = vec![summary];
        lines.extend(recovery.damage.iter().map(|damage| damage_line(damage, json)));
        if !json && ClusterVersion::decode(catalog.cluster_version) < ClusterVersion::V2 {
            lines.push(
                "The cluster has version 1. A master that runs the old binary is not shut out, and would delete data: \
                 stop all of them, and never run that binary as a master of this cluster again."
                    .into(),
            );
        }
        let next = if prepared {
            "The store is ready. Start masters with empty data directories, where the region servers look for them."
        } else {
            "Nothing has been changed. Stop the masters that are left, and repeat this with --yes."
        };
        finish(&lines, recovery.is_blocked(), (!json).then_some(next))
    }
}

/// Replays the archive in a temporary directory, and prepares the store. Returns false if a loss has not been accepted.
async fn take_over(recovery: &mut Recovery, store: Store) -> terrace_common::Result<bool> {
    let scratch = TempDir::with_prefix("terrace-recover-");
    let scratch = scratch.map_err(|cause| Error::io("create a directory in", &std::env::temp_dir(), cause))?;
    recovery.prepare(&ScratchReplayer::open(store, scratch.path().into()).await?).await
}

/// Prints the report, and what to do next.
fn finish(lines: &[String], is_blocked: bool, next: Option<&str>) -> Result {
    let mut out = io::stdout();
    let mut lines = lines.iter().map(String::as_str).chain(next.filter(|_| !is_blocked));
    let printed = lines.try_for_each(|line| writeln!(out, "{line}"));
    // This is checked before `printed`, because a closed pipe counts as success and must not hide the failure.
    if is_blocked {
        return Err(Failure::failed(
            "data is lost by damage in the store, and nothing has been changed: \
             put back what is damaged, or add --accept-loss to recover everything else",
        ));
    }
    Ok(printed?)
}

fn table_line(table: &RecoveredTable, prepared: bool, json: bool) -> String {
    let RecoveredTable { name, regions, bytes, replicas, enabled, oldest_flush_ms, newest_flush_ms } = table;
    if json {
        let line = json!({
            "table": name,
            "regions": regions,
            "bytes": bytes,
            "replicas": replicas,
            "enabled": enabled,
            "oldest_flush_ms": oldest_flush_ms,
            "newest_flush_ms": newest_flush_ms,
            "prepared": prepared,
        });
        return line.to_string();
    }
    let (size, replicas) = (format_size(*bytes), counted((*replicas).into(), "replica"));
    let state = if *enabled { "" } else { ", disabled" };
    format!("table {}: {size} in {regions} regions, {} ({replicas}{state})", escape(name), recency(table))
}

fn damage_line(damage: &Damage, json: bool) -> String {
    let Damage { object, problem, table, snapshot, range, is_loss } = damage;
    if json {
        let line = json!({
            "damaged": object,
            "table": table,
            "snapshot": snapshot,
            "start": escape(&range.start),
            "end": escape(&range.end),
            "problem": problem,
            "loss": is_loss,
        });
        return line.to_string();
    }
    format!("{}: {damage}", if *is_loss { "lost" } else { "damaged, but no table loses rows" })
}

/// Says which writes the table has, from the times of its regions' last flushed or archived changes.
fn recency(table: &RecoveredTable) -> String {
    // RFC 3339 cannot express a time after the year 9999.
    let time =
        |ms: u64| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms.min(253_402_300_799_000)));
    match (table.oldest_flush_ms, table.newest_flush_ms) {
        (Some(oldest), Some(newest)) => {
            format!("with every write up to {}, and none after {}", time(oldest), time(newest))
        }
        (None, Some(newest)) => format!("with no write after {}, and none at all in some regions", time(newest)),
        _ => "with no write in the store, and so empty".into(),
    }
}
