//! `changes`.

use std::io::{self, Write};

use clap::Args;
use futures::FutureExt;
use serde_json::{Value, json};
use terrace_client::{Change, ChangeEvent, ChangeOp, ChangeQuery, ChangeToken, KeyRange, RowChange};
use terrace_common::text::{escape, format_moment};

use super::arguments::{self, Escaped};
use super::output::note;
use super::{Context, Failure, Result};

/// Print what has been written to a table, each row's changes in order
#[derive(Args)]
#[command(after_help = "\
The table needs history: see 'terrace table alter --history'.
With --json every line has a token, and --from TOKEN resumes right after that line.

Examples:
  terrace changes users
  terrace changes users --from 10m --prefix a
  terrace changes users --from now --follow --json")]
pub struct Changes {
    /// The table
    table: String,
    /// A token, 'now', a length of time such as 10m for that long ago, a date and time, or milliseconds since 1970
    /// [default: the start of the history]
    #[arg(long, value_name = "MOMENT|TOKEN", value_parser = start)]
    from: Option<ChangeQuery>,
    /// Start with the changes that this snapshot of the table lacks
    #[arg(long, value_name = "NAME", conflicts_with = "from")]
    from_snapshot: Option<String>,
    /// Wait for further changes, until interrupted
    #[arg(long)]
    follow: bool,
    /// Only the rows whose keys begin with this
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<Escaped>,
    /// Only the rows from this key on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Escaped>,
    /// Only the rows below this key
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    stop: Option<Escaped>,
}

/// A moment begins with a digit, and a token with a letter.
fn start(given: &str) -> Result<ChangeQuery, Box<dyn std::error::Error + Send + Sync>> {
    Ok(match given {
        "now" => ChangeQuery::new().from_now(),
        _ if given.starts_with('c') => ChangeQuery::new().after(given.parse()?),
        _ => ChangeQuery::new()
            .from_moment(arguments::moment(given).map_err(|error| format!("{error}, or give a token"))?),
    })
}

impl Changes {
    pub async fn run(self, context: &mut Context) -> Result {
        let query = self.query()?;
        let mut changes = context.table(&self.table).await?.changes(query);
        let mut last_token: Option<ChangeToken> = None;
        let ended = loop {
            // Whatever has arrived is shown before waiting for more.
            let next = match changes.next().now_or_never() {
                Some(next) => next,
                None => {
                    context.out.flush()?;
                    changes.next().await
                }
            };
            let change = match next {
                Some(Ok(change)) => change,
                end => break end.transpose(),
            };
            if context.options.json {
                writeln!(context.out, "{}", json_line(&change))?;
            } else {
                print_words(&mut context.out, &change)?;
                last_token = Some(change.token);
            }
        };
        context.out.flush()?;
        if let (Ok(_), Some(token)) = (&ended, last_token) {
            note(&format!("continue with --from {token}"));
        }
        Ok(ended.map(drop)?)
    }

    fn query(&self) -> Result<ChangeQuery> {
        let mut query = self.from.clone().unwrap_or_default();
        if let Some(name) = &self.from_snapshot {
            query = query.from_snapshot(name);
        }
        if self.prefix.is_some() || self.start.is_some() || self.stop.is_some() {
            let [prefix, start, stop] =
                [&self.prefix, &self.start, &self.stop].map(|key| key.clone().unwrap_or_default());
            let empty = || Failure::usage("no key lies in that range: --start must be below --stop, and fit --prefix");
            query = query.range(KeyRange::prefix(prefix).intersect(&KeyRange::new(start, stop)).ok_or_else(empty)?);
        }
        Ok(if self.follow { query.follow() } else { query })
    }
}

fn json_line(change: &Change) -> Value {
    let mut line = json!({"token": change.token.to_string(), "committed_ms": change.committed_ms});
    let keys = |range: &KeyRange| json!({"start": escape(&range.start), "stop": escape(&range.end)});
    match &change.event {
        ChangeEvent::Row(row) => add_row(&mut line, row),
        ChangeEvent::Transaction(rows) => {
            let part = |row| {
                let mut part = json!({});
                add_row(&mut part, row);
                part
            };
            line["transaction"] = rows.iter().map(part).collect();
        }
        ChangeEvent::DeleteRange(range) => line["delete_range"] = keys(range),
        ChangeEvent::Load(range) => line["bulk_load"] = keys(range),
        ChangeEvent::Alter { range, families, .. } => {
            line["alter"] = keys(range);
            line["alter"]["families"] = families.iter().map(|family| json!(family.name)).collect();
        }
        _ => line["watermark_ms"] = change.token.watermark_ms().into(),
    }
    line
}

fn add_row(object: &mut Value, change: &RowChange) {
    object["row"] = escape(&change.row).into();
    object["changes"] = change.ops.iter().map(json_op).collect();
}

fn json_op(op: &ChangeOp) -> Value {
    let (mut object, last) = match op {
        ChangeOp::Put { family, qualifier, timestamp, value, expires_ms } => (
            json!({"op": "put", "column": column(family, qualifier), "timestamp": timestamp, "value": escape(value)}),
            expires_ms.map(|ms| ("expires_ms", ms)),
        ),
        ChangeOp::DeleteRow { up_to } => (json!({"op": "delete_row"}), up_to.map(|at| ("up_to", at))),
        ChangeOp::DeleteFamily { family, up_to } => {
            (json!({"op": "delete_family", "family": escape(family)}), up_to.map(|at| ("up_to", at)))
        }
        ChangeOp::DeleteColumn { family, qualifier, up_to } => {
            (json!({"op": "delete_column", "column": column(family, qualifier)}), up_to.map(|at| ("up_to", at)))
        }
        _ => (json!({"op": "unknown"}), None),
    };
    if let Some((key, number)) = last {
        object[key] = number.into();
    }
    object
}

fn column(family: &str, qualifier: &[u8]) -> String {
    escape([family.as_bytes(), b":", qualifier].concat())
}

/// Prints a line for each step of a mutation, and none for progress.
fn print_words(out: &mut dyn Write, change: &Change) -> io::Result<()> {
    let at = format_moment(change.committed_ms);
    match &change.event {
        ChangeEvent::Transaction(rows) => writeln!(out, "{at}  transaction of the next {} mutations", rows.len())?,
        ChangeEvent::DeleteRange(range) => writeln!(out, "{at}  delete the range {range}")?,
        ChangeEvent::Load(range) => writeln!(out, "{at}  bulk load into the range {range}")?,
        ChangeEvent::Alter { range, families, .. } => {
            let names: Vec<_> = families.iter().map(|family| escape(&family.name)).collect();
            writeln!(out, "{at}  alter the range {range}: the families are {}", names.join(", "))?;
        }
        _ => {}
    }
    for RowChange { row, ops, .. } in change.event.rows() {
        ops.iter().try_for_each(|op| writeln!(out, "{at}  {}  {}", escape(row), describe(op)))?;
    }
    Ok(())
}

fn describe(op: &ChangeOp) -> String {
    let (what, up_to) = match op {
        ChangeOp::Put { family, qualifier, timestamp, value, expires_ms } => {
            let expiry = expires_ms.map(|ms| format!(", until {}", format_moment(ms))).unwrap_or_default();
            return format!("put {} at {timestamp}{expiry}  {}", column(family, qualifier), escape(value));
        }
        ChangeOp::DeleteRow { up_to } => ("the row".to_owned(), up_to),
        ChangeOp::DeleteFamily { family, up_to } => (format!("family {}", escape(family)), up_to),
        ChangeOp::DeleteColumn { family, qualifier, up_to } => (column(family, qualifier), up_to),
        _ => return "unknown".into(),
    };
    format!("delete {what}{}", up_to.map(|timestamp| format!(" up to {timestamp}")).unwrap_or_default())
}
