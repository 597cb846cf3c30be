//! Puts, deletes, increments and appends.

use std::collections::BTreeMap;

use terrace_client::{Bytes, Client, Compare, Error, ErrorKind, Mutation, Outcome, Result, Table};

use super::args::{Args, Column, OptionalField};
use super::codec::Value;
use super::results;
use crate::hbase::write::{Check, Write};
use crate::memory::CallMemory;

/// One of HBase's `Mutation`s. Its `writeToWAL` is ignored: every write is durable.
struct Change {
    is_delete: bool,
    column: Column,
    value: Bytes,
}

impl Change {
    fn read(mut fields: Args) -> Result<Self> {
        let is_delete = fields.flag(1, "isDelete")?;
        Ok(Self { is_delete, column: fields.column(2)?, value: fields.bytes(3, "the value")? })
    }

    fn read_all(fields: &mut Args, id: i16) -> Result<Vec<Self>> {
        fields.list(id, "the list of mutations")?.into_iter().map(Self::read).collect()
    }

    fn add_to(self, mutation: Mutation, timestamp: Option<u64>) -> Result<Mutation> {
        if self.is_delete {
            return Ok(add_delete(mutation, self.column, timestamp));
        }
        let (family, qualifier) = self.column.single()?;
        Ok(match timestamp {
            Some(timestamp) => mutation.put_at(&family, qualifier, timestamp, self.value),
            None => mutation.put(&family, qualifier, self.value),
        })
    }
}

fn add_delete(mutation: Mutation, Column { family, qualifier }: Column, up_to: Option<u64>) -> Mutation {
    match (qualifier, up_to) {
        (Some(qualifier), Some(up_to)) => mutation.delete_column_up_to(&family, qualifier, up_to),
        (Some(qualifier), None) => mutation.delete_column(&family, qualifier),
        (None, Some(up_to)) => mutation.delete_family_up_to(&family, up_to),
        (None, None) => mutation.delete_family(&family),
    }
}

fn mutation(row: &[u8], changes: Vec<Change>, timestamp: Option<u64>) -> Result<Mutation> {
    changes.into_iter().try_fold(Mutation::new(row), |mutation, change| change.add_to(mutation, timestamp))
}

/// Applies the deletes, and then the puts.
pub async fn mutate_row(table: &Table, args: &mut Args, timestamp: OptionalField) -> Result<()> {
    let (row, mut changes, timestamp) = (args.row(2)?, Change::read_all(args, 3)?, args.timestamp(timestamp)?);
    changes.sort_by_key(|change| !change.is_delete);
    if !changes.is_empty() {
        table.mutate(mutation(&row, changes, timestamp)?).await?;
    }
    Ok(())
}

/// Applies each row's puts and then its deletes, also where the list names the row more than once. Nothing is
/// sent unless every row is well formed.
pub async fn mutate_rows(table: &Table, args: &mut Args, timestamp: OptionalField) -> Result<()> {
    let timestamp = args.timestamp(timestamp)?;
    let mut rows = BTreeMap::<Bytes, Vec<Change>>::new();
    for mut batch in args.list::<Args>(2, "the list of rows")? {
        rows.entry(batch.row(1)?).or_default().extend(Change::read_all(&mut batch, 2)?);
    }
    let mut mutations = Vec::with_capacity(rows.len());
    for (row, mut changes) in rows.into_iter().filter(|(_, changes)| !changes.is_empty()) {
        changes.sort_by_key(|change| change.is_delete);
        let mutation = mutation(&row, changes, timestamp)?;
        mutation.validate()?;
        mutations.push(mutation);
    }
    summarize(table.batch(mutations).await)
}

pub async fn delete(table: &Table, args: &mut Args, column: OptionalField, timestamp: OptionalField) -> Result<()> {
    let row = Mutation::new(args.row(2)?);
    let mutation = match (column, args.timestamp(timestamp)?) {
        (Some(column), up_to) => add_delete(row, args.column(column)?, up_to),
        (None, Some(up_to)) => row.delete_row_up_to(up_to),
        (None, None) => row.delete_row(),
    };
    table.mutate(mutation).await.map(drop)
}

/// The arguments of `atomicIncrement` and the fields of a `TIncrement` have the same ids. As in HBase, a bare
/// family means its empty qualifier here.
fn read_increment(fields: &mut Args) -> Result<(Bytes, String, Bytes, i64)> {
    let Column { family, qualifier } = fields.column(3)?;
    Ok((fields.row(2)?, family, qualifier.unwrap_or_default(), fields.required(4, "the amount")?))
}

pub async fn increment(table: &Table, args: &mut Args) -> Result<Value> {
    let (row, family, qualifier, by) = read_increment(args)?;
    table.increment(row, &family, qualifier, by).await.map(Value::I64)
}

pub async fn increment_all(client: &Client, increments: Vec<Args>) -> Result<()> {
    let mut tables = BTreeMap::<String, Vec<Mutation>>::new();
    for mut fields in increments {
        let (row, family, qualifier, by) = read_increment(&mut fields)?;
        let mutation = Mutation::new(row).increment(&family, qualifier, by);
        mutation.validate()?;
        tables.entry(fields.table(1)?).or_default().push(mutation);
    }
    let mut outcomes = Vec::new();
    for (table, mutations) in tables {
        outcomes.extend(client.table(table).batch(mutations).await);
    }
    summarize(outcomes)
}

pub async fn append(client: &Client, mut fields: Args, memory: &CallMemory) -> Result<Value> {
    let columns: Vec<Bytes> = fields.list(3, "the list of columns")?;
    let values: Vec<Bytes> = fields.list(4, "the list of values")?;
    if columns.len() != values.len() {
        return Err(Error::invalid(format!("the append has {} columns and {} values", columns.len(), values.len())));
    }
    let mut mutation = Mutation::new(fields.row(2)?);
    for (column, value) in columns.into_iter().zip(values) {
        let (family, qualifier) = Column::parse(column)?.single()?;
        mutation = mutation.append(&family, qualifier, value);
    }
    let mut cells = client.table(fields.table(1)?).mutate(mutation).await?.cells;
    cells.sort_by(|a, b| (&a.family, &a.qualifier).cmp(&(&b.family, &b.qualifier)));
    let unanswered = |error: Error| Error::new(ErrorKind::OutcomeUnknown, format!("the append was applied: {error}"));
    results::cells(cells, memory).await.map_err(unanswered)
}

pub async fn check_and_put(table: &Table, args: &mut Args) -> Result<Value> {
    let (family, qualifier) = args.column(3)?.single()?;
    let (expected, change) = (args.bytes(5, "the value")?, Change::read(args.required(6, "the mutation")?)?);
    if change.is_delete {
        return Err(Error::invalid("checkAndPut cannot delete"));
    }
    let put = change.add_to(Mutation::new(args.row(2)?), None)?;
    let check = Check { family, qualifier, compare: Compare::Equal, value: expected };
    Ok(Value::Bool(Write { mutation: put, check: Some(check), nonce: None }.apply(table).await?.applied))
}

/// Reduces a batch's results to one. If some rows were written and others not, the error is `OutcomeUnknown`, since the
/// other kinds promise that nothing changed.
fn summarize(outcomes: Vec<Result<Outcome>>) -> Result<()> {
    let all = outcomes.len();
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    let in_doubt = errors.iter().find(|error| error.kind() == ErrorKind::OutcomeUnknown);
    match in_doubt.or(errors.first()) {
        None => Ok(()),
        Some(error) if errors.len() == all => Err(error.clone()),
        Some(error) => {
            let message = format!("{} of {all} rows failed, and the others were written: {error}", errors.len());
            Err(Error::new(ErrorKind::OutcomeUnknown, message))
        }
    }
}
