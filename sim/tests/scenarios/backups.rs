//! Deleting backups while others are exported to the same target, and finishing what was interrupted.

use std::time::Duration;

use terrace_client::Restore;
use terrace_env::time::sleep;
use terrace_sim::checks::watch_target;
use terrace_sim::{Cluster, scenario};
use terrace_store::sim::{SimStore, StoreFault};

use crate::support::{arm, expect, fill, kill, reached, refuses, standalone};

const TARGET: &str = "sim://backups";
const ROWS: u64 = 20;

fn names(prefix: &str) -> Vec<String> {
    SimStore::at(TARGET).list(prefix).into_iter().map(|(name, _)| name).collect()
}

/// A server with the snapshots `a` and `b` of the same one file, of which `a` has been exported.
async fn with_backup() -> Cluster {
    let cluster = standalone(&[]).await;
    fill(&cluster.table("t", &[]).await, 0..ROWS).await;
    for name in ["a", "b"] {
        cluster.client().create_snapshot("t", name).await.unwrap();
    }
    cluster.client().export_snapshot("a", TARGET).await.unwrap();
    cluster
}

async fn expect_backup(cluster: &Cluster, name: &str) {
    cluster.client().restore_snapshot(Restore::new(name, name).from_store(TARGET)).await.unwrap();
    expect(&cluster.client().table(name), 0..ROWS).await;
}

/// Runs `operation`, holds it at the crash point, and runs `meanwhile` there.
async fn held_at<T>(cluster: &Cluster, point: &str, operation: impl Future<Output = T>, meanwhile: impl Future) -> T {
    arm(point);
    let hold = async {
        let _held = reached(cluster, point).await;
        meanwhile.await;
    };
    tokio::join!(biased; operation, hold).0
}

/// Kills the server when `operation` gets to the crash point, and does not start it again.
async fn kill_at(cluster: &Cluster, point: &str, operation: impl Future) {
    arm(point);
    tokio::select! {
        biased;
        _ = operation => panic!("it has not reached {point}"),
        _held = reached(cluster, point) => kill(cluster),
    }
}

/// Lets the intents expire. The servers are down meanwhile, since an idle hour of theirs takes long to simulate.
async fn wait_an_hour(cluster: &Cluster) {
    kill(cluster);
    sleep(Duration::from_mins(61)).await;
    cluster.start_all().await;
}

#[test]
fn a_delete_by_another_cluster_keeps_the_files_of_an_export_at_any_of_its_steps() {
    scenario(async || {
        watch_target(TARGET);
        let (cluster, other) = (with_backup().await, standalone(&[]).await);
        for point in ["export.copied", "export.committing"] {
            let delete = async {
                let freed = other.client().delete_backup("a", TARGET).await.unwrap();
                assert!(freed.files == 0 && freed.notes[0].contains("an export that is under way"), "{freed:?}");
            };
            held_at(&cluster, point, cluster.client().export_snapshot("b", TARGET), delete).await.unwrap();
            assert_eq!(other.client().delete_backup("b", TARGET).await.unwrap().files, 1);
            assert_eq!(names(""), [""; 0]);
            cluster.client().export_snapshot("a", TARGET).await.unwrap();
        }
    });
}

#[test]
fn an_export_survives_a_delete_that_began_before_it() {
    scenario(async || {
        watch_target(TARGET);
        let (cluster, other) = (with_backup().await, standalone(&[]).await);
        // The sweep sees the export in time and frees nothing, or else the export gives its copy another name.
        for (point, freed) in [("sweep.surveyed", 0), ("sweep.deleting", 1)] {
            let export = async { cluster.client().export_snapshot("b", TARGET).await.unwrap() };
            let deleted = held_at(&other, point, other.client().delete_backup("a", TARGET), export).await;
            assert_eq!((deleted.unwrap().files, names("tables/").len()), (freed, 1));
            cluster.client().export_snapshot("a", TARGET).await.unwrap();
            assert_eq!(other.client().delete_backup("b", TARGET).await.unwrap().files, 0);
        }
        expect_backup(&other, "a").await;
    });
}

#[test]
fn a_request_to_delete_that_arrives_late_takes_nothing_from_a_later_backup() {
    scenario(async || {
        const DELAY: Duration = Duration::from_secs(20);
        watch_target(TARGET);
        let cluster = with_backup().await;
        arm("sweep.deleting");
        let delay_one_request = async {
            let held = reached(&cluster, "sweep.deleting").await;
            let fault = SimStore::at(TARGET).begin(None, StoreFault::Late(DELAY), 1.0);
            drop(held);
            terrace_sim::until("the request", async || fault.hits() > 0).await;
        };
        tokio::join!(biased; cluster.client().delete_backup("a", TARGET), delay_one_request).0.unwrap();
        assert_eq!(names("tables/"), [""; 0]);
        cluster.client().export_snapshot("b", TARGET).await.unwrap();
        sleep(2 * DELAY).await;
        expect_backup(&cluster, "b").await;
    });
}

#[test]
fn an_export_that_has_lost_its_intent_copies_again_what_was_deleted() {
    scenario(async || {
        watch_target(TARGET);
        let cluster = with_backup().await;
        let delete = async {
            names("intents/").iter().for_each(|intent| assert!(SimStore::at(TARGET).remove(intent)));
            assert_eq!(cluster.client().delete_backup("a", TARGET).await.unwrap().files, 1);
        };
        held_at(&cluster, "export.copied", cluster.client().export_snapshot("b", TARGET), delete).await.unwrap();
        expect_backup(&cluster, "b").await;
    });
}

#[test]
fn interrupted_deletes_and_exports_can_be_finished_and_leave_nothing_for_good() {
    scenario(async || {
        watch_target(TARGET);
        let cluster = with_backup().await;
        let client = cluster.client();
        kill_at(&cluster, "backup-delete.unlisted", client.delete_backup("a", TARGET)).await;
        cluster.start_all().await;
        assert_eq!(client.list_backups(TARGET).await.unwrap(), []);
        assert_eq!(client.delete_backup("a", TARGET).await.unwrap().files, 1);
        refuses(client.delete_backup("a", TARGET).await, "has no backup named 'a'");

        kill_at(&cluster, "export.copied", client.export_snapshot("a", TARGET)).await;
        cluster.start_all().await;
        client.export_snapshot("a", TARGET).await.unwrap();
        assert_eq!(names("intents/"), [""; 0]);

        kill_at(&cluster, "sweep.deleting", client.delete_backup("a", TARGET)).await;
        cluster.start_all().await;
        kill_at(&cluster, "export.committing", client.export_snapshot("b", TARGET)).await;
        cluster.start_all().await;
        assert_eq!(client.clean_backups(TARGET).await.unwrap().files, 0);
        wait_an_hour(&cluster).await;
        assert_eq!(client.clean_backups(TARGET).await.unwrap().files, 2);
        assert_eq!(names(""), [""; 0]);
    });
}

#[test]
fn nothing_is_freed_while_a_manifest_is_unreadable() {
    scenario(async || {
        let cluster = with_backup().await;
        let client = cluster.client();
        client.export_snapshot("b", TARGET).await.unwrap();
        assert!(SimStore::at(TARGET).flip_bit("backups/b", 9));
        assert!(client.list_backups(TARGET).await.unwrap()[1].problem.is_some());
        assert_eq!(client.verify_backup("b", TARGET).await.unwrap().damage[0].object, "backups/b");
        let freed = client.delete_backup("a", TARGET).await.unwrap();
        assert!(freed.notes[0].contains("backup 'b' is unreadable"), "{freed:?}");
        assert_eq!(client.clean_backups(TARGET).await.unwrap().files, 0);
        assert_eq!(client.delete_backup("b", TARGET).await.unwrap().files, 1);
        assert_eq!(names(""), [""; 0]);
    });
}

#[test]
fn a_clusters_store_is_never_swept_even_without_its_marker() {
    scenario(async || {
        let (cluster, other) = (with_backup().await, standalone(&[]).await);
        let store = cluster.store();
        refuses(other.client().clean_backups(store).await, "is a cluster's store");
        kill(&cluster);
        assert!(cluster.objects().remove("cluster"));
        cluster.objects().write("backups/a", SimStore::at(TARGET).read("backups/a").unwrap());
        refuses(other.client().clean_backups(store).await, "is a cluster's store");
        refuses(other.client().delete_backup("a", store).await, "is a cluster's store");
    });
}

#[test]
fn the_files_of_a_released_backup_stay_while_an_export_without_intents_uploads() {
    scenario(async || {
        let (cluster, target) = (standalone(&[]).await, SimStore::at(TARGET));
        let client = cluster.client();
        let shared = "tables/3/3-27d1534c8aa7020ad39ee763f9fe2c4a.sst";
        let new = format!("tables/3/3-{:032x}.sst", 7);
        // That export reuses the backup's file and uploads another, or else it began later and uploads the file again.
        for uploaded in [new.as_str(), shared] {
            target.write("backups/s", &include_bytes!("../../../tests/golden/v1/backup/backups/s")[..]);
            target.write(shared, "rows");
            let upload = async {
                sleep(Duration::from_secs(5)).await;
                target.write(uploaded, "rows");
            };
            let freed = tokio::join!(biased; client.delete_backup("s", TARGET), upload).0.unwrap();
            assert!(freed.notes.iter().any(|note| note.contains("the first release")), "{freed:?}");
            assert_eq!(freed.files + client.clean_backups(TARGET).await.unwrap().files, 0);
            wait_an_hour(&cluster).await;
            client.clean_backups(TARGET).await.unwrap();
            assert_eq!(names(""), [""; 0]);
        }
    });
}
