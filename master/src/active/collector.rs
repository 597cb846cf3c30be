//! Garbage collection: deletes the SSTs and documents that nothing refers to any more. No other part of a running cluster
//! deletes them.
//!
//! A round first lists the store, and then *fences* every region: the region commits a log entry, and replies with the
//! SSTs that it uses or is about to use. A listed SST that no region and no snapshot names can never come into use again,
//! since only SSTs written after the listing can. It is deleted once a round that is a whole interval later also finds it
//! unused, which gives reads on followers time to finish.
//!
//! If any region of a table cannot be fenced, no SST that the table could be using is deleted. If the store has a checkpoint
//! that is newer than the cluster's own state, some data directories are old copies, and nothing is deleted at all.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, RegionId, Result, TableId};
use terrace_env::time::{Instant, sleep};
use terrace_env::{crash_point, is_planted};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Catalog, RegionDescriptor, TableRecord};
use terrace_raft::Group;
use terrace_store::layout::Checkpoint;
use terrace_store::{FileId, Store};
use terrace_telemetry::event;

use super::adoption::files_of_unrecorded_tables;
use super::catalog_writer::CatalogWriter;
use super::salvage;
use super::state::{ClusterState, ReferenceLock};
use super::steps::StepSender;
use crate::metadata::{checkpoints, documents, manifests};
use crate::stats::{ClusterStats, FileTotals};
use crate::{catalog, unrecorded};

/// Half of the store's slots for background requests, which a standalone server's flushes and compactions also need.
const PARALLEL_DELETES: usize = 8;
/// A round that has failed is soon tried again, since `terrace status` reports the failure until one succeeds.
const RETRY_PAUSE: Duration = Duration::from_secs(3);

pub(super) struct Collector {
    pub group: Group,
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub store: Store,
    pub references: Arc<ReferenceLock>,
    pub stats: Arc<Mutex<ClusterStats>>,
    /// The time between rounds, and the least time for which an SST is unused before it is deleted.
    pub interval: Duration,
}

/// What one round hands on to the next.
#[derive(Default)]
struct History {
    /// The unused SSTs, and when each was first found to be unused.
    unused_since: HashMap<FileId, Instant>,
    fenced: HashMap<TableId, FencedTable>,
    /// The SSTs of each snapshot manifest. A manifest never changes, and so is read once.
    manifest_files: HashMap<u64, HashSet<FileId>>,
}

/// A table as of its last fence.
struct FencedTable {
    /// Its regions, each with the log index of the last change to its list of SSTs.
    manifest_indexes: Vec<(RegionId, u64)>,
    files: HashSet<FileId>,
}

/// What the store held before the fences.
struct Listing {
    /// The SSTs, with their sizes.
    files: HashMap<FileId, u64>,
    checkpoints: Vec<Checkpoint>,
    /// The names of the catalog's checkpoints and of the snapshot manifests.
    documents: Vec<String>,
}

/// The result of a round's mark phase.
struct Marked {
    catalog: Arc<Catalog>,
    used: HashSet<FileId>,
    /// The tables whose SSTs all stay, because a table that may use them was not fenced in this round.
    spared: HashSet<TableId>,
    obsolete_documents: Vec<String>,
}

/// The figures of a round, as far as it got.
#[derive(Default)]
struct RoundSummary {
    listed: usize,
    /// The listed SSTs that are in use, or may be.
    in_use: usize,
    deleted: FileTotals,
    /// Tables that needed a fence, and did not complete it.
    unfenced_tables: usize,
}

impl Collector {
    pub async fn run(self) {
        let mut history = History::default();
        let mut pause = self.interval;
        loop {
            sleep(pause).await;
            let started = Instant::now();
            let mut summary = RoundSummary::default();
            let failure = self.run_round(&mut history, &mut summary).await.err().map(|error| error.to_string());
            event!(
                Collection,
                bytes = summary.deleted.bytes,
                duration = started.elapsed(),
                listed = summary.listed,
                in_use = summary.in_use,
                deleted = summary.deleted.files,
                unfenced_tables = summary.unfenced_tables,
                error = failure.as_deref()
            );
            pause = if failure.is_some() { self.interval.min(RETRY_PAUSE) } else { self.interval };
            let previous = std::mem::replace(&mut self.stats.lock().store.collection_failure, failure.clone());
            if let Some(failure) = failure.filter(|_| previous.is_none()) {
                tracing::warn!("unused files stay in the store for now: {failure}");
            }
        }
    }

    async fn run_round(&self, history: &mut History, summary: &mut RoundSummary) -> Result<()> {
        let references = self.references.lock().await;
        let listing = self.list().await?;
        summary.listed = listing.files.len();
        crash_point("collect", "listed").await;
        let marked = self.mark(&listing, history, summary).await?;
        drop(references);
        self.sweep(&listing, marked, history, summary).await
    }

    async fn list(&self) -> Result<Listing> {
        let checkpoints = checkpoints::list(&self.store).await?;
        let mut files = HashMap::new();
        // The remains of an interrupted upload are listed under the same id as the SST.
        for (file, size) in self.store.files_with_sizes().await? {
            *files.entry(file).or_default() += size;
        }
        let documents = documents::list(&self.store).await?;
        Ok(Listing { files, checkpoints, documents })
    }

    /// Finds the SSTs that are in use, and the documents that are not.
    async fn mark(&self, listing: &Listing, history: &mut History, summary: &mut RoundSummary) -> Result<Marked> {
        self.group.read_barrier().await?;
        check_listing(listing, &self.state.catalog())?;
        // A recovery must not find only an older catalog, which may need what this round deletes.
        let catalog = self.writer.checkpoint().await?;
        let mut obsolete_documents = documents::obsolete(listing.documents.clone(), &catalog);
        let mut used = self.files_of_snapshot_manifests(&catalog, history).await?;
        used.extend(files_of_unrecorded_tables(&self.state, &self.store, &catalog, &listing.checkpoints).await?);

        let live: HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
        let is_dropped = |table: TableId| is_known(&catalog, table) && !live.contains(&table);
        let of_dropped_tables = listing.checkpoints.iter().filter(|checkpoint| is_dropped(checkpoint.table));
        obsolete_documents.extend(of_dropped_tables.map(ToString::to_string));
        history.fenced.retain(|table, _| live.contains(table));
        let accounted: HashSet<_> = used.iter().chain(history.fenced.values().flat_map(|table| &table.files)).collect();
        let may_have_garbage: HashSet<_> =
            listing.files.keys().filter(|file| !accounted.contains(file)).map(|file| file.table).collect();

        let mut spared = HashSet::new();
        for table in catalog.tables.values() {
            let id = catalog::table_id(table);
            let owners = file_owners(table);
            // A fence wakes every region, so it is skipped if the table is unchanged and has no SST that might be unused.
            let is_at_rest = owners.iter().all(|owner| !may_have_garbage.contains(owner))
                && self.is_unchanged_since_fence(id, history);
            if is_at_rest || !table.initial_regions.is_empty() {
                spared.extend(owners);
                continue;
            }
            let Ok((regions, busy)) = self.steps.fan_out(id, Action::Fence(Empty {})).await else {
                summary.unfenced_tables += 1;
                spared.extend(owners);
                continue;
            };
            let manifest_indexes: Vec<_> =
                regions.iter().map(|region| (RegionId(region.region_id), region.manifest_index)).collect();
            obsolete_documents.extend(obsolete_checkpoints(id, &manifest_indexes, &listing.checkpoints)?);
            // The planted bug, which tests the fault harness, overlooks the first region.
            let files = files_of(&regions[usize::from(is_planted("early-deletion"))..])?;
            used.extend(files.iter().copied().chain(busy.iter().filter_map(|name| FileId::parse(name))));
            history.fenced.insert(id, FencedTable { manifest_indexes, files });
        }
        Ok(Marked { catalog, used, spared, obsolete_documents })
    }

    /// Deletes the obsolete documents, and the SSTs that have been unused for a whole interval.
    async fn sweep(
        &self,
        listing: &Listing,
        marked: Marked,
        history: &mut History,
        summary: &mut RoundSummary,
    ) -> Result<()> {
        let Marked { catalog, used, spared, obsolete_documents } = marked;
        let is_unused =
            |file: &FileId| is_known(&catalog, file.table) && !spared.contains(&file.table) && !used.contains(file);
        let now = Instant::now();
        let with_time = |file| (file, history.unused_since.get(&file).copied().unwrap_or(now));
        history.unused_since = listing.files.keys().copied().filter(is_unused).map(with_time).collect();

        let mut pending = FileTotals::default();
        let mut due = Vec::new();
        for (file, since) in &history.unused_since {
            pending.add_file(listing.files[file]);
            if now - *since >= self.interval {
                due.push(*file);
            }
        }
        summary.in_use = listing.files.len() - history.unused_since.len();
        self.stats.lock().garbage.pending = pending;

        // A recovery may have given the store to another cluster.
        self.store.check_owner(ClusterId(catalog.cluster_id)).await?;
        // Documents go first, since an old checkpoint must not outlive its SSTs.
        let store = &self.store;
        stream::iter(obsolete_documents)
            .map(Ok)
            .try_for_each_concurrent(PARALLEL_DELETES, |name| async move { store.delete(&name).await })
            .await?;
        if !due.is_empty() {
            crash_point("collect", "deleting").await;
        }
        let delete = |file| async move { store.delete_file(file).await.map(|()| listing.files[&file]) };
        let mut deletions = stream::iter(due).map(delete).buffer_unordered(PARALLEL_DELETES);
        while let Some(bytes) = deletions.try_next().await? {
            summary.deleted.add_file(bytes);
            self.stats.lock().garbage.record_deletion(bytes);
        }
        Ok(())
    }

    async fn files_of_snapshot_manifests(&self, catalog: &Catalog, history: &mut History) -> Result<HashSet<FileId>> {
        let referenced = documents::referenced_manifests(catalog);
        history.manifest_files.retain(|id, _| referenced.contains(id));
        for id in referenced {
            if let Entry::Vacant(unread) = history.manifest_files.entry(id) {
                unread.insert(files_of(&documents::get_manifest(&self.store, id).await?.regions)?);
            }
        }
        Ok(history.manifest_files.values().flatten().copied().collect())
    }

    /// Whether heartbeats show the same regions, with the same SSTs, as the table's last fence did.
    fn is_unchanged_since_fence(&self, table: TableId, history: &History) -> bool {
        let reported = self.state.with_view(|view| {
            Some(view.map.contiguous_regions(table)?.iter().map(|region| (region.id, region.manifest_index)).collect())
        });
        history.fenced.get(&table).is_some_and(|fenced| reported.as_ref() == Some(&fenced.manifest_indexes))
    }
}

/// Whether `catalog` can tell if a table is live. If this master has been deposed, its successor may have created tables
/// with later ids, whose objects must stay.
fn is_known(catalog: &Catalog, table: TableId) -> bool {
    !unrecorded::is_unknown(catalog, table.0)
}

/// The names of the table's `listed` checkpoints that a fence has superseded, or whose regions no longer exist. Fails if
/// one is newer than its region, which was fenced after the listing.
fn obsolete_checkpoints(
    table: TableId,
    manifest_indexes: &[(RegionId, u64)],
    listed: &[Checkpoint],
) -> Result<Vec<String>> {
    let current: HashMap<_, _> = manifest_indexes.iter().copied().collect();
    let mut obsolete = Vec::new();
    for checkpoint in listed.iter().filter(|checkpoint| checkpoint.table == table) {
        match current.get(&checkpoint.region) {
            Some(&index) if checkpoint.index == index => {}
            Some(&index) if checkpoint.index > index && !salvage::is_abandoned(checkpoint, index) => {
                return Err(stale_cluster_error(checkpoint));
            }
            _ => obsolete.push(checkpoint.to_string()),
        }
    }
    Ok(obsolete)
}

/// Fails if the listing has a catalog version or an id that `catalog` has yet to reach. The listing was made before
/// `catalog` was read, so that can only mean that the masters run on old copies of their data directories.
fn check_listing(listing: &Listing, catalog: &Catalog) -> Result<()> {
    if let Some(version) = documents::latest_catalog(&listing.documents).filter(|version| *version > catalog.version) {
        return Err(stale_cluster_error(format_args!("version {version} of the catalog")));
    }
    // A cluster that this one was recovered from may have left higher region ids, in tables that are no longer live.
    let is_from_the_future = |checkpoint: &&Checkpoint| {
        checkpoint.table.0 >= catalog.next_id
            || checkpoint.region.0 >= catalog.next_id && catalog::table_by_id(catalog, checkpoint.table).is_some()
    };
    listing
        .checkpoints
        .iter()
        .find(is_from_the_future)
        .map_or(Ok(()), |checkpoint| Err(stale_cluster_error(checkpoint)))
}

fn stale_cluster_error(evidence: impl std::fmt::Display) -> Error {
    Error::invalid(format!(
        "the store has {evidence}, which is newer than what the cluster knows, so some data directories are old copies: \
         stop the cluster, and put the current directories back or run 'terrace recover'"
    ))
}

/// The tables whose SSTs `table` may use: itself, and those that it was restored from.
fn file_owners(table: &TableRecord) -> Vec<TableId> {
    table.shares.iter().copied().map(TableId).chain([catalog::table_id(table)]).collect()
}

fn files_of(regions: &[RegionDescriptor]) -> Result<HashSet<FileId>> {
    Ok(manifests::file_sizes(regions)?.into_keys().collect())
}

#[cfg(test)]
mod tests {
    use terrace_proto::SALVAGE_INDEX_STEP;

    use super::*;

    fn checkpoint(table: u64, region: u64, index: u64) -> Checkpoint {
        Checkpoint { table: TableId(table), region: RegionId(region), index }
    }

    #[test]
    fn only_the_current_checkpoint_of_each_existing_region_stays() {
        let kept = [checkpoint(1, 2, 10), checkpoint(7, 8, 1)];
        let obsolete = [checkpoint(1, 2, 9), checkpoint(1, 3, 50), checkpoint(1, 2, SALVAGE_INDEX_STEP)];
        let listed = [&kept[..], &obsolete].concat();
        let names = obsolete_checkpoints(TableId(1), &[(RegionId(2), 10)], &listed).unwrap();
        assert_eq!(names, obsolete.map(|checkpoint| checkpoint.to_string()));
    }

    #[test]
    fn a_checkpoint_that_is_ahead_of_its_region_stops_the_round() {
        let error = obsolete_checkpoints(TableId(1), &[(RegionId(2), 10)], &[checkpoint(1, 2, 11)]).unwrap_err();
        assert!(error.message().contains("old copies"), "{error}");
    }
}
