//! A write of one row with HBase's check and nonce.

use terrace_client::{Bytes, Compare, Condition, Mutation, Outcome, Result, Select, Table};
use terrace_common::Op;

/// The test of `checkAndMutate`: `stored <compare> value`. An empty `value` tests instead that the column is missing
/// or empty, whatever `compare` is.
pub struct Check {
    pub family: String,
    pub qualifier: Bytes,
    pub compare: Compare,
    pub value: Bytes,
}

pub struct Write {
    pub mutation: Mutation,
    pub check: Option<Check>,
    /// The same in every attempt of the client's, through whichever gateway.
    pub nonce: Option<u128>,
}

impl Write {
    /// Whether a client that repeats the write gets the same result and leaves the same row.
    pub fn is_repeatable(&self) -> bool {
        self.nonce.is_some() || self.check.is_none() && is_idempotent(&self.mutation)
    }

    /// The outcome has the last result of each column that was incremented or appended to, in order of column.
    pub async fn apply(self, table: &Table) -> Result<Outcome> {
        let Self { mutation, check, nonce } = self;
        let mut outcome = match check {
            None => attempt(table, mutation, nonce).await?,
            Some(check) if check.value.is_empty() => apply_if_empty(table, mutation, &check, nonce).await?,
            Some(Check { family, qualifier, compare, value }) => {
                attempt(table, mutation.when(Condition::compare(&family, qualifier, compare, value)), nonce).await?
            }
        };
        outcome.cells.reverse();
        outcome.cells.sort_by(|a, b| (&a.family, &a.qualifier).cmp(&(&b.family, &b.qualifier)));
        outcome.cells.dedup_by(|a, b| (&a.family, &a.qualifier) == (&b.family, &b.qualifier));
        Ok(outcome)
    }
}

/// A repeated delete of a column's newest version would remove the next one too.
pub fn is_idempotent(mutation: &Mutation) -> bool {
    !mutation.ops.iter().any(|op| builds_on_value(op) || matches!(op, Op::DeleteVersion { timestamp: None, .. }))
}

pub fn builds_on_value(op: &Op) -> bool {
    matches!(op, Op::Increment { .. } | Op::Append { .. })
}

async fn attempt(table: &Table, mutation: Mutation, nonce: Option<u128>) -> Result<Outcome> {
    let Some(nonce) = nonce else { return table.mutate(mutation).await };
    let built = mutation.ops.iter().filter(|op| builds_on_value(op)).filter_map(|op| op.family().zip(op.qualifier()));
    let results = built.fold(Select::new(), |select, (family, qualifier)| select.column(family, qualifier));
    let row = mutation.row.clone();
    let mut outcome = table.mutate_once(nonce, mutation).await?;
    if outcome.applied && outcome.cells.is_empty() && !results.columns.is_empty() {
        // This is a repeat, and the region no longer has the first result. HBase answers every repeat in this way.
        outcome.cells = table.get_with(row, &results).await?.map(|row| row.cells).unwrap_or_default();
    }
    Ok(outcome)
}

/// Terrace has no condition for "missing or empty", so both are tried. The column may change from one state to the other
/// between the two attempts, so the check fails only once a get has seen a value that is not empty.
async fn apply_if_empty(table: &Table, mutation: Mutation, check: &Check, mut nonce: Option<u128>) -> Result<Outcome> {
    let Check { family, qualifier, .. } = check;
    loop {
        for condition in [Condition::absent(family, qualifier), Condition::equals(family, qualifier, [])] {
            let outcome = attempt(table, mutation.clone().when(condition), nonce).await?;
            if outcome.applied {
                return Ok(outcome);
            }
            // A region remembers a failed condition too. A client's repeat takes the same steps, and so meets the
            // attempt that was applied.
            nonce = nonce.map(|nonce| nonce.wrapping_add(1 << 96));
        }
        let found = table.get_with(&mutation.row, &Select::new().column(family, qualifier)).await?;
        if found.iter().flat_map(|row| &row.cells).any(|cell| !cell.value.is_empty()) {
            return Ok(Outcome::new(false, Vec::new()));
        }
    }
}

/// Adds HBase's delete of the versions in `family` that have exactly `timestamp`. Terrace deletes a version only of a
/// named column, so the columns are read first. A column that gets such a version in between keeps it.
pub async fn delete_family_version(
    table: &Table,
    mutation: Mutation,
    family: &str,
    timestamp: u64,
) -> Result<Mutation> {
    let keys_only = terrace_client::Filter::KeyOnly { length_as_value: false };
    let select = Select::new().family(family).time_range(timestamp..=timestamp).filter(keys_only);
    let stored = table.get_with(&mutation.row, &select).await?.into_iter().flat_map(|row| row.cells);
    let added = mutation.ops.iter().filter(|op| op.family() == Some(family)).filter_map(Op::qualifier).cloned();
    // The empty qualifier keeps the mutation from being empty.
    let mut qualifiers: Vec<_> = stored.map(|cell| cell.qualifier).chain(added).chain([Bytes::new()]).collect();
    qualifiers.sort();
    qualifiers.dedup();
    Ok(qualifiers
        .into_iter()
        .fold(mutation, |mutation, qualifier| mutation.delete_version(family, qualifier, timestamp)))
}
