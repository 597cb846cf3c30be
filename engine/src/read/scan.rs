//! Reads one page of a scan.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{ClusterVersion, Error, KeyRange, Result, Resume, Row, ScanPage, Select, limits, text};
use terrace_env::cpu;
use terrace_env::time::Instant;

use super::context::{ReadContext, ReadScope};
use super::cursor::{RowCursor, range_after};
use super::fragments::RowFragments;
use super::query::Query;
use super::resume::{RowPosition, filter_state};
use super::row::{Cells, read_row};
use super::scan_plan::ScanPlanner;
use crate::sst::{PageShape, ReadCost, ReadMode, ScanLength, ScanReads};
use crate::stats::Layer;
use crate::tree::{BufferedRuns, MIN_SKIPPED_ROWS};

/// A page ends after about this long, even if it is still empty. A longer time would save round trips over sparse data,
/// but bring a page closer to its caller's deadline.
const MAX_PAGE_TIME: Duration = Duration::from_millis(250);
/// While memory serves a page, the clock is read only this often, since that costs a twentieth of a small row.
const ROWS_PER_TIME_CHECK: u64 = 8;
/// A page is encoded, sent and decoded in one go. So while other tables have small calls, it ends at this size.
const SHARED_PAGE_BYTES: usize = 32 << 10;
/// Such a page is charged this for encoding and sending it. That is more than a slice, or a long scan could pass for a series
/// of small calls.
const SHARED_PAGE_COST: Duration = Duration::from_micros(250);
/// About what it takes to step to the next row, and to seek to the next range.
const ROW_NS: u64 = 500;
const SEEK_NS: u64 = 5000;
/// A scan with a fuzzy filter seeks only once stepping over rows has cost as much as a seek, since most gaps are short.
const DROPPED_ROWS_PER_SEEK: u64 = SEEK_NS / ROW_NS;

/// One step of a scan.
#[derive(Debug, Clone, Default)]
pub struct PageRequest {
    /// All the keys that remain to be scanned, in this region and beyond.
    pub range: KeyRange,
    pub reverse: bool,
    pub select: Select,
    pub resume: Resume,
    /// 0 for no limit.
    pub max_rows: u64,
    pub count_only: bool,
    /// Only sizes end the page, and neither the time that it takes nor the load of other tables. So a caller can count on
    /// a short scan to fit into one page.
    pub is_unhurried: bool,
}

pub(crate) async fn scan_page(scope: ReadScope<'_>, request: &PageRequest, now_ms: u64) -> Result<ScanPage> {
    let query = Query::prepare(scope, &request.select, request.reverse, now_ms).await?;
    let (buffered, cost) = (scope.version.buffered_runs.load_full(), ReadCost::default());
    let mut page = read_page(scope.context, &query, request, buffered.as_deref(), &cost).await;
    if scope.drop_buffer_if_corrupt(buffered.as_deref(), &page) {
        page = Box::pin(read_page(scope.context, &query, request, None, &cost)).await;
    }
    let counters = &scope.context.counters;
    let counter = if cost.layer() <= Layer::BlockCache { &counters.scan_hits } else { &counters.scan_misses };
    counter.fetch_add(1, Relaxed);
    counters.slow_scans.fetch_add((cost.layer() == Layer::SlowTier).into(), Relaxed);
    page
}

async fn read_page(
    context: &ReadContext,
    query: &Query<'_>,
    request: &PageRequest,
    buffered: Option<&BufferedRuns>,
    cost: &ReadCost,
) -> Result<ScanPage> {
    let (version, reverse, started) = (query.version, request.reverse, Instant::now());
    let page_bytes = context.page_bytes;
    let full_bytes =
        if cpu::is_shared() && !request.is_unhurried { page_bytes.min(SHARED_PAGE_BYTES) } else { page_bytes };
    let max_time = if request.is_unhurried { Duration::MAX } else { MAX_PAGE_TIME };
    // The next page may go to a server of the first release.
    let needs_whole_columns = context.cluster_version.get() < ClusterVersion::V2;
    let mut filter =
        query.filter.as_ref().map(|filter| filter.evaluator(filter_state(query, &request.resume))).transpose()?;
    let passable = query.filter.as_ref().map_or_else(|| vec![KeyRange::all()], |filter| filter.rows());
    let passable = KeyRange::intersect_all(&passable, std::slice::from_ref(&request.range));
    let mut ranges = KeyRange::intersect_all(&passable, std::slice::from_ref(&version.range));
    if reverse {
        ranges.reverse();
    }
    let trees = query.families.iter().map(|selection| (selection.position, &version.trees[selection.position]));
    let families = trees.map(|(position, tree)| (position, tree.family, query.runs(buffered, position)));
    let planner = ScanPlanner { query, buffered, reverse, page_bytes: page_bytes as u64 };
    let length = match request.max_rows {
        0 => planner.length(&request.range, request.count_only),
        _ => ScanLength::Unknown,
    };
    let shape = PageShape { ranges: &ranges, is_reverse: reverse, max_rows: request.max_rows, length };
    let reads = ScanReads::new(&context.windows, || planner.parking_key(&request.range), &planner, shape, cost);
    let mode = ReadMode::Scan(&reads);
    let mut cursor = RowCursor::new(version.memtables(), families, version.schema.generation, reverse, mode);
    cursor.skip_below(request.select.time_range.start);
    let mut row = RowFragments::new(version.trees.len());

    let mut page = ScanPage::default();
    let (mut bytes, mut examined, mut rows_read) = (0, 0, 0u64);
    let (seeker, mut dropped_rows) = (query.filter.as_ref().filter(|filter| filter.seeks_between_rows()), 0);
    let mut rest = past_region(&version.range, reverse);
    let is_at_limit =
        |page: &ScanPage| request.max_rows > 0 && page.rows.len() as u64 + page.counted >= request.max_rows;
    'ranges: for (index, range) in ranges.iter().enumerate() {
        reads.enter_range(index);
        // A range without rows never reaches the check below, and a filter can have thousands that each wait for the store.
        if index > 0 && started.elapsed() >= max_time {
            rest = Some(match reverse {
                true => KeyRange { start: Bytes::new(), end: range.end.clone() },
                false => KeyRange { start: range.start.clone(), end: Bytes::new() },
            });
            break;
        }
        cursor.seek(range);
        cpu::spend(SEEK_NS);
        cpu::checkpoint().await;
        while cursor.next(&mut row).await? {
            let resume = RowPosition::parse(query, &row.key, &request.resume);
            if resume.is_none() && filter.as_mut().is_some_and(|filter| filter.end_row()) {
                return Ok(page);
            }
            // A row that is only counted is never cut short, or the next page could count it again.
            let mut out = match request.count_only {
                true => Cells::new(usize::MAX, usize::MAX),
                false => Cells::new(8 * page_bytes, 64 * page_bytes),
            };
            out.only_first = request.count_only;
            out.needs_whole_columns = needs_whole_columns;
            let cut = read_row(query, filter.as_mut(), &mut row, resume.clone(), &mut out).await?;
            filter.as_ref().map_or(Ok(()), |filter| filter.check())?;
            dropped_rows = if out.cells.is_empty() { dropped_rows + 1 } else { 0 };
            examined += out.examined + row.key.len();
            if out.cells.is_empty() && resume.is_none() {
                count_skipped_row(context, query, &row);
            }
            if request.count_only {
                page.counted += out.cells.len() as u64;
            } else if !out.cells.is_empty() {
                if out.bytes > limits::GET_BYTES {
                    return Err(column_too_large(&row.key));
                }
                bytes += out.bytes + row.key.len();
                page.rows.push(Row::new(row.key.clone(), out.cells));
            }
            if let Some(position) = cut {
                page.resume = position.encode(query, row.key.clone());
                rest = Some(match reverse {
                    true => KeyRange { start: Bytes::new(), end: KeyRange::successor(&row.key) },
                    false => KeyRange { start: row.key.clone(), end: Bytes::new() },
                });
                break 'ranges;
            }
            if filter.as_mut().is_some_and(|filter| filter.end_row()) {
                return Ok(page);
            }
            reads.set_rows(page.rows.len() as u64 + page.counted);
            rows_read += 1;
            // With a filter, one row can take as long as a page.
            let may_be_slow = filter.is_some() || cost.layer() > Layer::BlockCache;
            let checks_time = may_be_slow || rows_read.is_multiple_of(ROWS_PER_TIME_CHECK);
            let is_late = checks_time && started.elapsed() >= max_time;
            if is_at_limit(&page) || bytes >= full_bytes || examined >= 32 * page_bytes || is_late {
                rest = range_after(KeyRange::all(), &row.key, reverse);
                if bytes >= full_bytes && full_bytes < page_bytes {
                    cpu::charge(SHARED_PAGE_COST);
                    cpu::checkpoint().await;
                }
                break 'ranges;
            }
            if let Some(filter) = seeker.filter(|_| dropped_rows >= DROPPED_ROWS_PER_SEEK) {
                dropped_rows = 0;
                match filter.rows_from(&row.key, reverse).and_then(|left| left.intersect(range)) {
                    Some(left) if left.contains(&row.key) => {}
                    Some(left) => cursor.seek(&left),
                    None => break,
                }
                cpu::spend(SEEK_NS);
            }
            cpu::spend(ROW_NS + out.examined as u64);
            cpu::checkpoint().await;
            tokio::task::coop::consume_budget().await;
        }
    }
    if page.resume.column.is_none() && filter.as_mut().is_some_and(|filter| filter.end_row()) {
        return Ok(page);
    }
    // Skipping to the next key that the filter may pass spares the client the regions in between.
    let left = KeyRange::intersect_all(&passable, rest.as_slice());
    page.rest = left
        .first()
        .zip(left.last())
        .map(|(first, last)| KeyRange { start: first.start.clone(), end: last.end.clone() });
    page.resume.filter_state.splice(..0, filter.iter().flat_map(|filter| filter.state()));
    if let Some(rest) = &page.rest
        && (cost.layer() == Layer::SlowTier || reads.has_windows())
        && (!is_at_limit(&page) || page.resume.column.is_some())
        && rest.intersect(&version.range).is_some()
    {
        page.is_near_region_end = reads.is_near_end();
        reads.park(planner.parking_key(rest));
    }
    Ok(page)
}

/// Counts a row without cells against the memtable or SST that holds its newest fragment, so that a flush or compaction
/// can remove it. The row does not count if the selection, and not a delete or expiry, may be the cause.
fn count_skipped_row(context: &ReadContext, query: &Query, row: &RowFragments) {
    let Select { columns, filter, time_range, .. } = query.select;
    let takes_all = columns.is_empty() && filter.is_none() && *time_range == Select::new().time_range;
    for family in query.families.iter().map(|selection| selection.position) {
        let Some(newest) = row.fragments(family).first().filter(|_| takes_all || row.is_tombstone(family)) else {
            continue;
        };
        let counter = newest.sst().map_or(&query.version.active.skipped_rows, |sst| &sst.skipped_rows);
        if (counter.fetch_add(1, Relaxed) + 1).is_multiple_of(MIN_SKIPPED_ROWS) {
            query.version.has_skipped_rows.store(true, Relaxed);
            context.work_available.notify_one();
        }
    }
}

fn column_too_large(row: &[u8]) -> Error {
    Error::invalid(format!(
        "the selected versions of one column of row {} are past the limit of {} MiB: choose fewer versions or a time \
         range. From cluster version 2, scans page through them",
        text::quote(row),
        limits::GET_BYTES >> 20
    ))
}

/// The keys that come after a region, in the direction of the scan.
fn past_region(region: &KeyRange, reverse: bool) -> Option<KeyRange> {
    match reverse {
        true => (!region.start.is_empty()).then(|| KeyRange { start: Bytes::new(), end: region.start.clone() }),
        false => (!region.end.is_empty()).then(|| KeyRange { start: region.end.clone(), end: Bytes::new() }),
    }
}
