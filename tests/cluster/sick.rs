//! A sick server is left behind, and a stuck region harms no other.

use std::fs;

use terrace_bench::store::s3::LinkFault;
use terrace_client::{Family, NewTable, Table};
use terrace_tests::{Cluster, Role, Server, StoreAccess, eventually, files_in, until};

use crate::disks::{MASTER_AND_THREE_SERVERS, cluster_with_faults, refusal, wait_for_problem};
use crate::{BINARY, UNBALANCED, cluster, expect, fill, key};

/// With this budget, `ROWS` rows cannot be written unless flushes work.
const SMALL_MEMTABLES: &str = "memtable.size=256KiB";
const ROWS: u64 = 512;

/// Waits until `server` is sick of `cause`, and other servers lead all of the table.
async fn left_behind(cluster: &Cluster, table: &Table, server: &Server, cause: &str) {
    let metric = format!(r#"sick{{cause="{cause}"}}"#);
    until(&metric, async || server.metric(&metric).await == 1).await;
    let is_elsewhere = |region: &terrace_client::RegionInfo| region.leader.as_ref() != Some(&server.address);
    cluster.regions_when(table, "other servers to lead", |regions| regions.iter().all(is_elsewhere)).await;
}

async fn lead(cluster: &Cluster, table: &Table, server: &Server) {
    cluster.while_leading(server, table, async || {}).await;
}

async fn create(cluster: &Cluster, name: &str, replicas: u32) -> Table {
    cluster.client().create_table(NewTable::new(name).family(Family::new("f")).replicas(replicas)).await.unwrap();
    cluster.client().table(name)
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_that_lose_the_store_hand_over_slow_nobody_and_come_back() {
    let cluster = Cluster::new(BINARY, &[UNBALANCED, SMALL_MEMTABLES]).await;
    let masters = [Role::Master; 2].map(|role| cluster.add(role, None));
    let [sick, ..] = [Role::RegionServer; 3].map(|role| cluster.add(role, None));
    let store = StoreAccess::to_s3_model(&cluster, 1).await;
    cluster.start_all().await;
    let (table, own) = (cluster.table("t", &[&key(ROWS / 2)]).await, create(&cluster, "own", 1).await);
    lead(&cluster, &table, &sick).await;
    lead(&cluster, &own, &sick).await;

    let master = cluster.leading_master().await;
    let master_cut = store.cut(masters.iter().position(|it| it.address == master.address), LinkFault::Refusing);
    let cut = store.cut([masters.len()], LinkFault::Silent);
    // No other server can flush this row, so the server stays over its budget for as long as it is cut off.
    own.put("large", "f", "q", vec![7; 400 << 10]).await.unwrap();
    left_behind(&cluster, &table, &sick, "store").await;
    fill(&table, 0..ROWS).await;
    assert!(own.get("large").await.unwrap().is_some());
    until("another master to lead", async || cluster.leading_master().await.address != master.address).await;
    drop(master_cut);
    wait_for_problem(&cluster, &format!("{} cannot use the store", sick.address)).await;
    wait_for_problem(&cluster, "2 of 2 regions have replicas that have not caught up").await;
    let region = cluster.regions(&table).await[0].id;
    // A master that has just been elected has yet to hear of the sickness.
    eventually("a refusal of the move", async || {
        match cluster.client().move_region(region, &sick.address, None).await {
            Err(error) if error.message().contains("is sick") => Ok(()),
            other => Err(format!("{:?}", other.map(drop))),
        }
    })
    .await;

    drop(cut);
    lead(&cluster, &table, &sick).await;
    expect(&table, 0..ROWS).await;
    for change in ["began", "ended"] {
        until(change, async || sick.log().contains(&format!(r#"change="{change}" cause="#))).await;
    }
}

#[tokio::test]
async fn in_an_outage_of_the_store_no_leadership_is_handed_over_and_reads_go_on() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let table = cluster.table("t", &[&key(10), &key(20)]).await;
    fill(&table, 0..30).await;
    cluster.set_store_working(false);
    // The leader whose flush fails notices the outage before the other servers' periodic checks do.
    let flush = tokio::spawn({
        let table = table.clone();
        async move { table.flush().await }
    });
    for server in cluster.region_servers() {
        until("the server to be sick", async || server.metric(r#"sick{cause="store"}"#).await == 1).await;
    }
    flush.abort();
    fill(&table, 30..60).await;
    expect(&table, 0..60).await;
    assert!(cluster.region_servers().iter().all(|server| !server.log().contains(r#"cause="transfer""#)));
}

#[tokio::test]
async fn a_full_disk_is_sent_nothing_until_the_quorum_needs_it_and_then_catches_up() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED, SMALL_MEMTABLES], &[]).await;
    let table = cluster.table("t", &[]).await;
    let full = cluster.leader(&table, "a").await;
    full.fill_disk();
    left_behind(&cluster, &table, &full, "full_disk").await;
    wait_for_problem(&cluster, &format!("{} has a full disk", full.address)).await;
    wait_for_problem(&cluster, "have not caught up").await;

    // An election, or a stall of the machine for over a second, lets through all that has been withheld so far.
    eventually("writes that spare the full disk", async || {
        let before = full.metric("raft_log_written_bytes_total").await;
        fill(&table, 0..4 * ROWS).await;
        let written = full.metric("raft_log_written_bytes_total").await - before;
        if written < (2 * ROWS) << 10 { Ok(()) } else { Err(format!("it took {written} bytes")) }
    })
    .await;

    let other = cluster.region_servers().into_iter().find(|server| server.address != full.address).unwrap();
    other.kill();
    refusal(&cluster).await;
    expect(&table, 0..4 * ROWS).await;
    full.end_fault("disk-size");
    fill(&table, 4 * ROWS..4 * ROWS + 10).await;
}

#[tokio::test]
async fn servers_with_a_slow_disk_or_failing_flushes_hand_over() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED, SMALL_MEMTABLES], &[]).await;
    let table = cluster.table("t", &[]).await;
    let slow = cluster.leader(&table, "a").await;
    slow.begin_fault("slow-disk");
    let mut rows = 0;
    until("the disk to count as slow", async || {
        fill(&table, [rows]).await;
        rows += 1;
        slow.metric(r#"sick{cause="slow_disk"}"#).await == 1
    })
    .await;
    left_behind(&cluster, &table, &slow, "slow_disk").await;
    wait_for_problem(&cluster, &format!("{} has a slow disk", slow.address)).await;

    // Nobody can create an SST beneath a plain file.
    let broken = cluster.leader(&table, "a").await;
    let fast = broken.data.join("fast");
    fs::rename(&fast, broken.data.join("aside")).and_then(|()| fs::write(&fast, "")).unwrap();
    slow.end_fault("slow-disk");
    let region = cluster.regions(&table).await[0].id;
    until("flushes to fail", async || {
        // An election may have moved the leadership before any flush was due.
        cluster.client().move_region(region, &broken.address, None).await.ok();
        fill(&table, rows..rows + ROWS).await;
        rows += ROWS;
        broken.log().contains("this server cannot flush")
    })
    .await;
    expect(&table, 0..rows).await;
}

#[tokio::test]
async fn a_region_without_a_leader_holds_neither_memtables_nor_the_log_and_loses_nothing() {
    const LOG_BYTES: u64 = 2 << 20;
    let cluster = cluster(1, 2, &[UNBALANCED, "memtable.size=1MiB", "raft.log_size=2MiB"]).await;
    let (stuck, busy) = (create(&cluster, "stuck", 2).await, create(&cluster, "busy", 1).await);
    let server = cluster.leader(&busy, "a").await;
    cluster.while_leading(&server, &stuck, async || fill(&stuck, 0..180).await).await;
    let other = cluster.region_servers().into_iter().find(|other| other.address != server.address).unwrap();
    other.kill();

    let mut written = 0;
    until("the stuck region's memtable to be dropped", async || {
        fill(&busy, (0..256).map(|n| (written + n) % ROWS)).await;
        written += 256;
        written >= 2 * (LOG_BYTES >> 10) && server.log().contains("its memtables are dropped")
    })
    .await;
    busy.flush().await.unwrap();
    until("the memtables to be empty", async || server.metric("memtable_bytes").await == 0).await;
    let log_bytes = || files_in(server.data.join("log")).iter().flat_map(fs::metadata).map(|it| it.len()).sum::<u64>();
    until("the log to be near its budget", async || log_bytes() < LOG_BYTES * 3 / 2).await;

    other.start().await;
    expect(&stuck, 0..180).await;
}
