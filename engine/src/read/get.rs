//! Gets: the lookup, the read policy, and the cells of one row.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::{Cell, Error, Result, Select, limits, text};
use terrace_env::cpu;

use super::context::ReadScope;
use super::families::search_families;
use super::filter::CompiledPatterns;
use super::fragments::RowFragments;
use super::lookup::Lookup;
use super::query::{FamilySelection, Query};
use super::row::{Cells, read_row};
use super::walk::Step;
use crate::fragment::CellVersion;
use crate::hash::hash_row;
use crate::memtable::MemRow;
use crate::sst::{ExplainStep, ReadCost};
use crate::tree::BufferedRuns;

/// About what it takes to find a row that is in memory.
const LOOKUP_NS: u64 = 2000;

/// A [`Select`] prepared for one view. It serves any number of gets.
#[derive(Debug)]
pub struct Reader<'a> {
    scope: ReadScope<'a>,
    query: Query<'a>,
}

/// How one get of a whole row went.
#[derive(Debug, Clone)]
pub struct Explanation {
    /// The memtables, and then each family's steps in the order in which they were taken.
    pub steps: Vec<ExplainStep>,
    /// The number and size of the cells that the get would have returned.
    pub cells: usize,
    pub bytes: usize,
}

/// One column as a mutation needs to see it.
#[derive(Debug)]
pub(crate) struct StoredColumn {
    /// The family's position in the schema.
    pub family: usize,
    pub qualifier: Bytes,
    /// Newest first, with the expired ones.
    pub versions: Vec<CellVersion<Bytes>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(scope: ReadScope<'a>, select: &'a Select, now_ms: u64) -> Result<Self> {
        Ok(Self { scope, query: Query::new(scope.version, select, false, now_ms, &CompiledPatterns::default())? })
    }

    pub(crate) async fn prepare(scope: ReadScope<'a>, select: &'a Select, now_ms: u64) -> Result<Self> {
        Ok(Self { scope, query: Query::prepare(scope, select, false, now_ms).await? })
    }

    /// Reads one row at one instant. No cells means that the row is missing.
    pub async fn get(&self, key: &Bytes) -> Result<Vec<Cell>> {
        self.get_within(key, limits::GET_BYTES).await.map(Option::unwrap_or_default)
    }

    /// Returns `None` if the cells, or the blocks that are read for them, take more than `max_bytes`. A limit of
    /// `limits::GET_BYTES` or more never gives `None`.
    pub async fn get_within(&self, key: &Bytes, max_bytes: usize) -> Result<Option<Vec<Cell>>> {
        let cost = ReadCost::with_limit(Some(max_bytes).filter(|max| *max < limits::GET_BYTES));
        let buffered = self.scope.version.buffered_runs.load_full();
        let mut cells = self.read_cells(key, buffered.as_deref(), &cost).await;
        if self.scope.drop_buffer_if_corrupt(buffered.as_deref(), &cells) {
            cells = Box::pin(self.read_cells(key, None, &cost)).await;
        }
        if cost.is_over_limit() {
            return Ok(None);
        }
        self.scope.context.counters.served_by(cost.layer()).fetch_add(1, Relaxed);
        cells.map(Some)
    }

    pub(crate) async fn explain(&self, key: &Bytes) -> Result<Explanation> {
        let (buffered, cost) = (self.scope.version.buffered_runs.load_full(), ReadCost::with_steps());
        let cells = self.read_cells(key, buffered.as_deref(), &cost).await?;
        Ok(Explanation { steps: cost.into_steps(), cells: cells.len(), bytes: cells.iter().map(Cell::size).sum() })
    }

    /// Reads each selected column down to as many live versions as the selection asks for. Unless it asks for all, the
    /// expired ones lose their values. Returns `None` as soon as the versions take more than `max_bytes`. `pending` counts as
    /// the row in a memtable that is newer than the region's.
    pub(crate) async fn read_stored(
        &self,
        key: &Bytes,
        pending: Option<&MemRow>,
        cost: &ReadCost,
        max_bytes: usize,
    ) -> Result<Option<Vec<StoredColumn>>> {
        let mut row = self.find_fragments(key, pending, None, cost).await?;
        let (mut columns, mut bytes, wanted) = (Vec::new(), 0, self.query.select.versions);
        for &FamilySelection { position: family, ref selected, .. } in &self.query.families {
            let mut live = 0;
            let too_large = row.visit(self.query.wanted(family, selected), |column, owner| {
                if column.is_first {
                    columns.push(StoredColumn {
                        family,
                        qualifier: owner.share(column.qualifier),
                        versions: Vec::new(),
                    });
                    live = 0;
                }
                let Some(stored) = columns.last_mut() else { return Step::NextColumn };
                for version in &column.versions {
                    let is_live = version.is_live(self.query.now_ms);
                    let value = if is_live || wanted == u32::MAX { owner.share(version.value) } else { Bytes::new() };
                    bytes += Cell::OVERHEAD_BYTES + value.len();
                    if bytes > max_bytes {
                        return Step::Break(());
                    }
                    stored.versions.push(CellVersion {
                        timestamp: version.timestamp,
                        expires_ms: version.expires_ms,
                        value,
                    });
                    live += u32::from(is_live);
                    if live >= wanted {
                        return Step::NextColumn;
                    }
                }
                Step::Continue
            });
            if too_large.await?.is_some() {
                return Ok(None);
            }
        }
        Ok(Some(columns))
    }

    async fn read_cells(&self, key: &Bytes, buffered: Option<&BufferedRuns>, cost: &ReadCost) -> Result<Vec<Cell>> {
        let mut row = self.find_fragments(key, None, buffered, cost).await?;
        let mut filter = self.query.filter.as_ref().map(|filter| filter.evaluator(&[])).transpose()?;
        let max_bytes = cost.max_bytes.unwrap_or(limits::GET_BYTES);
        let mut cells = Cells::new(max_bytes, usize::MAX);
        read_row(&self.query, filter.as_mut(), &mut row, None, &mut cells).await?;
        filter.as_ref().map_or(Ok(()), |filter| filter.check())?;
        if cells.bytes > max_bytes {
            cost.charge(cells.bytes)?;
            return Err(Error::invalid(format!(
                "row {} is past the limit of {} MiB for one get: choose fewer columns or versions, or scan it",
                text::quote(key),
                limits::GET_BYTES >> 20
            )));
        }
        Ok(cells.cells)
    }

    /// Finds the row's fragments, newest first, until older ones cannot change the answer.
    async fn find_fragments<'s>(
        &'s self,
        key: &'s Bytes,
        pending: Option<&MemRow>,
        buffered: Option<&'s BufferedRuns>,
        cost: &'s ReadCost,
    ) -> Result<RowFragments<'s>> {
        cpu::spend(LOOKUP_NS);
        cpu::checkpoint().await;
        let context = self.scope.context;
        let hash = hash_row(key);
        let lookup = Lookup { query: &self.query, cache: &context.cache, key, hash, cost };
        let mut row = lookup.search_memtables(pending);
        search_families(context, &lookup, buffered, &mut row).await?;
        Ok(row)
    }
}
