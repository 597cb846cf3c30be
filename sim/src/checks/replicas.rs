//! Replicas that have applied the same entries are equal.

use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use terrace_client::{Family, NewTable, Placement};
use terrace_common::{RegionId, Row};
use terrace_env::sim::random_source;
use terrace_proto::cluster::RegionState;
use terrace_store::Manifest;

use super::inspection::{Located, replicas_by_region, within};
use crate::Server;
use crate::run::{Context, FaultKind};

/// A replica's state is one entry ahead of its applied index while it stores a snapshot. A difference counts only if it
/// outlasts that.
const STATE_TIMEOUT: Duration = Duration::from_secs(5);
/// The master may still be splitting, merging or moving regions.
const SETTLE_TIMEOUT: Duration = Duration::from_mins(2);

/// The replicated state but for the memtables, in a form that is the same on all replicas.
fn comparable_state(located: &Located) -> (RegionState, Manifest) {
    let mut state = located.replica.state();
    state.sessions.sort_by(|a, b| a.id.cmp(&b.id));
    let manifest = std::mem::take(&mut state.descriptor.as_mut().expect("a state has a descriptor").manifest);
    // A snapshot of cluster version 1 has no bounds by row, so a replica that starts from one knows less than the others.
    (state, Manifest { expiry: None, ..Manifest::parse(&manifest).unwrap() })
}

/// Compares the descriptors, manifests, sessions and clocks of the replicas that are at the same index.
pub(super) async fn compare_states() {
    within(STATE_TIMEOUT, "the agreement of replicas", async || {
        replicas_by_region().into_iter().try_for_each(|(id, replicas)| compare_region(id, replicas))
    })
    .await;
}

fn compare_region(id: RegionId, mut replicas: Vec<Located>) -> Result<(), String> {
    // A replica that replays its log has a manifest from after its applied index.
    replicas.retain(|it| it.replica.applied_index() >= it.replica.manifest_index().max(1));
    replicas.sort_by_key(|it| it.replica.applied_index());
    for peers in replicas.chunk_by(|a, b| a.replica.applied_index() == b.replica.applied_index()) {
        let (first, index) = (&peers[0], peers[0].replica.applied_index());
        let expected = comparable_state(first);
        for other in &peers[1..] {
            let (state, hosts) = (comparable_state(other), [first.host(), other.host()]);
            if state != expected {
                return Err(format!("region {id} differs on {hosts:?} at index {index}:\n{expected:?}\n{state:?}"));
            }
        }
    }
    Ok(())
}

/// Waits until each region's replicas are at one index, and compares their states and rows.
pub(super) async fn compare_rows(context: &Context) {
    for id in replicas_by_region().into_keys() {
        within(SETTLE_TIMEOUT, "the agreement of replicas", async || {
            let Some(replicas) = replicas_by_region().remove(&id) else { return Ok(()) };
            let indexes = Vec::from_iter(replicas.iter().map(|it| (it.host(), it.replica.applied_index())));
            if indexes.iter().any(|(_, index)| *index != indexes[0].1) {
                return Err(format!("the replicas of region {id} are at {indexes:?}"));
            }
            let views = Vec::from_iter(replicas.iter().map(|it| it.replica.view()));
            if views.iter().any(|view| view.range() != views[0].range()) {
                return Err(format!("the replicas of region {id} have different ranges"));
            }
            let mut now_ms = 0;
            for located in &replicas {
                let replica = located.replica.clone();
                let time = located.process.spawn(async move { replica.read_time_ms() }).await.unwrap();
                now_ms = now_ms.max(time.map_err(|error| error.to_string())?);
            }
            let mut expected: Option<Vec<Row>> = None;
            for (located, view) in replicas.iter().zip(views) {
                let what = format!("region {id} on {}", located.host());
                let failed = |error| format!("{what} cannot be read: {error}");
                let rows = located.scan(view.clone(), now_ms).await.map_err(failed)?;
                assert_same_rows(&what, &rows, expected.get_or_insert_with(|| rows.clone()));
                let fetched = located.get_each(view, rows.clone(), now_ms).await.map_err(failed)?;
                assert_same_rows(&format!("gets of {what}"), &fetched, &rows);
                context.add("rows compared between replicas", rows.len() as u64);
            }
            Ok(())
        })
        .await;
    }
    compare_states().await;
}

/// Fails the run at the first difference.
pub(crate) fn assert_same_rows(what: &str, found: &[Row], expected: &[Row]) {
    if let Some(at) = (0..found.len().max(expected.len())).find(|at| found.get(*at) != expected.get(*at)) {
        panic!("{what}: found {:?} in place of {:?}", found.get(at), expected.get(at));
    }
}

/// Every file is intact, or has been damaged by a fault and can be repaired.
pub(super) async fn verify_files(context: &Context) {
    let client = context.cluster.client();
    let may_be_damaged = context.faults.any_since(&[FaultKind::FlippedBit], Duration::ZERO);
    for table in client.list_tables().await.unwrap() {
        within(SETTLE_TIMEOUT, "a clean verification", async || {
            let findings = client.verify_table(&table.name).await.map_err(|error| error.to_string())?.findings;
            // A finding without a file is a replica that could not be asked, as one that is being moved.
            for finding in findings.iter().filter(|finding| finding.file.is_some()) {
                assert!(may_be_damaged && finding.repaired, "table {} is damaged: {finding:?}", table.name);
            }
            if findings.is_empty() { Ok(()) } else { Err(format!("{findings:?}")) }
        })
        .await;
    }
}

/// Damages the store's copy of an SST that its replica has too. A verification must find that, and repair it.
pub(super) async fn check_repair(context: &Context) {
    const TABLE: &str = "damaged";
    let (client, store) = (context.cluster.client(), context.cluster.objects());
    client
        .create_table(NewTable::new(TABLE).family(Family::new("f").placement(Placement::Fast)).replicas(1))
        .await
        .unwrap();
    client.table(TABLE).put("row", "f", "q", "value").await.unwrap();
    client.table(TABLE).flush().await.unwrap();
    let views = replicas_by_region().into_values().flatten().map(|it| it.replica.view());
    let views = Vec::from_iter(views.filter(|view| view.schema().name == TABLE));
    let file = views.iter().find_map(|view| view.manifest().files().next()).expect("the table has been flushed");
    drop(views);
    let (object, name) = (format!("tables/{}/{}", file.table, file.object()), file.to_string());
    let has_copy = |server: &Arc<Server>| server.table_files().iter().any(|path| path.ends_with(&name));
    // The local disk may have no room for it.
    if context.cluster.all().iter().any(has_copy) {
        let intact = store.read(&object);
        store.flip_bit(&object, random_source("damage").random());
        let findings = client.verify_table(TABLE).await.unwrap().findings;
        assert!(store.read(&object) == intact, "{object} has not been repaired: {findings:?}");
        context.count("repairs of the store");
    }
    client.drop_table(TABLE).await.unwrap();
}
