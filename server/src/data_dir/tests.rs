use std::fs;
use std::path::Path;
use std::sync::Arc;

use terrace_common::codec::crc32c;
use terrace_common::{ClusterId, NodeId};
use terrace_env::disk::OsDisk;
use terrace_raft::{Node, NodeIdentity, NodeOptions};

use super::DataDir;

/// Runs a node in the directory, and returns its id.
async fn run(path: &Path) -> NodeId {
    let dir = DataDir::open(Arc::new(OsDisk), path, "master").unwrap();
    dir.bind(ClusterId(7)).unwrap();
    let (disk, node_id) = (Arc::new(OsDisk), dir.node_id());
    let options = NodeOptions { disk, dir: path.into(), node_id, address: String::new(), log_bytes: 1 << 20 };
    Node::open(options).await.unwrap().shutdown().await;
    node_id
}

#[track_caller]
fn assert_refused(path: &Path, role: &str, complaint: &str) {
    let error = DataDir::open(Arc::new(OsDisk), path, role).unwrap_err();
    assert!(error.message().contains(complaint), "{error}");
}

#[tokio::test]
async fn a_node_keeps_its_id_for_as_long_as_it_keeps_its_log() {
    let temp = tempfile::tempdir().unwrap();
    let path = temp.path().join("new/data");
    let id = run(&path).await;
    assert_eq!(run(&path).await, id);
    fs::remove_dir_all(path.join("log")).unwrap();
    let dir = DataDir::open(Arc::new(OsDisk), &path, "master").unwrap();
    assert_ne!(dir.node_id(), id);
    assert_eq!(dir.cluster_id(), Some(ClusterId(7)));
}

#[tokio::test]
async fn a_directory_that_is_in_use_or_of_another_role_or_cluster_is_refused() {
    let temp = tempfile::tempdir().unwrap();
    let id = run(temp.path()).await;
    assert_refused(temp.path(), "regionserver", "was made for the role master, not regionserver");
    let dir = DataDir::open(Arc::new(OsDisk), temp.path(), "master").unwrap();
    assert_refused(temp.path(), "master", "already open in another process");
    assert!(dir.bind(ClusterId(8)).unwrap_err().message().contains("belongs to another cluster"));
    assert_eq!((dir.node_id(), dir.cluster_id()), (id, Some(ClusterId(7))));
}

#[tokio::test]
async fn an_identity_that_is_damaged_newer_or_missing_is_refused() {
    let temp = tempfile::tempdir().unwrap();
    run(temp.path()).await;
    let file = temp.path().join("identity");
    let good = fs::read(&file).unwrap();
    for at in 0..good.len() {
        let mut flipped = good.clone();
        flipped[at] ^= 1;
        for bad in [&flipped, &good[..at]] {
            fs::write(&file, bad).unwrap();
            assert_refused(temp.path(), "master", "is damaged");
        }
    }
    let mut newer = good[..good.len() - 4].to_vec();
    newer[8] = 99;
    newer.extend(crc32c(&newer).to_le_bytes());
    fs::write(&file, newer).unwrap();
    assert_refused(temp.path(), "master", "has format version 99");
    fs::remove_file(&file).unwrap();
    assert_refused(temp.path(), "master", "has a log but no identity file");
}

#[tokio::test]
async fn the_identity_has_the_layout_of_format_version_1() {
    let temp = tempfile::tempdir().unwrap();
    let id = run(temp.path()).await;
    let body = [b"TERRACID\x01\0\0\0", &id.0.to_le_bytes()[..], &7u64.to_le_bytes(), b"\x06master"].concat();
    let checksum = crc32c(&body).to_le_bytes();
    assert_eq!(fs::read(temp.path().join("identity")).unwrap(), [&body[..], &checksum].concat());
}
