//! Finds one row's fragments in the memtables, the cache and the files, and tells the cache what that took.

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{KeyRange, Result};

use super::sources::{RowSources, Source};
use super::{Reader, Wanted};
use crate::cache::{Known, Pointers, RowKey, Visit, Worth, fold_row};
use crate::table::{Cost, Handle, Layer, Loader, Purpose, Table, hash_row};
use crate::tree::{Run, RunFile, Tree, is_hot, is_slow};

/// One row that is being gathered.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub key: &'a Bytes,
    pub hash: u64,
    pub cost: &'a Cost,
}

/// How far a search of the files went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Depth {
    FastLevels,
    /// It found a copy of what the slow levels hold.
    Copy,
    /// Their fragments begin at this position among the row's. `is_due` says that this get makes the row hot.
    SlowLevels {
        first: usize,
        is_due: bool,
    },
}

/// What a search of the files came across, beside the fragments.
struct Trail<'a> {
    depth: Depth,
    /// Whether it left out no file that could hold more of the row.
    is_whole: bool,
    /// Whether one of the row's records stands out in a cached block.
    stands_out: bool,
    /// Where the fragments lie, but for a hot copy. Empty if the cache could not use them.
    blocks: Vec<(&'a Table, Handle)>,
}

impl Reader<'_> {
    /// Finds the row's fragments, newest first, until older ones cannot change the answer.
    pub(super) async fn gather<'s>(
        &'s self,
        key: &'s Bytes,
        layout: super::Buffered<'s>,
        cost: &'s Cost,
    ) -> Result<RowSources<'s>> {
        let version = self.version;
        let mut row = RowSources::new(version.trees.len());
        row.reset(key.clone());
        for found in version.memtables().filter_map(|memtable| memtable.get(key)) {
            for wanted in &self.families {
                let id = version.trees[wanted.position].family;
                row.push_memory(wanted.position, id, &found, version.schema.generation, &wanted.first_qualifier());
            }
        }
        cost.end_step(self.families.iter().any(|wanted| !row.is_empty(wanted.position)), || {
            ("".into(), "memtables".into())
        });
        let search = Search { key, hash: hash_row(key), cost };
        for wanted in &self.families {
            let runs = self.runs(layout, wanted.position);
            if row.is_complete(wanted.position) || runs.is_empty() {
                continue;
            }
            let cached_as = version.lineage.key(version.flushes, wanted.position, key, search.hash);
            let (known, tree) = (version.engine.0.shelf.cache.row(&cached_as), &version.trees[wanted.position]);
            cost.touch(Layer::RowCache);
            cost.end_step(matches!(known, Some(Known::Row(_))), || (tree.name.clone(), "row cache".into()));
            let pointers = match known {
                Some(Known::Row(piece)) => {
                    self.track_cached(tree, search, piece.len());
                    row.push(wanted.position, Source::whole(piece, version.schema.generation));
                    continue;
                }
                Some(Known::Pointers(pointers)) => Some(pointers),
                None => None,
            };
            self.gather_files(&mut row, wanted, runs, search, (&cached_as, pointers)).await?;
        }
        Ok(row)
    }

    /// Searches the files, and tells the tracker and the cache.
    async fn gather_files<'s>(
        &'s self,
        row: &mut RowSources<'s>,
        wanted: &Wanted,
        runs: &'s [Run],
        search @ Search { key, cost, .. }: Search<'s>,
        (cached_as, pointers): (&RowKey<'_>, Option<Pointers>),
    ) -> Result<()> {
        let (family, before) = (wanted.position, cost.reads());
        let (tree, in_memory) = (&self.version.trees[family], row.sources(family).len());
        let pointers =
            pointers.filter(|pointers| candidates(runs, key, Some(pointers)).count() == pointers.iter().len());
        let Trail { depth, is_whole, stands_out, blocks } =
            self.search_files(row, wanted, runs, search, pointers.as_ref()).await?;
        let (reads, index_reads) = (cost.reads().0 - before.0, cost.reads().1 - before.1);
        let (all, sources) = (row.sources(family), &row.sources(family)[in_memory..]);
        let is_notable = !sources.is_empty() || depth != Depth::FastLevels && cost.layer() >= Layer::BucketCache;
        if !is_notable || !sources.iter().all(Source::is_whole) {
            return Ok(());
        }
        let bytes = sources.iter().map(|source| source.piece.len()).max().unwrap_or(0);
        self.track(tree, search, bytes, depth == Depth::Copy);
        match depth {
            _ if !is_whole => return Ok(()),
            Depth::SlowLevels { first, is_due: true } if first < all.len() || cost.layer() >= Layer::BucketCache => {
                self.promote(tree, key, &all[first..])?;
            }
            // In the row cache it would never be seen here again, and so be lost with this node's memory.
            Depth::SlowLevels { first, .. } if first < all.len() && self.awaits_second_get(tree) => return Ok(()),
            _ => {}
        }
        let may_learn = self.version.engine.0.shelf.cache.has_rows_or_pointers();
        if may_learn && !sources.is_empty() && (stands_out || reads > 0) {
            let visit = Visit { bytes, reads, index_reads, is_hot: stands_out, had_pointers: pointers.is_some() };
            self.teach_cache(cached_as, visit, family, sources, blocks)?;
        }
        Ok(())
    }

    async fn search_files<'s>(
        &'s self,
        row: &mut RowSources<'s>,
        wanted: &Wanted,
        runs: &'s [Run],
        search @ Search { key, hash, cost }: Search<'s>,
        pointers: Option<&Pointers>,
    ) -> Result<Trail<'s>> {
        let (family, from) = (wanted.position, wanted.first_qualifier());
        let (tree, shelf) = (&self.version.trees[family], &self.version.engine.0.shelf);
        let named = self.filter.is_none() && tree.cutoffs.is_empty() && wanted.selected.iter().all(is_one_column);
        let (mut files, mut blocks, mut stands_out) = (candidates(runs, key, pointers), Vec::new(), false);
        let (may_learn, mut depth, mut is_whole) = (shelf.cache.has_rows_or_pointers(), Depth::FastLevels, true);
        while !row.is_complete(family) {
            let rest = files.clone();
            let Some((file, pointer)) = files.next() else { break };
            // Only a whole row can be cached or promoted. So one that stands out in its block is read to its end if
            // local disk has it, and one that has become hot in any case.
            let needs_all = stands_out && file.pin.is_some() || matches!(depth, Depth::SlowLevels { is_due: true, .. });
            if named && !row.is_empty(family) && !needs_all {
                let older = rest.fold(0, |older, (file, _)| file.max_timestamp.max(older));
                if self.is_answered(row, wanted, &from, older)? {
                    is_whole = false;
                    break;
                }
            }
            if depth == Depth::FastLevels && is_slow(file.level) {
                if let Some((copy, copy_stands_out)) = self.find_copy(tree, search, &from).await? {
                    (depth, stands_out) = (Depth::Copy, stands_out | copy_stands_out);
                    row.push(family, copy);
                    break;
                }
                depth = Depth::SlowLevels { first: row.sources(family).len(), is_due: self.is_due(tree, search) };
            }
            let (table, mut loader) = (&*file.table, Loader::new(Purpose::Get(cost)));
            let handle =
                if pointer.is_some() { pointer } else { table.locate((key, &from), hash, &mut loader).await? };
            let found = match handle {
                Some(handle) => table.find_in(handle, (key, &from), &mut loader).await?.map(|found| (handle, found)),
                None => None,
            };
            cost.end_step(found.is_some(), || describe(tree, file));
            let Some((handle, found)) = found else { continue };
            stands_out |= found.is_hot;
            blocks.extend(may_learn.then_some((table, handle)));
            row.push(family, Source::in_file(file, found, loader));
            if pointer.is_some() {
                row.seek(family, &from).await?;
            }
        }
        Ok(Trail { depth, is_whole, stands_out, blocks })
    }

    /// `sources` are all that the files hold of the row. But for a hot copy, they lie in `blocks`.
    fn teach_cache(
        &self,
        key: &RowKey,
        visit: Visit,
        family: usize,
        sources: &[Source],
        blocks: Vec<(&Table, Handle)>,
    ) -> Result<()> {
        let cache = &self.version.engine.0.shelf.cache;
        match cache.judge(key, visit) {
            Worth::Row => {
                let fragments = sources.iter().map(|source| (&source.piece[..], source.generation));
                if let Some(piece) = fold_row(&self.version.trees[family], fragments)? {
                    // After any other miss, it may have been a neighbour's that let the block in.
                    for (table, handle) in blocks.iter().filter(|_| visit.is_hot || visit.had_pointers) {
                        cache.demote(table.key(*handle));
                    }
                    cache.insert_row(key, &piece);
                }
            }
            // A newer copy can come without the older one's file leaving the tree, so none is pointed to.
            Worth::Pointers if blocks.len() == sources.len() => cache.insert_pointers(key, &Pointers::new(blocks)),
            Worth::Pointers | Worth::Nothing => {}
        }
        Ok(())
    }

    /// Whether the fragments so far settle every named column, given that the files left hold no timestamp
    /// above `older`. Clients choose timestamps, so being in a newer file does not make a version the newest.
    fn is_answered(&self, row: &RowSources, wanted: &Wanted, from: &[u8], older: u64) -> Result<bool> {
        let rules = self.version.trees[wanted.position].rules(self.now_ms);
        let mut fold = row.fold(wanted.position, from, rules)?;
        if fold.floor().hides(older) {
            return Ok(true);
        }
        let mut names = wanted.selected.iter().map(|range| &range.start[..]).peekable();
        while let (Some(&name), Some(column)) = (names.peek(), fold.next()?) {
            if column.qualifier < name {
                continue;
            }
            let settled = &column.versions[..column.versions.partition_point(|version| version.timestamp >= older)];
            let enough = column.floor.hides(older)
                || settled.len() >= rules.retention.versions as usize
                || self.visible(settled).count() >= self.select.versions as usize;
            if column.qualifier > name || !enough {
                break;
            }
            names.next();
        }
        Ok(names.peek().is_none())
    }
}

/// The files that may hold a row, newest first: those that `pointers` lead into, or without any, all in its range.
fn candidates<'a>(
    runs: &'a [Run],
    key: &[u8],
    pointers: Option<&Pointers>,
) -> impl Iterator<Item = (&'a RunFile, Option<Handle>)> + Clone {
    runs.iter().filter_map(move |run| {
        let file = run.find(key)?;
        pointers.map_or(Some((file, None)), |pointers| Some((file, Some(pointers.block_in(&file.table)?))))
    })
}

pub(super) fn describe(tree: &Tree, file: &RunFile) -> (Arc<str>, String) {
    let tier = match file.level {
        level if is_slow(level) => "slow",
        level if is_hot(level) => "hot",
        _ => "fast",
    };
    (tree.name.clone(), format!("{tier} level {}, file {}", file.level, file.table.id))
}

fn is_one_column(range: &KeyRange) -> bool {
    range.end.strip_suffix(&[0]) == Some(&range.start)
}
