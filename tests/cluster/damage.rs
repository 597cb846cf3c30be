//! SSTs are damaged, on servers and in the store.

use std::fs;
use std::path::PathBuf;

use terrace_client::{ErrorKind, KeyRange, Table};
use terrace_tests::{Cluster, Role, files_in, flip_bit, until};

use crate::disks::{MASTER_AND_THREE_SERVERS, cluster_with_faults, wait_for_problem};
use crate::{UNBALANCED, expect, fill, key};

/// Writes these rows into a file of their own, and returns where it is in the store.
async fn file_of(cluster: &Cluster, table: &Table, rows: std::ops::Range<u64>) -> PathBuf {
    let before = files_in(cluster.path("store/tables"));
    fill(table, rows).await;
    table.flush().await.unwrap();
    files_in(cluster.path("store/tables")).into_iter().find(|file| !before.contains(file)).unwrap()
}

#[tokio::test]
async fn damaged_copies_are_repaired_from_an_intact_one_on_request_and_automatically() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED, "cache.size=0"], &["no-links"]).await;
    let (table, servers) = (cluster.table("t", &[]).await, cluster.region_servers());
    let stored = file_of(&cluster, &table, 0..100).await;
    let (good, name) = (fs::read(&stored).unwrap(), stored.file_name().unwrap());
    let copies: Vec<_> = servers.iter().map(|server| server.data.join("fast").join(name)).collect();
    let all_intact =
        async || copies.iter().chain([&stored]).all(|copy| fs::read(copy).is_ok_and(|bytes| bytes == good));
    until("the copies", all_intact).await;
    assert!(cluster.run(&["verify", "t"]).await.contains("(1 region, 1 file, "));

    for (at, damaged) in [&stored, &copies[0], &copies[2]].into_iter().enumerate() {
        assert!(flip_bit(damaged, 30_000 * at as u64));
    }
    let printed = cluster.run(&["verify", "t"]).await;
    assert!(
        printed.contains("in the store: the block at offset 0") && printed.contains("3 repaired, 0 not"),
        "{printed}"
    );
    until("the repair", all_intact).await;

    // The leader finds its copy damaged, and then finds none in the store.
    let leader = cluster.leader(&table, "a").await;
    fs::remove_file(&stored).unwrap();
    assert!(flip_bit(&leader.data.join("fast").join(name), 0));
    let region = cluster.regions(&table).await[0].id;
    until("the repair that nobody asked for", async || {
        // After an election, the get would go to a server whose copy is intact.
        cluster.client().move_region(region, &leader.address, None).await.ok();
        table.get(key(0)).await.ok();
        all_intact().await
    })
    .await;
    expect(&table, 0..100).await;

    let follower = servers.iter().find(|server| server.address != leader.address).unwrap();
    follower.kill();
    let output = cluster.command(&["verify", "t"]).await;
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(!output.status.success() && printed.contains(&format!("on {}: it cannot be checked", follower.address)));
}

#[tokio::test]
async fn a_file_with_no_intact_copy_is_named_with_its_rows_and_the_rest_is_served() {
    let cluster = cluster_with_faults(&[Role::Standalone], &["cache.size=0"], &["no-links"]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    // A file that is damaged on its way to the disk must not reach the store.
    server.begin_fault("flipped-bit");
    fill(&table, 0..100).await;
    table.flush().await.ok();
    table.flush().await.unwrap();
    assert!(!server.end_fault("flipped-bit") && cluster.run(&["verify", "t"]).await.contains("all sound"));

    let stored = file_of(&cluster, &table, 100..200).await;
    let name = stored.file_name().unwrap().to_str().unwrap();
    assert!(flip_bit(&stored, 0) && flip_bit(&server.data.join("fast").join(name), 0));
    let error = table.get(key(100)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Corrupt && error.message().contains(name), "{error}");
    assert!(wait_for_problem(&cluster, name).await.contains(r"with rows in ['row000100', 'row000199\x00')"));
    let output = cluster.command(&["verify", "t", "--json"]).await;
    let printed = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(1));
    assert!(printed.contains(&format!(r#""file":"{name}","server":null,"start":"row000100""#)), "{printed}");
    for row in [0, 199] {
        assert!(table.get(key(row)).await.unwrap().is_some());
    }

    table.delete_range(KeyRange::new(key(100), key(200))).await.unwrap();
    assert!(cluster.run(&["verify", "t"]).await.contains("all sound"));
    cluster.wait_healthy().await;
    expect(&table, 0..100).await;
}
