//! The stages of a bulk load: [`Bulk`] takes rows, [`Sorted`] writes SSTs, and each [`Part`] is uploaded.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{ClusterVersion, Error, KeyRange, Result, Schema, SharedClusterVersion};
use terrace_store::manifest::{RunEntry, TreeManifest};
use terrace_store::{FileId, Manifest, Purpose, Store};

use super::encode::{Put, PutEncoder};
use super::long_row::{LongRow, MAX_FOLDED_BYTES, MAX_FOLDED_DELTAS};
use super::sort::{SORT_MEMORY_BYTES, SortedDeltas, Sorter};
use crate::compaction::{JobEnv, RunWriter};
use crate::engine::Engine;
use crate::fragment::Delta;
use crate::options::{Budgets, Options};
use crate::placement::SstPin;
use crate::read::{Fragment, RowFragments};
use crate::region::Region;
use crate::view::View;

/// Takes rows in any order, in bounded memory. If a row is added twice, the later one is the later write. Its calls
/// block.
pub struct Bulk {
    /// A view of an empty region, on an engine whose local disk is a temporary directory.
    view: View,
    now_ms: u64,
    encoder: PutEncoder,
    sorter: Sorter,
}

/// The rows of a [`Bulk`], to be taken in key order. Its calls block, even the asynchronous ones.
pub struct Sorted {
    view: View,
    now_ms: u64,
    deltas: SortedDeltas,
    /// The size of all rows, before compression.
    pub bytes: u64,
}

/// Local SSTs with the rows of one key range, for all families.
pub struct Part {
    pub keys: KeyRange,
    /// The part's share of [`Sorted::bytes`].
    pub bytes: u64,
    engine: Engine,
    manifest: Manifest,
    _pins: Vec<SstPin>,
}

/// A view of an empty region, on an engine whose local disk is `dir`.
pub(super) async fn empty_region(dir: PathBuf, store: Store, schema: Schema, version: ClusterVersion) -> Result<View> {
    let budgets = Budgets { cache: 0, memtables: 1 << 30, fast: 1 << 40 };
    let cluster_version = SharedClusterVersion::new(version);
    // The packer would upload small SSTs at once, under names that no region has reserved.
    let options = Options { cluster_version, packs: false, ..Options::new(dir, store, budgets) };
    let engine = Engine::open(options).await?;
    Ok(Region::open(&engine, Arc::new(schema), KeyRange::all(), Manifest::default())?.view())
}

impl Bulk {
    /// Cells that have no timestamp get `now_ms`. `dir` needs space for all the rows. The SSTs are written for a cluster
    /// of this `version`.
    pub async fn new(dir: PathBuf, store: Store, schema: Schema, now_ms: u64, version: ClusterVersion) -> Result<Self> {
        let view = empty_region(dir, store, schema, version).await?;
        let sorter = Sorter::new(view.0.engine.local_dir().clone(), SORT_MEMORY_BYTES);
        Ok(Self { view, now_ms, encoder: PutEncoder::default(), sorter })
    }

    /// The puts must be within the limits of a mutation.
    pub fn add(&mut self, row: &[u8], puts: &[Put]) -> Result<()> {
        self.sorter.add(self.encoder.encode(self.view.version(), row, puts, self.now_ms)?)
    }

    pub fn sort(self) -> Result<Sorted> {
        Ok(Sorted { view: self.view, now_ms: self.now_ms, bytes: self.sorter.bytes, deltas: self.sorter.finish()? })
    }
}

impl Sorted {
    /// The first row that has not been written yet.
    pub fn next_key(&self) -> Option<Bytes> {
        self.deltas.shared_row()
    }

    /// Writes the next rows that lie in `range`, until they come to `max_bytes`. `None` if there are none.
    pub async fn write_part(&mut self, range: &KeyRange, max_bytes: u64) -> Result<Option<Part>> {
        let (schema, job) = (self.view.schema(), self.view.planner().bulk_load_env(self.now_ms));
        let (mut files, trees) = (RunWriter::for_bulk_load(&job), &self.view.version().trees);
        let mut rows: Vec<_> = trees.iter().map(|_| RowFragments::new(1)).collect();
        let (mut bytes, mut deltas) = (0, Vec::new());
        while let Some(key) = self.next_key().filter(|key| bytes < max_bytes && range.contains(key)) {
            rows.iter_mut().for_each(|row| row.reset(key.clone()));
            deltas.clear();
            let before = bytes;
            let mut long = None;
            while self.deltas.row() == Some(&key[..]) {
                deltas.extend(self.deltas.pop()?.map(Delta).inspect(|delta| bytes += delta.0.len() as u64));
                let is_large = deltas.len() > 1 && bytes - before > MAX_FOLDED_BYTES as u64;
                if long.is_some() || is_large || deltas.len() > MAX_FOLDED_DELTAS {
                    let new = || LongRow::new(self.view.0.engine.local_dir().clone(), trees, self.now_ms);
                    let long = long.get_or_insert_with(new);
                    deltas.drain(..).try_for_each(|delta| long.add(&delta))?;
                }
            }
            if let Some(long) = long {
                long.write(&key, &mut files).await?;
            }
            for delta in deltas.iter().rev() {
                for piece in delta.parse()? {
                    let (family, piece) = piece?;
                    let position = trees.iter().position(|tree| tree.family == family).ok_or(Malformed)?;
                    rows[position].push(0, Fragment::whole(delta.0.slice_ref(piece), schema.generation));
                }
            }
            for ((row, files), tree) in
                rows.iter_mut().zip(&mut files).zip(trees).filter(|((row, _), _)| !row.is_empty(0))
            {
                files.write_delta(row, tree.rules(self.now_ms)).await?;
            }
        }
        Part::finish(&self.view, &job, files, bytes).await
    }
}

impl Part {
    /// `files` has a writer for each family. `None` if they have written nothing.
    pub(super) async fn finish(
        view: &View,
        job: &JobEnv,
        files: Vec<RunWriter<'_>>,
        bytes: u64,
    ) -> Result<Option<Self>> {
        let mut manifest = Manifest::default();
        for (files, tree) in files.into_iter().zip(&view.version().trees) {
            let runs = files.finish().await?;
            manifest.trees.push(TreeManifest { family: tree.family.0, runs, ..TreeManifest::default() });
        }
        let pins = job.finish_files().await?;
        let keys = RunEntry::key_span(manifest.trees.iter().flat_map(|tree| &tree.runs));
        Ok(keys.map(|keys| Self { keys, bytes, engine: view.0.engine.clone(), manifest, _pins: pins }))
    }

    pub fn files(&self) -> usize {
        self.manifest.files().count()
    }

    /// Uploads the SSTs under `names`, and returns their manifest for [`View::check_load`]. It can be repeated under
    /// other names.
    pub async fn upload(&self, names: &[FileId]) -> Result<Manifest> {
        if names.len() != self.files() {
            return Err(Error::unavailable("the server has reserved the wrong number of names"));
        }
        let store = self.engine.store().with_purpose(Purpose::Import);
        for ((id, size), name) in self.manifest.sizes().zip(names) {
            self.engine.compactions().fast_tier.upload_as(id, size, *name, &store).await?;
        }
        let (mut manifest, mut names) = (self.manifest.clone(), names.iter().copied());
        manifest.rename_files(|id| names.next().unwrap_or(id));
        Ok(manifest)
    }
}
