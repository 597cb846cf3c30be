//! A get's dealings with the hot levels: finding a copy of its row there, and sending a hot row on its way there.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::{ErrorKind, Result};

use super::Reader;
use super::gather::{Search, describe};
use super::sources::Source;
use crate::cache::{fold_row, one_in};
use crate::heat::Access;
use crate::table::{Layer, Loader, Purpose};
use crate::tree::Tree;

/// A hit in the row cache costs little more than recording it would. So one in so many is, and stands for the others.
const CACHED_WEIGHT: u8 = 8;

impl Reader<'_> {
    /// What the slow levels fold to for the row, if the promotion buffer or a hot file has that. Also says whether
    /// the row stands out in a cached block.
    pub(super) async fn find_copy<'s>(
        &self,
        tree: &'s Tree,
        Search { key, hash, cost }: Search<'s>,
        from: &Bytes,
    ) -> Result<Option<(Source<'s>, bool)>> {
        for file in tree.hot.iter().filter_map(|run| run.find(key)) {
            let mut loader = Loader::new(Purpose::Get(cost));
            let found = match file.table.find((key, from), hash, &mut loader).await {
                // An older copy might be wrong, but the slow levels have the original.
                Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(None),
                found => found?,
            };
            cost.end_step(found.is_some(), || describe(tree, file));
            if let Some(found) = found {
                let is_hot = found.is_hot;
                return Ok(Some((Source::in_file(file, found, loader), is_hot)));
            }
        }
        Ok(tree.promoted.get(key).map(|piece| {
            cost.touch(Layer::RowCache);
            cost.end_step(true, || (tree.name.clone(), "promotion buffer".into()));
            (Source::whole(piece, self.version.schema.generation), false)
        }))
    }

    /// Whether this get makes the row hot.
    pub(super) fn is_due(&self, tree: &Tree, search: Search) -> bool {
        tree.promotes && self.version.engine.0.shelf.tracker.is_due(tree.subject.mark(search.hash))
    }

    /// Whether a slow row that is not due would be promoted by its next get.
    pub(super) fn awaits_second_get(&self, tree: &Tree) -> bool {
        let shelf = &self.version.engine.0.shelf;
        tree.promotes && shelf.tracker.takes_newcomers() && !shelf.budget.is_hot_full()
    }

    /// `sources` are all that the slow levels hold of the row. That may be nothing, which is worth knowing too.
    pub(super) fn promote(&self, tree: &Tree, key: &[u8], sources: &[Source]) -> Result<()> {
        let fragments = sources.iter().map(|source| (&source.piece[..], source.generation));
        if let Some(piece) = fold_row(tree, fragments)? {
            tree.promoted.insert(&self.version.engine.0.shelf, key, piece);
        }
        Ok(())
    }

    pub(super) fn track(&self, tree: &Tree, search: Search, bytes: usize, is_repeat: bool) {
        if self.is_tracked(tree) {
            self.record(tree, search, bytes, 1, is_repeat);
        }
    }

    pub(super) fn track_cached(&self, tree: &Tree, search: Search, bytes: usize) {
        if self.is_tracked(tree) && one_in(CACHED_WEIGHT) {
            self.record(tree, search, bytes, CACHED_WEIGHT, true);
        }
    }

    /// While everything fits on local disk, gets pay nothing.
    fn is_tracked(&self, tree: &Tree) -> bool {
        tree.promotes && (tree.has_slow_files || self.version.engine.0.shelf.budget.is_tight())
    }

    fn record(&self, tree: &Tree, search: Search, bytes: usize, weight: u8, is_repeat: bool) {
        let (shelf, subject) = (&self.version.engine.0.shelf, tree.subject);
        let access = Access { subject, row: search.key, mark: subject.mark(search.hash), bytes, weight, is_repeat };
        if !shelf.tracker.record(access) {
            shelf.counters.untracked_gets.fetch_add(1, Relaxed);
        }
    }
}
