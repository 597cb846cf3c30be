//! `snapshot`.

use clap::Subcommand;
use serde_json::{Value, json};
use terrace_client::{Restore, SnapshotInfo};
use terrace_common::text::{escape, format_size, quote};

use super::confirm::confirm_on_terminal;
use super::output::{Grid, with_spinner};
use super::{Context, Result, schedule};

#[derive(Subcommand)]
#[command(after_help = "To back up a table, and restore it in another cluster:
  terrace snapshot create users monday
  terrace snapshot export monday --to s3://backups/terrace
  terrace snapshot restore monday users --from s3://backups/terrace")]
pub enum Command {
    /// Flush a table and keep its files under a name, without copying them
    Create {
        /// The table
        table: String,
        /// The snapshot's name
        name: String,
    },
    /// List the snapshots
    List,
    /// Create a table from a snapshot
    Restore {
        /// The snapshot
        name: String,
        /// A table that does not exist yet
        new_table: String,
        /// Take the snapshot from a store that it was exported to
        #[arg(long, value_name = "URL")]
        from: Option<String>,
        /// How many replicas [default: as the snapshot's table had; with --from, as for a new table]
        #[arg(long, value_name = "N")]
        replicas: Option<u32>,
    },
    /// Copy a snapshot to another store, as a backup
    Export {
        /// The snapshot
        name: String,
        /// A URL, or a directory as the masters see it
        #[arg(long, value_name = "URL")]
        to: String,
    },
    /// Delete a snapshot. Restored tables and exports stay
    Delete {
        /// The snapshot
        name: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    Schedule(schedule::Set),
    /// List the schedules, and how their last runs went
    Schedules,
    Unschedule(schedule::Remove),
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::Create { table, name } => {
                let snapshot = with_spinner("flushing", client.create_snapshot(table, name)).await?;
                print(context, "created", &snapshot)
            }
            Self::List => list(context, client.list_snapshots().await?),
            Self::Restore { name, new_table, from, replicas } => {
                let restore = from
                    .as_deref()
                    .map(store_url)
                    .into_iter()
                    .fold(Restore::new(name, &new_table), Restore::from_store);
                with_spinner(
                    "restoring",
                    client.restore_snapshot(replicas.into_iter().fold(restore, Restore::replicas)),
                )
                .await?;
                context.print_done("restored", &new_table)
            }
            Self::Export { name, to } => {
                let snapshot = with_spinner("exporting", client.export_snapshot(name, store_url(&to))).await?;
                print(context, "exported", &snapshot)
            }
            Self::Schedule(set) => set.run(context).await,
            Self::Schedules => schedule::list(context).await,
            Self::Unschedule(remove) => remove.run(context).await,
            Self::Delete { name, yes } => {
                if !yes {
                    confirm_on_terminal(&format!("delete snapshot {}", quote(&name)))?;
                }
                client.delete_snapshot(&name).await?;
                context.print(json!({"name": name, "deleted": true}), format!("deleted snapshot {}", escape(&name)))
            }
        }
    }
}

/// Makes a relative path absolute, or the master would resolve it against its own working directory.
pub(super) fn store_url(given: &str) -> String {
    let absolute = (!given.contains("://")).then(|| std::path::absolute(given).ok()).flatten();
    absolute.map_or_else(|| given.to_owned(), |path| path.to_string_lossy().into_owned())
}

pub(super) fn to_json(snapshot: &SnapshotInfo) -> Value {
    let created_ms = snapshot.created.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    json!({"name": snapshot.name, "table": snapshot.table, "created_ms": created_ms, "bytes": snapshot.bytes})
}

fn print(context: &mut Context, done: &str, snapshot: &SnapshotInfo) -> Result {
    context.print(
        to_json(snapshot),
        format!("{done} snapshot {} ({})", escape(&snapshot.name), format_size(snapshot.bytes)),
    )
}

fn list(context: &mut Context, snapshots: Vec<SnapshotInfo>) -> Result {
    let mut grid = Grid::new(["SNAPSHOT", "TABLE", "CREATED", "SIZE"]);
    for snapshot in snapshots {
        if context.options.json {
            writeln!(context.out, "{}", to_json(&snapshot))?;
        } else {
            let created = humantime::format_rfc3339_seconds(snapshot.created).to_string();
            grid.push(
                &mut context.out,
                [escape(&snapshot.name), escape(&snapshot.table), created, format_size(snapshot.bytes)],
            )?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}
