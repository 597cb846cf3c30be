//! Bulk loads: a program outside the cluster sorts rows and writes table files, and regions adopt those.

mod adopt;
mod encode;
mod sort;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{Error, KeyRange, Result, Schema};

use crate::read::{RowSources, Source};
use crate::tier::Pin;
use crate::tree::TreeManifest;
use crate::{Budgets, Delta, Engine, FileId, Manifest, Options, Region, Store, View};
pub use adopt::Reservation;
pub(crate) use adopt::adopt;
use encode::Encoder;
pub use encode::Put;
use sort::{Deltas, Sorter};

/// Takes rows in any order, in bounded memory. Where one repeats, the later is the later write. Its calls block.
pub struct Bulk {
    /// Of a region without rows, on an engine whose local disk is a temporary folder.
    view: View,
    now_ms: u64,
    encoder: Encoder,
    sorter: Sorter,
}

/// The rows of a [`Bulk`], to be taken in key order. Its calls block, also the asynchronous ones.
pub struct Sorted {
    view: View,
    now_ms: u64,
    deltas: Deltas,
    /// Of all rows, before compression.
    pub bytes: u64,
}

/// Local table files with the rows of one key range, for all families.
pub struct Part {
    pub keys: KeyRange,
    /// Its share of [`Sorted::bytes`].
    pub bytes: u64,
    engine: Engine,
    manifest: Manifest,
    _pins: Vec<Pin>,
}

impl Bulk {
    /// Cells that have no timestamp get `now_ms`. `folder` needs room for all the rows.
    pub async fn new(folder: PathBuf, store: Store, schema: Schema, now_ms: u64) -> Result<Self> {
        let budgets = Budgets { cache: 0, memtables: 1 << 30, fast: 1 << 40 };
        let engine = Engine::open(Options::new(folder, store, budgets)).await?;
        let view = Region::open(&engine, Arc::new(schema), KeyRange::all(), Manifest::default())?.view();
        let sorter = Sorter::new(engine.0.shelf.clone(), sort::MEMORY_BYTES);
        Ok(Self { view, now_ms, encoder: Encoder::default(), sorter })
    }

    /// They must be within the limits of a mutation.
    pub fn add(&mut self, row: &[u8], puts: &[Put]) -> Result<()> {
        self.sorter.add(self.encoder.encode(&self.view, row, puts, self.now_ms)?)
    }

    pub fn sort(self) -> Result<Sorted> {
        Ok(Sorted { view: self.view, now_ms: self.now_ms, bytes: self.sorter.bytes, deltas: self.sorter.finish()? })
    }
}

impl Sorted {
    /// The first row that is left.
    pub fn next_key(&self) -> Option<Bytes> {
        self.deltas.shared_row()
    }

    /// Writes the next rows that lie in `range`, until they come to `most_bytes`. `None` if there are none.
    pub async fn write_part(&mut self, range: &KeyRange, most_bytes: u64) -> Result<Option<Part>> {
        let (schema, job) = (self.view.schema(), self.view.plan_load(self.now_ms));
        let (mut files, trees) = (job.files_to_load(), &self.view.0.trees);
        let mut rows: Vec<_> = trees.iter().map(|_| RowSources::new(1)).collect();
        let (mut bytes, mut deltas) = (0, Vec::new());
        while let Some(key) = self.next_key().filter(|key| bytes < most_bytes && range.contains(key)) {
            rows.iter_mut().for_each(|row| row.reset(key.clone()));
            deltas.clear();
            while self.deltas.row() == Some(&key[..]) {
                deltas.extend(self.deltas.pop()?.map(Delta));
            }
            for delta in deltas.iter().rev() {
                bytes += delta.0.len() as u64;
                for piece in delta.parse()? {
                    let (family, piece) = piece?;
                    let position = trees.iter().position(|tree| tree.family == family).ok_or(Malformed)?;
                    rows[position].push(0, Source::whole(delta.0.slice_ref(piece), schema.generation));
                }
            }
            for ((row, files), tree) in
                rows.iter_mut().zip(&mut files).zip(trees).filter(|((row, _), _)| !row.is_empty(0))
            {
                files.write_delta(row, tree.rules(self.now_ms)).await?;
            }
        }
        let (mut manifest, mut pins) = (Manifest::default(), Vec::new());
        for (files, tree) in files.into_iter().zip(trees) {
            let runs = files.finish(&mut pins).await?;
            manifest.trees.push(TreeManifest { family: tree.family.0, runs, ..TreeManifest::default() });
        }
        let keys = crate::tree::RunEntry::hull(manifest.trees.iter().flat_map(|tree| &tree.runs));
        Ok(keys.map(|keys| Part { keys, bytes, engine: self.view.0.engine.clone(), manifest, _pins: pins }))
    }
}

impl Part {
    pub fn files(&self) -> usize {
        self.manifest.files().count()
    }

    /// Puts its files into the store under `names`, and returns the list of them for [`View::check_load`]. It can be
    /// done again, under other names.
    pub async fn upload(&self, names: &[FileId]) -> Result<Manifest> {
        if names.len() != self.files() {
            return Err(Error::unavailable("the server has reserved the wrong number of names"));
        }
        let shelf = &self.engine.0.shelf;
        for ((id, size), name) in self.manifest.sizes().zip(names) {
            shelf.upload_as(&shelf.table(id, size), *name).await?;
        }
        let (mut manifest, mut names) = (self.manifest.clone(), names.iter().copied());
        manifest.rename_files(|id| names.next().unwrap_or(id));
        Ok(manifest)
    }
}
