//! `get`, `scan`, `count` and `estimate`.

use clap::Args;
use futures::FutureExt;
use serde_json::json;
use terrace_common::text::format_size;

use super::arguments::{Columns, Escaped, RangeArgs, ScanArgs, SelectArgs, TypeArgs};
use super::output::{RowPrinter, counted, with_spinner};
use super::{Context, Failure, Result, ranges};

/// Read a row, or several
#[derive(Args)]
#[command(after_help = "\
A row that is missing prints nothing, and is not an error.

Examples:
  terrace get users ada
  terrace get users ada info:email stats --versions 3
  terrace get users ada --row alan --row grace --json
  terrace get users ada --type stats:logins=int64")]
pub struct Get {
    /// The table
    table: String,
    /// The row's key
    #[arg(allow_hyphen_values = true)]
    row: Escaped,
    /// FAMILY or FAMILY:QUALIFIER [default: all]
    #[arg(value_name = "COLUMN")]
    columns: Vec<Columns>,
    /// Read this row too [repeatable]
    #[arg(long = "row", value_name = "KEY", allow_hyphen_values = true)]
    more_rows: Vec<Escaped>,
    #[command(flatten)]
    cells: SelectArgs,
    #[command(flatten)]
    types: TypeArgs,
}

impl Get {
    pub async fn run(mut self, context: &mut Context) -> Result {
        self.cells.chosen.append(&mut self.columns);
        let mut keys: Vec<_> = [self.row].into_iter().chain(self.more_rows).collect();
        keys.iter_mut().try_for_each(|key| self.types.parse_key(key))?;
        let mut printer = row_printer(context, &self.table, &self.types).await?;
        let results = context.table(&self.table).await?.get_many(keys, &self.cells.select()).await;
        for row in results.into_iter().collect::<terrace_client::Result<Vec<_>>>()?.iter().flatten() {
            printer.print(&mut context.out, row)?;
        }
        Ok(printer.flush(&mut context.out)?)
    }
}

async fn row_printer(context: &mut Context, table: &str, types: &TypeArgs) -> Result<RowPrinter> {
    let types = types.types();
    if !types.0.is_empty() {
        types.check(&context.client().await?.describe_table(table).await?)?;
    }
    Ok(RowPrinter::new(context.options.json, types))
}

/// Read rows in order of key
#[derive(Args)]
#[command(after_help = r#"Examples:
  terrace scan users --prefix a --limit 10
  terrace scan events --start 2026-03 --stop 2026-01 --reverse --column e:kind
  terrace scan readings --type row=tuple --prefix '("roof")' --time-range 2026-03-01..2026-04-01
  terrace scan users --filter "ValueFilter(=, 'regexstring:^\d+$')""#)]
pub struct Scan {
    /// The table
    table: String,
    #[command(flatten)]
    rows: ScanArgs,
    #[command(flatten)]
    types: TypeArgs,
}

impl Scan {
    pub async fn run(mut self, context: &mut Context) -> Result {
        self.rows.range.parse_tuples(&self.types)?;
        ranges::note_scan(context, &self.table, &self.rows).await?;
        let mut rows = context.table(&self.table).await?.scan(self.rows.scan());
        let mut printer = row_printer(context, &self.table, &self.types).await?;
        loop {
            // Whatever has arrived is shown before waiting for more.
            let next = match rows.next().now_or_never() {
                Some(next) => next,
                None => {
                    printer.flush(&mut context.out)?;
                    rows.next().await
                }
            };
            match next {
                Some(Ok(row)) => printer.print(&mut context.out, &row)?,
                end => {
                    printer.flush(&mut context.out)?;
                    return Ok(end.transpose().map(drop)?);
                }
            }
        }
    }
}

/// Count rows, on the servers
#[derive(Args)]
#[command(after_help = r#"Examples:
  terrace count users
  terrace count users --prefix a --column info:email"#)]
pub struct Count {
    /// The table
    table: String,
    #[command(flatten)]
    rows: ScanArgs,
}

impl Count {
    pub async fn run(self, context: &mut Context) -> Result {
        ranges::note_scan(context, &self.table, &self.rows).await?;
        let rows = with_spinner("counting", context.table(&self.table).await?.count(self.rows.scan())).await?;
        context.print(json!({"rows": rows}), rows)
    }
}

/// Estimate how many rows and bytes a table has, without reading them
#[derive(Args)]
#[command(after_help = "\
--start is the lower key, in a descending table too.

Examples:
  terrace estimate users
  terrace estimate events --prefix 2026-03")]
pub struct Estimate {
    /// The table
    table: String,
    #[command(flatten)]
    range: RangeArgs,
}

impl Estimate {
    pub async fn run(self, context: &mut Context) -> Result {
        let empty = || Failure::usage("no key lies in that range: --start must be below --stop, and fit --prefix");
        let range = self.range.scan().keys().ok_or_else(empty)?;
        ranges::note_range(context, &self.table, &self.range, &range).await?;
        let found = context.table(&self.table).await?.estimate(range).await?;
        let words = format!("about {} in {}", counted(found.rows, "row"), format_size(found.bytes));
        context.print(json!({"rows": found.rows, "bytes": found.bytes}), words)
    }
}
