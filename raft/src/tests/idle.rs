//! Many groups with nothing to do.

use std::sync::atomic::Ordering;
use std::time::Duration;

use terrace_env::time::{Instant, sleep};

use super::TEST_TIMEOUT;
use super::cluster::{ALL, Cluster};
use crate::GroupId;

const GROUPS: u64 = 60;

fn groups() -> impl Iterator<Item = GroupId> {
    (1..=GROUPS).map(GroupId)
}

async fn idle_cluster() -> Cluster {
    let mut cluster = Cluster::new(3, 1 << 20).await;
    for id in groups() {
        cluster.create(id, &[0, 1, 2].map(|node| (node + id.0 as usize) % 3)).await;
        cluster.write(id, &ALL, "a").await;
    }
    quiet(&cluster).await;
    cluster
}

/// Waits for a second in which the network carries too little for even one message a group.
async fn quiet(cluster: &Cluster) {
    // Six control streams, ten pings a second, each way.
    const PING_BYTES: u64 = 6 * 10 * 2 * 20;
    let deadline = Instant::now() + TEST_TIMEOUT;
    loop {
        cluster.network.bytes.store(0, Ordering::Relaxed);
        sleep(Duration::from_secs(1)).await;
        let bytes = cluster.network.bytes.load(Ordering::Relaxed);
        if bytes < PING_BYTES + GROUPS * 20 {
            return;
        }
        assert!(Instant::now() < deadline, "idle groups still send {bytes} bytes a second");
    }
}

#[tokio::test(start_paused = true)]
async fn idle_groups_send_nothing_and_serve_at_the_first_try() {
    let cluster = idle_cluster().await;
    for id in groups() {
        let leader = cluster.leader_among(id, &ALL).await;
        if id.0 % 2 == 0 {
            cluster.group(leader, id).read_barrier().await.unwrap();
        }
        cluster.submit(leader, id, "b").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn idle_groups_fail_over_from_a_dead_node_go_quiet_without_it_and_take_it_back() {
    let mut cluster = idle_cluster().await;
    cluster.kill(0).await;
    for id in groups() {
        cluster.write(id, &[1, 2], "b").await;
    }
    quiet(&cluster).await;
    cluster.start(0).await;
    for id in groups() {
        cluster.applied(id, &ALL, &["seed", "a", "b"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn idle_groups_fail_over_from_a_node_that_is_cut_off() {
    let cluster = idle_cluster().await;
    cluster.network.cut_off(0);
    for id in groups() {
        cluster.leader_among(id, &[1, 2]).await;
    }
    cluster.network.heal();
    for id in groups() {
        cluster.leader_among(id, &ALL).await;
    }
    quiet(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_restarts_at_once_learns_what_is_committed_with_no_new_write() {
    let mut cluster = idle_cluster().await;
    cluster.kill(0).await;
    cluster.start(0).await;
    for id in groups() {
        cluster.applied(id, &ALL, &["seed", "a"]).await;
        cluster.leader_among(id, &ALL).await;
    }
    quiet(&cluster).await;
}
