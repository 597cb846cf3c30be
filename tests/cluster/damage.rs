//! What `terrace verify` says of damaged SSTs.

use std::path::PathBuf;

use terrace_client::{ErrorKind, KeyRange, Table};
use terrace_tests::{Cluster, Role, files_in, flip_bit};

use crate::{BINARY, expect, fill, key, wait_for_problem};

/// Writes these rows into a file of their own, and returns where it is in the store.
async fn file_of(cluster: &Cluster, table: &Table, rows: std::ops::Range<u64>) -> PathBuf {
    let before = files_in(cluster.path("store/tables"));
    fill(table, rows).await;
    table.flush().await.unwrap();
    files_in(cluster.path("store/tables")).into_iter().find(|file| !before.contains(file)).unwrap()
}

#[tokio::test]
async fn a_file_with_no_intact_copy_is_named_with_its_rows_and_the_rest_is_served() {
    let cluster = Cluster::new(BINARY, &["cache.size=0"]).await;
    cluster.add(Role::Standalone, None).allow_faults().begin_fault("no-links");
    cluster.start_all().await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    // A file that is damaged on its way to the disk must not reach the store.
    server.begin_fault("flipped-bit");
    fill(&table, 0..100).await;
    table.flush().await.ok();
    table.flush().await.unwrap();
    assert!(!server.end_fault("flipped-bit") && cluster.run(&["verify", "t"]).await.contains("all sound"));
    assert!(flip_bit(&files_in(cluster.path("store/tables"))[0], 0));
    let printed = cluster.run(&["verify", "t"]).await;
    for words in ["in the store: the block at offset 0", "(1 region, 1 file, ", "1 repaired, 0 not"] {
        assert!(printed.contains(words), "{printed}");
    }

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
