//! Reads of rows by key.

use terrace_client::{Bytes, Error, Result, Row, Scan, Select, Table, limits};
use terrace_common::text::quote;

use super::codec::Value;
use super::results::RowList;
use crate::memory::CallMemory;

/// A multi-row get is read in steps, so that a reply stops growing soon after its limit. The first step reads this many
/// rows. Each later one reads as many as should make [`STEP_BYTES`], judging by the step before. Larger steps would
/// need fewer round trips, and overshoot further.
const FIRST_STEP_ROWS: usize = 128;
const MAX_STEP_ROWS: usize = 2048;
const STEP_BYTES: usize = 8 << 20;

pub async fn row(table: &Table, key: &[u8], select: &Select, memory: &CallMemory) -> Result<Value> {
    let mut list = RowList::default();
    if let Some(row) = table.get_with(key, select).await? {
        list.push(row, false, memory).await?;
    }
    Ok(list.finish())
}

pub async fn rows(table: &Table, mut keys: &[Bytes], select: &Select, memory: &CallMemory) -> Result<Value> {
    let (mut list, mut step) = (RowList::default(), FIRST_STEP_ROWS);
    while let Some(step_keys) = keys.split_off(..step.min(keys.len())).filter(|step_keys| !step_keys.is_empty()) {
        let before = list.bytes();
        for found in table.get_many_within(step_keys, select, limits::GET_BYTES).await {
            let Some(row) = found? else { continue };
            if list.bytes() > limits::GET_BYTES {
                let limit = limits::GET_BYTES >> 20;
                return Err(Error::invalid(format!("the rows are past the limit of {limit} MiB: ask for fewer")));
            }
            list.push(row, false, memory).await?;
        }
        step = (step_keys.len() * STEP_BYTES / (list.bytes() - before + 1)).clamp(1, MAX_STEP_ROWS);
    }
    Ok(list.finish())
}

/// A family's cells in the last row that has any, up to and including `key`.
pub async fn row_or_before(table: &Table, key: &[u8], family: &str) -> Result<Option<Row>> {
    // An empty start would mean the table's end.
    if key.is_empty() {
        return Ok(None);
    }
    let scan = Scan::new().ascending().start(key).reverse().limit(1).select(Select::new().family(family));
    table.scan(scan).next().await.map(|row| row.and_then(require_whole)).transpose()
}

/// Refuses a partial row, which a scan returns for a row that is too large to return whole.
pub fn require_whole(row: Row) -> Result<Row> {
    if row.partial {
        let (key, limit) = (quote(&row.key), limits::GET_BYTES >> 20);
        return Err(Error::invalid(format!("row {key} is past the limit of {limit} MiB: scan it with a batchSize")));
    }
    Ok(row)
}
