//! The commands for backups in a directory, above all with files that are damaged on one side or the other.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use terrace_tests::{Cluster, copy_directory, files_in, until};

use crate::golden::GOLDEN;
use crate::{expect, fill, standalone};

/// A server with the table `t` of 100 rows in one file, and its snapshot `monday`. Returns that file too.
async fn with_snapshot() -> (Cluster, PathBuf) {
    let cluster = standalone(&[]).await;
    fill(&cluster.table("t", &[]).await, 0..100).await;
    cluster.run(&["snapshot", "create", "t", "monday"]).await;
    until("a local copy", async || !files_in(cluster.all()[0].data.join("fast")).is_empty()).await;
    let file = only_file(&cluster.store());
    (cluster, file)
}

fn only_file(store: &str) -> PathBuf {
    let [file] = files_in(format!("{store}/tables")).try_into().unwrap();
    file
}

/// Replaces the file with a changed copy, which leaves a server's hard link to the old one intact.
fn rewrite(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::remove_file(file).and_then(|()| fs::write(file, bytes)).unwrap();
}

/// Changes a byte in the middle. In an SST, only a check of every block finds that.
pub fn damage(file: &Path) {
    rewrite(file, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 0xff;
    });
}

fn name(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

#[tokio::test]
async fn an_export_names_a_damaged_source_and_keeps_no_copy_of_it() {
    let (cluster, file) = with_snapshot().await;
    let backups = cluster.path("backups");
    let export = ["snapshot", "export", "monday", "--to", &backups];
    damage(&file);
    cluster.refuses(&export, &format!("{} of table 't', with rows in ['row000000', 'row000099", name(&file))).await;
    cluster.refuses(&export, "'terrace verify t'").await;
    assert_eq!(files_in(&backups), [] as [PathBuf; 0]);

    cluster.run(&["verify", "t"]).await;
    cluster.run(&export).await;
    cluster.run(&["snapshot", "restore", "monday", "copy", "--from", &backups]).await;
    expect(&cluster.client().table("copy"), 0..100).await;
}

#[tokio::test]
async fn a_damaged_backup_is_not_restored_and_the_next_export_repairs_it() {
    let (cluster, _) = with_snapshot().await;
    let backups = cluster.path("backups");
    cluster.run(&["snapshot", "export", "monday", "--to", &backups]).await;
    cluster.run(&["snapshot", "create", "t", "tuesday"]).await;
    let copy = only_file(&backups);
    let intact = fs::read(&copy).unwrap();
    let restore = ["snapshot", "restore", "monday", "copy", "--from", &backups];
    let accidents: [fn(&Path); 3] =
        [damage, |file| rewrite(file, |bytes| bytes.truncate(1000)), |file| fs::remove_file(file).unwrap()];
    for accident in accidents {
        accident(&copy);
        cluster.refuses(&restore, &format!("is damaged in the store {backups}")).await;
        assert_eq!(cluster.client().list_tables().await.unwrap().len(), 1);
        cluster.run(&["snapshot", "export", "tuesday", "--to", &backups]).await;
        assert!(fs::read(&copy).unwrap() == intact);
    }

    rewrite(&copy, |bytes| bytes.push(0));
    damage(Path::new(&format!("{backups}/backups/monday")));
    cluster.run(&["snapshot", "export", "monday", "--to", &backups]).await;
    assert!(fs::read(&copy).unwrap() == intact);
    cluster.run(&restore).await;
    expect(&cluster.client().table("copy"), 0..100).await;
}

#[tokio::test]
async fn a_damaged_source_never_replaces_a_file_of_an_earlier_backup() {
    let (cluster, file) = with_snapshot().await;
    let backups = cluster.path("backups");
    let export = ["snapshot", "export", "monday", "--to", &backups];
    cluster.run(&export).await;
    let copy = only_file(&backups);
    let intact = fs::read(&copy).unwrap();
    damage(&file);
    cluster.run(&export).await;
    assert!(fs::read(&copy).unwrap() == intact);

    rewrite(&copy, |bytes| bytes.truncate(1000));
    cluster.refuses(&export, "'terrace verify t'").await;
    assert!(fs::read(&copy).unwrap() == intact[..1000]);
}

#[tokio::test]
async fn a_snapshot_is_not_restored_unless_its_files_are_intact() {
    let (cluster, file) = with_snapshot().await;
    let restore = ["snapshot", "restore", "monday", "copy"];
    rewrite(&file, |bytes| *bytes.iter_mut().nth_back(30).unwrap() ^= 1);
    cluster.refuses(&restore, name(&file)).await;
    rewrite(&file, |bytes| bytes.truncate(1000));
    cluster.refuses(&restore, "it has 1000 bytes instead of").await;
    fs::remove_file(&file).unwrap();
    cluster.refuses(&restore, "it is missing").await;
    assert_eq!(cluster.client().list_tables().await.unwrap().len(), 1);

    cluster.run(&["verify", "t"]).await;
    cluster.run(&restore).await;
    expect(&cluster.client().table("copy"), 0..100).await;
}

async fn json_lines(cluster: &Cluster, arguments: &[&str]) -> Vec<Value> {
    let printed = cluster.run(&[arguments, &["--json"]].concat()).await;
    printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn a_delete_frees_only_what_no_other_backup_has_and_verify_names_the_damage() {
    let (cluster, _) = with_snapshot().await;
    let backups = cluster.path("backups");
    // A store's listing has such a name percent-encoded.
    let other = "mardi-été";
    cluster.run(&["snapshot", "export", "monday", "--to", &backups]).await;
    let shared = only_file(&backups);
    fill(&cluster.client().table("t"), 100..110).await;
    cluster.run(&["snapshot", "create", "t", other]).await;
    cluster.run(&["snapshot", "export", other, "--to", &backups]).await;
    let listed = json_lines(&cluster, &["backup", "list", "--from", &backups]).await;
    assert_eq!([&listed[0]["name"], &listed[1]["name"]], [other, "monday"]);
    assert_eq!([&listed[0]["files"], &listed[1]["exclusive_bytes"]], [2, 0]);

    let deleted = json_lines(&cluster, &["backup", "delete", "monday", "--from", &backups]).await;
    assert_eq!(deleted, [json!({"name": "monday", "deleted": true, "freed_files": 0, "freed_bytes": 0, "notes": []})]);
    let verify = ["backup", "verify", other, "--from", &backups];
    assert!(cluster.run(&verify).await.contains("all intact"));
    damage(&shared);
    let output = cluster.command(&verify).await;
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains(name(&shared)), "{output:?}");
    let deleted = json_lines(&cluster, &["backup", "delete", other, "--from", &backups]).await;
    assert_eq!(deleted[0]["freed_bytes"], listed[0]["bytes"]);
    assert_eq!(files_in(&backups), [] as [PathBuf; 0]);
    cluster.refuses(&verify, "has no backup named").await;
}

#[tokio::test]
async fn a_backup_of_the_first_release_is_listed_verified_and_deleted() {
    let cluster = standalone(&[]).await;
    let backups = cluster.path("backups");
    copy_directory(format!("{GOLDEN}/backup"), &backups);
    assert_eq!(json_lines(&cluster, &["backup", "list", "--from", &backups]).await[0]["name"], "s");
    let verified = json_lines(&cluster, &["backup", "verify", "s", "--from", &backups]).await;
    assert_eq!([&verified[0]["files"], &verified[0]["damaged"]], [4, 0]);
    assert!(cluster.run(&["backup", "delete", "s", "--from", &backups]).await.contains("freed 4 files"));
    assert_eq!(files_in(&backups), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn a_schedule_is_set_listed_and_removed_and_no_secret_in_a_url_is_shown() {
    let (cluster, _) = with_snapshot().await;
    let backups = cluster.path("backups");
    let schedule = ["snapshot", "schedule", "t", "--every", "1h", "--keep", "2", "--to"];
    cluster.run(&[&schedule[..], &[&format!("file://{backups}?key=hunter2")]].concat()).await;
    let schedules = async || json_lines(&cluster, &["snapshot", "schedules"]).await;
    until("the first run", async || schedules().await[0]["last_snapshot"].is_string()).await;
    assert_eq!(schedules().await[0]["to"], backups);
    assert!(cluster.run(&["backup", "list", "--from", &backups]).await.contains("scheduled"));
    cluster.run(&["snapshot", "unschedule", "t", "--to", &format!("{backups}/")]).await;
    assert!(schedules().await.is_empty());

    // No store has this scheme, so no request is sent.
    let url = "none://user:hunter2@bucket/path";
    for command in [&schedule[..], &["backup", "list", "--from"], &["backup", "delete", "s", "--from"]] {
        let output = cluster.command(&[command, &[url]].concat()).await;
        assert!(!output.status.success() && !format!("{output:?}").contains("hunter2"), "{output:?}");
    }
    assert!(!cluster.all()[0].log().contains("hunter2"));
}
