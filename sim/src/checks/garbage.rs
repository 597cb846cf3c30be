//! In the end, nothing that is unused is left in the store or on a server.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::Rng;
use terrace_common::text::parse_duration;
use terrace_env::sim::random_source;
use terrace_regionserver::inspection::InspectedReplica;
use terrace_server::inspection::InspectedNode;
use terrace_store::layout::{CATALOG_CHECKPOINTS, NODES};
use terrace_store::sim::SimStore;
use terrace_store::{FileId, ObjectId, Store};

use super::archive;
use super::inspection::{replicas_by_region, within};
use super::store_contents::{Object, file_name, files_of, snapshots_of};
use crate::FAST_DIRECTORY;
use crate::run::Context;

/// The manual promises 22 rounds, once the last compaction is over.
const MAX_ROUNDS: u32 = 25;
/// Idle time is most of what a run costs, so rounds are made frequent where the cluster version allows that.
const SHORT_INTERVAL: &str = "500ms";
/// For those compactions, and for the minute for which a server may keep the files of its last run.
const SETTLE_TIME: Duration = Duration::from_secs(90);
/// Waiting out that minute can cost a third of a run.
const SHARE_OF_SEEDS_WITH_LOCAL_FILES: f64 = 0.2;

pub(super) async fn wait_until_gone(context: &Context) {
    let client = context.cluster.client();
    let has_settings = client.status().await.unwrap().cluster_version >= 2;
    if has_settings {
        client.set_settings([("collect.interval", SHORT_INTERVAL)]).await.unwrap();
    }
    let interval = parse_duration(context.plan.setting("collect.interval").unwrap_or("1m")).unwrap();
    // Where compactions never end, the store may never be free of garbage. Then only the objects that it has now must go.
    let present = BTreeSet::from_iter(context.cluster.objects().list("").into_iter().map(|(name, _)| name));
    within(SETTLE_TIME + interval * MAX_ROUNDS, "the removal of all garbage", async || {
        let is_endless = compacts_for_ever(context);
        check_store(&context.cluster.objects(), |name| !is_endless || present.contains(name)).await?;
        check_replicas(context).await
    })
    .await;
    if has_settings {
        client.unset_settings(["collect.interval"]).await.unwrap();
    }
    if random_source("local files").random_bool(SHARE_OF_SEEDS_WITH_LOCAL_FILES) {
        let check = async || super::inspection::nodes().iter().try_for_each(check_local_files);
        within(SETTLE_TIME, "the removal of unused local files", check).await;
    }
}

/// An SST with a cell that `min_versions` keeps past its family's `ttl` is rewritten once in each `compaction.period`.
fn compacts_for_ever(context: &Context) -> bool {
    context.plan.setting("compaction.period").is_some()
        && replicas_by_region().into_values().flatten().any(|located| {
            let view = located.replica.view();
            view.schema().families.iter().any(|(_, family)| family.ttl.is_some() && family.min_versions > 0)
        })
}

/// The SSTs of a replica's manifest, and those that its compaction buffer and its bulk loads keep.
fn used_files(replica: &InspectedReplica) -> Vec<FileId> {
    replica.view().manifest().files().chain(replica.live_files()).collect()
}

/// Fails if an object whose name `is_checked` is unused.
async fn check_store(store: &SimStore, is_checked: impl Fn(&str) -> bool) -> Result<(), String> {
    let read = |name: &str| store.read(name).map_or(Object::Other, |bytes| Object::decode(name, &bytes));
    let catalogs = store.list(CATALOG_CHECKPOINTS.path());
    let [(catalog_name, _)] = &catalogs[..] else { return Err(format!("the store has the catalogs {catalogs:?}")) };
    let Object::Catalog(catalog) = read(catalog_name) else { return Err(format!("{catalog_name} is no catalog")) };
    let snapshots = BTreeSet::from_iter(snapshots_of(&catalog));

    let (mut files, mut indexes) = (BTreeSet::new(), BTreeMap::new());
    for located in replicas_by_region().into_values().flatten().filter(|it| it.replica.status().leading.is_some()) {
        files.extend(used_files(&located.replica).into_iter().map(FileId::object));
        indexes.insert(located.replica.region().0, located.replica.manifest_index());
    }
    let mut bases = Vec::new();
    for name in &snapshots {
        let Object::Snapshot(snapshot) = read(name) else { return Err(format!("{name} is missing")) };
        files.extend(snapshot.regions.iter().flat_map(files_of).filter_map(|name| ObjectId::parse(&name)));
        bases.extend(snapshot.regions.iter().filter(|_| snapshot.is_base).cloned());
    }
    let archived = archive::find_kept(&Store::open(&store.to_string()).unwrap(), &catalog, &bases).await;
    let archived = archived.map_err(|error| error.to_string())?;
    files.extend(&archived.files);
    // Lost masters may have given an unrecorded id to a table, so its files are never deleted.
    let is_file_used = |file: ObjectId| {
        files.contains(&file) || catalog.unrecorded_ids.iter().any(|ids| (ids.start..ids.end).contains(&file.table.0))
    };
    let is_used = |name: &String| match read(name) {
        Object::File => file_name(name).and_then(ObjectId::parse).is_some_and(is_file_used),
        Object::Catalog(_) => true,
        Object::Checkpoints(regions) => regions.iter().all(|it| indexes.get(&it.region_id) == Some(&it.manifest_index)),
        Object::Snapshot(_) => snapshots.contains(name),
        // The record of a node that is gone stays, as a witness against old copies of its data directory.
        Object::Other => name == "cluster" || name.starts_with(NODES) || archived.objects.contains(name),
    };
    let garbage = Vec::from_iter(
        store.list("").into_iter().map(|(name, _)| name).filter(|name| is_checked(name) && !is_used(name)),
    );
    if garbage.is_empty() { Ok(()) } else { Err(format!("the store has {garbage:?}")) }
}

fn check_local_files(node: &InspectedNode) -> Result<(), String> {
    let (Some(server), host) = (&node.region_server, node.process.host()) else { return Ok(()) };
    let used = BTreeSet::from_iter(server.inspect_replicas().iter().flat_map(used_files));
    for path in host.disk().files().files_under(FAST_DIRECTORY) {
        let name = path.file_name().unwrap().to_string_lossy();
        let file = FileId::parse(name.trim_end_matches(".index").trim_end_matches(".partial"));
        if file.is_some_and(|file| !used.contains(&file)) {
            return Err(format!("{host:?} has {}", path.display()));
        }
    }
    Ok(())
}

/// Each server stores exactly the replicas that the master lists.
async fn check_replicas(context: &Context) -> Result<(), String> {
    let client = context.cluster.client();
    let mut listed = BTreeSet::new();
    for table in client.list_tables().await.map_err(|error| error.to_string())? {
        for region in client.table(&table.name).regions().await.map_err(|error| error.to_string())? {
            listed.extend(region.replicas.into_iter().map(|address| (region.id, address)));
        }
    }
    let mut stored = BTreeSet::new();
    for node in super::inspection::nodes() {
        let regions = node.raft.stored_group_ids().into_iter().filter(|group| group.0 != 0);
        stored.extend(regions.map(|group| (group.0, node.raft.address().to_owned())));
    }
    let stray = Vec::from_iter(stored.symmetric_difference(&listed));
    if stray.is_empty() { Ok(()) } else { Err(format!("these replicas are not both stored and listed: {stray:?}")) }
}
