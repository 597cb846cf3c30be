//! A sick server is left behind, and a stuck region harms no other.

use std::path::Path;
use std::time::Duration;

use terrace_client::{Family, NewTable, RegionInfo, Table};
use terrace_env::disk::{Access, Disk};
use terrace_env::sim::DiskFault;
use terrace_sim::{Cluster, FAST_DIRECTORY, LOG_DIRECTORY, Role, Server, eventually, scenario, until};
use terrace_store::sim::StoreFault;

use crate::disks::FULL;
use crate::support::{UNBALANCED, cluster, expect, fill, key, lead, refusal, wait_for_problem};

/// With this budget, `ROWS` rows cannot be written unless flushes work.
const SMALL_MEMTABLES: &str = "memtable.size=256KiB";
const ROWS: u64 = 512;
/// Well above the time at which a server calls a sync slow, and far below that at which it calls the disk hung.
const SLOW: DiskFault = DiskFault::Slow(Duration::from_millis(300));

/// Waits until `server` is sick of `cause`, and other servers lead all of the table.
async fn left_behind(cluster: &Cluster, table: &Table, server: &Server, cause: &str) {
    let metric = format!(r#"sick{{cause="{cause}"}}"#);
    until(&metric, async || server.metric(&metric).await == 1).await;
    let is_elsewhere = |region: &RegionInfo| region.leader.as_ref() != Some(&server.address);
    cluster.regions_when(table, "other servers to lead", |regions| regions.iter().all(is_elsewhere)).await;
}

async fn create(cluster: &Cluster, name: &str, replicas: u32) -> Table {
    cluster.client().create_table(NewTable::new(name).family(Family::new("f")).replicas(replicas)).await.unwrap();
    cluster.client().table(name)
}

#[test]
fn servers_that_lose_the_store_hand_over_slow_nobody_and_come_back() {
    scenario(async || {
        let cluster = Cluster::new(&[UNBALANCED, SMALL_MEMTABLES]);
        (0..2).for_each(|_| drop(cluster.add(Role::Master)));
        let [sick, ..] = [Role::RegionServer; 3].map(|role| cluster.add(role));
        cluster.start_all().await;
        let (table, own) = (cluster.table("t", &[&key(ROWS / 2)]).await, create(&cluster, "own", 1).await);
        lead(&cluster, &table, &sick).await;
        lead(&cluster, &own, &sick).await;

        let master = cluster.leading_master().await;
        let master_cut = cluster.objects().begin(Some(&master.host), StoreFault::Fail, 1.0);
        let cut = cluster.objects().begin(Some(&sick.host), StoreFault::Stall, 1.0);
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
    });
}

#[test]
fn in_an_outage_of_the_store_no_leadership_is_handed_over_and_reads_go_on() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[&key(10), &key(20)]).await;
        fill(&table, 0..30).await;
        let _outage = cluster.objects().begin(None, StoreFault::Fail, 1.0);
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
    });
}

#[test]
fn a_full_disk_is_sent_nothing_until_the_quorum_needs_it_and_then_catches_up() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, SMALL_MEMTABLES]).await;
        let table = cluster.table("t", &[]).await;
        let full = cluster.leader(&table, "a").await;
        full.host.disk().begin(FULL);
        left_behind(&cluster, &table, &full, "full_disk").await;
        wait_for_problem(&cluster, &format!("{} has a full disk", full.address)).await;
        wait_for_problem(&cluster, "have not caught up").await;

        let before = full.metric("raft_log_written_bytes_total").await;
        fill(&table, 0..4 * ROWS).await;
        let written = full.metric("raft_log_written_bytes_total").await - before;
        assert!(written < (2 * ROWS) << 10, "the full disk took {written} bytes");

        let other = cluster.region_servers().into_iter().find(|server| server.address != full.address).unwrap();
        other.kill();
        refusal(&cluster).await;
        expect(&table, 0..4 * ROWS).await;
        full.host.disk().end(FULL);
        fill(&table, 4 * ROWS..4 * ROWS + 10).await;
    });
}

#[test]
fn servers_with_a_slow_disk_or_failing_flushes_hand_over() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED, SMALL_MEMTABLES]).await;
        let table = cluster.table("t", &[]).await;
        let slow = cluster.leader(&table, "a").await;
        slow.host.disk().begin(SLOW);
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
        let (disk, fast) = (broken.host.disk().files(), Path::new(FAST_DIRECTORY));
        disk.rename(fast, &fast.with_file_name("aside")).unwrap();
        disk.create(fast, Access::Buffered).unwrap();
        slow.host.disk().end(SLOW);
        until("flushes to fail", async || {
            fill(&table, rows..rows + ROWS).await;
            rows += ROWS;
            broken.log().contains("this server cannot flush")
        })
        .await;
        expect(&table, 0..rows).await;
    });
}

#[test]
fn a_region_without_a_leader_holds_neither_memtables_nor_the_log_and_loses_nothing() {
    scenario(async || {
        const LOG_BYTES: u64 = 2 << 20;
        let cluster = cluster(1, 2, &[UNBALANCED, "memtable.size=1MiB", "raft.log_size=2MiB"]).await;
        let (stuck, busy) = (create(&cluster, "stuck", 2).await, create(&cluster, "busy", 1).await);
        let server = cluster.leader(&busy, "a").await;
        lead(&cluster, &stuck, &server).await;
        fill(&stuck, 0..180).await;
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
        let disk = server.host.disk().files();
        let log_bytes =
            || disk.files_under(LOG_DIRECTORY).iter().map(|path| disk.read(path).unwrap().len() as u64).sum::<u64>();
        until("the log to be near its budget", async || log_bytes() < LOG_BYTES * 3 / 2).await;

        other.start().await;
        expect(&stuck, 0..180).await;
    });
}
