//! The `terrace_raft_*` metrics.

use terrace_telemetry::metrics::Exposition;

use super::cluster::{ALL, Cluster, GROUP, others, replica};
use super::until;

const STARTED: &str = "terrace_raft_elections_total{outcome=\"started\"}";
const WON: &str = "terrace_raft_elections_total{outcome=\"won\"}";
const LAG: &str = "terrace_raft_lag_entries";

pub fn scrape(cluster: &Cluster, node: usize, series: &str) -> u64 {
    let mut page = Exposition::default();
    cluster.node(node).expose(&mut page);
    let text = page.into_text();
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse::<f64>().unwrap() as u64
}

#[tokio::test(start_paused = true)]
async fn syncs_and_written_bytes_add_up_while_the_size_of_the_log_falls_back_to_its_budget() {
    let mut cluster = Cluster::new(1, 1 << 20).await;
    cluster.create(GROUP, &[0]).await;
    cluster.write(GROUP, &[0], vec![b' '; 10_000]).await;
    assert!((10_000..20_000).contains(&scrape(&cluster, 0, "terrace_raft_log_bytes")));

    for _ in 0..30 {
        cluster.write(GROUP, &[0], vec![b' '; 100_000]).await;
    }
    assert!(scrape(&cluster, 0, "terrace_raft_sync_seconds_count") > 30);
    assert!(cluster.node(0).stats().sync_latency.iter().sum::<u64>() > 30);
    assert!((3_010_000..3_100_000).contains(&scrape(&cluster, 0, "terrace_raft_log_written_bytes_total")));
    until("the log is within its budget", || scrape(&cluster, 0, "terrace_raft_log_bytes") <= 1 << 20).await;
}

#[tokio::test(start_paused = true)]
async fn an_election_counts_on_the_node_of_its_candidate() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    let counts = |node| (scrape(&cluster, node, STARTED), scrape(&cluster, node, WON));
    let [target, bystander] = others(leader);
    assert_eq!([leader, target, bystander].map(counts), [(1, 1), (0, 0), (0, 0)]);

    cluster.group(leader, GROUP).transfer_leader(replica(target)).await.unwrap();
    assert_eq!(cluster.leader_among(GROUP, &ALL).await, target);
    assert_eq!([leader, target, bystander].map(counts), [(1, 1), (1, 1), (0, 0)]);
}

#[tokio::test(start_paused = true)]
async fn the_lag_is_that_of_the_slowest_follower_and_shows_on_the_leader() {
    let mut cluster = Cluster::of_three().await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    let [dead, alive] = others(leader);
    cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
    until("no follower lags", || scrape(&cluster, leader, LAG) == 0).await;
    cluster.kill(dead).await;
    for _ in 0..5 {
        cluster.submit(leader, GROUP, "w").await.unwrap();
    }
    until("the dead follower lags", || scrape(&cluster, leader, LAG) == 5).await;
    assert_eq!((cluster.node(leader).stats().lag_entries, scrape(&cluster, alive, LAG)), (5, 0));
    cluster.start(dead).await;
    until("the follower has caught up", || scrape(&cluster, leader, LAG) == 0).await;
}
