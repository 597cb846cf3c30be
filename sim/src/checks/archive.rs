//! The log archive has had every change, still has those that the checkpoints lack, and keeps nothing else for long.
//!
//! Collection deletes most objects during a run, so each is also copied to a store that only this check uses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use terrace_archive::{Archive, LINE_STEP, PageEnd, Position, StoredChunk, list_all};
use terrace_common::{Result, TableId};
use terrace_env::sim::shared;
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::{Catalog, ChangeRecord, RegionDescriptor};
use terrace_store::sim::SimStore;
use terrace_store::{FileId, Manifest, ObjectId, Store, layout};

use super::inspection::{Located, replicas_by_region, within};
use super::store_contents::{Object, table_of};
use crate::run::Context;

const COPIES: &str = "sim://archive-copies";
/// What the manual promises.
const MAX_LAG: Duration = Duration::from_secs(10);

/// The sequences in all snapshot manifests, at which a restored table's regions may start.
#[derive(Default)]
struct Starts(Mutex<BTreeSet<u64>>);

pub(super) fn watch(context: &Context) {
    let (copies, starts): (_, Arc<Starts>) = (SimStore::at(COPIES), shared());
    context.cluster.objects().on_change(move |name, contents, _| match contents {
        Some(bytes) if name.starts_with(layout::ARCHIVE) => copies.write(name, bytes.clone()),
        Some(bytes) if layout::SNAPSHOT_MANIFESTS.parse(name).is_some() => {
            if let Object::Snapshot(snapshot) = Object::decode(name, bytes) {
                starts.0.lock().extend(snapshot.regions.iter().map(|region| region.sequence));
            }
        }
        _ => {}
    });
}

fn leaders() -> Vec<Located> {
    replicas_by_region().into_values().flatten().filter(|it| it.replica.status().leading.is_some()).collect()
}

/// No client may be writing.
pub(super) async fn check_complete(context: &Context) {
    let heads = Vec::from_iter(leaders().iter().filter_map(|leader| leader.replica.state().descriptor));
    let archive = Archive::new(Store::open(context.cluster.store()).unwrap());
    within(MAX_LAG, "the archiving of every change", async || {
        for leader in leaders() {
            let (flushed, head) = (leader.replica.descriptor(), leader.replica.state().descriptor.unwrap_or_default());
            read_to_head(&archive, &flushed, head.sequence).await?;
        }
        Ok(())
    })
    .await;
    // A salvage loses changes, also of the regions that the lost one was split from or into.
    let salvaged = BTreeSet::from_iter(heads.iter().filter(|head| head.sequence >= LINE_STEP).map(table_of));
    within(MAX_LAG, "an archive without gaps", async || {
        let chunks = all_copies().await;
        heads.iter().filter(|head| !salvaged.contains(&table_of(head))).try_for_each(|head| walk_back(&chunks, head))
    })
    .await;
    compare_duplicates().await;
}

/// Reads the changes that a recovery would replay.
async fn read_to_head(archive: &Archive, flushed: &RegionDescriptor, head: u64) -> Result<(), String> {
    let mut at = Position::of(flushed);
    while at.sequence < head {
        let page =
            archive.read(TableId(table_of(flushed)), &at, usize::MAX).await.map_err(|error| error.to_string())?;
        at.sequence =
            page.chunks.iter().flat_map(|chunk| &chunk.records).next_back().map_or(at.sequence, |it| it.sequence);
        if page.end != PageEnd::More && at.sequence < head {
            let (region, end) = (flushed.region_id, page.end);
            return Err(format!("region {region} is at {head}, and its archive ends at {} with {end:?}", at.sequence));
        }
    }
    Ok(())
}

async fn all_copies() -> Vec<StoredChunk> {
    let store = Store::open(COPIES).unwrap();
    let (archive, objects) = (Archive::new(store.clone()), list_all(&store).await.unwrap());
    let indexes = join_all(objects.iter().map(|object| archive.index(object))).await;
    indexes.into_iter().flat_map(|index| index.unwrap().expect("copies stay")).collect()
}

/// Follows the changes of a region's keys back to the start of its table. Keys that no chunk's boundary divides have had
/// the same changes.
fn walk_back(chunks: &[StoredChunk], head: &RegionDescriptor) -> Result<(), String> {
    let Position { range, sequence, .. } = Position::of(head);
    let of_table = Vec::from_iter(chunks.iter().filter(|chunk| chunk.table().0 == table_of(head)));
    let starts = of_table.iter().map(|chunk| chunk.range().start).filter(|key| range.contains(key));
    for key in BTreeSet::from_iter(starts.chain([range.start.clone()])) {
        let entries = Vec::from_iter(of_table.iter().filter(|it| it.range().contains(&key)).map(|it| &it.entry));
        let mut at = sequence;
        while let Some(entry) = entries.iter().find(|it| (it.first_sequence..=it.last_sequence).contains(&at)) {
            at = match &entry.merge {
                Some(merge) if key < merge.key => merge.lower_sequence,
                Some(merge) => merge.upper_sequence,
                None => entry.first_sequence - 1,
            };
        }
        let is_start = at == 0 || shared::<Starts>().0.lock().contains(&at);
        if !is_start || entries.iter().any(|entry| entry.last_sequence < at) {
            return Err(format!("change {at} of the key {key:?} in region {} was never archived", head.region_id));
        }
    }
    Ok(())
}

/// Whichever replica or rewrite has uploaded a change, it is the same.
async fn compare_duplicates() {
    let archive = Archive::new(Store::open(COPIES).unwrap());
    let stored = all_copies().await;
    let chunks = join_all(stored.iter().map(|chunk| archive.read_chunk(chunk))).await;
    let mut seen = BTreeMap::<(TableId, Bytes, u64), ChangeRecord>::new();
    for (stored, chunk) in stored.iter().zip(chunks) {
        for record in chunk.unwrap().expect("copies stay").records {
            let place = (stored.table(), stored.range().start, record.sequence);
            let earlier = seen.entry(place).or_insert_with(|| record.clone());
            assert!(*earlier == record, "{} has another change {} than before", stored.object, record.sequence);
        }
    }
}

/// What the archive holds once collection has caught up.
#[derive(Default)]
pub(super) struct Kept {
    /// The objects that have a needed chunk, and none of a table that is gone.
    pub objects: BTreeSet<String>,
    /// The SSTs of the bulk loads in them.
    pub files: Vec<ObjectId>,
}

/// `bases` has the regions of all bases.
pub(super) async fn find_kept(store: &Store, catalog: &Catalog, bases: &[RegionDescriptor]) -> Result<Kept> {
    let flushed = Vec::from_iter(leaders().iter().map(|leader| leader.replica.descriptor()));
    let positions = Vec::from_iter(flushed.iter().chain(bases).map(|region| (table_of(region), Position::of(region))));
    let is_unrecorded =
        |chunk: &StoredChunk| catalog.unrecorded_ids.iter().any(|ids| (ids.start..ids.end).contains(&chunk.table().0));
    let is_table_kept =
        |chunk: &StoredChunk| is_unrecorded(chunk) || positions.iter().any(|(table, _)| *table == chunk.table().0);
    let is_needed = |chunk: &StoredChunk| {
        let follows = |(table, at): &(u64, Position)| {
            *table == chunk.table().0
                && chunk.entry.last_sequence > at.sequence
                && chunk.range().intersect(&at.range).is_some()
        };
        is_unrecorded(chunk) || positions.iter().any(follows)
    };
    let (archive, objects) = (Archive::new(store.clone()), list_all(store).await?);
    let mut kept = Kept::default();
    for (object, index) in objects.iter().zip(try_join_all(objects.iter().map(|it| archive.index(it))).await?) {
        let index = index.unwrap_or_default();
        if !index.iter().any(is_needed) || !index.iter().all(is_table_kept) {
            continue;
        }
        kept.objects.insert(object.name.clone());
        for chunk in index.iter().filter(|chunk| chunk.entry.has_load) {
            for record in archive.read_chunk(chunk).await?.into_iter().flat_map(|chunk| chunk.records) {
                if let Some(Change::Load(manifest)) = record.change {
                    kept.files.extend(Manifest::parse(&manifest)?.files().map(FileId::object));
                }
            }
        }
    }
    Ok(kept)
}
