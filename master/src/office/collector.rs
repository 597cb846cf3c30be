//! Deletes from the store what nothing refers to any more. Nothing else deletes there.
//!
//! A round first lists the store, and then fences every region, which names the files that it uses or is
//! about to. A listed file that nobody named can never come into use again: only files written after the
//! listing can. It goes once the next round agrees, which gives the readers on followers time to finish.
//!
//! If any range of a table cannot be fenced, nothing goes that the table could be using. If the store has a checkpoint
//! that is newer than the cluster's own state, some data directories are old copies, and nothing goes at all.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterId, Error, RegionId, Result, TableId};
use terrace_env::is_planted;
use terrace_env::time::Instant;
use terrace_proto::Checkpoint;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Catalog, RegionDescriptor, TableRecord};
use terrace_raft::crash_point;
use terrace_store::FileId;

use super::{Office, salvage};
use crate::{catalog, images, unrecorded};

const PARALLEL_DELETES: usize = 8;
/// A round that has failed is soon tried again, since `terrace status` reports the failure until one succeeds.
const RETRY_PAUSE: Duration = Duration::from_secs(3);

/// What one round hands to the next.
#[derive(Default)]
struct Memory {
    /// The unused files, and when each was first found to be.
    suspects: HashMap<FileId, Instant>,
    fenced: HashMap<TableId, Fenced>,
    /// Images never change.
    images: HashMap<u64, HashSet<FileId>>,
}

/// A table as of its last fence.
struct Fenced {
    /// Its regions, with their manifest indexes.
    indexes: Vec<(RegionId, u64)>,
    files: HashSet<FileId>,
}

/// What the store held before the fences.
struct Listing {
    files: Vec<FileId>,
    checkpoints: Vec<Checkpoint>,
    documents: Vec<String>,
}

impl Office {
    pub(super) async fn keep_collecting(self: Arc<Self>) {
        let mut memory = Memory::default();
        let interval = self.options.policy.collect_every;
        let mut pause = interval;
        loop {
            terrace_env::time::sleep(pause).await;
            let failure = self.collect(&mut memory).await.err().map(|error| error.to_string());
            pause = if failure.is_some() { interval.min(RETRY_PAUSE) } else { interval };
            let previous = std::mem::replace(&mut self.pulse.lock().store.collection_failure, failure.clone());
            if let Some(failure) = failure.filter(|_| previous.is_none()) {
                tracing::warn!("unused files stay in the store for now: {failure}");
            }
        }
    }

    async fn collect(self: &Arc<Self>, memory: &mut Memory) -> Result<()> {
        let references = self.references.lock().await;
        let checkpoints =
            self.store.list(Checkpoint::FOLDER).await?.iter().filter_map(|name| Checkpoint::parse(name)).collect();
        let listing =
            Listing { files: self.store.files().await?, checkpoints, documents: images::list(&self.store).await? };
        crash_point("collect", "listed").await;
        self.group.read_barrier().await?;
        check_listing(&listing, &self.catalog())?;
        // Whatever is deleted below, a recovery must not find an older catalog that still needs it.
        let catalog = self.checkpoint().await?;
        let mut documents = images::obsolete(listing.documents, &catalog);
        let mut used = self.files_in_images(&catalog, memory).await?;
        used.extend(self.files_of_unrecorded_tables(&catalog, &listing.checkpoints).await?);

        // Tables that did not exist yet are another master's, if this one has been deposed since.
        let is_known = |table: TableId| !unrecorded::is_unknown(&catalog, table.0);
        let live: HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
        let dropped = listing
            .checkpoints
            .iter()
            .filter(|checkpoint| is_known(checkpoint.table) && !live.contains(&checkpoint.table));
        documents.extend(dropped.map(ToString::to_string));
        memory.fenced.retain(|table, _| live.contains(table));
        let accounted: HashSet<_> =
            used.iter().chain(memory.fenced.values().flat_map(|fenced| &fenced.files)).collect();
        let unsettled: HashSet<_> =
            listing.files.iter().filter(|file| !accounted.contains(file)).map(|file| file.table).collect();

        let mut spared = HashSet::new();
        for table in catalog.tables.values() {
            let (id, sources) = (catalog::table_id(table), sources(table));
            // Fencing wakes every region, so it is skipped if the table is unchanged and has no file that might be unused.
            let at_rest = sources.iter().all(|source| !unsettled.contains(source)) && self.is_as_fenced(id, memory);
            let fenced = if at_rest || !table.initial_regions.is_empty() {
                None
            } else {
                self.survey(id, Action::Fence(Empty {})).await.ok()
            };
            let Some((regions, busy)) = fenced else {
                spared.extend(sources);
                continue;
            };
            let indexes: Vec<_> =
                regions.iter().map(|descriptor| (RegionId(descriptor.region_id), descriptor.manifest_index)).collect();
            let current: HashMap<_, _> = indexes.iter().copied().collect();
            let is_newer = |it: &&Checkpoint| {
                it.table == id
                    && current.get(&it.region).is_some_and(|at| it.index > *at && !salvage::is_abandoned(it, *at))
            };
            if let Some(newer) = listing.checkpoints.iter().find(is_newer) {
                return Err(went_back_in_time(newer));
            }
            let is_superseded = |it: &Checkpoint, index: u64| it.index < index || salvage::is_abandoned(it, index);
            let is_old = |it: &&Checkpoint| {
                it.table == id && current.get(&it.region).is_none_or(|index| is_superseded(it, *index))
            };
            documents.extend(listing.checkpoints.iter().filter(is_old).map(ToString::to_string));
            let files = files_of(&regions[usize::from(is_planted("early-deletion"))..])?;
            used.extend(files.iter().copied().chain(busy.iter().filter_map(|name| FileId::parse(name))));
            memory.fenced.insert(id, Fenced { indexes, files });
        }
        drop(references);

        let is_unused = |file: &FileId| is_known(file.table) && !spared.contains(&file.table) && !used.contains(file);
        let now = Instant::now();
        let unused_since = |file| (file, memory.suspects.get(&file).copied().unwrap_or(now));
        memory.suspects = listing.files.into_iter().filter(is_unused).map(unused_since).collect();
        let is_due = |(_, since): &(&FileId, &Instant)| now - **since >= self.options.policy.collect_every;
        let doomed: Vec<_> = memory.suspects.iter().filter(is_due).map(|(file, _)| *file).collect();
        // A recovery may have given the store to another cluster.
        self.store.check(ClusterId(catalog.cluster_id)).await?;
        // The documents first: an old checkpoint must not outlive its files.
        let store = &self.store;
        stream::iter(documents)
            .map(Ok)
            .try_for_each_concurrent(PARALLEL_DELETES, |name| async move { store.delete(&name).await })
            .await?;
        if !doomed.is_empty() {
            crash_point("collect", "deleting").await;
        }
        stream::iter(doomed).map(Ok).try_for_each_concurrent(PARALLEL_DELETES, |file| store.delete_file(file)).await
    }

    async fn files_in_images(&self, catalog: &Catalog, memory: &mut Memory) -> Result<HashSet<FileId>> {
        let wanted = images::referenced(catalog);
        memory.images.retain(|id, _| wanted.contains(id));
        for id in wanted {
            if let Entry::Vacant(unread) = memory.images.entry(id) {
                unread.insert(files_of(&images::get_image(&self.store, id).await?.regions)?);
            }
        }
        Ok(memory.images.values().flatten().copied().collect())
    }

    fn is_as_fenced(&self, table: TableId, memory: &Memory) -> bool {
        let reported = self
            .look(|situation| Some(situation.map.chain(table)?.iter().map(|it| (it.id, it.manifest_index)).collect()));
        memory.fenced.get(&table).is_some_and(|fenced| reported.as_ref() == Some(&fenced.indexes))
    }
}

/// The listing was made before `catalog` was read, so it can have nothing that the catalog has yet to hand out.
fn check_listing(listing: &Listing, catalog: &Catalog) -> Result<()> {
    if let Some(version) = images::latest_catalog(&listing.documents).filter(|version| *version > catalog.version) {
        return Err(went_back_in_time(format_args!("version {version} of the catalog")));
    }
    // A cluster that this one was recovered from may have left higher region ids, in tables that are no longer live.
    let is_unknown = |it: &&Checkpoint| {
        it.table.0 >= catalog.next_id
            || it.region.0 >= catalog.next_id && catalog::table_by_id(catalog, it.table).is_some()
    };
    listing.checkpoints.iter().find(is_unknown).map_or(Ok(()), |it| Err(went_back_in_time(it)))
}

fn went_back_in_time(evidence: impl std::fmt::Display) -> Error {
    Error::invalid(format!(
        "the store has {evidence}, which is newer than what the cluster knows, so some data directories are old copies: \
         stop the cluster, and put the current directories back or run 'terrace recover'"
    ))
}

/// The tables whose files a table may use.
fn sources(table: &TableRecord) -> Vec<TableId> {
    table.shares.iter().copied().map(TableId).chain([catalog::table_id(table)]).collect()
}

fn files_of(regions: &[RegionDescriptor]) -> Result<HashSet<FileId>> {
    Ok(images::files(regions)?.into_keys().collect())
}
