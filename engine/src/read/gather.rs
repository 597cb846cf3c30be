//! Finds one row's fragments in the memtables, the cache and the files, and tells the cache what that took.

use bytes::Bytes;
use terrace_common::{KeyRange, Result};

use super::sources::{Origin, RowSources, Source};
use super::{Reader, Wanted};
use crate::cache::{Known, Pointers, RowKey, Visit, Worth, fold_row};
use crate::table::{Cost, Handle, Loader, Purpose, Table, hash_row};
use crate::tree::{Run, RunFile};

/// One row that is being gathered.
#[derive(Clone, Copy)]
struct Search<'a> {
    key: &'a Bytes,
    hash: u64,
    cost: &'a Cost,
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
        let search = Search { key, hash: hash_row(key), cost };
        for wanted in &self.families {
            let runs = self.runs(layout, wanted.position);
            if row.is_complete(wanted.position) || runs.is_empty() {
                continue;
            }
            let cached_as = version.lineage.key(version.flushes, wanted.position, key, search.hash);
            let pointers = match version.engine.0.shelf.cache.row(&cached_as) {
                Some(Known::Row(piece)) => {
                    let (origin, generation) = (Origin::Cache, version.schema.generation);
                    row.push(wanted.position, Source { origin, generation, piece, start: Bytes::new() });
                    continue;
                }
                Some(Known::Pointers(pointers)) => Some(pointers),
                None => None,
            };
            self.gather_files(&mut row, wanted, runs, search, (&cached_as, pointers)).await?;
        }
        Ok(row)
    }

    async fn gather_files<'s>(
        &'s self,
        row: &mut RowSources<'s>,
        wanted: &Wanted,
        runs: &'s [Run],
        Search { key, hash, cost }: Search<'s>,
        (cached_as, pointers): (&RowKey<'_>, Option<Pointers>),
    ) -> Result<()> {
        let (family, from, before) = (wanted.position, wanted.first_qualifier(), cost.reads());
        let named = self.filter.is_none()
            && self.version.trees[family].cutoffs.is_empty()
            && wanted.selected.iter().all(is_one_column);
        let pointers =
            pointers.filter(|pointers| candidates(runs, key, Some(pointers)).count() == pointers.iter().len());
        let mut files = candidates(runs, key, pointers.as_ref());
        let (in_memory, mut blocks, mut is_hot) = (row.sources(family).len(), Vec::new(), false);
        let may_learn = self.version.engine.0.shelf.cache.has_rows_or_pointers();
        while !row.is_complete(family) {
            let rest = files.clone();
            let Some((file, pointer)) = files.next() else { break };
            // Only a whole row can be cached, so a hot one is read to its end if local disk has it.
            if named && !row.is_empty(family) && !(is_hot && file.pin.is_some()) {
                let older = rest.fold(0, |older, (file, _)| file.max_timestamp.max(older));
                if self.is_answered(row, wanted, &from, older)? {
                    return Ok(());
                }
            }
            let (table, mut loader) = (&*file.table, Loader::new(Purpose::Get(cost)));
            let handle =
                if pointer.is_some() { pointer } else { table.locate((key, &from), hash, &mut loader).await? };
            let Some(handle) = handle else { continue };
            let Some(found) = table.find_in(handle, (key, &from), &mut loader).await? else { continue };
            is_hot |= found.is_hot;
            blocks.extend(may_learn.then_some((table, handle)));
            let origin = Origin::File(table, loader);
            row.push(family, Source { origin, generation: file.generation, piece: found.piece, start: found.start });
            if pointer.is_some() {
                row.seek(family, &from).await?;
            }
        }
        let (reads, index_reads) = (cost.reads().0 - before.0, cost.reads().1 - before.1);
        let sources = &row.sources(family)[in_memory..];
        if !blocks.is_empty() && (is_hot || reads > 0) && sources.iter().all(Source::is_whole) {
            let bytes = sources.iter().map(|source| source.piece.len()).max().unwrap_or(0);
            let visit = Visit { bytes, reads, index_reads, is_hot, had_pointers: pointers.is_some() };
            self.teach_cache(cached_as, visit, family, sources, blocks)?;
        }
        Ok(())
    }

    /// `sources` are all that the files hold of the row, and lie in `blocks`.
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
            Worth::Pointers => cache.insert_pointers(key, &Pointers::new(blocks)),
            Worth::Nothing => {}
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

fn is_one_column(range: &KeyRange) -> bool {
    range.end.strip_suffix(&[0]) == Some(&range.start)
}
