use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{KeyRange, Result, Resume, Row, ScanPage, Select, limits};
use terrace_env::time::Instant;

use super::cursor::beyond;
use super::row::{Cells, Place};
use super::{Buffered, Reader, RowCursor, RowSources};
use crate::View;
use crate::compaction::FEWEST_SKIPPED_ROWS;
use crate::table::{Cost, Layer, Purpose};

/// A page ends after about this long, also if it is still empty.
const PAGE_TIME: Duration = Duration::from_millis(250);

/// One step of a scan.
#[derive(Debug, Clone, Default)]
pub struct PageRequest {
    /// All the keys that are left, in this region and beyond.
    pub range: KeyRange,
    pub reverse: bool,
    pub select: Select,
    pub resume: Resume,
    /// 0 for no limit.
    pub max_rows: u64,
    pub count_only: bool,
}

impl View {
    /// Reads from the region's part of the range, until the page is full or has taken long enough.
    pub async fn scan(&self, request: &PageRequest, now_ms: u64) -> Result<ScanPage> {
        let reader = Reader::new(&self.0, &request.select, request.reverse, now_ms)?;
        let (layout, cost) = (self.0.layout.load_full(), Cost::default());
        let mut page = reader.page(request, layout.as_deref(), &cost).await;
        if reader.blames_buffer(layout.as_deref(), &page) {
            page = Box::pin(reader.page(request, None, &cost)).await;
        }
        let counters = &self.0.engine.0.shelf.counters;
        if cost.layer() <= Layer::BlockCache { &counters.scan_hits } else { &counters.scan_misses }
            .fetch_add(1, Relaxed);
        counters.slow_scans.fetch_add((cost.layer() == Layer::SlowTier).into(), Relaxed);
        page
    }
}

impl Reader<'_> {
    async fn page(&self, request: &PageRequest, layout: Buffered<'_>, cost: &Cost) -> Result<ScanPage> {
        let (version, reverse, started) = (self.version, request.reverse, Instant::now());
        let page_bytes = version.engine.0.tuning.page_bytes;
        let mut filter =
            self.filter.as_ref().map(|filter| filter.evaluator(&request.resume.filter_state)).transpose()?;
        let passable = self.filter.as_ref().map_or_else(|| vec![KeyRange::all()], |filter| filter.rows());
        let passable = KeyRange::intersect_all(&passable, std::slice::from_ref(&request.range));
        let mut ranges = KeyRange::intersect_all(&passable, std::slice::from_ref(&version.range));
        if reverse {
            ranges.reverse();
        }
        let trees = self.families.iter().map(|wanted| (wanted.position, &version.trees[wanted.position]));
        let families = trees.map(|(position, tree)| (position, tree.family, self.runs(layout, position)));
        let purpose = Purpose::Scan(cost, request.max_rows);
        let mut cursor = RowCursor::new(version.memtables(), families, version.schema.generation, reverse, purpose);
        let mut row = RowSources::new(version.trees.len());

        let mut page = ScanPage::default();
        let (mut bytes, mut examined) = (0, 0);
        let mut rest = past_region(&version.range, reverse);
        'ranges: for range in &ranges {
            cursor.seek(range);
            while cursor.next(&mut row).await? {
                let resume = self.place_in(&row.key, &request.resume);
                if resume.is_none() && filter.as_mut().is_some_and(|filter| filter.end_row()) {
                    return Ok(page);
                }
                // A row that is only counted is never cut, or it could be counted twice.
                let mut out = match request.count_only {
                    true => Cells::new(usize::MAX, usize::MAX),
                    false => Cells::new(8 * page_bytes, 64 * page_bytes),
                };
                out.only_first = request.count_only;
                let cut = self.read_row(filter.as_mut(), &mut row, resume.clone(), &mut out).await?;
                examined += out.examined + row.key.len();
                if out.cells.is_empty() && resume.is_none() {
                    self.note_skipped(&row);
                }
                if request.count_only {
                    page.counted += out.cells.len() as u64;
                } else if !out.cells.is_empty() {
                    limits::check_size("the selected versions of one column", out.bytes, limits::GET_BYTES)?;
                    bytes += out.bytes + row.key.len();
                    page.rows.push(Row::new(row.key.clone(), out.cells));
                }
                if let Some((family, qualifier)) = cut {
                    page.resume.column = Some((row.key.clone(), version.trees[family].name.to_string(), qualifier));
                    rest = Some(match reverse {
                        true => KeyRange { start: Bytes::new(), end: KeyRange::successor(&row.key) },
                        false => KeyRange { start: row.key.clone(), end: Bytes::new() },
                    });
                    break 'ranges;
                }
                if filter.as_mut().is_some_and(|filter| filter.end_row()) {
                    return Ok(page);
                }
                let enough = request.max_rows > 0 && page.rows.len() as u64 + page.counted >= request.max_rows;
                if enough || bytes >= page_bytes || examined >= 32 * page_bytes || started.elapsed() >= PAGE_TIME {
                    rest = beyond(KeyRange::all(), &row.key, reverse);
                    break 'ranges;
                }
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
        page.resume.filter_state = filter.map(|filter| filter.state()).unwrap_or_default();
        Ok(page)
    }

    /// Blames a row without cells on whatever holds its newest fragment, unless the selection may be the cause.
    fn note_skipped(&self, row: &RowSources) {
        let Select { columns, filter, time_range, .. } = self.select;
        let takes_all = columns.is_empty() && filter.is_none() && *time_range == Select::new().time_range;
        for family in self.families.iter().map(|wanted| wanted.position) {
            let Some(newest) = row.sources(family).first().filter(|_| takes_all || row.is_marker(family)) else {
                continue;
            };
            let counter = newest.table().map_or(&self.version.active.skipped_rows, |table| &table.skipped_rows);
            if (counter.fetch_add(1, Relaxed) + 1).is_multiple_of(FEWEST_SKIPPED_ROWS) {
                self.version.activity.is_littered.store(true, Relaxed);
                self.version.engine.0.shelf.stirred.notify_one();
            }
        }
    }

    /// Where to go on in `row`, if the last page ended inside it.
    fn place_in(&self, row: &[u8], resume: &Resume) -> Option<Place> {
        let (_, family, qualifier) = resume.column.as_ref().filter(|(key, ..)| key == row)?;
        // The family may have been dropped since.
        Some(match self.version.trees.binary_search_by(|tree| (*tree.name).cmp(family)) {
            Ok(position) => (position, qualifier.clone()),
            Err(next) => (next, Bytes::new()),
        })
    }
}

/// The keys that come after a region.
fn past_region(region: &KeyRange, reverse: bool) -> Option<KeyRange> {
    match reverse {
        true => (!region.start.is_empty()).then(|| KeyRange { start: Bytes::new(), end: region.start.clone() }),
        false => (!region.end.is_empty()).then(|| KeyRange { start: region.end.clone(), end: Bytes::new() }),
    }
}
