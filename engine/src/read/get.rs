use std::ops::ControlFlow;

use bytes::Bytes;
use terrace_common::{Cell, Error, KeyRange, Result, limits, text};

use super::row::Cells;
use super::sources::{Origin, RowSources, Source};
use super::{Reader, Wanted};
use crate::fragment::Version;
use crate::table::{Loader, hash_row};

impl<'a> Reader<'a> {
    /// Reads one row at one instant. No cells means that the row is missing.
    pub async fn get(&self, key: &Bytes) -> Result<Vec<Cell>> {
        let mut row = self.gather(key).await?;
        let mut filter = self.filter.as_ref().map(|filter| filter.evaluator(&[])).transpose()?;
        let mut cells = Cells::new(limits::GET_BYTES, usize::MAX);
        self.read_row(filter.as_mut(), &mut row, None, &mut cells).await?;
        if cells.bytes > limits::GET_BYTES {
            return Err(Error::invalid(format!(
                "row {} is past the limit of {} MiB for one get: choose fewer columns, or scan it",
                text::quote(key),
                limits::GET_BYTES >> 20
            )));
        }
        Ok(cells.cells)
    }

    /// Shows `visitor` the stored versions of each selected column, expired ones too. Only as many of them as
    /// the selection asks for are certain to be there.
    pub(crate) async fn stored(
        &self,
        key: &Bytes,
        mut visitor: impl FnMut(usize, Bytes, Vec<Version<Bytes>>) + Send,
    ) -> Result<()> {
        let mut row = self.gather(key).await?;
        for Wanted { position, selected, .. } in &self.families {
            let rules = self.version.trees[*position].rules(self.now_ms);
            row.visit(*position, rules, selected, Bytes::new(), |column, owner| {
                let keep = |version: &Version<&[u8]>| Version {
                    timestamp: version.timestamp,
                    expires_ms: version.expires_ms,
                    value: owner.share(version.value),
                };
                visitor(*position, owner.share(column.qualifier), column.versions.iter().map(keep).collect());
                ControlFlow::<()>::Continue(())
            })
            .await?;
        }
        Ok(())
    }

    /// Finds the row's fragments, newest first, until older ones cannot change the answer.
    async fn gather(&self, key: &Bytes) -> Result<RowSources<'a>> {
        let (version, none) = (self.version, Bytes::new());
        let first_qualifier = |wanted: &Wanted| wanted.qualifiers().first().map_or(&none, |range| &range.start).clone();
        let mut row = RowSources::new(version.trees.len());
        row.reset(key.clone());
        for found in version.memtables().filter_map(|memtable| memtable.get(key)) {
            for wanted in &self.families {
                let id = version.trees[wanted.position].family;
                row.push_memory(wanted.position, id, &found, version.schema.generation, &first_qualifier(wanted));
            }
        }
        let hash = hash_row(key);
        for wanted in &self.families {
            let (family, from) = (wanted.position, first_qualifier(wanted));
            let tree = &version.trees[family];
            let named = self.filter.is_none() && tree.cutoffs.is_empty() && wanted.selected.iter().all(is_one_column);
            let mut files = tree.runs.iter().filter_map(|run| run.find(key));
            while !row.is_complete(family) {
                if named && !row.is_empty(family) {
                    let older = files.clone().map(|file| file.max_timestamp).max();
                    if older.map_or(Ok(true), |older| self.is_answered(&row, wanted, &from, older))? {
                        break;
                    }
                }
                let Some(file) = files.next() else { break };
                let mut loader = Loader::new(false);
                if let Some((piece, start)) = file.table.find((key, &from), hash, &mut loader).await? {
                    let origin = Origin::File(&file.table, loader);
                    row.push(family, Source { origin, generation: file.generation, piece, start });
                }
            }
        }
        Ok(row)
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

fn is_one_column(range: &KeyRange) -> bool {
    range.end.strip_suffix(&[0]) == Some(&range.start)
}
