//! Gets and scans that lie within one row group, and are therefore of one instant if they fit into one reply.
//!
//! Users rely on that for reads that they know to be short. So only its size ends such a reply, and neither the time
//! that it takes nor the load of the server.

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_common::{Cell, ErrorKind, Result, ScanPage, Select, limits};
use terrace_engine::{PageRequest, View};
use terrace_proto::v1;

use super::groups::GroupRead;
use super::peer::{CallResult, Peer};
use super::read::{BATCHED_ROW_BYTES, LARGE_ROW_BYTES, PARALLEL_ROWS, confirm_corruption};
use crate::row_quota::{RowPermit, RowQuota, SMALL_ROW_BYTES};

/// A reply to a get takes no further row once it has this many bytes, like a page of a scan.
const REPLY_BYTES: usize = PARALLEL_ROWS * SMALL_ROW_BYTES;

/// Reads a prefix of the rows. If one is too large, all are read again with memory for larger ones.
pub(super) async fn get(
    peer: &Peer,
    mut read: GroupRead<'_>,
    rows: &[Bytes],
    select: &Select,
    quota: &RowQuota,
    permit: &mut RowPermit,
) -> CallResult<Vec<v1::get_reply::Result>> {
    let (mut row_bytes, mut larger_limits) = (SMALL_ROW_BYTES, LARGE_ROW_BYTES.into_iter());
    loop {
        match read_rows(peer, read.next_view().await?, rows, select, row_bytes).await? {
            Some(results) => {
                if results.len() < rows.len() || read.was_still().await {
                    return Ok(results);
                }
            }
            None => {
                // No row is too large for the last limit: it fails with an error of its own.
                row_bytes = larger_limits.next().unwrap_or(limits::GET_BYTES);
                read.start_over();
                quota.reacquire(permit, REPLY_BYTES + row_bytes * parallel_rows(row_bytes).min(rows.len())).await;
            }
        }
    }
}

fn parallel_rows(row_bytes: usize) -> usize {
    if row_bytes <= BATCHED_ROW_BYTES { PARALLEL_ROWS } else { 1 }
}

/// `None` if a row is larger than `row_bytes`. A retryable error fails the whole call, and any other only its row.
async fn read_rows(
    peer: &Peer,
    view: View,
    rows: &[Bytes],
    select: &Select,
    row_bytes: usize,
) -> Result<Option<Vec<v1::get_reply::Result>>> {
    let reader = &view.prepare_reader(select, peer.time.for_read()?).await?;
    let read = |index: usize| async move {
        limits::check_row_key(&rows[index])?;
        reader.get_within(&rows[index], row_bytes).await
    };
    let mut reads = stream::iter(0..rows.len()).map(read).buffered(parallel_rows(row_bytes));
    let (mut results, mut bytes) = (Vec::with_capacity(rows.len()), 0);
    while bytes < REPLY_BYTES
        && let Some(result) = reads.next().await
    {
        let result: Result<Vec<Cell>> = match result {
            Ok(None) => return Ok(None),
            Ok(Some(cells)) => Ok(cells),
            Err(error) => match confirm_corruption(peer, error).await {
                error if error.kind() == ErrorKind::Unavailable => return Err(error),
                error => Err(error),
            },
        };
        bytes += result.iter().flatten().map(Cell::size).sum::<usize>() + Cell::OVERHEAD_BYTES;
        results.push(result.into());
    }
    Ok(Some(results))
}

/// A page that is full is not read again, so a long scan of a busy group does not hold its writers up.
pub(super) async fn scan(peer: &Peer, mut read: GroupRead<'_>, request: &PageRequest) -> CallResult<ScanPage> {
    loop {
        let view = read.next_view().await?;
        let page = match view.scan(request, peer.time.for_read()?).await {
            Ok(page) => page,
            Err(error) => return Err(confirm_corruption(peer, error).await.into()),
        };
        let is_at_limit = request.max_rows > 0 && page.rows.len() as u64 + page.counted >= request.max_rows;
        if (page.rest.is_some() && !is_at_limit) || read.was_still().await {
            return Ok(page);
        }
    }
}
