//! Applies the edits that an HBase cluster sends to its replication peer.
//!
//! A serial peer gets each region's edits in order, in batches, and a batch again until it succeeds. Edits are puts and
//! delete markers with their timestamps: an increment or an append arrives as a put of its result.
//!
//! | Hazard | Answer |
//! | --- | --- |
//! | The first edits are in the imported snapshot already | `record` skips them, by their sequence ids |
//! | The import has not finished, and would bring deleted rows back | `record` refuses the batch, so HBase waits |
//! | A batch comes again, after all or part of it was applied | `fold` makes mutations that can be repeated |
//! | A batch comes again while it is still being applied | `locks` makes it wait |
//! | In HBase a delete hides a put of the same millisecond, and in Terrace it does not | `masking` drops that put |

mod edit;
mod fold;
mod locks;
mod masking;
mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use prost::Message;
use terrace_client::{Client, Error, Result};

use super::call::{Answer, Call, Reply};
use super::pb;
use crate::hbase::names::table_name;
use edit::Edit;
use locks::RegionLocks;
use record::ImportRecord;

/// What a cell takes while its batch is applied, apart from the bytes that it shares with the call.
const CELL_MEMORY_BYTES: usize = 1 << 10;
/// Memory is reserved for this many cells at a time, since the request's counts cannot be trusted.
const CELLS_PER_RESERVATION: usize = 256;
/// The list of entries takes 32 bytes for each, and an entry can be as short as 2.
const REQUEST_EXPANSION: usize = 16;

#[derive(Default)]
pub struct ReplicationSink {
    locks: RegionLocks,
}

impl ReplicationSink {
    pub async fn answer(&self, mut call: Call<'_>) -> Answer {
        call.memory.grow_by(call.param.len() * REQUEST_EXPANSION).await?;
        let request: pb::ReplicateWalEntryRequest = call.request()?;
        let tables = read_edits(request, &mut call).await?;
        let _guards = self.locks.lock(&tables).await;
        for (table, edits) in tables {
            apply(call.client, &table, edits).await?;
        }
        Ok(Reply::new(&pb::ReplicateWalEntryResponse {}))
    }
}

/// Each table's edits, in order.
async fn read_edits(request: pb::ReplicateWalEntryRequest, call: &mut Call<'_>) -> Result<BTreeMap<String, Vec<Edit>>> {
    let (mut tables, mut cells) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for entry in request.entry {
        let entry = pb::WalEntry::decode(entry).map_err(|_| Error::invalid("a replicated entry is malformed"))?;
        let table = table_name(&entry.key.table_name)?;
        for _ in 0..entry.associated_cell_count() {
            if cells % CELLS_PER_RESERVATION == 0 {
                call.memory.grow_by(CELLS_PER_RESERVATION * CELL_MEMORY_BYTES).await?;
            }
            cells += 1;
            if let Some(edit) = Edit::new(&entry.key, call.cells.read()?)? {
                tables.entry(table.clone()).or_default().push(edit);
            }
        }
    }
    if !call.cells.is_empty() {
        return Err(Error::invalid("the call has more cells than its request counts"));
    }
    Ok(tables)
}

async fn apply(client: &Client, name: &str, mut edits: Vec<Edit>) -> Result<()> {
    let mut record = ImportRecord::read(client, name, &edits).await?;
    if let Some(record) = &mut record {
        record.drop_needless(&mut edits);
    }
    let table = client.table(name);
    let mut mutations = Vec::new();
    for mut row in fold::by_row(edits) {
        row.find_family_versions(&table).await?;
        mutations.extend(row.into_mutations());
    }
    table.batch(mutations).await.into_iter().try_for_each(|result| result.map(drop))?;
    match record {
        Some(record) => record.save_deletes().await,
        None => Ok(()),
    }
}
