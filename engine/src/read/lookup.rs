//! Finds one row's fragments, in this order: memtables, row cache, fast levels, hot levels, promotion buffer, slow
//! levels.
//!
//! It admits no rows or pointers to the cache and promotes nothing, but leaves a [`Trace`] for the read policy. Only
//! blocks are cached on the way, by the [`BlockLoader`].

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{ErrorKind, KeyRange, Result};
use terrace_store::manifest::{is_hot, is_slow};
use terrace_store::sst::{BlockHandle, Position};

use super::fragments::{FamilyFragments, Fragment, RowFragments};
use super::query::{FamilySelection, Query};
use super::trace::{Depth, SstTrace, Trace};
use crate::cache::{CachedRow, MemoryCache, Pointers};
use crate::fragment::Progress;
use crate::memtable::MemRow;
use crate::sst::{BlockLoader, ReadCost, ReadMode};
use crate::stats::Layer;
use crate::tree::{Run, RunFile, Tree};

/// The search for one row.
pub(super) struct Lookup<'a> {
    pub query: &'a Query<'a>,
    pub cache: &'a MemoryCache,
    pub key: &'a Bytes,
    pub hash: u64,
    pub cost: &'a ReadCost,
}

impl<'a> Lookup<'a> {
    pub fn search_memtables(&self, pending: Option<&MemRow>) -> RowFragments<'a> {
        let Query { version, families, .. } = self.query;
        let mut row = RowFragments::new(version.trees.len());
        row.reset(self.key.clone());
        let applied = version.memtables().filter_map(|memtable| memtable.get(self.key));
        for found in pending.cloned().into_iter().chain(applied) {
            for family in families {
                let id = version.trees[family.position].family;
                row.push_memory(family.position, id, &found, version.schema.generation, &family.first_position());
            }
        }
        let is_found = families.iter().any(|family| !row.is_empty(family.position));
        self.cost.end_step(is_found, || ("".into(), "memtables".into()));
        row
    }

    /// Adds one family's flushed fragments to `fragments`. `is_promotion_due` is asked when the search reaches the slow
    /// levels, because a row that will be promoted has to be read in full.
    pub async fn search_family(
        &self,
        fragments: &mut FamilyFragments<'a>,
        selection: &FamilySelection,
        runs: &'a [Run],
        is_promotion_due: impl Fn() -> bool,
    ) -> Result<Trace<'a>> {
        let &Self { query, cache, key, hash, cost } = self;
        let (version, family) = (query.version, selection.position);
        let tree = &version.trees[family];

        let cache_key = version.epoch.key(version.flushes, family, key, hash);
        version.flushed.absorb_row(cache, family, key, hash);
        let cached = cache.row(&cache_key);
        cost.touch(Layer::RowCache);
        cost.end_step(matches!(cached, Some(CachedRow::Row(_))), || (tree.name.clone(), "row cache".into()));
        let pointers = match cached {
            Some(CachedRow::Row(piece)) => {
                let bytes = piece.len();
                fragments.push(Fragment::whole(piece, version.schema.generation));
                return Ok(Trace::RowCache { bytes });
            }
            // Pointers are valid only while all their SSTs are still in the tree.
            Some(CachedRow::Pointers(pointers))
                if candidates(runs, key, Some(&pointers)).count() == pointers.iter().len() =>
            {
                Some(pointers)
            }
            _ => None,
        };

        let mut trace = SstTrace {
            cache_key,
            first_flushed: fragments.as_slice().len(),
            depth: Depth::FastLevels,
            is_exhaustive: true,
            has_hot_record: false,
            had_pointers: pointers.is_some(),
            blocks: Vec::new(),
            reads: 0,
            index_reads: 0,
            layer: Layer::RowCache,
        };
        let (reads_before, index_reads_before) = cost.reads();
        self.search_ssts(fragments, selection, candidates(runs, key, pointers.as_ref()), is_promotion_due, &mut trace)
            .await?;
        let (reads, index_reads) = cost.reads();
        trace.reads = reads - reads_before;
        trace.index_reads = index_reads - index_reads_before;
        trace.layer = cost.layer();
        Ok(Trace::Ssts(trace))
    }

    async fn search_ssts(
        &self,
        fragments: &mut FamilyFragments<'a>,
        selection: &FamilySelection,
        mut files: impl Iterator<Item = (&'a RunFile, Option<BlockHandle>)> + Clone,
        is_promotion_due: impl Fn() -> bool,
        trace: &mut SstTrace<'a>,
    ) -> Result<()> {
        let &Self { query, cache, key, hash, cost } = self;
        let (family, from) = (selection.position, selection.first_position());
        let tree = &query.version.trees[family];
        let may_stop_early =
            query.filter.is_none() && tree.cutoffs.is_empty() && selection.selected.iter().all(is_one_column);
        let traces_blocks = cache.has_rows_or_pointers();
        while !fragments.is_complete() {
            let rest = files.clone();
            let Some((file, pointer)) = files.next() else { break };
            // Only a whole row can be cached or promoted. So the search does not stop early for a row with a hot record
            // while the SSTs are local, nor for a row that is due for promotion.
            let needs_all = trace.has_hot_record && file.pin.is_some()
                || matches!(trace.depth, Depth::SlowLevels { is_promotion_due: true, .. });
            if may_stop_early && !fragments.as_slice().is_empty() && !needs_all {
                let older = rest.fold(0, |older, (file, _)| file.max_timestamp.max(older));
                if self.is_answered(fragments, selection, &from, older)? {
                    trace.is_exhaustive = false;
                    break;
                }
            }
            if trace.depth == Depth::FastLevels && is_slow(file.level) {
                if let Some((copy, is_hot_record)) = self.find_hot_copy(tree, &from).await? {
                    trace.depth = Depth::HotCopy;
                    trace.has_hot_record |= is_hot_record;
                    fragments.push(copy);
                    break;
                }
                trace.depth =
                    Depth::SlowLevels { first: fragments.as_slice().len(), is_promotion_due: is_promotion_due() };
            }
            let (sst, mut loader) = (&*file.sst, BlockLoader::new(ReadMode::Get(cost)));
            let handle =
                if pointer.is_some() { pointer } else { sst.locate((key, from.borrowed()), hash, &mut loader).await? };
            let found = match handle {
                Some(handle) => {
                    sst.find_in(handle, (key, from.borrowed()), &mut loader).await?.map(|found| (handle, found))
                }
                None => None,
            };
            cost.end_step(found.is_some(), || describe(tree, file));
            let Some((handle, found)) = found else { continue };
            trace.has_hot_record |= found.is_hot;
            trace.blocks.extend(traces_blocks.then_some((sst.serial, handle)));
            fragments.push(Fragment::in_file(file, found, loader));
            // A pointer leads to the fragment's first block, and the selected columns may be in a later one.
            if pointer.is_some() {
                fragments.seek(key, &from).await?;
            }
        }
        Ok(())
    }

    /// What the slow levels fold to for the row, if a hot SST or the promotion buffer has that. Also returns whether
    /// the block cache reported the record as hot.
    async fn find_hot_copy(&self, tree: &'a Tree, from: &Position<Bytes>) -> Result<Option<(Fragment<'a>, bool)>> {
        let &Self { query, key, hash, cost, .. } = self;
        for file in tree.hot.iter().filter_map(|run| run.find(key)) {
            let mut loader = BlockLoader::new(ReadMode::Get(cost));
            let found = match file.sst.find((key, from.borrowed()), hash, &mut loader).await {
                // An older copy might be outdated, so go on to the slow levels, which have the original.
                Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(None),
                found => found?,
            };
            cost.end_step(found.is_some(), || describe(tree, file));
            if let Some(found) = found {
                let is_hot = found.is_hot;
                return Ok(Some((Fragment::in_file(file, found, loader), is_hot)));
            }
        }
        Ok(tree.promotions.get(key).map(|piece| {
            cost.touch(Layer::RowCache);
            cost.end_step(true, || (tree.name.clone(), "promotion buffer".into()));
            (Fragment::whole(piece, query.version.schema.generation), false)
        }))
    }

    /// Whether the fragments so far decide every named column, given that the remaining SSTs hold no timestamp above
    /// `older`. Clients choose timestamps, so a version in a newer SST need not be the newest.
    fn is_answered(
        &self,
        fragments: &FamilyFragments,
        selection: &FamilySelection,
        from: &Position<Bytes>,
        older: u64,
    ) -> Result<bool> {
        let rules = self.query.version.trees[selection.position].rules(self.query.now_ms);
        let from = Progress::at_column(from.qualifier.clone());
        let mut fold = fragments.fold(&from, rules)?;
        if fold.floor().hides(older) {
            return Ok(true);
        }
        let mut names = selection.selected.iter().map(|range| &range.start[..]).peekable();
        while let (Some(&name), Some(column)) = (names.peek(), fold.next()?) {
            if column.qualifier < name {
                continue;
            }
            let settled = &column.versions[..column.versions.partition_point(|version| version.timestamp >= older)];
            let enough = column.floor.hides(older)
                || settled.len() >= rules.retention.versions as usize
                || self.query.visible(settled).count() >= self.query.select.versions as usize;
            if column.qualifier > name || !enough {
                break;
            }
            names.next();
        }
        Ok(names.peek().is_none())
    }
}

/// The SSTs that may hold a row, newest first. With `pointers`, only those that they lead into, each with its block.
fn candidates<'a>(
    runs: &'a [Run],
    key: &[u8],
    pointers: Option<&Pointers>,
) -> impl Iterator<Item = (&'a RunFile, Option<BlockHandle>)> + Clone {
    runs.iter().filter_map(move |run| {
        let file = run.find(key)?;
        pointers.map_or(Some((file, None)), |pointers| Some((file, Some(pointers.block_in(file.sst.serial)?))))
    })
}

/// The family and place of a step in `explain`.
fn describe(tree: &Tree, file: &RunFile) -> (Arc<str>, String) {
    let tier = match file.level {
        level if is_slow(level) => "slow",
        level if is_hot(level) => "hot",
        _ => "fast",
    };
    (tree.name.clone(), format!("{tier} level {}, file {}", file.level, file.sst.id))
}

fn is_one_column(range: &KeyRange) -> bool {
    range.end.strip_suffix(&[0]) == Some(&range.start)
}
