//! The commands that change rows.

use std::time::Duration;

use clap::{ArgAction, Args};
use serde_json::json;
use terrace_client::{Cell, Compare, Condition, Error, KeyRange, Mutation};
use terrace_common::text;

use super::arguments::{Column, Columns, Escaped, RangeArgs, positive_time};
use super::confirm::confirm_on_terminal;
use super::output::with_spinner;
use super::{Context, Failure, Result, ranges};

/// The row to change, and on what condition.
#[derive(Args)]
struct Target {
    /// The table
    table: String,
    /// The row's key
    #[arg(allow_hyphen_values = true)]
    row: Escaped,
    /// Only if the column's newest value compares with VALUE as OP says, byte by byte; OP is one of = != < <= > >=
    #[arg(long = "if", group = "condition", action = ArgAction::Set, num_args = 3, value_names = ["COLUMN", "OP", "VALUE"], allow_hyphen_values = true)]
    if_compares: Vec<Escaped>,
    /// Only if the column, as a signed counter, compares with N as OP says; a missing counter counts as 0
    #[arg(long, group = "condition", action = ArgAction::Set, num_args = 3, value_names = ["COLUMN", "OP", "N"], allow_hyphen_values = true)]
    if_number: Vec<Escaped>,
    /// Only if the column has no value
    #[arg(long, group = "condition", value_name = "COLUMN")]
    if_absent: Option<Column>,
    /// Only if the column has a value
    #[arg(long, group = "condition", value_name = "COLUMN")]
    if_present: Option<Column>,
}

impl Target {
    fn mutation(&self) -> Mutation {
        Mutation::new(&self.row)
    }

    fn condition(&self) -> Result<Option<Condition>> {
        if let [column, op, value] = &self.if_compares[..] {
            let Column { family, qualifier } = Column::parse(&column.0).map_err(usage_error)?;
            return Ok(Some(Condition::compare(&family, qualifier, compare("--if", op)?, value)));
        }
        if let [column, op, number] = &self.if_number[..] {
            let Column { family, qualifier } = Column::parse(&column.0).map_err(usage_error)?;
            let parsed = str::from_utf8(&number.0).ok().and_then(|digits| digits.parse().ok()).ok_or_else(|| {
                Failure::usage(format!("bad --if-number: {} is no whole number of 64 bits", text::quote(number)))
            })?;
            return Ok(Some(Condition::number(&family, qualifier, compare("--if-number", op)?, parsed)));
        }
        let absent = self.if_absent.as_ref().map(|column| Condition::absent(&column.family, &column.qualifier));
        Ok(absent.or(self.if_present.as_ref().map(|column| Condition::present(&column.family, &column.qualifier))))
    }

    /// Applies `mutation`, and returns the cell that it computed, if any. A condition that does not hold is a
    /// failure, so that `&&` in a script goes on only after a write. In a transaction, it only waits for the commit.
    async fn apply(&self, context: &mut Context, mutation: Mutation) -> Result<Option<Cell>> {
        let condition = self.condition()?;
        let conditional = condition.is_some();
        let mutation = condition.into_iter().fold(mutation, Mutation::when);
        let Some(mutation) = context.transaction.defer(&self.table, mutation)? else { return Ok(None) };
        let mut outcome = context.table(&self.table).await?.mutate(mutation).await?;
        if conditional && outcome.cells.is_empty() && (outcome.applied || context.options.json) {
            context.print(json!({"applied": outcome.applied}), "applied")?;
        }
        if !outcome.applied {
            return Err(Failure::failed("not applied: the condition does not hold"));
        }
        Ok(outcome.cells.pop())
    }
}

#[derive(Args)]
struct Expiry {
    /// Make the written cells expire this long after their timestamp
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    ttl: Option<Duration>,
}

impl Expiry {
    fn apply_to(&self, mutation: Mutation) -> Mutation {
        self.ttl.into_iter().fold(mutation, Mutation::ttl)
    }
}

fn compare(option: &str, op: &Escaped) -> Result<Compare> {
    Ok(match &op.0[..] {
        b"=" | b"==" => Compare::Equal,
        b"!=" => Compare::NotEqual,
        b"<" => Compare::Less,
        b"<=" => Compare::LessOrEqual,
        b">" => Compare::Greater,
        b">=" => Compare::GreaterOrEqual,
        _ => return Err(Failure::usage(format!("bad {option}: {} is none of = != < <= > >=", text::quote(op)))),
    })
}

fn usage_error(error: Error) -> Failure {
    Failure::usage(error.message())
}

/// Write values to a row, atomically
#[derive(Args)]
#[command(after_help = r"Write a backslash as \\, and any byte as \xNN.

Examples:
  terrace put users ada info:name 'Ada Lovelace' info:born 1815
  terrace put sessions s1 s:token '\x00\xFF' --ttl 30m
  terrace put users ada info:email ada@example.org --if-absent info:email
  terrace put jobs j7 j:state done --delete j:worker --if j:state = running")]
pub struct Put {
    #[command(flatten)]
    target: Target,
    /// Pairs of a column and its value
    #[arg(required = true, value_name = "FAMILY:QUALIFIER VALUE")]
    cells: Vec<Escaped>,
    /// The values' timestamp [default: the server's time, in milliseconds since 1970]
    #[arg(long, value_name = "TS")]
    timestamp: Option<u64>,
    #[command(flatten)]
    expiry: Expiry,
    /// Make these columns the only ones of their families in the row
    #[arg(long)]
    replace: bool,
    /// First delete this family, or this FAMILY:QUALIFIER, in the same atomic write [repeatable]
    #[arg(long, value_name = "COLUMN")]
    delete: Vec<Columns>,
}

impl Put {
    pub async fn run(self, context: &mut Context) -> Result {
        let (pairs, odd) = self.cells.as_chunks();
        let cells = pairs.iter().map(|[column, value]| Ok((Column::parse(&column.0).map_err(usage_error)?, value)));
        let cells = cells.collect::<Result<Vec<_>>>()?;
        if let [last] = odd {
            let last = text::quote(last);
            return Err(Failure::usage(format!("{last} stands alone: give pairs of FAMILY:QUALIFIER and VALUE")));
        }
        let mut mutation = self.expiry.apply_to(self.target.mutation());
        for Columns { family, qualifier } in &self.delete {
            mutation = match qualifier {
                Some(qualifier) => mutation.delete_column(family, qualifier),
                None => mutation.delete_family(family),
            };
        }
        if self.replace {
            let families: std::collections::BTreeSet<_> =
                cells.iter().map(|(column, _)| column.family.as_str()).collect();
            mutation = families.into_iter().fold(mutation, Mutation::delete_family);
        }
        for (Column { family, qualifier }, value) in cells {
            mutation = match self.timestamp {
                Some(timestamp) => mutation.put_at(&family, qualifier, timestamp, value),
                None => mutation.put(&family, qualifier, value),
            };
        }
        self.target.apply(context, mutation).await.map(drop)
    }
}

/// Delete a row, or some of its families, columns or versions
#[derive(Args)]
#[command(after_help = "\
Examples:
  terrace delete users ada
  terrace delete users ada info:email stats
  terrace delete users ada info --up-to 1767225600000
  terrace delete users ada info:email --newest")]
pub struct Delete {
    #[command(flatten)]
    target: Target,
    /// FAMILY or FAMILY:QUALIFIER [default: the whole row]
    #[arg(value_name = "COLUMN")]
    columns: Vec<Columns>,
    /// Only the versions up to and including this timestamp
    #[arg(long, group = "versions", value_name = "TS")]
    up_to: Option<u64>,
    /// Only each column's version with exactly this timestamp
    #[arg(long, group = "versions", value_name = "TS", requires = "columns")]
    timestamp: Option<u64>,
    /// Only each column's newest version
    #[arg(long, group = "versions", requires = "columns")]
    newest: bool,
}

impl Delete {
    pub async fn run(self, context: &mut Context) -> Result {
        let mut mutation = match (&self.columns[..], self.up_to) {
            ([], Some(up_to)) => self.target.mutation().delete_row_up_to(up_to),
            ([], None) => self.target.mutation().delete_row(),
            _ => self.target.mutation(),
        };
        for Columns { family, qualifier } in &self.columns {
            mutation = match (qualifier, self.up_to, self.timestamp, self.newest) {
                (Some(qualifier), Some(up_to), ..) => mutation.delete_column_up_to(family, qualifier, up_to),
                (Some(qualifier), _, Some(timestamp), _) => mutation.delete_version(family, qualifier, timestamp),
                (Some(qualifier), .., true) => mutation.delete_newest_version(family, qualifier),
                (Some(qualifier), ..) => mutation.delete_column(family, qualifier),
                (None, Some(up_to), ..) => mutation.delete_family_up_to(family, up_to),
                (None, None, None, false) => mutation.delete_family(family),
                (None, ..) => {
                    let family = text::quote(family);
                    return Err(Failure::usage(format!(
                        "one version is deleted from a FAMILY:QUALIFIER, and {family} is a family"
                    )));
                }
            };
        }
        self.target.apply(context, mutation).await.map(drop)
    }
}

/// Add to a counter, and print its new value
#[derive(Args)]
#[command(after_help = "\
A counter is a signed, big-endian integer of 8 bytes. A missing one counts as 0.

Examples:
  terrace increment users ada stats:logins
  terrace increment stock widget s:count -5 --if-number s:count '>=' 5")]
pub struct Increment {
    #[command(flatten)]
    target: Target,
    /// FAMILY:QUALIFIER
    column: Column,
    /// How much to add
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    by: i64,
    #[command(flatten)]
    expiry: Expiry,
}

impl Increment {
    pub async fn run(self, context: &mut Context) -> Result {
        let mutation = self.target.mutation().increment(&self.column.family, &self.column.qualifier, self.by);
        let cell = self.target.apply(context, self.expiry.apply_to(mutation)).await?;
        cell.and_then(|cell| cell.counter()).map_or(Ok(()), |value| context.print(json!({"value": value}), value))
    }
}

/// Add to the end of a value, and print the new value
#[derive(Args)]
#[command(after_help = "Example:\n  terrace append users ada info:tags ,poetry")]
pub struct Append {
    #[command(flatten)]
    target: Target,
    /// FAMILY:QUALIFIER
    column: Column,
    /// The bytes to add
    #[arg(allow_hyphen_values = true)]
    value: Escaped,
    #[command(flatten)]
    expiry: Expiry,
}

impl Append {
    pub async fn run(self, context: &mut Context) -> Result {
        let mutation = self.target.mutation().append(&self.column.family, &self.column.qualifier, &self.value);
        let value =
            self.target.apply(context, self.expiry.apply_to(mutation)).await?.map(|cell| text::escape(cell.value));
        value.map_or(Ok(()), |value| context.print(json!({"value": value}), &value))
    }
}

/// Delete every row in a range of keys, however many there are
#[derive(Args)]
#[command(after_help = "\
--start is the lower key, in a descending table too.

Examples:
  terrace delete-range events --prefix 2024-
  terrace delete-range events --start 2024-01 --stop 2025-07")]
pub struct DeleteRange {
    /// The table
    table: String,
    #[command(flatten)]
    range: RangeArgs,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

impl DeleteRange {
    pub async fn run(self, context: &mut Context) -> Result {
        match self.range.scan().keys() {
            None => Err(Failure::usage("no key lies in this range: --start must come before --stop, and fit --prefix")),
            // An unset variable in a script must not empty the table.
            Some(range) if range == KeyRange::all() => Err(Failure::usage(
                "give a --start, --stop or --prefix that is not empty\nTo delete every row, use 'terrace table truncate'.",
            )),
            Some(range) => {
                let table = context.table(&self.table).await?;
                ranges::note_range(context, &self.table, &self.range, &range).await?;
                if !self.yes {
                    confirm_on_terminal(&format!("delete the rows {range} of table {}", text::quote(&self.table)))?;
                }
                Ok(with_spinner("deleting", table.delete_range(range)).await?)
            }
        }
    }
}
