//! Runs the rounds of collection: lists the store, marks what is in use, and sweeps the rest.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{ClusterId, ClusterVersion, RegionId, Result, TableId, text};
use terrace_env::crash_point;
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::{Catalog, RegionDescriptor};
use terrace_raft::{Group, Node};
use terrace_store::checkpoints::{self, CheckpointListing};
use terrace_store::layout::Checkpoint;
use terrace_store::{ObjectId, Store};
use terrace_telemetry::event;

use super::archive::{Cursor, Inventory, Needs};
use super::checkpoints::{check_listing, plan_cleanup, untidy_tables};
use super::fencing::fence_tables;
use super::probes::AbandonedProbes;
use super::scope::LastRound;
use crate::active::adoption::files_of_unrecorded_tables;
use crate::active::catalog_writer::CatalogWriter;
use crate::active::references::{Pin, References};
use crate::active::state::ClusterState;
use crate::active::steps::StepSender;
use crate::active::unused_files::UnusedFiles;
use crate::metadata::checkpoints::name_of;
use crate::metadata::{documents, manifests};
use crate::stats::{ClusterStats, FileTotals};
use crate::{catalog, unrecorded};

/// One round in this many reads every batch of checkpoints again, to find those that have been damaged since. More often would
/// replace them sooner, for a GET each.
const BATCH_CHECK_ROUNDS: u64 = 20;
/// A round that has failed is soon tried again, since `terrace status` reports the failure until one succeeds.
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// How soon a pause notices that `collect.interval` has been lowered.
const SETTING_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Rewrites of the archive may delay the next round by an interval, or by this if that is more.
const MIN_REWRITE_TIME: Duration = Duration::from_secs(10);

pub(crate) struct Collector {
    pub node: Node,
    pub group: Group,
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub store: Store,
    pub references: Arc<References>,
    pub stats: Arc<Mutex<ClusterStats>>,
}

/// What one round hands on to the next.
#[derive(Default)]
struct History {
    rounds: u64,
    fenced: HashMap<TableId, FencedTable>,
    /// A manifest never changes, and so is read once.
    manifests: HashMap<u64, KnownManifest>,
    /// Kept, also after a failure, so that a round reads only the new batches.
    checkpoints: Arc<CheckpointListing>,
    /// `None` in a term's first round and after a failure, which makes the round list everything.
    last_round: Option<LastRound>,
    probes: AbandonedProbes,
}

struct KnownManifest {
    files: HashSet<ObjectId>,
    /// If it is a base of a table's history: that table, and where its regions stood.
    base: Option<(TableId, Cursor)>,
}

/// A table as of its last fence.
struct FencedTable {
    /// Its regions, each with the log index of the last change to its list of SSTs.
    manifest_indexes: Vec<(RegionId, u64)>,
    files: HashSet<ObjectId>,
    /// The last changes that its checkpoints hold.
    cursor: Cursor,
}

/// What the store held before the fences.
struct Listing {
    /// The SSTs of the tables that were listed, with their sizes if the store gave them.
    files: HashMap<ObjectId, Option<u64>>,
    is_full: bool,
    /// The live tables whose regions or checkpoints differ from those of their last fence.
    changed: HashSet<TableId>,
    checkpoints: Arc<CheckpointListing>,
    /// The names of the catalog's checkpoints and of the snapshot manifests.
    documents: Vec<String>,
    archive: Vec<terrace_archive::Object>,
}

/// The result of a round's mark phase.
struct Marked {
    catalog: Arc<Catalog>,
    pins: BTreeSet<Pin>,
    used: HashSet<ObjectId>,
    /// The tables whose SSTs all stay, because they are pinned, or a table that may use them was not fenced in this round.
    spared: HashSet<TableId>,
    obsolete_documents: Vec<String>,
    /// The current checkpoints that are missing or in obsolete documents, each with its encoded descriptor.
    rewritten_checkpoints: Vec<(Checkpoint, Bytes)>,
    /// See [`LastRound::unsettled`].
    unsettled: BTreeSet<TableId>,
    needs: Needs,
}

/// The figures of a round, as far as it got.
#[derive(Default)]
struct RoundSummary {
    listed: usize,
    is_full_listing: bool,
    /// The listed SSTs that are in use, or may be.
    in_use: usize,
    deleted: FileTotals,
    deleted_from_archive: FileTotals,
    /// Tables that needed a fence, and did not complete it.
    unfenced_tables: usize,
}

impl Collector {
    /// The time between rounds, and the least time for which an SST is unused before it is deleted.
    fn interval(&self) -> Duration {
        self.state.policy(&self.state.catalog()).collect_every
    }

    /// Sleeps for the interval, which may be changed meanwhile, but for no longer than `max`.
    async fn pause(&self, max: Duration) {
        let started = Instant::now();
        while let Some(left) = self.interval().min(max).checked_sub(started.elapsed()).filter(|left| !left.is_zero()) {
            sleep(left.min(SETTING_CHECK_INTERVAL)).await;
        }
    }

    pub async fn run(self) {
        let (mut history, mut archive) = (History::default(), Inventory::new(self.store.clone()));
        let mut max_pause = Duration::MAX;
        loop {
            self.pause(max_pause).await;
            let started = Instant::now();
            let mut summary = RoundSummary::default();
            let failure =
                self.run_round(&mut history, &mut archive, &mut summary).await.err().map(|error| error.to_string());
            event!(
                Collection,
                bytes = summary.deleted.bytes,
                duration = started.elapsed(),
                listed = summary.listed,
                full_listing = summary.is_full_listing,
                in_use = summary.in_use,
                deleted = summary.deleted.files,
                archive_deleted = summary.deleted_from_archive.files,
                archive_bytes = summary.deleted_from_archive.bytes,
                unfenced_tables = summary.unfenced_tables,
                error = failure.as_deref()
            );
            max_pause = if failure.is_some() { RETRY_PAUSE } else { Duration::MAX };
            let previous = std::mem::replace(&mut self.stats.lock().store.collection_failure, failure.clone());
            if let Some(failure) = failure.filter(|_| previous.is_none()) {
                tracing::warn!("unused files stay in the store for now: {failure}");
            }
        }
    }

    async fn run_round(
        &self,
        history: &mut History,
        archive: &mut Inventory,
        summary: &mut RoundSummary,
    ) -> Result<()> {
        crash_point("collect", "starting").await;
        let mut unused = self.references.lock_unused().await;
        let references = self.references.lock().await;
        let (catalog, previous) = (self.state.catalog(), history.last_round.take());
        let mut listing = self.list(&catalog, previous.as_ref(), history).await?;
        summary.listed = listing.files.len();
        summary.is_full_listing = listing.is_full;
        crash_point("collect", "listed").await;
        let mut marked = self.mark(&listing, history, archive, summary).await?;
        drop(references);
        let loaded_before: Vec<_> = archive.files().copied().collect();
        archive.update(std::mem::take(&mut listing.archive), &marked.needs).await?;
        marked.used.extend(archive.files());
        // The mark has counted these as accounted for, so their tables may have had no fence.
        marked
            .unsettled
            .extend(loaded_before.iter().filter(|file| !marked.used.contains(*file)).map(|file| file.table));
        self.sweep(&listing, &marked, &mut unused, summary).await?;
        // The older checkpoints, which needed more of the archive, have just been deleted.
        let (now_ms, interval) = (self.node.clock().guess_ms(), self.interval());
        let swept = archive.sweep(&marked.needs, now_ms, interval, &mut summary.deleted_from_archive).await;
        self.stats.lock().archive = archive.totals();
        swept?;
        // The masters' own probe reports a store that refuses this.
        history.probes.collect(&self.store, listing.is_full).await.ok();

        let Marked { pins, mut unsettled, needs, .. } = marked;
        unsettled.extend(unused.owners());
        // A salvage need not wait for the rewrites, which delete nothing.
        drop(unused);
        let cluster = ClusterId(catalog.cluster_id);
        let (rounds_since_full, total_files) = match previous {
            Some(previous) if !listing.is_full => (previous.rounds_since_full + 1, previous.total_files),
            _ => (0, listing.files.len()),
        };
        history.last_round = Some(LastRound { catalog, pins, unsettled, rounds_since_full, total_files });
        archive.rewrite(&needs, cluster, now_ms, Instant::now() + interval.max(MIN_REWRITE_TIME)).await
    }

    async fn list(&self, catalog: &Catalog, previous: Option<&LastRound>, history: &mut History) -> Result<Listing> {
        history.rounds += 1;
        if history.rounds.is_multiple_of(BATCH_CHECK_ROUNDS) {
            history.checkpoints = Arc::default();
        }
        Arc::make_mut(&mut history.checkpoints).refresh(&self.store, None).await?;
        let checkpoints = history.checkpoints.clone();
        let changed = self.changed_tables(catalog, &checkpoints, history);
        let tables = previous.and_then(|previous| previous.tables_to_list(catalog, &self.references.pins(), &changed));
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
        let has_archive = catalog::cluster_version(catalog) >= ClusterVersion::V2;
        let archive = if has_archive { terrace_archive::list_all(&self.store).await? } else { Vec::new() };
        Ok(Listing { files, is_full, changed, checkpoints, documents, archive })
    }

    /// See [`Listing::changed`].
    fn changed_tables(&self, catalog: &Catalog, listed: &CheckpointListing, history: &History) -> HashSet<TableId> {
        let mut fenced = BTreeSet::new();
        for (&table, state) in &history.fenced {
            fenced.extend(state.manifest_indexes.iter().map(|&(region, index)| Checkpoint { table, region, index }));
        }
        let untidy = untidy_tables(listed, &fenced);
        let live = catalog.tables.values().map(catalog::table_id);
        live.filter(|id| untidy.contains(id) || !self.is_unchanged_since_fence(*id, history)).collect()
    }

    /// Finds the SSTs that are in use, and the documents that are not.
    async fn mark(
        &self,
        listing: &Listing,
        history: &mut History,
        archive: &Inventory,
        summary: &mut RoundSummary,
    ) -> Result<Marked> {
        self.group.read_barrier().await?;
        check_listing(&listing.documents, &listing.checkpoints, &self.state.catalog())?;
        // A recovery must not find only an older catalog, which may need what this round deletes.
        let catalog = self.writer.checkpoint().await?;
        let pins = self.references.pins();
        let mut manifests = documents::referenced_manifests(&catalog);
        let mut spared: HashSet<_> = catalog.incoming_standbys.values().map(|it| TableId(it.staging_id)).collect();
        for pin in &pins {
            match *pin {
                Pin::Manifest(id) => manifests.insert(id),
                Pin::FilesOf(owner) => spared.insert(owner),
            };
        }
        let mut obsolete_documents = documents::obsolete(listing.documents.clone(), &catalog, &manifests);
        let mut used = self.files_of_snapshot_manifests(manifests, history).await?;
        used.extend(files_of_unrecorded_tables(&self.state, &self.store, &catalog, &listing.checkpoints).await?);

        let live: HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
        let is_dropped = |table: TableId| is_known(&catalog, table) && !live.contains(&table);
        for table in listing.checkpoints.tables() {
            if is_dropped(table) {
                obsolete_documents.extend(listing.checkpoints.objects_of(table));
            }
        }
        history.fenced.retain(|table, _| live.contains(table));
        let of_tables = history.fenced.values().flat_map(|table| &table.files);
        let accounted: HashSet<_> = used.iter().chain(of_tables).chain(archive.files()).collect();
        let may_have_garbage: HashSet<_> =
            listing.files.keys().filter(|file| !accounted.contains(file)).map(|file| file.table).collect();

        let mut unsettled: BTreeSet<_> = may_have_garbage.iter().copied().collect();
        let mut to_fence = HashMap::new();
        for table in catalog.tables.values() {
            let id = catalog::table_id(table);
            let owners = catalog::file_owners(table);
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

        let mut rewritten_checkpoints = Vec::new();
        for fence in fence_tables(&self.state, &self.steps, to_fence.keys().copied().collect(), self.interval()).await?
        {
            let id = fence.table;
            match fence.chain() {
                Ok(chain) => {
                    let table = FencedTable::new(&chain)?;
                    let earlier = history.fenced.get(&id).map(|it| &it.manifest_indexes[..]).unwrap_or_default();
                    let cleanup = plan_cleanup(id, &table.manifest_indexes, earlier, &listing.checkpoints)?;
                    let rewritten = chain.iter().filter(|it| cleanup.rewritten.contains(&RegionId(it.region_id)));
                    rewritten_checkpoints.extend(rewritten.map(|it| (name_of(it), terrace_proto::encode_stored(*it))));
                    obsolete_documents.extend(cleanup.obsolete);
                    used.extend(&fence.named_files);
                    history.fenced.insert(id, table);
                }
                Err(cause) => {
                    let name = catalog::table_by_id(&catalog, id).map(|table| catalog::schema(table).name);
                    let name = text::quote(name.unwrap_or_default());
                    tracing::warn!("table {name} cannot be fenced, so its unused files stay for now: {cause}");
                    terrace_env::rare_state("a table that cannot be fenced keeps its files");
                    summary.unfenced_tables += 1;
                    spared.extend(&to_fence[&id]);
                    used.extend(&fence.named_files);
                }
            }
        }
        let bases = history.manifests.values().filter_map(|manifest| manifest.base.clone());
        let needs = Needs::new(catalog.clone(), |table| Some(history.fenced.get(&table)?.cursor.clone()), bases);
        Ok(Marked { catalog, pins, used, spared, obsolete_documents, rewritten_checkpoints, unsettled, needs })
    }

    /// Deletes the obsolete documents, and the SSTs that have been unused for a whole interval.
    async fn sweep(
        &self,
        listing: &Listing,
        marked: &Marked,
        unused: &mut UnusedFiles,
        summary: &mut RoundSummary,
    ) -> Result<()> {
        let is_spared = |table| !is_known(&marked.catalog, table) || marked.spared.contains(&table);
        let due = unused.update(&listing.files, &marked.used, is_spared, Instant::now(), self.interval());
        summary.in_use = listing.files.len() - unused.count();
        let pending = unused.measure(&self.store).await;
        self.stats.lock().garbage.pending = pending;

        // A recovery may have given the store to another cluster.
        self.store.check_owner(ClusterId(marked.catalog.cluster_id)).await?;
        if !marked.rewritten_checkpoints.is_empty() {
            terrace_env::rare_state("the collector writes a checkpoint again");
        }
        let version = catalog::cluster_version(&marked.catalog);
        checkpoints::write(&self.store, version, marked.rewritten_checkpoints.clone()).await?;
        // Documents go first, since an old checkpoint must not outlive its SSTs.
        if let Some(failure) = self.store.delete_documents(&marked.obsolete_documents).await.failure {
            return Err(failure);
        }
        for (batch, _) in listing.checkpoints.batches.iter().filter(|(_, index)| index.is_damaged) {
            if marked.obsolete_documents.contains(&batch.to_string()) {
                tracing::warn!("{batch} in the store {} was damaged, and has been replaced", self.store);
            }
        }
        if !due.is_empty() {
            crash_point("collect", "deleting").await;
        }
        let deletion = self.store.delete_files(&due).await;
        for file in &deletion.deleted {
            let bytes = unused.remove(file);
            summary.deleted.add_file(bytes);
            self.stats.lock().garbage.record_deletion(bytes);
        }
        deletion.failure.map_or(Ok(()), Err)?;
        self.store.delete_abandoned_files().await
    }

    async fn files_of_snapshot_manifests(
        &self,
        ids: BTreeSet<u64>,
        history: &mut History,
    ) -> Result<HashSet<ObjectId>> {
        history.manifests.retain(|id, _| ids.contains(id));
        for id in ids {
            if let Entry::Vacant(unread) = history.manifests.entry(id) {
                let manifest = documents::get_manifest(&self.store, id).await?;
                let table =
                    manifest.schema.as_ref().filter(|_| manifest.is_base).map(|schema| TableId(schema.table_id));
                let base = table.map(|table| (table, Cursor::of(&manifest.regions)));
                unread.insert(KnownManifest { files: files_of(&manifest.regions)?, base });
            }
        }
        Ok(history.manifests.values().flat_map(|manifest| &manifest.files).copied().collect())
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
        Ok(Self { manifest_indexes, files, cursor: Cursor::of(chain.iter().copied()) })
    }
}

/// Whether `catalog` can tell if a table is live. If this master has been deposed, its successor may have created tables
/// with later ids, whose objects must stay.
fn is_known(catalog: &Catalog, table: TableId) -> bool {
    !unrecorded::is_unknown(catalog, table.0)
}

fn files_of(regions: &[RegionDescriptor]) -> Result<HashSet<ObjectId>> {
    manifests::objects(regions)
}
