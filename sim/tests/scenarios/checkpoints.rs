//! Checkpoints that many regions of a table share an object for.

use std::collections::BTreeMap;

use terrace_client::{Alter, Family, KeyRange, NewTable, SalvageSource, Table};
use terrace_sim::{Cluster, eventually, scenario, until};
use terrace_store::Store;
use terrace_store::checkpoints::{CheckpointListing, StoredCheckpoint, read_batch};

use crate::support::{
    COLLECTING, Object, UNBALANCED, cluster, collect, expect, fill, inspect, key, kill, objects, recover,
    recover_accepting_loss, standalone, successor,
};

const REGIONS: u64 = 32;
/// Each region has two rows.
const ROWS: u64 = 2 * REGIONS;
const NOT_COLLECTING: &str = "collect.interval=1h";

fn store(cluster: &Cluster) -> Store {
    Store::open(cluster.store()).unwrap()
}

/// The copies of each region's checkpoints, the latest last.
async fn copies(cluster: &Cluster) -> BTreeMap<u64, Vec<StoredCheckpoint>> {
    let list = async || CheckpointListing::read(&store(cluster), None).await.map_err(|error| error.to_string());
    let mut copies: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for copy in eventually("a listing", list).await.iter() {
        copies.entry(copy.name.region.0).or_default().push(copy);
    }
    copies.values_mut().for_each(|copies| copies.sort_by_key(|copy| copy.name.index));
    copies
}

async fn latest(cluster: &Cluster) -> Vec<StoredCheckpoint> {
    copies(cluster).await.into_values().filter_map(|mut copies| copies.pop()).collect()
}

/// A flushed table whose regions have then all changed at once. Returns their checkpoints of that change, in key order.
async fn altered_table(cluster: &Cluster) -> (Table, Vec<StoredCheckpoint>) {
    let new = NewTable::new("t").family(Family::new("f")).replicas(1);
    cluster.client().create_table((1..REGIONS).map(|at| key(2 * at)).fold(new, NewTable::split)).await.unwrap();
    let table = cluster.client().table("t");
    fill(&table, 0..ROWS).await;
    table.flush().await.unwrap();
    let flushed = latest(cluster).await;
    assert_eq!(flushed.len() as u64, REGIONS);
    cluster.client().alter_table("t", Alter::new().set_family(Family::new("g"))).await.unwrap();
    let altered = eventually("every region's next checkpoint", async || {
        let now = latest(cluster).await;
        let is_done = now.iter().zip(&flushed).all(|(now, before)| now.name.index > before.name.index);
        if is_done { Ok(now) } else { Err(format!("{now:?}")) }
    });
    (table, altered.await)
}

#[test]
fn regions_share_checkpoint_objects_and_damage_to_one_costs_only_the_regions_that_it_hits() {
    scenario(async || {
        let old = standalone(&[NOT_COLLECTING]).await;
        let (_, altered) = altered_table(&old).await;
        let objects: std::collections::BTreeSet<_> = altered.iter().map(ToString::to_string).collect();
        assert!(objects.len() as u64 <= REGIONS / 3, "{objects:?}");
        let other = old.table("other", &[]).await;
        fill(&other, 0..10).await;
        other.flush().await.unwrap();
        kill(&old);
        assert_eq!(inspect(&old).await, (true, Vec::new()));

        let (at, copy) = (0..).zip(&altered).skip(1).find(|(_, copy)| copy.batch.is_some()).unwrap();
        let contents = read_batch(&store(&old), copy.batch.unwrap()).await.unwrap().unwrap();
        let descriptor = contents.checkpoints.into_iter().find(|(name, _)| *name == copy.name).unwrap().1.unwrap();
        let file = Object::new(&old, copy);
        let offset = file.read().unwrap().windows(descriptor.len()).position(|bytes| bytes == descriptor).unwrap();
        file.flip_bit(offset as u64 + 5);
        let (succeeded, found) = recover(&old).await;
        let [lost] = found.try_into().unwrap();
        assert!(!succeeded && lost.object == copy.to_string(), "{lost:?}");
        assert!(lost.range.start == key(2 * at) && lost.range.end == key(2 * at + 2), "{lost:?}");

        file.write("nothing is left");
        let (succeeded, found) = recover(&old).await;
        let [lost] = found.try_into().unwrap();
        assert!(
            !succeeded
                && lost.object == copy.to_string()
                && lost.table.as_deref() == Some("t")
                && lost.range.end.is_empty(),
            "{lost:?}"
        );
        recover_accepting_loss(&old).await;
        let new = successor(&old).await;
        expect(&new.client().table("t"), 0..ROWS).await;
        expect(&new.client().table("other"), 0..10).await;
    });
}

#[test]
fn the_collector_takes_superseded_checkpoints_out_of_batches_and_keeps_the_current_ones() {
    scenario(async || {
        let old = standalone(&[COLLECTING]).await;
        let (table, _) = altered_table(&old).await;
        // New leaders repeat their regions' checkpoints.
        kill(&old);
        old.start_all().await;
        for _ in 0..2 {
            fill(&table, (0..ROWS).step_by(16)).await;
            table.flush().await.unwrap();
        }
        table.delete_range(KeyRange::new(key(ROWS - 2), "")).await.unwrap();
        table.flush().await.unwrap();
        eventually("only current checkpoints", async || {
            let copies = copies(&old).await;
            let is_tidy = |of_region: &Vec<StoredCheckpoint>| {
                of_region.iter().all(|copy| copy.name == of_region[0].name)
                    && of_region.iter().filter(|copy| copy.batch.is_some()).count() <= 1
            };
            if copies.len() as u64 == REGIONS && copies.values().all(is_tidy) {
                Ok(())
            } else {
                Err(format!("{copies:?}"))
            }
        })
        .await;
        assert!(latest(&old).await.iter().any(|copy| copy.batch.is_some()));
        kill(&old);
        assert_eq!(recover(&old).await, (true, Vec::new()));

        let new = successor(&old).await;
        expect(&new.client().table("t"), 0..ROWS - 2).await;
        new.client().drop_table("t").await.unwrap();
        until("all checkpoints to go", async || objects(&old, "checkpoints/regions/").is_empty()).await;
    });
}

#[test]
fn a_region_is_salvaged_from_its_checkpoint_in_a_batch() {
    scenario(async || {
        let cluster = cluster(1, 1, &[UNBALANCED, NOT_COLLECTING]).await;
        let (table, altered) = altered_table(&cluster).await;
        let server = &cluster.region_servers()[0];
        server.kill();
        server.wipe_disk();
        server.start().await;
        let (at, copy) = (0..).zip(&altered).find(|(_, copy)| copy.batch.is_some()).unwrap();
        let salvage =
            async || cluster.client().salvage_region(copy.name.region.0).await.map_err(|error| error.to_string());
        assert_eq!(eventually("a salvage", salvage).await.source, SalvageSource::Checkpoint { name: copy.to_string() });
        assert!(table.get(key(2 * at)).await.unwrap().is_some());
    });
}

#[test]
fn the_collector_replaces_an_idle_tables_checkpoints_that_are_deleted_or_damaged() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        altered_table(&cluster).await;
        let await_all =
            async || until("all checkpoints", async || latest(&cluster).await.len() as u64 == REGIONS).await;
        let files = || objects(&cluster, "checkpoints/regions/");
        files().iter().for_each(|file| file.remove());
        await_all().await;

        // Once other garbage has gone, the collector has read the new batches.
        collect(&cluster).await;
        let batches = CheckpointListing::read(&store(&cluster), None).await.unwrap().batches;
        let batches: Vec<_> = batches.keys().map(|batch| Object::new(&cluster, batch)).collect();
        assert!(!batches.is_empty());
        batches.iter().for_each(|file| file.write("damaged"));
        until("the damaged batches to go", async || batches.iter().all(|file| !file.exists())).await;
        await_all().await;
        kill(&cluster);
        assert_eq!(recover(&cluster).await, (true, Vec::new()));
        expect(&successor(&cluster).await.client().table("t"), 0..ROWS).await;
    });
}
