//! `quota`.

use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value, json};
use terrace_client::{Error, Quota, QuotaHolder, QuotaInfo};
use terrace_common::text::{escape, format_size, parse_size};

use super::output::{Grid, note, with_spinner};
use super::{Context, Result};

/// The value that lifts a limit.
const NONE: &str = "none";

#[derive(Subcommand)]
pub enum Command {
    /// Limit what a table or a token may read, write and store
    #[command(group = ArgGroup::new("limit").required(true).multiple(true), after_help = "\
Limits are for the whole cluster. One that is not given stays as it is, 'none' lifts one, and 0 allows nothing.

Examples:
  terrace quota set --table logs --writes 5000 --bytes 200GiB
  terrace quota set --token reports --reads 20000")]
    Set {
        #[command(flatten)]
        holder: HolderArgs,
        /// Rows read each second
        #[arg(long, group = "limit", value_name = "N", value_parser = rate)]
        reads: Option<u64>,
        /// Rows written each second
        #[arg(long, group = "limit", value_name = "N", value_parser = rate)]
        writes: Option<u64>,
        /// The size of the table, or of all tables that the token may write to
        #[arg(long, group = "limit", value_name = "SIZE", value_parser = size)]
        bytes: Option<u64>,
    },
    /// List the quotas, and how much of each is used
    List,
    /// Lift all limits of a table or a token
    #[command(after_help = "Example:\n  terrace quota remove --table logs")]
    Remove {
        #[command(flatten)]
        holder: HolderArgs,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct HolderArgs {
    /// The table, whoever calls it
    #[arg(long, value_name = "TABLE")]
    table: Option<String>,
    /// The token's name
    #[arg(long, value_name = "NAME")]
    token: Option<String>,
}

impl From<HolderArgs> for QuotaHolder {
    fn from(HolderArgs { table, token }: HolderArgs) -> Self {
        table.map_or_else(|| Self::Token(token.unwrap_or_default()), Self::Table)
    }
}

fn rate(given: &str) -> Result<u64, Error> {
    let bad = |_| Error::invalid("it must be a whole number of rows a second, or 'none'");
    if given == NONE { Ok(Quota::UNLIMITED) } else { given.parse().map_err(bad) }
}

fn size(given: &str) -> Result<u64, Error> {
    if given == NONE { Ok(Quota::UNLIMITED) } else { parse_size(given) }
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::Set { holder, reads, writes, bytes } => {
                let (holder, mut quota) = (QuotaHolder::from(holder), Quota::new());
                (quota.reads, quota.writes, quota.bytes) = (reads, writes, bytes);
                let quota = with_spinner("setting", client.set_quota(holder.clone(), quota)).await?;
                if matches!(holder, QuotaHolder::Token(_)) && !context.options.uses_tls() {
                    note("this cluster asks for no tokens until its servers are started with --certs");
                }
                context.print(to_json(&holder, quota), format!("{} has {}", label(&holder), describe(quota)))
            }
            Self::List => list(context, client.list_quotas().await?),
            Self::Remove { holder } => {
                let holder = QuotaHolder::from(holder);
                with_spinner("removing", client.remove_quota(holder.clone())).await?;
                let (kind, name) = kind_and_name(&holder);
                context.print(json!({kind: name, "removed": true}), format!("removed the quota of {}", label(&holder)))
            }
        }
    }
}

fn kind_and_name(holder: &QuotaHolder) -> (&'static str, &str) {
    match holder {
        QuotaHolder::Table(name) => ("table", name),
        QuotaHolder::Token(name) => ("token", name),
        _ => ("unknown", ""),
    }
}

fn label(holder: &QuotaHolder) -> String {
    let (kind, name) = kind_and_name(holder);
    format!("{kind} {}", escape(name))
}

fn describe(quota: Quota) -> String {
    let limits = [
        quota.reads.map(|rows| format!("{rows} reads a second")),
        quota.writes.map(|rows| format!("{rows} writes a second")),
        quota.bytes.map(|bytes| format!("{} stored", format_size(bytes))),
    ];
    let limits: Vec<_> = limits.into_iter().flatten().collect();
    if limits.is_empty() { "no quota".to_owned() } else { format!("a quota of {}", limits.join(", ")) }
}

fn to_json(holder: &QuotaHolder, quota: Quota) -> Value {
    let (kind, name) = kind_and_name(holder);
    json!({kind: name, "reads": quota.reads, "writes": quota.writes, "bytes": quota.bytes})
}

fn list(context: &mut Context, quotas: Vec<QuotaInfo>) -> Result {
    let mut grid = Grid::new(["QUOTA OF", "READS/S", "WRITES/S", "STORED"]);
    for QuotaInfo { holder, quota, reads_per_second, writes_per_second, stored_bytes, .. } in quotas {
        let [reads, writes] = [reads_per_second, writes_per_second].map(|rate| rate.round() as u64);
        if context.options.json {
            let mut line = to_json(&holder, quota);
            line["used"] = json!({"reads": reads, "writes": writes, "bytes": stored_bytes});
            writeln!(context.out, "{line}")?;
        } else {
            let cell = |used: u64, limit: Option<u64>, format: fn(u64) -> String| match limit {
                Some(limit) => format!("{} of {}", format(used), format(limit)),
                None => format(used),
            };
            let count: fn(u64) -> String = |rows| rows.to_string();
            let [reads, writes] = [cell(reads, quota.reads, count), cell(writes, quota.writes, count)];
            grid.push(&mut context.out, [label(&holder), reads, writes, cell(stored_bytes, quota.bytes, format_size)])?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}
