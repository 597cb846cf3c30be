//! `terrace region salvage`.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use terrace_client::Table;
use terrace_env::time::wall_clock_ms;
use terrace_tests::{Cluster, Server, eventually, files_in, until};

use crate::store::{collect, recover, time_after};
use crate::{COLLECTING, UNBALANCED, cluster, expect, fill, key};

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

/// Starts servers again with empty disks.
async fn wipe(servers: &[Arc<Server>]) {
    servers.iter().for_each(|server| server.kill());
    for server in servers {
        fs::remove_dir_all(&server.data).unwrap();
        server.start().await;
    }
}

async fn region_ids(cluster: &Cluster, table: &Table) -> Vec<u64> {
    cluster.regions(table).await.iter().map(|region| region.id).collect()
}

#[tokio::test]
async fn a_survivor_brings_back_its_unflushed_writes_and_the_store_describes_the_result() {
    let cluster = cluster(1, 3, &[UNBALANCED, COLLECTING]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..50).await;
    table.flush().await.unwrap();
    let before_last_writes_ms = wall_clock_ms();
    fill(&table, 50..100).await;
    let (id, survivor) = (region_ids(&cluster, &table).await[0], cluster.leader(&table, "").await);
    let id_text = id.to_string();
    cluster.refuses(&["region", "salvage", &id_text, "--yes"], "needs no salvage: it has a leader").await;
    cluster.refuses(&["region", "salvage", "999", "--yes"], "there is no region 999").await;

    wipe(&Vec::from_iter(cluster.region_servers().into_iter().filter(|it| it.address != survivor.address))).await;
    await_lost(&cluster, &[id]).await;
    let files = files_in(cluster.path("store/tables"));
    assert!(!files.is_empty());
    let asked = cluster.command(&["region", "salvage", &id_text]).await;
    let (plan, refusal) = (String::from_utf8_lossy(&asked.stdout), String::from_utf8_lossy(&asked.stderr));
    assert!(!asked.status.success() && refusal.contains("add --yes"), "{asked:?}");
    assert!(plan.contains(&format!("the replica on {}", survivor.address)), "{plan}");
    assert!((before_last_writes_ms..=wall_clock_ms()).contains(&time_after(&plan, "writes after ")), "{plan}");
    let before_last_writes = UNIX_EPOCH + Duration::from_millis(before_last_writes_ms);
    assert!(cluster.client().plan_salvage(id).await.unwrap().complete_until >= Some(before_last_writes));
    assert_eq!(files_in(cluster.path("store/tables")), files);
    await_lost(&cluster, &[id]).await;

    let done = cluster.run(&["region", "salvage", &id_text, "--yes", "--json"]).await;
    let done: serde_json::Value = serde_json::from_str(&done).unwrap();
    assert!(done["source"] == "replica" && done["salvaged"] == true && done["id"] == id, "{done}");
    expect(&table, 0..100).await;
    cluster.wait_healthy().await;

    fill(&table, 100..150).await;
    cluster.client().split_table_at("t", key(70)).await.unwrap();
    table.compact().await.unwrap();
    collect(&cluster).await;
    until("the files from before the salvage to go", async || files.iter().all(|file| !file.exists())).await;
    cluster.run(&["verify", "t"]).await;
    expect(&recover(&cluster).await.client().table("t"), 0..150).await;
}
