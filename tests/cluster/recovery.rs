//! What `terrace recover` says and does on stores that are damaged.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::Value;
use terrace_client::Scan;
use terrace_tests::{Cluster, Role, files_in, scan};

use crate::backups::damage;
use crate::{cluster, expect, fill, key, standalone};

pub fn kill(cluster: &Cluster) {
    cluster.all().iter().for_each(|server| server.kill());
}

/// Runs `terrace recover --json`, and returns whether it succeeded, and the lines about damage.
pub async fn recover(old: &Cluster, flags: &[&str]) -> (bool, Vec<Value>) {
    let output = old.command(&[&["recover", "--json", "--store", &old.store()], flags].concat()).await;
    let lines = String::from_utf8(output.stdout).unwrap();
    let lines = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    (output.status.success(), lines.filter(|line| line.get("damaged").is_some()).collect())
}

/// A standalone server with an empty data directory, on the store of `old`.
pub async fn successor(old: &Cluster) -> Cluster {
    let new = old.another();
    fs::remove_file(new.store()).and_then(|()| std::os::unix::fs::symlink(old.store(), new.store())).unwrap();
    new.add(Role::Standalone, None);
    new.start_all().await;
    new
}

#[tokio::test]
async fn losing_every_disk_under_load_loses_at_most_the_last_ten_seconds() {
    const WINDOW: Duration = Duration::from_secs(10);
    let old = cluster(1, 3, &[]).await;
    let table = old.table("t", &["1", "2"]).await;
    let started = Instant::now();
    let write = async |writer: u64| {
        let mut acknowledged = Vec::new();
        while started.elapsed() < WINDOW + Duration::from_secs(2) {
            let row = format!("{writer}-{:06}", acknowledged.len());
            table.put(&row, "f", "q", &row).await.unwrap();
            acknowledged.push((row, Instant::now()));
            // Paces the load, which would otherwise starve the tests that run beside this one.
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        acknowledged
    };
    let written = futures::future::join_all((0..3).map(write)).await;
    let lost_at = Instant::now();
    kill(&old);
    assert_eq!(recover(&old, &["--yes", "--replicas", "1"]).await, (true, Vec::new()));

    let new = successor(&old).await;
    for (writer, acknowledged) in written.iter().enumerate() {
        let rows = scan(&new.client().table("t"), Scan::new().prefix(format!("{writer}-"))).await;
        let old_enough = acknowledged.iter().filter(|(_, at)| lost_at - *at > WINDOW).count();
        assert!(old_enough > 0 && (old_enough..=acknowledged.len()).contains(&rows.len()), "{} rows", rows.len());
        for (row, (key, _)) in rows.iter().zip(acknowledged) {
            assert!(row.key == *key && row.value("f", "q") == Some(key.as_bytes()), "{row:?} in place of {key}");
        }
    }
}

fn contents(cluster: &Cluster) -> Vec<(Vec<u8>, PathBuf)> {
    files_in(cluster.store()).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect()
}

#[tokio::test]
async fn a_damaged_file_is_named_and_everything_else_comes_back_once_the_loss_is_accepted() {
    let old = standalone(&[]).await;
    let (a, b) = (old.table("a", &[]).await, old.table("b", &[]).await);
    fill(&a, 0..50).await;
    old.client().create_snapshot("a", "s").await.unwrap();
    let [file] = files_in(old.path("store/tables")).try_into().unwrap();
    for (table, rows) in [(&a, 50..100), (&b, 0..100)] {
        fill(table, rows).await;
        table.flush().await.unwrap();
    }
    old.run(&["table", "disable", "b"]).await;
    let version = old.client().status().await.unwrap().cluster_version;
    kill(&old);
    damage(&file);

    let before = contents(&old);
    assert_eq!(recover(&old, &["--quick"]).await, (true, Vec::new()));
    for flags in [&[][..], &["--yes"]] {
        let (succeeded, found) = recover(&old, flags).await;
        let [lost, of_snapshot] = found.try_into().unwrap();
        assert!(!succeeded && lost["loss"] == true && lost["table"] == "a" && lost["start"] == key(0), "{lost}");
        assert!(file.ends_with(lost["damaged"].as_str().unwrap()) && lost["end"] == format!("{}\\x00", key(49)));
        assert!(of_snapshot["snapshot"] == "s" && of_snapshot["loss"] == false, "{of_snapshot}");
    }
    assert!(contents(&old) == before);

    let printed = old.run(&["recover", "--store", &old.store(), "--yes", "--accept-loss"]).await;
    assert!(
        printed.contains("lost: table 'a', rows ['row000000', ") && printed.contains("back from deletion"),
        "{printed}"
    );
    let new = successor(&old).await;
    assert_eq!(new.client().status().await.unwrap().cluster_version, version);
    expect(&new.client().table("a"), 50..100).await;
    new.refuses(&["count", "b"], "disabled").await;
    new.run(&["table", "enable", "b"]).await;
    expect(&new.client().table("b"), 0..100).await;
}

#[tokio::test]
async fn a_missing_file_of_the_hot_levels_is_no_loss() {
    // The golden store's table `cold` has hot and slow levels.
    let old = Cluster::new(crate::BINARY, &["compaction.period=36000d"]).await;
    let golden = format!("{}/store", crate::golden::GOLDEN);
    terrace_tests::copy_directory(&golden, old.path("files"));
    let files = files_in(old.path("store/tables"));
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
    let (_, mut hot) = recover(&old, &[]).await;
    hot.retain(|damage| damage["table"] == "cold" && damage["snapshot"].is_null() && damage["loss"] == false);

    terrace_tests::copy_directory(&golden, old.path("files"));
    let name = hot[0]["damaged"].as_str().unwrap().to_owned();
    let remove_from = |cluster: &Cluster| {
        let files = files_in(cluster.path("store/tables"));
        fs::remove_file(files.iter().find(|file| file.ends_with(&name)).unwrap()).unwrap();
    };
    let intact = old.another();
    terrace_tests::copy_directory(&golden, intact.path("files"));
    recover(&intact, &["--yes"]).await;
    let running = successor(&intact).await;
    running.client().create_snapshot("cold", "of_cold").await.unwrap();
    running.client().drop_table("cold").await.unwrap();
    remove_from(&intact);
    running.run(&["snapshot", "restore", "of_cold", "restored"]).await;
    expect(&running.client().table("restored"), 0..crate::golden::COLD_ROWS).await;

    remove_from(&old);
    assert_eq!(recover(&old, &["--yes"]).await, (true, vec![hot.remove(0)]));
    expect(&successor(&old).await.client().table("cold"), 0..crate::golden::COLD_ROWS).await;
}

#[tokio::test]
async fn the_master_of_a_standalone_server_is_not_replaced() {
    let cluster = standalone(&[]).await;
    cluster.table("t", &[]).await;
    kill(&cluster);
    let before = contents(&cluster);
    cluster.refuses(&["recover", "--store", &cluster.store(), "--masters", "--yes"], "standalone").await;
    assert!(contents(&cluster) == before);
}
