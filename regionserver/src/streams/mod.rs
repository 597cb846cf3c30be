//! Serves change streams: the call `ReadChanges`, on a region's leader.
//!
//! A call names a position, and nothing is kept between calls. The changes after it come from the region's Raft log if that
//! has them, and otherwise from the archive. Writers never wait for a reader.
//!
//! The watermark costs no log entry. The leader notes the time and then passes a read barrier, so the region's head has
//! every write that was acknowledged before that time. A position that reaches the head gets that time.

mod page;

use std::time::Duration;

use page::{Limits, Page};
use terrace_archive::{LINE_STEP, PageEnd, Position, check_reach, require_history};
use terrace_common::text::{format_moment, quote};
use terrace_common::{Epoch, Error, History, KeyRange, Result};
use terrace_env::clock::MAX_SKEW_MS;
use terrace_env::time::timeout;
use terrace_proto::cluster::Head;
use terrace_proto::{key_range, v1};

use crate::replica::{CallResult, Replica};
use crate::row_quota::{RowPermit, RowQuota};

/// The memory of the largest page. It holds a whole chunk of the archive, unless the chunk's cells are tiny.
const PAGE_BYTES: usize = 3 << 20;
/// How much earlier than a watermark a later change may have been stamped, by another leader or while it was being
/// replicated. It only narrows the search of the archive.
const WATERMARK_SLACK_MS: u64 = 2 * MAX_SKEW_MS;

/// A region as of a read barrier.
struct Observed {
    range: KeyRange,
    head: Head,
    history: History,
    /// Every write that was acknowledged before this time is at or before `head`. `None` while the time is disputed.
    time_ms: Option<u64>,
}

/// Waits until the call has something to read, or has waited enough. It holds no memory meanwhile beyond the call's own.
pub(crate) async fn wait(replica: &Replica, epoch: Epoch, call: &v1::ReadChanges, limit: Duration) -> CallResult<()> {
    let (peer, Some(position)) = (&replica.peer, &call.position) else { return Ok(()) };
    peer.preconditions()?;
    let keys = key_range(&position.range);
    peer.check_route(epoch, peer.view().range().contains(&keys.start))?;
    // If the keys reach into other regions, the client must first learn where to divide them.
    let is_all_here = peer.view().range().intersect(&keys) == Some(keys);
    if is_all_here && position.skip_before_ms == 0 && position.sequence == replica.changes.head().sequence {
        let time = Duration::from_millis(call.wait_ms.into()).min(limit / 4 * 3);
        if !time.is_zero() {
            timeout(time, replica.changes.wait_for_change(position.sequence)).await.ok();
        }
    }
    Ok(())
}

/// Reads a page. `permit` holds its memory until the reply has been sent.
pub(crate) async fn read(
    replica: &Replica,
    epoch: Epoch,
    call: v1::ReadChanges,
    quota: &RowQuota,
    permit: &mut RowPermit,
) -> CallResult<v1::ReadChangesReply> {
    let from = call.position.filter(|position| !key_range(&position.range).is_empty());
    let from = from.ok_or_else(|| Error::invalid("the call has no position, or one without keys"))?;
    let keys = key_range(&from.range);
    let region = observe(replica, epoch, &keys.start).await?;
    if call.table_id != replica.table_id.0 {
        let table = quote(&replica.table);
        return Err(Error::invalid(format!("table {table} has been replaced by another since the stream began")).into());
    }
    require_history(&replica.table, region.history)?;
    if from.sequence > region.head.sequence {
        let table = quote(&replica.table);
        return Err(Error::invalid(format!("the token names changes that table {table} has never had")).into());
    }

    let or_max = |limit: u32| if limit == 0 { usize::MAX } else { limit as usize };
    let limits = Limits {
        bytes: or_max(call.max_bytes).min(PAGE_BYTES),
        rows: or_max(call.max_rows),
        sequence: call.until_sequence.unwrap_or(u64::MAX),
    };
    let mut page = Page::new(&from, limits);
    if from.sequence == region.head.sequence || from.skip_before_ms > region.head.committed_ms {
        page.narrow(&region.range.end);
        page.jump(region.head.sequence, 0);
    } else {
        // A small change takes up to three times as much memory in a page as in the log.
        let log_bytes = limits.bytes / 3;
        quota.reacquire(permit, limits.bytes).await;
        read_live(replica, &mut page, log_bytes).await?;
        if !page.has_moved() {
            // A chunk is read whole, however small the page is.
            quota.reacquire(permit, PAGE_BYTES).await;
            read_archive(replica, &region, &mut page, log_bytes).await?;
        }
    }

    let head = (region.range.intersect(&page.range).as_ref() == Some(&page.range)).then_some(region.head.sequence);
    if head.is_some_and(|head| page.sequence >= head) {
        page.stop_skipping();
        page.watermark_ms = u64::MAX;
    }
    // A region's clock may be ahead, and a watermark never is. Nor does it fall if the next leader's clock is behind.
    page.watermark_ms = page.watermark_ms.min(region.time_ms.unwrap_or(0)).max(from.watermark_ms);
    let rest = (page.range.end != keys.end).then(|| v1::ChangePosition {
        range: Some(KeyRange { start: page.range.end.clone(), end: keys.end }.into()),
        ..from
    });
    let (changes, position) = page.finish();
    Ok(v1::ReadChangesReply { changes, position: Some(position), rest, head })
}

/// The rows that a reply counts as, for quotas and metrics.
pub(crate) fn rows_in(reply: &v1::ReadChangesReply) -> u64 {
    let rows = |change: &v1::Change| match &change.event {
        Some(v1::change::Event::Write(write)) => write.rows.len() as u64,
        _ => 1,
    };
    reply.changes.iter().map(rows).sum()
}

async fn observe(replica: &Replica, epoch: Epoch, first_key: &[u8]) -> CallResult<Observed> {
    let peer = &replica.peer;
    peer.preconditions()?;
    let time_ms = peer.time.server_time().ok();
    peer.group.read_barrier().await.map_err(|error| peer.with_redirect(error))?;
    // All three are taken under the machine's lock, so that no split or merge comes between them.
    let (head, meta, view) = peer.machine.changes(|log| (log.head(), peer.machine.meta(), peer.view()));
    peer.check_route(epoch, meta.epoch == epoch && view.range().contains(first_key))?;
    Ok(Observed { range: view.range().clone(), head, history: view.schema().history, time_ms })
}

/// Leaves the page as it is if the Raft log does not have the next change.
async fn read_live(replica: &Replica, page: &mut Page, max_bytes: usize) -> Result<()> {
    let mut after = page.sequence;
    // Keys that the region has absorbed go on at the merge, which may be several reads away.
    while !page.has_moved()
        && let Some(chunks) = replica.changes.read_live(after, max_bytes).await?
        && let Some(last) = chunks.last().and_then(|chunk| chunk.records.last())
    {
        after = last.sequence;
        if !page.add(chunks).await? {
            break;
        }
    }
    Ok(())
}

/// Moves the page, or says why it cannot be moved.
async fn read_archive(replica: &Replica, region: &Observed, page: &mut Page, max_bytes: usize) -> Result<()> {
    terrace_env::rare_state("a change stream reads the archive");
    let (archive, table) = (&replica.peer.server.archive, replica.table_id);
    // If a clock has been set back, the search still finds the head, and the gap before that makes the archive look further.
    let changed_ms = page.watermark_ms.saturating_sub(WATERMARK_SLACK_MS).min(region.head.committed_ms);
    if page.skip_before_ms > page.watermark_ms.saturating_add(WATERMARK_SLACK_MS) {
        // The indexes tell which whole chunks lie before the moment, so those are not read.
        let chunks =
            archive.entries(table, &KeyRange::only(&page.range.start), changed_ms..page.skip_before_ms).await?;
        let passed = chunks.iter().filter(|it| it.entry.last_ms < page.skip_before_ms);
        if let Some(last) = passed.max_by_key(|it| it.entry.last_sequence)
            && last.entry.last_sequence > page.sequence
        {
            page.narrow(&last.range().end);
            page.jump(last.entry.last_sequence, last.entry.last_ms);
            return Ok(());
        }
    }
    loop {
        let from = Position { range: page.range.clone(), sequence: page.sequence, changed_ms };
        let found = archive.read(table, &from, max_bytes).await?;
        page.add(found.chunks).await?;
        match found.end {
            _ if page.has_moved() => return Ok(()),
            PageEnd::Divides(key) => {
                terrace_env::rare_state("a change stream is divided where the archive's regions were");
                page.narrow(&key);
            }
            PageEnd::Damaged(object) => {
                return Err(Error::corrupt(format!("the next changes may be in {object}, which is damaged")));
            }
            _ => return Err(missing(replica, region, page)),
        }
    }
}

/// Why the archive lacks the change after a position.
fn missing(replica: &Replica, region: &Observed, page: &Page) -> Error {
    let (table, reached_ms) = (&replica.table, page.watermark_ms.max(page.skip_before_ms));
    if region.head.sequence / LINE_STEP > page.sequence / LINE_STEP {
        return Error::invalid(format!(
            "the stream cannot go on after {}: the keys {} of table {} have been salvaged since, which may have undone \
             changes that it has delivered. Read the table again, and start a stream from a moment after the salvage",
            format_moment(reached_ms),
            page.range,
            quote(table),
        ));
    }
    if let Err(too_old) =
        check_reach(table, region.history, "the stream's position", reached_ms, region.time_ms.unwrap_or(0))
    {
        return too_old;
    }
    terrace_env::rare_state("a change stream waits for the archive");
    Error::unavailable(format!("the next changes of table {} are not in the archive yet", quote(table)))
}
