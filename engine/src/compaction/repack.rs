//! Copies a region's SSTs out of packs that hold dead bytes, so that the collector can delete those packs.
//!
//! The SSTs are copied byte for byte, and keep their places in the tree. `scheduler/repack_loop.rs` chooses the packs.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{Result, TableId};
use terrace_store::manifest::is_slow;
use terrace_store::{FileId, Purpose};

use super::context::CompactionContext;
use super::job::Output;
use super::packer::{Packer, StoredSst};
use super::pick::Claim;
use super::summary::JobSummary;
use super::uploads::{SmallSst, Uploads};
use crate::sst::Sst;
use crate::tree::{Edit, LiveFiles, PendingFiles, RegionVersion, Relocation, RunFile};

/// The most that one job copies. A larger job would keep its SSTs from being compacted for longer.
const MAX_JOB_BYTES: u64 = 16 << 20;
/// How many SSTs a job reads, or uploads without a pack, at once. Reading one of a slow level costs a request.
const PARALLEL_READS: usize = 8;

/// A planned copy of some of a region's SSTs. Like a [`Job`](super::Job), it changes nothing until its edit is applied.
#[derive(Debug)]
pub struct Repack {
    node: Arc<CompactionContext>,
    live_files: Arc<LiveFiles>,
    table: TableId,
    now_ms: u64,
    /// By the id that each copy has unless it goes into a pack.
    sources: BTreeMap<FileId, Source>,
}

#[derive(Debug)]
struct Source {
    sst: Arc<Sst>,
    family: u32,
    is_slow: bool,
}

impl Repack {
    /// Returns `None` if `version` has no packed SST that `is_due` accepts. Suspect SSTs wait for their repair.
    pub(super) fn plan(
        node: &Arc<CompactionContext>,
        version: &RegionVersion,
        live_files: &Arc<LiveFiles>,
        is_due: &dyn Fn(u32, FileId) -> bool,
        now_ms: u64,
    ) -> Option<Self> {
        let (table, mut bytes, mut sources) = (version.schema.id, 0, BTreeMap::new());
        for tree in &version.trees {
            for RunFile { sst, level, .. } in tree.all_runs().flat_map(|run| &run.0) {
                let (family, is_packed) = (tree.family.0, sst.id.pack_offset.is_some());
                if is_packed && bytes < MAX_JOB_BYTES && is_due(family, sst.id) && !sst.is_suspect() {
                    bytes += sst.size;
                    sources.insert(sst.id, Source { sst: sst.clone(), family, is_slow: is_slow(*level) });
                }
            }
        }
        let sources: BTreeMap<_, _> = sources.into_values().map(|source| (FileId::new(table), source)).collect();
        (!sources.is_empty()).then(|| Self {
            node: node.clone(),
            live_files: live_files.clone(),
            table,
            now_ms,
            sources,
        })
    }

    pub(crate) fn claims(&self) -> Vec<Claim> {
        let mut files: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for source in self.sources.values() {
            files.entry(source.family).or_default().push(source.sst.id);
        }
        files.into_iter().map(|(family, files)| Claim::of_files(family, files)).collect()
    }

    /// Dropping the future cancels the work.
    pub async fn run(self) -> Result<Output> {
        let Self { node, live_files, table, now_ms, sources } = &self;
        let pending_files = Arc::new(PendingFiles::default());
        live_files.add_pending(&pending_files);
        let uploads = Uploads::new(node.compaction_uploads.clone(), Arc::default());
        uploads.announce(*table);
        let ids = stream::iter(sources.keys().copied().collect::<Vec<_>>()).map(Ok);
        ids.try_for_each_concurrent(PARALLEL_READS, |id| self.copy(id, &uploads, &pending_files)).await?;
        let uploaded = uploads.finish().await?;

        let relocate = |(id, source): (&FileId, &Source)| {
            let (to, pack_bytes) = uploaded.packed.get(id).copied().unwrap_or((*id, 0));
            Relocation { from: source.sst.id.to_string(), to: to.to_string(), pack_bytes, now_ms: *now_ms }
        };
        let edit = Edit { relocations: sources.iter().map(relocate).collect(), ..Edit::default() };
        let (files, bytes) = (sources.len(), sources.values().map(|source| source.sst.size).sum());
        let summary = JobSummary {
            reason: "repack",
            input_files: files,
            input_bytes: bytes,
            output_files: files,
            output_bytes: bytes,
            ..JobSummary::default()
        };
        node.counters.repacked_bytes.fetch_add(bytes, Relaxed);
        Ok(Output { edit, summary, _pins: uploaded.pins, _batches: Vec::new(), _pending_files: pending_files })
    }

    async fn copy(&self, id: FileId, uploads: &Uploads, pending_files: &Arc<PendingFiles>) -> Result<()> {
        let (Source { sst, is_slow, .. }, tier) = (&self.sources[&id], &self.node.fast_tier);
        let permit = uploads.reserve_memory(Packer::charge(sst.size)).await?;
        let store = self.node.store.with_purpose(Purpose::Compaction);
        let contents = tier.read_whole(sst, &store).await?;
        if self.node.packs_at(self.node.cluster_version.get()) {
            uploads.pack(SmallSst { id, contents, is_slow: *is_slow }, permit, pending_files, tier);
        } else {
            pending_files.lock().push(id);
            store.put_object(id.object(), contents.clone()).await?;
            uploads.keep(id, *is_slow, ready(Ok(StoredSst { id, pack_bytes: 0, contents })), permit, tier);
        }
        Ok(())
    }
}
