//! Rebuilding regions that have lost most of their replicas.

use std::path::Path;
use std::time::Duration;

use terrace_client::{Family, KeyRange, NewTable, SalvageSource, Scan, Table};
use terrace_env::disk::Disk;
use terrace_sim::{Cluster, LOG_DIRECTORY, Role, eventually, scan, scenario, until};

use crate::support::{
    COLLECTING, Held, Object, UNBALANCED, arm, cluster, expect, fill, key, kill, objects, reached, recovered, value,
    wipe,
};

/// Waits until `status` names exactly these regions as lost.
async fn await_lost(cluster: &Cluster, regions: &[u64]) {
    let ids = regions.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    eventually("status to name the lost regions", async || {
        let problems = cluster.client().status().await.unwrap().problems;
        let names = |it: &String| it.contains(&format!(" {ids} are out of reach")) && it.contains("region salvage");
        if problems.iter().any(names) { Ok(()) } else { Err(problems.join("; ")) }
    })
    .await;
}

async fn region_ids(cluster: &Cluster, table: &Table) -> Vec<u64> {
    cluster.regions(table).await.iter().map(|region| region.id).collect()
}

async fn table_with_one_replica(cluster: &Cluster, name: &str, splits: &[&str]) -> Table {
    let table = splits.iter().fold(NewTable::new(name).family(Family::new("f")).replicas(1), NewTable::split);
    cluster.client().create_table(table).await.unwrap();
    cluster.client().table(name)
}

fn checkpoints(cluster: &Cluster, region: u64) -> Vec<Object> {
    let mut files = objects(cluster, "checkpoints/regions/");
    files.retain(|file| file.file_name().contains(&format!("-{region}-")));
    files
}

async fn await_checkpoints(cluster: &Cluster, region: u64, count: usize) {
    until("the checkpoints", async || checkpoints(cluster, region).len() >= count).await;
}

#[test]
fn a_survivor_that_missed_a_compaction_wins_over_the_checkpoint_and_a_plan_is_kept_to() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        for rows in [0..20, 20..40, 40..60] {
            fill(&table, rows).await;
            table.flush().await.unwrap();
        }
        // The fourth run in level 0 starts a compaction, which is held while the survivor takes writes and drops out.
        arm("compaction.proposing");
        fill(&table, 60..80).await;
        table.flush().await.unwrap();
        let held = reached(&cluster, "compaction.proposing").await;
        let id = region_ids(&cluster, &table).await[0];
        let mut others = cluster.region_servers();
        let survivor = others.remove(others.iter().position(|server| server.address != held.server.address).unwrap());
        let third = others.iter().find(|server| server.address != held.server.address).unwrap();
        third.kill();
        fill(&table, 80..100).await;
        survivor.kill();
        third.start().await;
        let before = checkpoints(&cluster, id).len();
        drop(held);
        await_checkpoints(&cluster, id, before + 1).await;

        wipe(&others).await;
        // Otherwise the checkpoint would be as good as the survivor.
        objects(&cluster, "archive/").iter().for_each(Object::remove);
        survivor.start().await;
        await_lost(&cluster, &[id]).await;
        let plan = cluster.client().plan_salvage(id).await.unwrap();
        assert_eq!(plan.source, SalvageSource::Replica { server: survivor.address.clone() });
        survivor.kill();
        let refusal = cluster.client().salvage_as_planned(&plan).await.unwrap_err();
        assert!(refusal.message().contains("more than was planned"), "{refusal}");
        survivor.start().await;
        cluster.client().salvage_as_planned(&plan).await.unwrap();
        expect(&table, 0..100).await;
    });
}

#[test]
fn servers_that_return_after_a_salvage_give_their_old_replicas_up_and_other_regions_lose_nothing() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[&key(50)]).await;
        fill(&table, 0..100).await;
        let (ids, survivor) = (region_ids(&cluster, &table).await, cluster.leader(&table, "").await);
        cluster.region_servers().iter().filter(|it| it.address != survivor.address).for_each(|server| server.kill());
        await_lost(&cluster, &ids).await;

        let salvage = cluster.client().salvage_region(ids[0]).await.unwrap();
        assert_eq!(salvage.range, KeyRange::new("", key(50)));
        assert_eq!(salvage.notes.iter().filter(|note| note.contains("is down")).count(), 2, "{salvage:?}");
        await_lost(&cluster, &ids[1..]).await;
        table.put("after", "f", "q", "the salvage").await.unwrap();

        // The two servers that return are a majority of the old group, and must not revive it.
        cluster.start_all().await;
        survivor.kill();
        let table = cluster.connect().await.table("t");
        assert_eq!(table.count(Scan::new()).await.unwrap(), 101);
        table.delete_range(KeyRange::only("after")).await.unwrap();
        expect(&table, 0..100).await;
        assert_eq!(region_ids(&cluster, &table).await, ids);
    });
}

#[test]
fn regions_that_no_server_reports_come_back_from_checkpoints() {
    scenario(async || {
        let cluster = cluster(1, 1, &[UNBALANCED]).await;
        let table = table_with_one_replica(&cluster, "t", &[&key(100)]).await;
        fill(&table, 0..60).await;
        table.flush().await.unwrap();
        let parent = region_ids(&cluster, &table).await[0];
        await_checkpoints(&cluster, parent, 1).await;
        let child = cluster.client().split_table_at("t", key(30)).await.unwrap();
        await_checkpoints(&cluster, parent, 2).await;
        await_checkpoints(&cluster, child, 1).await;
        fill(&table, 60..110).await;
        let ids = region_ids(&cluster, &table).await;

        kill(&cluster);
        checkpoints(&cluster, child)[0].flip_bit(9);
        checkpoints(&cluster, ids[2]).iter().for_each(|file| file.remove());
        cluster.masters()[0].start().await;
        wipe(&cluster.region_servers()).await;

        let mut salvages = Vec::new();
        for id in ids {
            await_lost(&cluster, &[id]).await;
            salvages.push(cluster.client().salvage_region(id).await.unwrap());
        }
        let [first, second, third] = &salvages[..] else { panic!("{salvages:?}") };
        assert!(
            matches!(first.source, SalvageSource::Checkpoint { .. }) && first.complete_until.is_some(),
            "{first:?}"
        );
        // The child falls back on its parent's checkpoint from before the split.
        assert_eq!(second.range, KeyRange::new(key(30), key(100)));
        assert!(second.notes.iter().any(|note| note.contains("is damaged, and was skipped")), "{second:?}");
        assert_eq!((&third.source, third.complete_until), (&SalvageSource::Founding, None));
        cluster.wait_healthy().await;
        expect(&table, 0..60).await;
        fill(&table, 60..110).await;
        expect(&table, 0..110).await;
    });
}

#[test]
fn a_checkpoint_is_salvaged_without_its_missing_file_and_a_neighbour_is_left_alone() {
    scenario(async || {
        let cluster = cluster(1, 2, &[UNBALANCED]).await;
        let table = table_with_one_replica(&cluster, "t", &[&key(50)]).await;
        let regions = cluster.regions(&table).await;
        fill(&table, 0..10).await;
        table.flush().await.unwrap();
        await_checkpoints(&cluster, regions[0].id, 1).await;
        let missing = objects(&cluster, "tables/");
        fill(&table, 10..50).await;
        table.flush().await.unwrap();
        await_checkpoints(&cluster, regions[0].id, 2).await;
        fill(&table, 50..100).await;
        assert_ne!(regions[0].leader, regions[1].leader);

        wipe(&[cluster.leader(&table, "").await]).await;
        missing.iter().for_each(|file| file.remove());
        await_lost(&cluster, &[regions[0].id]).await;
        let salvage = cluster.client().salvage_region(regions[0].id).await.unwrap();
        assert_eq!(salvage.lost_ranges, [KeyRange::new(key(0), KeyRange::successor(key(9).as_bytes()))]);
        cluster.wait_healthy().await;
        expect(&table, 10..100).await;
        assert_eq!(cluster.regions(&table).await[1].leader, regions[1].leader);
    });
}

#[test]
fn a_bad_log_record_costs_only_the_later_writes_of_its_own_region() {
    scenario(async || {
        let cluster = cluster(1, 1, &[UNBALANCED]).await;
        let table = table_with_one_replica(&cluster, "t", &[&key(50)]).await;
        let ids = region_ids(&cluster, &table).await;
        for rows in [0..50, 50..60, 60..61, 61..70, 0..10] {
            fill(&table, rows).await;
        }
        table.put(key(5), "f", "last", "write").await.unwrap();

        let server = &cluster.region_servers()[0];
        server.kill();
        let disk = server.host.disk().files();
        let segment = &disk.files_under(LOG_DIRECTORY)[0];
        let marker = &value(60)[..32];
        let offset = disk.read(segment).unwrap().windows(marker.len()).position(|bytes| bytes == marker).unwrap();
        assert!(disk.flip_bit(segment, offset as u64));
        server.start().await;
        await_lost(&cluster, &ids).await;
        for id in ids {
            let salvage = cluster.client().salvage_region(id).await.unwrap();
            let is_from_log =
                matches!(&salvage.source, SalvageSource::SetAsideLog { name, .. } if name.contains("damaged"));
            assert!(is_from_log && salvage.notes.iter().any(|note| note.contains("is damaged")), "{salvage:?}");
        }
        cluster.wait_healthy().await;
        expect(&table, 0..60).await;
        assert_eq!(scan(&table, Scan::new()).await[5].value("f", "last"), Some(&b"write"[..]));
    });
}

#[test]
fn a_split_that_only_the_survivors_log_has_leaves_a_child_to_salvage() {
    scenario(async || {
        let cluster = cluster(1, 1, &[UNBALANCED]).await;
        let table = table_with_one_replica(&cluster, "t", &[]).await;
        let (parent, server) = (region_ids(&cluster, &table).await[0], &cluster.region_servers()[0]);
        fill(&table, 0..100).await;
        arm("split.committed");
        tokio::select! {
            split = cluster.client().split_table_at("t", key(50)) => panic!("{split:?}"),
            _held = reached(&cluster, "split.committed") => server.kill(),
        }
        let log = Path::new(LOG_DIRECTORY);
        server.host.disk().files().rename(log, &log.with_file_name("stale-log-1")).unwrap();
        server.start().await;

        await_lost(&cluster, &[parent]).await;
        assert_eq!(cluster.client().salvage_region(parent).await.unwrap().range, KeyRange::new("", key(50)));
        await_lost(&cluster, &[parent + 1]).await;
        cluster.client().salvage_region(parent + 1).await.unwrap();
        cluster.wait_healthy().await;
        expect(&table, 0..100).await;
    });
}

#[test]
fn a_salvage_outlives_the_master_and_is_done_once() {
    scenario(async || {
        for point in ["reseed.sending", "reseed.answered"] {
            let cluster = cluster(1, 3, &[UNBALANCED]).await;
            let table = cluster.table("t", &[]).await;
            fill(&table, 0..50).await;
            let (id, survivor) = (region_ids(&cluster, &table).await[0], cluster.leader(&table, "").await);
            wipe(&Vec::from_iter(cluster.region_servers().into_iter().filter(|it| it.address != survivor.address)))
                .await;
            await_lost(&cluster, &[id]).await;

            arm(point);
            let restart_master = async {
                let held = reached(&cluster, point).await;
                assert_eq!(held.server.role, Role::Master);
                held.server.kill();
                held.server.start().await;
            };
            let (salvage, ()) = tokio::join!(cluster.client().salvage_region(id), restart_master);
            let salvage = salvage.unwrap();
            assert_eq!(salvage.source == SalvageSource::EarlierAttempt, point == "reseed.answered", "{salvage:?}");
            assert!(salvage.complete_until.is_some());
            cluster.wait_healthy().await;
            expect(&table, 0..50).await;
        }
    });
}

#[test]
fn the_checkpoint_of_an_interrupted_salvage_goes_if_the_old_majority_returns() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..50).await;
        let id = region_ids(&cluster, &table).await[0];
        cluster.region_servers()[1..].iter().for_each(|server| server.kill());
        await_lost(&cluster, &[id]).await;
        arm("reseed.sending");
        tokio::select! {
            salvage = cluster.client().salvage_region(id) => panic!("{salvage:?}"),
            held = reached(&cluster, "reseed.sending") => held.server.kill(),
        }
        let written = checkpoints(&cluster, id);

        cluster.start_all().await;
        fill(&table, 50..100).await;
        table.flush().await.unwrap();
        assert!(!written.is_empty());
        until("the checkpoint to go", async || written.iter().all(|file| !file.exists())).await;
        expect(&recovered(&cluster).await.client().table("t"), 0..100).await;
    });
}

/// Leaves a region with only a survivor that has the rows 0..60, in files that the region has since compacted away, and
/// stops the collector at `point` once a round has found those files unused. Returns the region and the files.
async fn lose_all_but_a_survivor_with_unused_files(
    cluster: &Cluster,
    table: &Table,
    point: &str,
) -> (u64, Vec<Object>, Held) {
    arm("collect.starting");
    let mut collector = reached(cluster, "collect.starting").await;
    for rows in [0..20, 20..40] {
        fill(table, rows).await;
        table.flush().await.unwrap();
    }
    let (id, files) = (region_ids(cluster, table).await[0], objects(cluster, "tables/"));
    arm("compaction.proposing");
    let drop_out = async {
        let held = reached(cluster, "compaction.proposing").await;
        let mut others = cluster.region_servers();
        let survivor = others.remove(others.iter().position(|server| server.address != held.server.address).unwrap());
        let third = others.iter().find(|server| server.address != held.server.address).unwrap();
        third.kill();
        fill(table, 40..60).await;
        survivor.kill();
        third.start().await;
        (survivor, others)
    };
    let (compacted, (survivor, others)) = tokio::join!(table.compact(), drop_out);
    compacted.unwrap();
    let master = &cluster.masters()[0];
    while master.metric("cluster_garbage_files").await < files.len() as u64 {
        collector = next_start(cluster, collector).await;
    }
    if point != "collect.starting" {
        arm(point);
        drop(collector);
        collector = reached(cluster, point).await;
    }
    assert!(files.iter().all(|file| file.exists()));
    wipe(&others).await;
    survivor.start().await;
    await_lost(cluster, &[id]).await;
    (id, files, collector)
}

/// Lets the collector run one round.
async fn next_start(cluster: &Cluster, held: Held) -> Held {
    arm("collect.starting");
    drop(held);
    reached(cluster, "collect.starting").await
}

#[test]
fn a_file_that_a_salvage_brings_back_gets_a_new_grace_period() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        let (id, files, mut held) =
            lose_all_but_a_survivor_with_unused_files(&cluster, &table, "collect.starting").await;
        cluster.client().salvage_region(id).await.unwrap();
        cluster.wait_healthy().await;
        table.compact().await.unwrap();

        held = next_start(&cluster, held).await;
        assert!(files.iter().all(|file| file.exists()), "readers on followers may still use them");
        drop(held);
        until("the files to go", async || files.iter().all(|file| !file.exists())).await;
        expect(&table, 0..60).await;
    });
}

#[test]
fn a_salvage_does_not_bring_back_files_that_are_being_deleted() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        let (id, _, held) = lose_all_but_a_survivor_with_unused_files(&cluster, &table, "collect.deleting").await;
        let refusal = cluster.client().with_timeout(Duration::from_secs(5)).salvage_region(id).await.unwrap_err();
        assert!(refusal.message().contains("file collection must finish first"), "{refusal}");
        drop(held);
        let salvage = cluster.client().salvage_region(id).await.unwrap();
        assert!(salvage.notes.iter().any(|note| note.contains("compacted and collected since")), "{salvage:?}");
        expect(&table, 0..60).await;
    });
}
