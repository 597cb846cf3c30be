//! `standby`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::{Value, json};
use terrace_client::{CreatedStandby, Credentials, NewStandby, StandbyInfo, StandbyState};
use terrace_common::text::{escape, format_duration, format_size};

use super::options::read;
use super::output::{Grid, note, with_spinner};
use super::{Context, Failure, Result};

#[derive(Subcommand)]
pub enum Command {
    /// Copy a table to another cluster, and keep the copy up to date
    #[command(after_help = "\
The servers do the work, and a large table's first copy goes on after the command. The copy is read-only until it is promoted.
A table without history gets 3 days of it. To change a standby's address or token, run the command again.

Examples:
  terrace standby create users --to dr1:7400,dr2:7400,dr3:7400
  terrace standby create users --to dr1:7400 --to-ca dr/ca.crt --to-token-file dr/token")]
    Create {
        /// The table, which has the same name in the other cluster
        table: String,
        /// The other cluster's masters, as this cluster's masters reach them
        #[arg(long, value_name = "ADDR,...")]
        to: String,
        /// Connect to the other cluster over TLS, and trust this authority's certificate
        #[arg(long, value_name = "FILE")]
        to_ca: Option<PathBuf>,
        /// A file with a token of the other cluster that has the admin right to the table [default: the value of
        /// TERRACE_TO_TOKEN]
        #[arg(long, value_name = "FILE")]
        to_token_file: Option<PathBuf>,
        /// How many replicas the copy has [default: the other cluster's default]
        #[arg(long, value_name = "N")]
        replicas: Option<u32>,
    },
    /// List the standbys of which this cluster has the source or the copy, with their lag
    List,
    /// Make a standby's copy an ordinary table, which its source can never change again
    #[command(after_help = "\
It waits for the source's last changes, unless the source is gone. The source stays writable, so stop its writers first.

Example:
  terrace standby promote users --addr dr1:7400")]
    Promote {
        /// The table
        table: String,
        /// Do not wait for the source, and give up the changes that have not arrived
        #[arg(long)]
        force: bool,
    },
    /// Stop a standby. The copy keeps its rows, and stays read-only until it is promoted
    #[command(after_help = "Example:\n  terrace standby remove users")]
    Remove {
        /// The table
        table: String,
    },
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        match self {
            Self::Create { table, to, to_ca, to_token_file, replicas } => {
                let mut new = NewStandby::new(table, to);
                if let Some(credentials) = credentials(to_ca.as_deref(), to_token_file.as_deref())? {
                    new = new.credentials(credentials);
                }
                create(context, replicas.into_iter().fold(new, NewStandby::replicas)).await
            }
            Self::List => list(context).await,
            Self::Promote { table, force } => promote(context, &table, force).await,
            Self::Remove { table } => {
                let warning = with_spinner("removing", context.client().await?.remove_standby(&table)).await?;
                if let Some(warning) = &warning {
                    note(&format!("run the command on the other cluster too, which has not been told: {warning}"));
                }
                let words = format!("removed the standby of table {}", escape(&table));
                context.print(json!({"table": table, "removed": true, "warning": warning}), words)
            }
        }
    }
}

fn credentials(ca: Option<&Path>, token_file: Option<&Path>) -> Result<Option<Credentials>> {
    let token = match token_file {
        Some(path) => Some(read(path)?),
        None => std::env::var_os("TERRACE_TO_TOKEN").filter(|it| !it.is_empty()).map(|it| it.into_encoded_bytes()),
    };
    match (ca.map(read).transpose()?, token) {
        (None, None) => Ok(None),
        (None, Some(_)) => {
            Err(Failure::usage("a token is sent only over TLS: give the other cluster's ca.crt with --to-ca"))
        }
        (Some(_), None) => Err(Failure::usage("a cluster with TLS needs a token: give one with --to-token-file")),
        (Some(ca), Some(token)) => Ok(Some(Credentials::new(ca).token(String::from_utf8_lossy(&token)))),
    }
}

async fn create(context: &mut Context, new: NewStandby) -> Result {
    let CreatedStandby { standby, added_history, .. } =
        with_spinner("creating", context.client().await?.create_standby(new)).await?;
    if let Some(history) = added_history {
        note(&format!("the table now keeps {} of history, which a standby reads", format_duration(history)));
    }
    if let Some(problem) = &standby.problem {
        note(&format!("the standby is held up: {problem}"));
    }
    let mut json = to_json(&standby);
    json["created"] = true.into();
    context.print(json, format!("created the standby of {}", describe(&standby)))
}

async fn promote(context: &mut Context, table: &str, force: bool) -> Result {
    let client = context.client().await?;
    let promotion = match force {
        true => with_spinner("promoting", client.force_promote_standby(table)).await?,
        false => with_spinner("promoting", client.promote_standby(table)).await?,
    };
    let extent = if promotion.is_complete { "has all" } else { "may lack the last of" };
    let words = format!("promoted the standby of table {}, which {extent} the source's writes", escape(table));
    context.print(json!({"table": table, "promoted": true, "complete": promotion.is_complete}), words)
}

async fn list(context: &mut Context) -> Result {
    let mut grid = Grid::new(["TABLE", "ROLE", "OTHER CLUSTER", "STATE", "LAG", "PROBLEM"]);
    for standby in context.client().await?.list_standbys().await? {
        if context.options.json {
            writeln!(context.out, "{}", to_json(&standby))?;
        } else {
            let [lag, problem] =
                [lag(&standby), standby.problem.clone()].map(|it| it.unwrap_or_else(|| "-".to_owned()));
            let (table, role) = (escape(&standby.table), role(&standby).to_owned());
            grid.push(&mut context.out, [table, role, standby.peer.clone(), state(&standby), lag, problem])?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}

/// A standby in a few words.
pub(super) fn describe(standby: &StandbyInfo) -> String {
    let direction = if standby.is_source { "to" } else { "from" };
    let lag = lag(standby).map(|lag| format!(", lag {lag}")).unwrap_or_default();
    format!("{} {direction} {}: {}{lag}", escape(&standby.table), standby.peer, state(standby))
}

pub(super) fn to_json(standby: &StandbyInfo) -> Value {
    json!({
        "table": standby.table,
        "role": role(standby),
        "peer": standby.peer,
        "state": standby.state.to_string(),
        "lag_ms": standby.lag.map(|lag| lag.as_millis() as u64),
        "problem": standby.problem,
        "copied_bytes": standby.copied_bytes,
        "total_bytes": standby.total_bytes,
    })
}

fn role(standby: &StandbyInfo) -> &'static str {
    if standby.is_source { "source" } else { "standby" }
}

fn state(standby: &StandbyInfo) -> String {
    if standby.state != StandbyState::Copying || standby.total_bytes == 0 {
        return standby.state.to_string();
    }
    format!("copying, {} of {}", format_size(standby.copied_bytes), format_size(standby.total_bytes))
}

fn lag(standby: &StandbyInfo) -> Option<String> {
    standby.lag.map(|lag| format!("{:.1}s", lag.as_secs_f64()))
}
