//! Counts the objects and requests of flushes that share packs, and follows a pack until nothing uses it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use object_store::memory::InMemory;
use terrace_common::{ClusterVersion, Family, FamilyId, KeyRange, Mutation, NodeId, Select, SharedClusterVersion};
use terrace_env::sim::SimDisk;
use terrace_store::{FileId, ObjectId, Store};

use super::repack_loop::run_round;
use super::tests::{Owner, Scheduler, TERM, eventually, lead, region_with, watch_budgets};
use super::{NodeScheduler, RegionOwner};
use crate::bulk::{Bulk, Put};
use crate::{Budgets, Engine, Goal, Options, Region};

const BUDGETS: Budgets = Budgets { cache: 0, memtables: 64 << 20, fast: 1 << 30 };

fn options(store: &Store, budgets: Budgets) -> Options {
    Options { disk: Arc::new(SimDisk::default()), ..Options::new("/fast".into(), store.clone(), budgets) }
}

async fn node(change: impl FnOnce(&mut Options)) -> (Arc<NodeScheduler>, Store) {
    let store = Store::over(Arc::new(InMemory::new()));
    let mut options = options(&store, BUDGETS);
    change(&mut options);
    (NodeScheduler::new(NodeId(1), Engine::open(options).await.unwrap()), store)
}

fn value(region: usize, family: usize) -> String {
    format!("{region:03}-{family:03}")
}

/// Regions of one table, each with one cell in each family.
fn regions(node: &Arc<NodeScheduler>, count: usize, families: usize) -> Vec<(Arc<Owner>, Scheduler)> {
    let region = |at| {
        let schema = (0..families).map(|n| (FamilyId(n as u32 + 1), Family::new(format!("f{n:03}")))).collect();
        let (owner, scheduler) = region_with(node, 1, schema);
        owner
            .apply(&(0..families).fold(Mutation::new("row"), |row, n| row.put(&format!("f{n:03}"), "q", value(at, n))));
        (owner, scheduler)
    };
    (0..count).map(region).collect()
}

async fn flush_all(regions: &[(Arc<Owner>, Scheduler)]) {
    futures::future::try_join_all(regions.iter().map(|(_, scheduler)| scheduler.flush_with_permit(TERM)))
        .await
        .unwrap();
}

async fn expect_cells(region: &Region, at: usize) {
    let (view, select) = (region.view(), Select::new());
    let cells = view.reader(&select, 2000).unwrap().get(&"row".into()).await.unwrap();
    let expected: Vec<_> = (0..view.schema().families.len()).map(|family| value(at, family)).collect();
    assert_eq!(cells.into_iter().map(|cell| cell.value).collect::<Vec<_>>(), expected);
}

/// The region as another node with this engine has it.
fn replica(engine: &Engine, owner: &Owner) -> Region {
    Region::open(engine, owner.view().schema().clone(), KeyRange::all(), owner.view().manifest()).unwrap()
}

/// What a fence of the region would name.
fn named_objects(owner: &Owner) -> HashSet<ObjectId> {
    owner.view().manifest().files().chain(owner.region().live_files()).map(FileId::object).collect()
}

#[tokio::test]
async fn many_regions_and_families_are_flushed_and_fetched_in_few_requests() {
    let (node, store) = node(|_| {}).await;
    let regions = regions(&node, 30, 10);
    flush_all(&regions).await;
    // One, unless the machine is so busy that a pack does not wait for all the flushes.
    let puts = store.request_count();
    assert!(puts <= 15, "300 SSTs took {puts} requests");
    assert!(node.engine.stats().packed_files >= 290);
    for (at, (owner, _)) in regions.iter().enumerate() {
        expect_cells(owner.region(), at).await;
    }
    assert_eq!(store.request_count(), puts, "the leader has kept local copies");

    let follower = Engine::open(options(&store, BUDGETS)).await.unwrap();
    let replicas: Vec<_> = regions.iter().map(|(owner, _)| replica(&follower, owner)).collect();
    eventually("the follower has every SST", || replicas.iter().all(|replica| replica.view().is_warm())).await;
    let diskless = Engine::open(options(&store, Budgets { fast: 0, ..BUDGETS })).await.unwrap();
    for (at, replica) in replicas.iter().enumerate() {
        expect_cells(replica, at).await;
    }
    assert_eq!(store.request_count(), 2 * puts);
    expect_cells(&replica(&diskless, &regions[7].0), 7).await;
}

#[tokio::test]
async fn nothing_is_packed_before_cluster_version_2() {
    let version = SharedClusterVersion::new(ClusterVersion::V1);
    let (node, store) = node(|options| options.cluster_version = version).await;
    let regions = regions(&node, 3, 4);
    flush_all(&regions).await;
    assert_eq!(store.list_files().await.unwrap().len(), 12);
    assert!(regions.iter().all(|(owner, _)| owner.view().manifest().files().all(|id| id.pack_offset.is_none())));
}

#[tokio::test]
async fn a_node_over_its_budget_flushes_a_third_of_its_small_memtables_together() {
    let (node, _) = node(|options| options.budgets.memtables = 4 << 20).await;
    let regions: Vec<_> = (0..60).map(|_| region_with(&node, 1, vec![(FamilyId(1), Family::new("f"))])).collect();
    let _leading: Vec<_> = regions.iter().map(|(_, scheduler)| lead(scheduler)).collect();
    for (owner, _) in regions.iter().cycle().take_while(|_| node.engine.memtable_load() <= 0.4) {
        owner.apply(&Mutation::new(owner.view().usage().active_bytes.to_string()).put("f", "q", vec![1; 1000]));
    }
    let _budgets = watch_budgets(&node, regions.iter().map(|(_, scheduler)| scheduler.clone()).collect());
    let flushed = || regions.iter().filter(|(owner, _)| owner.view().is_flushed()).count();
    eventually("a wave is flushed", || flushed() >= 19).await;
    assert!(flushed() <= 21);
}

/// Flushes three regions into one pack, and replaces the SSTs of `dead` of them. Returns the pack and the regions.
async fn pack_with_dead_ssts(node: &Arc<NodeScheduler>, dead: usize) -> (ObjectId, Vec<(Arc<Owner>, Scheduler)>) {
    loop {
        let regions = regions(node, 3, 2);
        flush_all(&regions).await;
        let packs: HashSet<_> = regions.iter().flat_map(|(owner, _)| named_objects(owner)).collect();
        // On a busy machine the pack may not have waited for all three.
        let Ok([pack]) = <[_; 1]>::try_from(Vec::from_iter(packs)) else { continue };
        for (_, scheduler) in &regions[..dead] {
            scheduler.compact(TERM, Goal::Full).await.unwrap();
        }
        return (pack, regions);
    }
}

/// Returns whether two rounds of the search for packs to empty make any region a request.
fn requests_repack(node: &NodeScheduler, regions: &[(Arc<Owner>, Scheduler)], pack: ObjectId) -> bool {
    let schedulers: Vec<_> = regions.iter().map(|(_, scheduler)| scheduler.clone()).collect();
    run_round(node, &schedulers, &run_round(node, &schedulers, &Default::default()));
    let signals = regions[2].0.signals();
    let due = signals.take_due_packs();
    signals.request_repack(due.clone());
    due.contains(&pack)
}

#[tokio::test]
async fn the_last_ssts_of_a_sparse_pack_are_copied_out_of_it_and_keep_their_place() {
    let (node, store) = node(|_| {}).await;
    let (pack, regions) = pack_with_dead_ssts(&node, 2).await;
    let (owner, scheduler) = &regions[2];
    // A newer run, above which the copies must not end up.
    owner.apply(&Mutation::new("other").put("f000", "q", "newer"));
    scheduler.flush(TERM).await.unwrap();
    let ranges = || owner.view().manifest().file_uses().map(|file| (file.keys, file.size)).collect::<Vec<_>>();
    let before = ranges();

    assert!(requests_repack(&node, &regions, pack) && node.engine.stats().dead_pack_bytes > 0);
    let _leading = lead(scheduler);
    eventually("nothing uses the pack", || regions.iter().all(|(owner, _)| !named_objects(owner).contains(&pack)))
        .await;
    store.delete_file(pack).await.unwrap();
    assert_eq!(ranges(), before);
    let diskless = Engine::open(options(&store, Budgets { fast: 0, ..BUDGETS })).await.unwrap();
    expect_cells(&replica(&diskless, owner), 2).await;
    assert!(!requests_repack(&node, &regions, pack) && node.engine.stats().dead_pack_bytes == 0);
}

#[tokio::test]
async fn a_repack_neither_waits_for_a_running_compaction_nor_renames_its_inputs() {
    let (node, _) = node(|_| {}).await;
    let (pack, regions) = pack_with_dead_ssts(&node, 2).await;
    let (owner, scheduler) = &regions[2];
    for _ in 0..3 {
        owner.apply(&Mutation::new("row").put("f000", "q", value(2, 0)));
        scheduler.flush(TERM).await.unwrap();
    }
    owner.holds.send_replace(|edit| edit.relocations.is_empty());
    let _leading = lead(scheduler);
    eventually("the first family is being compacted", || owner.held_edits.load(SeqCst) == 1).await;

    let in_pack = || owner.view().manifest().files().filter(|id| id.object() == pack).count();
    assert!(requests_repack(&node, &regions, pack) && in_pack() == 2);
    eventually("the second family is repacked", || in_pack() == 1).await;
    owner.holds.send_replace(|_| false);
    eventually("the compaction commits", || in_pack() == 0).await;
    assert_eq!(owner.stale_edits.load(SeqCst), 0);
    expect_cells(owner.region(), 2).await;
}

#[tokio::test]
async fn a_dense_pack_is_emptied_only_for_the_deadline_of_deleted_data() {
    for (purge_within_ms, is_due) in [(80, false), (0, true)] {
        let purge_within = std::time::Duration::from_millis(purge_within_ms);
        let (node, _) = node(|options| options.tuning.purge_within = purge_within).await;
        let context = node.engine.compactions();
        assert_eq!(context.current_tuning().purge_within + context.pack_grace(), purge_within);
        let (pack, regions) = pack_with_dead_ssts(&node, 1).await;
        assert_eq!(requests_repack(&node, &regions, pack), is_due);
    }
}

#[tokio::test]
async fn a_damaged_sst_is_not_copied_and_keeps_no_other_of_its_pack_from_a_follower() {
    let (node, store) = node(|options| options.budgets.fast = 0).await;
    let (pack, regions) = pack_with_dead_ssts(&node, 0).await;
    let (owner, _) = &regions[0];
    let (damaged, size) = owner.view().manifest().sizes().next().unwrap();
    let pack_bytes = store.file_size(pack).await.unwrap().unwrap();
    let mut contents = Vec::from(store.read(pack.sst_at(0), 0..pack_bytes).await.unwrap());
    contents[damaged.offset() as usize] ^= 1;
    store.put_object(pack, contents.into()).await.unwrap();

    let repack = owner.view().planner().plan_repack(&|_, _| true, 0).unwrap();
    assert!(repack.run().await.unwrap_err().message().contains(&damaged.to_string()));
    assert_eq!(owner.view().suspect_files(), [damaged]);

    let follower = Engine::open(options(&store, BUDGETS)).await.unwrap();
    let replicas: Vec<_> = regions.iter().map(|(owner, _)| replica(&follower, owner)).collect();
    eventually("the others are local", || follower.stats().local_bytes == pack_bytes - size).await;
    assert_eq!(replicas[0].view().suspect_files(), [damaged]);
}

#[tokio::test]
async fn a_follower_fetches_the_ssts_that_are_left_in_a_truncated_pack() {
    let (node, store) = node(|_| {}).await;
    let (pack, regions) = pack_with_dead_ssts(&node, 0).await;
    let sizes = regions.iter().flat_map(|(owner, _)| owner.view().manifest().sizes().collect::<Vec<_>>());
    let (last, _) = sizes.max_by_key(|(id, _)| id.offset()).unwrap();
    store.put_object(pack, store.read(pack.sst_at(0), 0..last.offset() + 1).await.unwrap()).await.unwrap();

    let follower = Engine::open(options(&store, BUDGETS)).await.unwrap();
    let replicas: Vec<_> = regions.iter().map(|(owner, _)| replica(&follower, owner)).collect();
    let suspects = || replicas.iter().flat_map(|replica| replica.view().suspect_files()).collect::<Vec<_>>();
    eventually("the damage is found", || !suspects().is_empty()).await;
    assert_eq!(suspects(), [last]);
    eventually("the others are local", || follower.stats().local_bytes == last.offset()).await;
}

#[tokio::test]
async fn a_node_without_packs_copies_each_sst_to_an_object_of_its_own() {
    let (node, store) = node(|_| {}).await;
    let (_, regions) = pack_with_dead_ssts(&node, 0).await;
    let engine =
        Engine::open(Options { packs: false, ..options(&store, Budgets { fast: 0, ..BUDGETS }) }).await.unwrap();
    let region = replica(&engine, &regions[0].0);
    let repack = region.view().planner().plan_repack(&|_, _| true, 0).unwrap();
    let output = repack.run().await.unwrap();
    assert_eq!(output.edit.relocations.len(), 2);
    for relocation in &output.edit.relocations {
        let copy = FileId::parse(&relocation.to).unwrap();
        assert_eq!(copy.pack_offset, None);
        assert!(region.live_files().contains(&copy), "the collector keeps it");
        store.check_file(copy, store.file_size(copy.object()).await.unwrap().unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn a_bulk_load_stores_its_small_ssts_only_under_the_reserved_names() {
    let (node, store) = node(|_| {}).await;
    let schema = regions(&node, 1, 3)[0].0.view().schema().clone();
    let dir = tempfile::tempdir().unwrap();
    let mut bulk =
        Bulk::new(dir.path().into(), store.clone(), (*schema).clone(), 1000, ClusterVersion::V2).await.unwrap();
    let put = |n| Put {
        family: format!("f{n:03}").into(),
        qualifier: b"q"[..].into(),
        value: value(0, n).into_bytes().into(),
        timestamp: None,
    };
    bulk.add(b"row", &[0, 1, 2].map(put)).unwrap();
    let part = bulk.sort().unwrap().write_part(&KeyRange::all(), u64::MAX).await.unwrap().unwrap();
    let names = [(); 3].map(|()| FileId::new(schema.id));
    let manifest = part.upload(&names).await.unwrap();

    let stored: HashSet<_> = store.list_files().await.unwrap().into_iter().collect();
    assert_eq!(stored, HashSet::from(names.map(FileId::object)));
    expect_cells(&Region::open(&node.engine, schema, KeyRange::all(), manifest).unwrap(), 0).await;
}
