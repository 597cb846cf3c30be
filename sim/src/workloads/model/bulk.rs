//! Bulk loads, through the code of `terrace import --bulk`.

use std::time::Duration;

use terrace_client::{Client, Error, ErrorKind, Mutation, Outcome, Result};
use terrace_common::Op;
use terrace_engine::Put;
use terrace_env::sim::now;
use terrace_env::task::blocking;
use terrace_env::thread::block_on;
use terrace_env::time::sleep;
use terrace_import::{BulkLoader, Progress, Stage, TransferError};

use super::table::ModelTable;
use crate::trace;

/// An import that takes this long may have given up on a call, which a region can still answer at any later time.
const LOAD_TIMEOUT: Duration = Duration::from_mins(5);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// An empty table is split after this many bytes, which is about half of a load.
const REGION_BYTES: u64 = 1000;

struct NoProgress;

impl Progress for NoProgress {
    fn begin(&self, _stage: Stage) {}
    fn end(&self) {}
    fn set_total_bytes(&self, _bytes: u64) {}
    fn add_bytes(&self, _bytes: u64) {}
    fn set_rows(&self, _rows: u64) {}
    fn note(&self, _text: &str) {}
}

/// The puts of `mutation`, with `timestamp` for those that have none. A load takes nothing else.
pub(super) fn only_puts(mutation: &Mutation, timestamp: u64) -> Mutation {
    mutation.ops.iter().fold(Mutation::new(&mutation.row), |puts, op| match op {
        Op::Put { family, qualifier, timestamp: own, value } => {
            puts.put_at(family, qualifier, own.unwrap_or(timestamp), value)
        }
        _ => puts,
    })
}

/// Imports the rows until that succeeds, or a region refuses them for good. Returns each row's result.
pub(super) async fn load(model: &ModelTable, client: &Client, rows: &[Mutation]) -> Result<Outcome> {
    loop {
        let (table, called) = (model.table, now());
        let Err(error) = bulk_load(&client.with_timeout(LOAD_TIMEOUT), table, rows).await else {
            model.context.count("op.model.bulk load");
            return Ok(Outcome::new(true, Vec::new()));
        };
        if now() - called >= LOAD_TIMEOUT {
            model.abandon("a bulk load is in doubt");
        }
        if model.is_abandoned() || error.to_string().contains("cells with a time to live of their own") {
            model.context.count("bulk loads refused");
            return Err(Error::new(ErrorKind::OutcomeUnknown, "the bulk load has ended early"));
        }
        trace::record(format_args!("a bulk load of {table} is repeated: {error}"));
        model.context.count("bulk loads repeated");
        sleep(RETRY_PAUSE).await;
    }
}

/// Loads the rows' puts, in one attempt.
pub async fn bulk_load(client: &Client, table: &'static str, rows: &[Mutation]) -> Result<(), TransferError> {
    let (client, rows) = (client.clone(), rows.to_vec());
    blocking(move || Ok(block_on(import(&client, table, &rows)))).await?
}

/// Blocks, as the sorter does.
async fn import(client: &Client, table: &str, rows: &[Mutation]) -> Result<(), TransferError> {
    let (loader, mut sorter) = BulkLoader::begin(client, table, None, Some(REGION_BYTES)).await?;
    for row in rows {
        sorter.add(&row.row, &row.ops.iter().map(put).collect::<Vec<_>>())?;
    }
    loader.finish(sorter, &NoProgress).await
}

fn put(op: &Op) -> Put<'_> {
    let Op::Put { family, qualifier, timestamp, value } = op else { unreachable!("a load has only puts") };
    Put { family: family.into(), qualifier: qualifier[..].into(), timestamp: *timestamp, value: value[..].into() }
}
