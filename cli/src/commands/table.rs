//! The commands that work on a whole table.

use std::time::Duration;

use clap::{ArgGroup, Subcommand};
use serde_json::{Value, json};
use terrace_client::{Family, NewTable, RowGroups, TableInfo, limits};
use terrace_common::text::{escape, format_duration, format_moment, quote};

use super::arguments::{Escaped, history_length, moment};
use super::confirm::confirm;
use super::output::{Grid, with_spinner};
use super::{Context, Failure, Result, alter, undo};

const SPEC: &str = "NAME[,SETTING=VALUE]...";

#[derive(Subcommand)]
pub enum Command {
    /// Create a table
    #[command(after_help = "\
Settings of a family, with their defaults first:
  versions=1  min_versions=0  ttl=forever|7d|...  compression=lz4|zstd|none  placement=auto|fast|slow
  prefix_bytes=0

Examples:
  terrace table create users --family info
  terrace table create events --family e,versions=3,ttl=30d,compression=zstd --split g --split p
  terrace table create accounts --family a --group-delimiter '#'")]
    Create {
        /// The new table's name
        table: String,
        /// A column family and its settings [repeatable]
        #[arg(long, required = true, value_name = SPEC)]
        family: Vec<Family>,
        /// Start a further region at this row key [repeatable]
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        split: Vec<Escaped>,
        /// How many servers hold each region [default: 3, or 1 on a standalone server]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        replicas: Option<u32>,
        /// Make scans begin at the highest key
        #[arg(long)]
        descending: bool,
        /// Keep its changes for this long, for restore, undrop and changes. 0 keeps none [default: history.default, or 0]
        #[arg(long, value_name = "TIME", value_parser = history_length)]
        history: Option<Duration>,
        /// Make the rows whose keys agree through the first C a row group, within which there are transactions
        #[arg(long, value_name = "C", allow_hyphen_values = true, value_parser = delimiter)]
        group_delimiter: Option<RowGroups>,
        /// The same, for keys that agree in their first N bytes
        #[arg(long, value_name = "N", conflicts_with = "group_delimiter")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=limits::ROW_KEY_BYTES as i64))]
        group_bytes: Option<u32>,
    },
    /// List the tables
    List {
        /// List the dropped tables that can still be brought back
        #[arg(long)]
        dropped: bool,
    },
    /// Show a table's families and settings, and how far back it can be restored
    Describe {
        /// The table
        table: String,
    },
    /// Add, change or remove families, or change the replicas or the history, while the table is in use
    #[command(group = ArgGroup::new("change").required(true).multiple(true), after_help = "\
Examples:
  terrace table alter users --family info,ttl=7d
  terrace table alter users --family stats --drop-family old
  terrace table alter users --replicas 5")]
    Alter {
        /// The table
        table: String,
        /// Add a family, or change the named settings of one and keep its others [repeatable]
        #[arg(long, group = "change", value_name = SPEC, value_parser = alter::check_settings)]
        family: Vec<String>,
        /// Remove a family and its data [repeatable]
        #[arg(long, group = "change", value_name = "NAME")]
        drop_family: Vec<String>,
        /// Keep each region on this many servers
        #[arg(long, group = "change", value_name = "N")]
        replicas: Option<u32>,
        /// Keep the table's changes for this long. 0 turns history off
        #[arg(long, group = "change", value_name = "TIME", value_parser = history_length)]
        history: Option<Duration>,
        /// Do not ask before removing a family, or lowering its ttl, versions or min_versions, or the history
        #[arg(long)]
        yes: bool,
    },
    /// Delete every row of a table, and keep its families and regions
    Truncate {
        /// The table
        table: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Create a table with the rows that another had at a moment within its history
    #[command(after_help = "\
A MOMENT is milliseconds since 1970, an RFC 3339 date and time, or how long ago.

Examples:
  terrace table restore users users_before --at 10m
  terrace table restore users users_before --at 2030-01-31T12:00:00Z")]
    Restore {
        /// The table, which is not changed. It may have been dropped
        table: String,
        /// The new table's name
        new_table: String,
        /// The moment to go back to
        #[arg(long, value_name = "MOMENT", value_parser = moment)]
        at: u64,
    },
    /// Give a table another name
    Rename {
        /// The table
        table: String,
        /// A name that no table has
        new_name: String,
    },
    /// Bring back a table that had history when it was dropped
    Undrop {
        /// The dropped table
        table: String,
        /// Give it this name, in place of its old one
        #[arg(long = "as", value_name = "NEW_NAME")]
        new_name: Option<String>,
        /// Which of the dropped tables of that name, from 'table list --dropped' [default: the last]
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        id: Option<u64>,
    },
    /// Remove a table and all its data. One with history can be undropped for that long
    Drop {
        /// The table
        table: String,
        /// Erase its history too, and every dropped table of this name
        #[arg(long)]
        purge: bool,
        /// Erase only this dropped table, from 'table list --dropped'
        #[arg(long, requires = "purge", value_parser = clap::value_parser!(u64).range(1..))]
        id: Option<u64>,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Let a disabled table serve reads and writes again
    Enable {
        /// The table
        table: String,
    },
    /// Make a table refuse reads and writes, and keep its data
    Disable {
        /// The table
        table: String,
    },
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::Create { table, family, split, replicas, descending, history, group_delimiter, group_bytes } => {
                let new = family.into_iter().fold(NewTable::new(&table), NewTable::family);
                let new = if descending { new.descending() } else { new };
                let new = history.into_iter().fold(new, NewTable::history);
                let new =
                    group_delimiter.or(group_bytes.map(RowGroups::Bytes)).into_iter().fold(new, NewTable::row_groups);
                let new = split.into_iter().fold(new, NewTable::split);
                with_spinner("creating", client.create_table(replicas.into_iter().fold(new, NewTable::replicas)))
                    .await?;
                context.print_done("created", &table)
            }
            Self::List { dropped: true } => undo::list_dropped(context).await,
            Self::List { dropped: false } => list(context, client.list_tables().await?),
            Self::Describe { table } => describe(context, &client.describe_table(table).await?),
            Self::Alter { table, family, drop_family, replicas, history, yes } => {
                alter::run(context, &table, &family, &drop_family, replicas, history, yes).await
            }
            Self::Truncate { table, yes } => {
                if !yes {
                    client.describe_table(&table).await?;
                    confirm(&format!("delete every row of table {}", quote(&table)))?;
                }
                with_spinner("truncating", client.table(&table).truncate()).await?;
                context.print_done("truncated", &table)
            }
            Self::Restore { table, new_table, at } => undo::restore(context, &table, &new_table, at).await,
            Self::Rename { table, new_name } => undo::rename(context, &table, &new_name).await,
            Self::Undrop { table, new_name, id } => undo::undrop(context, &table, id, new_name).await,
            Self::Drop { table, purge: true, id, yes } => undo::purge(context, &table, id, yes).await,
            Self::Drop { table, yes, .. } => undo::drop(context, &table, yes).await,
            Self::Enable { table } => {
                with_spinner("enabling", client.enable_table(&table)).await?;
                context.print_done("enabled", &table)
            }
            Self::Disable { table } => {
                with_spinner("disabling", client.disable_table(&table)).await?;
                context.print_done("disabled", &table)
            }
        }
    }
}

pub async fn flush(context: &mut Context, table: &str) -> Result {
    let rows = context.table(table).await?;
    wait_for_maintenance(context, "flushing", rows.flush()).await?;
    context.print_done("flushed", table)
}

pub async fn compact(context: &mut Context, table: &str) -> Result {
    let rows = context.table(table).await?;
    wait_for_maintenance(context, "compacting", rows.compact()).await?;
    context.print_done("compacted", table)
}

/// A flush or a compaction can take hours, so the default timeout does not apply. Only an explicit `--timeout` does.
async fn wait_for_maintenance(
    context: &Context,
    doing: &'static str,
    work: impl Future<Output = terrace_client::Result<()>>,
) -> Result {
    let Some(limit) = context.options.timeout else { return Ok(with_spinner(doing, work).await?) };
    let late = |_| {
        let limit = format_duration(limit);
        Failure::failed(format!("timed out: still {doing} after {limit}\nIt is safe to repeat. See 'terrace status'."))
    };
    Ok(terrace_env::time::timeout(limit, with_spinner(doing, work)).await.map_err(late)??)
}

fn list(context: &mut Context, tables: Vec<TableInfo>) -> Result {
    let mut grid = Grid::new(["TABLE", "STATE", "REPLICAS", "FAMILIES"]);
    for table in tables {
        if context.options.json {
            writeln!(context.out, "{}", to_json(&table))?;
        } else {
            let families = table.families.iter().map(|family| escape(&family.name)).collect::<Vec<_>>().join(",");
            grid.push(
                &mut context.out,
                [escape(&table.name), state(&table).into(), table.replicas.to_string(), families],
            )?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}

fn describe(context: &mut Context, table: &TableInfo) -> Result {
    let order = if table.descending { "descending" } else { "ascending" };
    let groups = table.row_groups.map(|groups| format!("groups    {groups}\n")).unwrap_or_default();
    let summary = format!(
        "table     {}\nstate     {}\nreplicas  {}\norder     {order}\n{groups}",
        escape(&table.name),
        state(table),
        table.replicas
    );
    let history = table.history.map(|length| {
        let start = table.history_start.map(|start| format!(", back to {}", format_moment(undo::millis(start))));
        format!("history   {}{}\n", format_duration(length), start.unwrap_or_default())
    });
    context.print(to_json(table), summary + &history.unwrap_or_default())?;
    if context.options.json {
        return Ok(());
    }
    let mut grid = Grid::new(["FAMILY", "VERSIONS", "MIN_VERSIONS", "TTL", "COMPRESSION", "PLACEMENT", "PREFIX_BYTES"]);
    for Family { name, versions, min_versions, ttl, compression, placement, prefix_bytes, .. } in &table.families {
        let ttl = ttl.map_or("forever".into(), format_duration);
        let line = [
            escape(name),
            versions.to_string(),
            min_versions.to_string(),
            ttl,
            compression.to_string(),
            placement.to_string(),
            prefix_bytes.to_string(),
        ];
        grid.push(&mut context.out, line)?;
    }
    Ok(grid.flush(&mut context.out)?)
}

fn delimiter(given: &str) -> terrace_client::Result<RowGroups> {
    match terrace_common::text::unescape(given)?[..] {
        [byte] => Ok(RowGroups::Delimiter(byte)),
        _ => Err(terrace_client::Error::invalid(r"it must be one byte, such as # or \x00")),
    }
}

fn state(table: &TableInfo) -> &'static str {
    if table.enabled { "enabled" } else { "disabled" }
}

fn to_json(table: &TableInfo) -> Value {
    let family = |family: &Family| {
        json!({
            "name": escape(&family.name),
            "versions": family.versions,
            "min_versions": family.min_versions,
            "ttl_ms": family.ttl.map(|ttl| u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX)),
            "compression": family.compression.to_string(),
            "placement": family.placement.to_string(),
            "prefix_bytes": family.prefix_bytes,
        })
    };
    let families: Vec<_> = table.families.iter().map(family).collect();
    let row_groups = match table.row_groups {
        Some(RowGroups::Delimiter(delimiter)) => json!({"delimiter": escape([delimiter])}),
        Some(RowGroups::Bytes(bytes)) => json!({"bytes": bytes}),
        _ => Value::Null,
    };
    let history_ms = table.history.map(|length| length.as_millis() as u64);
    json!({"name": table.name, "enabled": table.enabled, "replicas": table.replicas, "descending": table.descending, "row_groups": row_groups, "families": families, "history_ms": history_ms, "history_start_ms": table.history_start.map(undo::millis)})
}
