//! The shell's `begin`, `commit` and `abort`. The writes in between wait here, and are sent together by `commit`.

use std::cell::RefCell;
use std::io::Write;
use std::rc::Rc;

use serde_json::{Value, json};
use terrace_client::{Cell, Mutation};
use terrace_common::{Op, text};

use super::{Command, Context, Failure, Result, table};

/// The transaction that a shell has begun, if any. The contexts of its lines share this.
#[derive(Clone, Default)]
pub(super) struct OpenTransaction(Rc<RefCell<Option<Pending>>>);

struct Pending {
    table: String,
    mutations: Vec<Mutation>,
    /// A line has failed since `begin`. It may have been meant as one of the writes, so the others are not applied either.
    has_failed: bool,
}

impl OpenTransaction {
    pub fn table(&self) -> Option<String> {
        self.0.borrow().as_ref().map(|pending| pending.table.clone())
    }

    /// Keeps a write for the commit. Hands it back if no transaction is open.
    pub fn defer(&self, table: &str, mutation: Mutation) -> Result<Option<Mutation>> {
        let Some(pending) = &mut *self.0.borrow_mut() else { return Ok(Some(mutation)) };
        if pending.table != table {
            let (own, other) = (text::quote(&pending.table), text::quote(table));
            return Err(Failure::failed(format!("the transaction is on table {own}, so it cannot write to {other}")));
        }
        mutation.validate()?;
        pending.mutations.push(mutation);
        Ok(None)
    }

    /// Refuses a command that would change something at once, although it stands inside a transaction.
    pub fn admit(&self, command: &Command) -> Result {
        use Command::*;
        let is_write = matches!(command, Put(_) | Delete(_) | Increment(_) | Append(_));
        let is_read = matches!(command, Get(_) | Scan(_) | Count(_) | Explain(_) | Estimate(_) | Status { .. })
            || matches!(command, Table(table::Command::List { .. } | table::Command::Describe { .. }));
        if is_write || is_read || self.0.borrow().is_none() {
            return Ok(());
        }
        Err(Failure::failed("only put, delete, increment, append and reads can be in a transaction: end it first"))
    }

    pub fn note_failure(&self) {
        if let Some(pending) = &mut *self.0.borrow_mut() {
            pending.has_failed = true;
        }
    }

    /// Fails if the shell is ending inside a transaction.
    pub fn check_ended(&self) -> Result {
        self.table().map_or(Ok(()), |table| {
            let table = text::quote(table);
            Err(Failure::failed(format!(
                "the transaction on table {table} has no 'commit', so nothing of it was applied"
            )))
        })
    }

    fn take(&self) -> Result<Pending> {
        self.0.take().ok_or_else(|| Failure::failed("no transaction is open: start one with 'begin TABLE'"))
    }
}

pub(super) async fn begin(context: &mut Context, table: String) -> Result {
    if context.transaction.table().is_some() {
        return Err(Failure::failed("a transaction is open already: end it with 'commit' or 'abort'"));
    }
    if context.client().await?.describe_table(&table).await?.row_groups.is_none() {
        return Err(Failure::failed(format!(
            "table {} has no row groups, so it has no transactions\nCreate a table with --group-delimiter or --group-bytes.",
            text::quote(&table)
        )));
    }
    if context.options.json {
        context.print_done("begun", &table)?;
    }
    context.transaction.0.replace(Some(Pending { table, mutations: Vec::new(), has_failed: false }));
    Ok(context.out.flush()?)
}

pub(super) fn abort(context: &mut Context) -> Result {
    let dropped = context.transaction.take()?.mutations.len();
    context.print(json!({"aborted": true, "writes": dropped}), format!("aborted: dropped {}", writes(dropped)))?;
    Ok(context.out.flush()?)
}

/// Prints what each increment and append would have printed by itself. The transaction ends whatever the outcome.
pub(super) async fn commit(context: &mut Context) -> Result {
    let Pending { table, mutations, has_failed } = context.transaction.take()?;
    if has_failed {
        return Err(Failure::failed("not applied: an earlier line of the transaction has failed"));
    }
    let mut values = Vec::new();
    if !mutations.is_empty() {
        let commit = context.table(&table).await?.commit(mutations.clone()).await?;
        if let Some(index) = commit.failed {
            if context.options.json {
                context.print(json!({"applied": false}), "")?;
                context.out.flush()?;
            }
            let (number, row) = (index + 1, text::quote(mutations[index].row()));
            return Err(Failure::failed(format!(
                "not applied: the condition of write {number}, to row {row}, does not hold"
            )));
        }
        values.extend(mutations.iter().zip(&commit.cells).filter_map(|(it, cells)| Some(value(it, cells.last()?))));
    }
    for value in values {
        let words = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        context.print(json!({"value": value}), words)?;
    }
    let count = mutations.len();
    context.print(json!({"applied": true, "writes": count}), format!("committed {}", writes(count)))?;
    Ok(context.out.flush()?)
}

fn value(mutation: &Mutation, cell: &Cell) -> Value {
    match (mutation.ops.last(), cell.counter()) {
        (Some(Op::Increment { .. }), Some(counter)) => counter.into(),
        _ => text::escape(&cell.value).into(),
    }
}

fn writes(count: usize) -> String {
    format!("{count} {}", if count == 1 { "write" } else { "writes" })
}
