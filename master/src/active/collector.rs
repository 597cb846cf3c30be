//! Garbage collection: deletes the SSTs and documents that nothing refers to any more. No other part of a running cluster
//! deletes them.
//!
//! A round first lists the store, and then *fences* every region: the region commits a log entry, and replies with its
//! descriptor and with the SSTs that its readers and jobs hold. A listed SST that no reply and no snapshot names is
//! *unused*. It is deleted once a round that is at least a whole interval later also finds it unused. Rounds in between
//! that cannot tell do not restart that wait.
//!
//! If a table cannot be fenced, no SST that the table could be using is deleted. If the store has a checkpoint that is newer
//! than the cluster's own state, some data directories are old copies, and nothing is deleted at all.
//!
//! # Why an unused SST is never needed again
//!
//! Regions answer at different times, and split and merge in between. A table counts as fenced only if the replies form a
//! [chain](super::fencing), in which each names the region of the next as its upper neighbour. The argument rests on these
//! facts:
//!
//! - A region keeps its first key for life. Ids of regions and names of SSTs are never reused.
//! - Splits and merges hand a key on with the SSTs that it has. Only a *job* (a flush, a compaction or a bulk load) gives a
//!   key another SST. A job holds its SSTs from before they exist until it has proposed its edit, which can commit only in
//!   the job's own region and term. So a region's reply names every SST that an earlier job commits after that reply.
//! - Each reply in the chain shows its keys as they were at some moment after the listing. A region that has been merged
//!   away can still answer, but the reply before it in the chain proves that the merge came after the listing.
//!
//! **Regions and jobs.** Suppose that a key `k` has the listed SST `f` at any time after the chain's reply for `k`, and that
//! this reply does not name `f`. Then a job of some region `R` committed `f` after that reply, at a time `t`. The job and
//! `R` are older than the listing, so the chain's reply for the first key of `R` is from `R` itself, or from a region that
//! absorbed `R`. If that reply is from before `t`, it is from `R`, and names `f`. It cannot be from after `t`: `R` held all
//! keys from its first to `k` at `t`, so each upper neighbour that the chain names from there to `k` was created after `t`,
//! and the reply for `k` would be from after `t` too.
//!
//! Replies that merely cover all keys would not do. `R` could absorb a neighbour that has answered, commit `f` for that
//! neighbour's keys, split them off again, and only then answer.
//!
//! **Readers.** A reply names the SSTs of the leader's readers. Readers on followers, on former leaders and in regions that
//! have been merged away have the interval between the two rounds to finish.
//!
//! **Snapshots, restores and salvages** refer to SSTs without a job. They hold the [`ReferenceLock`], as a round does from
//! before its listing until after its last fence, so a round sees all of such an operation or none of it. A later snapshot
//! takes its SSTs from regions, and a later restore from a snapshot or under new names. Only a salvage can return to an
//! unused SST, and the round that would delete the SST then finds it in use, or cannot fence the table.
//!
//! # What a round lists
//!
//! Every round lists all checkpoints and snapshot manifests, on which the checks for old data directories rest. It lists
//! SSTs only for the tables that have changed or may have garbage, apart from a *full listing* now and then: see
//! [`Collector::tables_to_list`]. Only listed SSTs are deleted, so listing too little can only delay a deletion.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, RegionId, Result, TableId, text};
use terrace_env::time::{Instant, sleep};
use terrace_env::{crash_point, is_planted};
use terrace_proto::cluster::{Catalog, RegionDescriptor, TableRecord};
use terrace_raft::Group;
use terrace_store::layout::Checkpoint;
use terrace_store::{FileId, Store};
use terrace_telemetry::event;

use super::adoption::files_of_unrecorded_tables;
use super::catalog_writer::CatalogWriter;
use super::fencing::{TableFence, fence_tables};
use super::salvage;
use super::state::{ClusterState, ReferenceLock};
use super::steps::StepSender;
use crate::metadata::{checkpoints, documents, manifests};
use crate::stats::{ClusterStats, FileTotals};
use crate::{catalog, unrecorded};

/// One round in this many lists all SSTs. Only such a round finds an *orphan* in a table that does not change, such as the
/// upload of a leader that has died. More would save requests, and keep orphans for longer.
const FULL_LISTING_ROUNDS: u32 = 20;
/// How many objects S3 lists in one request.
const LISTING_PAGE: usize = 1000;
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
    unused: HashMap<FileId, UnusedFile>,
    fenced: HashMap<TableId, FencedTable>,
    /// The SSTs of each snapshot manifest. A manifest never changes, and so is read once.
    manifest_files: HashMap<u64, HashSet<FileId>>,
    /// `None` in a term's first round and after a failure, which makes the round list everything.
    listed: Option<ListingHistory>,
}

#[derive(Clone, Copy)]
struct UnusedFile {
    /// When a round first found it unused.
    since: Instant,
    /// For metrics. `None` until it has been read, if the listing did not give it.
    bytes: Option<u64>,
}

/// What decides which SSTs the next round lists.
struct ListingHistory {
    /// As of the start of the last round.
    catalog: Arc<Catalog>,
    /// The tables that had SSTs which nothing accounted for, or whose SSTs a table that needed a fence may use.
    unsettled: BTreeSet<TableId>,
    rounds_since_full: u32,
    /// How many SSTs the last full listing found.
    total_files: usize,
}

/// A table as of its last fence.
struct FencedTable {
    /// Its regions, each with the log index of the last change to its list of SSTs.
    manifest_indexes: Vec<(RegionId, u64)>,
    files: HashSet<FileId>,
}

/// What the store held before the fences.
struct Listing {
    /// The SSTs of the tables that were listed, with their sizes if the store gave them.
    files: HashMap<FileId, Option<u64>>,
    is_full: bool,
    /// The live tables whose regions or checkpoints differ from those of their last fence.
    changed: HashSet<TableId>,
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
    /// See [`ListingHistory::unsettled`].
    unsettled: BTreeSet<TableId>,
}

/// The figures of a round, as far as it got.
#[derive(Default)]
struct RoundSummary {
    listed: usize,
    is_full_listing: bool,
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
                full_listing = summary.is_full_listing,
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
        let (catalog, previous) = (self.state.catalog(), history.listed.take());
        let listing = self.list(&catalog, previous.as_ref(), history).await?;
        summary.listed = listing.files.len();
        summary.is_full_listing = listing.is_full;
        crash_point("collect", "listed").await;
        let mut marked = self.mark(&listing, history, summary).await?;
        drop(references);
        let mut unsettled = std::mem::take(&mut marked.unsettled);
        self.sweep(&listing, marked, history, summary).await?;

        unsettled.extend(history.unused.keys().map(|file| file.table));
        let (rounds_since_full, total_files) = match previous {
            Some(previous) if !listing.is_full => (previous.rounds_since_full + 1, previous.total_files),
            _ => (0, listing.files.len()),
        };
        history.listed = Some(ListingHistory { catalog, unsettled, rounds_since_full, total_files });
        Ok(())
    }

    async fn list(&self, catalog: &Catalog, previous: Option<&ListingHistory>, history: &History) -> Result<Listing> {
        let checkpoints = checkpoints::list(&self.store).await?;
        let changed = self.changed_tables(catalog, &checkpoints, history);
        let tables = previous.and_then(|previous| Self::tables_to_list(catalog, &changed, previous));
        let is_full = tables.is_none();
        let scopes: Vec<_> = tables.map_or(vec![None], |tables| tables.into_iter().map(Some).collect());
        let mut files = HashMap::new();
        for scope in scopes {
            // The remains of an interrupted upload are listed under the same id as the SST.
            for (file, size) in self.store.list_files_of(scope).await? {
                let total: &mut Option<u64> = files.entry(file).or_default();
                *total = size.map(|size| size + total.unwrap_or(0));
            }
        }
        let documents = documents::list(&self.store).await?;
        Ok(Listing { files, is_full, changed, checkpoints, documents })
    }

    /// The tables whose SSTs this round lists, or `None` for a full listing.
    fn tables_to_list(
        catalog: &Catalog,
        changed: &HashSet<TableId>,
        previous: &ListingHistory,
    ) -> Option<BTreeSet<TableId>> {
        // A dropped table or a deleted snapshot can free any table's SSTs. An automatic split only takes an id.
        let old = &*previous.catalog;
        let is_edited = catalog.version != old.version
            && *old != Catalog { version: old.version, next_id: old.next_id, ..catalog.clone() };
        if is_edited || previous.rounds_since_full + 1 >= FULL_LISTING_ROUNDS {
            return None;
        }
        let changed = catalog.tables.values().filter(|table| changed.contains(&catalog::table_id(table)));
        let tables: BTreeSet<_> = changed.flat_map(file_owners).chain(previous.unsettled.iter().copied()).collect();
        // Each table takes at least one request, so with many small tables a full listing is cheaper.
        (tables.len() <= previous.total_files / LISTING_PAGE + 1).then_some(tables)
    }

    /// See [`Listing::changed`].
    fn changed_tables(&self, catalog: &Catalog, checkpoints: &[Checkpoint], history: &History) -> HashSet<TableId> {
        let fenced: HashSet<_> = history.fenced.values().flat_map(|table| &table.manifest_indexes).collect();
        let unexpected = checkpoints.iter().filter(|it| !fenced.contains(&(it.region, it.index)));
        let with_other_checkpoints: HashSet<_> = unexpected.map(|checkpoint| checkpoint.table).collect();
        let live = catalog.tables.values().map(catalog::table_id);
        live.filter(|id| with_other_checkpoints.contains(id) || !self.is_unchanged_since_fence(*id, history)).collect()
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
        let mut unsettled: BTreeSet<_> = may_have_garbage.iter().copied().collect();
        let mut to_fence = HashMap::new();
        for table in catalog.tables.values() {
            let id = catalog::table_id(table);
            let owners = file_owners(table);
            // A fence wakes every region, so it is skipped if the table is unchanged and has no SST that might be unused.
            let is_at_rest = owners.iter().all(|owner| !may_have_garbage.contains(owner))
                && !listing.changed.contains(&id)
                && self.is_unchanged_since_fence(id, history);
            if is_at_rest || !table.initial_regions.is_empty() {
                spared.extend(owners);
            } else {
                // Garbage from between the listing and the fence shows in no later change of the table.
                unsettled.extend(&owners);
                to_fence.insert(id, owners);
            }
        }

        for fence in fence_tables(&self.state, &self.steps, to_fence.keys().copied().collect(), self.interval).await? {
            let id = fence.table;
            match fence.chain() {
                Ok(chain) => {
                    let table = FencedTable::new(&chain)?;
                    obsolete_documents.extend(obsolete_checkpoints(id, &table.manifest_indexes, &listing.checkpoints)?);
                    used.extend(named_files(&fence, &chain)?);
                    history.fenced.insert(id, table);
                }
                Err(cause) => {
                    let name = catalog::table_by_id(&catalog, id).map(|table| catalog::schema(table).name);
                    let name = text::quote(name.unwrap_or_default());
                    tracing::warn!("table {name} cannot be fenced, so its unused files stay for now: {cause}");
                    summary.unfenced_tables += 1;
                    spared.extend(&to_fence[&id]);
                    used.extend(&fence.named_files);
                }
            }
        }
        Ok(Marked { catalog, used, spared, obsolete_documents, unsettled })
    }

    /// Deletes the obsolete documents, and the SSTs that have been unused for a whole interval.
    async fn sweep(
        &self,
        listing: &Listing,
        marked: Marked,
        history: &mut History,
        summary: &mut RoundSummary,
    ) -> Result<()> {
        let due = update_unused(&mut history.unused, &listing.files, &marked, Instant::now(), self.interval);
        summary.in_use = listing.files.len() - history.unused.len();
        let unmeasured: Vec<_> =
            history.unused.iter().filter(|(_, it)| it.bytes.is_none()).map(|(id, _)| *id).collect();
        let sizes = self.store.unlisted_sizes(unmeasured.clone()).await;
        for (file, bytes) in unmeasured.into_iter().zip(sizes) {
            history.unused.entry(file).and_modify(|unused| unused.bytes = Some(bytes));
        }
        let mut pending = FileTotals::default();
        history.unused.values().for_each(|unused| pending.add_file(unused.bytes.unwrap_or(0)));
        self.stats.lock().garbage.pending = pending;

        // A recovery may have given the store to another cluster.
        self.store.check_owner(ClusterId(marked.catalog.cluster_id)).await?;
        // Documents go first, since an old checkpoint must not outlive its SSTs.
        if let Some(failure) = self.store.delete_documents(&marked.obsolete_documents).await.failure {
            return Err(failure);
        }
        if !due.is_empty() {
            crash_point("collect", "deleting").await;
        }
        let deletion = self.store.delete_files(&due).await;
        for file in &deletion.deleted {
            let bytes = history.unused.remove(file).and_then(|unused| unused.bytes).unwrap_or(0);
            summary.deleted.add_file(bytes);
            self.stats.lock().garbage.record_deletion(bytes);
        }
        deletion.failure.map_or(Ok(()), Err)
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

impl FencedTable {
    fn new(chain: &[&RegionDescriptor]) -> Result<Self> {
        let manifest_indexes = chain.iter().map(|region| (RegionId(region.region_id), region.manifest_index)).collect();
        let mut files = HashSet::new();
        for region in chain {
            files.extend(files_of(std::slice::from_ref(*region))?);
        }
        Ok(Self { manifest_indexes, files })
    }
}

/// The SSTs that a complete fence has named.
fn named_files(fence: &TableFence, chain: &[&RegionDescriptor]) -> Result<HashSet<FileId>> {
    // The planted bug, which tests the fault harness, overlooks the first region.
    let overlooked = if is_planted("early-deletion") { FencedTable::new(&chain[..1])?.files } else { HashSet::new() };
    Ok(fence.named_files.difference(&overlooked).copied().collect())
}

/// Brings `unused` up to date with a round, and returns the SSTs to delete: those that this round has found unused, and
/// also one at least `interval` before `now`. A spared SST is not deleted, and keeps its time unless something names it.
fn update_unused(
    unused: &mut HashMap<FileId, UnusedFile>,
    listed: &HashMap<FileId, Option<u64>>,
    marked: &Marked,
    now: Instant,
    interval: Duration,
) -> Vec<FileId> {
    unused.retain(|file, _| listed.contains_key(file) && !marked.used.contains(file));
    let mut due = Vec::new();
    for (file, bytes) in listed {
        if is_known(&marked.catalog, file.table) && !marked.spared.contains(&file.table) && !marked.used.contains(file)
        {
            let since = unused.entry(*file).or_insert(UnusedFile { since: now, bytes: *bytes }).since;
            if now - since >= interval {
                due.push(*file);
            }
        }
    }
    due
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
    fn a_round_that_spares_a_table_deletes_nothing_of_it_and_restarts_no_wait() {
        let (garbage, revived) = (FileId::new(TableId(1)), FileId::new(TableId(1)));
        let listed = HashMap::from([(garbage, None), (revived, None)]);
        let (start, interval) = (Instant::now(), Duration::from_mins(1));
        let mut unused = HashMap::new();
        let mut round = |number: u32, used: &[FileId], spared: &[TableId]| {
            let marked = Marked {
                catalog: Arc::new(Catalog { next_id: 9, ..Catalog::default() }),
                used: used.iter().copied().collect(),
                spared: spared.iter().copied().collect(),
                obsolete_documents: Vec::new(),
                unsettled: BTreeSet::new(),
            };
            update_unused(&mut unused, &listed, &marked, start + interval * number, interval)
        };
        assert_eq!(round(0, &[], &[]), []);
        assert_eq!(round(1, &[revived], &[TableId(1)]), []);
        assert_eq!(round(2, &[], &[]), [garbage]);
    }

    #[test]
    fn all_is_listed_after_an_edit_of_the_catalog_and_now_and_then_but_not_after_a_split() {
        let old = Catalog { version: 1, next_id: 9, ..Catalog::default() };
        let unsettled = BTreeSet::from([TableId(1)]);
        let to_list = |catalog: &Catalog, rounds_since_full| {
            let (old, unsettled) = (Arc::new(old.clone()), unsettled.clone());
            let previous = ListingHistory { catalog: old, unsettled, rounds_since_full, total_files: 0 };
            Collector::tables_to_list(catalog, &HashSet::new(), &previous)
        };
        assert_eq!(to_list(&Catalog { version: 2, next_id: 10, ..old.clone() }, 0), Some(unsettled.clone()));
        assert_eq!(to_list(&Catalog { version: 2, requests: vec![7], ..old.clone() }, 0), None);
        assert_eq!(to_list(&old, FULL_LISTING_ROUNDS - 1), None);
    }

    #[test]
    fn a_checkpoint_that_is_ahead_of_its_region_stops_the_round() {
        let error = obsolete_checkpoints(TableId(1), &[(RegionId(2), 10)], &[checkpoint(1, 2, 11)]).unwrap_err();
        assert!(error.message().contains("old copies"), "{error}");
    }
}
