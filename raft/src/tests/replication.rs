//! A group with three replicas, under failures.

use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::ErrorKind;
use terrace_env::disk::Disk;
use terrace_env::sim::test_seed;

use super::cluster::{ALL, Cluster, GROUP, others, replica};
use super::{eventually, until};

#[tokio::test(start_paused = true)]
async fn writes_survive_the_death_of_the_leader_and_then_of_everything() {
    let mut cluster = Cluster::of_three().await;
    let first = cluster.write(GROUP, &ALL, "a").await;
    cluster.kill(first).await;
    cluster.write(GROUP, &others(first), "b").await;
    cluster.start(first).await;
    cluster.applied(GROUP, &ALL, &["seed", "a", "b"]).await;

    cluster.write(GROUP, &ALL, "c").await;
    for node in ALL {
        cluster.kill(node).await;
    }
    for node in ALL {
        cluster.start(node).await;
    }
    cluster.applied(GROUP, &ALL, &["seed", "a", "b", "c"]).await;
}

#[tokio::test(start_paused = true)]
async fn only_the_leader_caches_applied_entries_and_its_successor_sends_them_from_disk() {
    let mut cluster = Cluster::of_three().await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    let [follower, absent] = others(leader);
    cluster.kill(absent).await;
    for word in ["b", "c"] {
        cluster.submit(leader, GROUP, word).await.unwrap();
    }
    cluster.applied(GROUP, &[follower], &["seed", "a", "b", "c"]).await;
    let cached = |node| cluster.group(node, GROUP).instance().replica.log.cached_entries();
    eventually("the follower caches nothing", || (cached(follower) == 0).then_some(())).await;
    assert!(cached(leader) >= 3);

    cluster.kill(leader).await;
    cluster.start(absent).await;
    cluster.applied(GROUP, &[absent], &["seed", "a", "b", "c"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_whose_first_member_never_starts_elects_another() {
    let mut cluster = Cluster::new(3, 1 << 20).await;
    let members: Vec<_> = ALL.map(|node| cluster.member(node)).into();
    for node in [1, 2] {
        cluster.node(node).seed_group(GROUP, replica(node), members.clone(), "seed".into()).await.unwrap();
        cluster.start_group(node, GROUP).await;
    }
    cluster.write(GROUP, &[1, 2], "a").await;
    cluster.node(0).seed_group(GROUP, replica(0), members, "seed".into()).await.unwrap();
    cluster.start_group(0, GROUP).await;
    cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_is_dead_or_cut_off_does_not_hold_the_log_and_catches_up_by_snapshot() {
    for dead in [true, false] {
        let mut cluster = Cluster::of_three().await;
        let leader = cluster.write(GROUP, &ALL, "a").await;
        cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
        let [behind, other] = others(leader);
        if dead {
            cluster.kill(behind).await
        } else {
            cluster.network.cut_off(behind)
        }
        for _ in 0..60 {
            cluster.write(GROUP, &[leader, other], format!("big {}", "x".repeat(100_000))).await;
        }
        let disk = cluster.servers[leader].disk.clone();
        until("the log is within its budget", || disk.list("/data/log".as_ref()).unwrap().len() <= 8).await;
        cluster.write(GROUP, &[leader, other], "b").await;

        if dead {
            cluster.start(behind).await
        } else {
            cluster.network.heal()
        }
        cluster.applied(GROUP, &ALL, &["seed", "a", "big", "b"]).await;
        assert!(cluster.journal(behind, GROUP).restores.load(Ordering::SeqCst) > 0);
        cluster.kill(behind).await;
        cluster.start(behind).await;
        cluster.applied(GROUP, &ALL, &["seed", "a", "big", "b"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_cut_off_serves_no_read_and_loses_its_unconfirmed_write() {
    let cluster = Cluster::of_three().await;
    cluster.write(GROUP, &ALL, "a").await;
    let old = cluster.leader_among(GROUP, &ALL).await;
    let group = cluster.group(old, GROUP);
    group.read_barrier().await.unwrap();
    let term = group.leading().unwrap();
    cluster.network.cut_off(old);
    let stranded = group.submit(term, "stranded".into()).await;

    let rest = others(old);
    let (read, _) = tokio::join!(group.read_barrier(), cluster.write(GROUP, &rest, "b"));
    assert_eq!(read.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(group.read_barrier().await.is_err());
    assert!(group.stale_barrier(Duration::ZERO).await.is_err());
    assert_eq!(stranded.await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(group.leading(), None);

    cluster.network.heal();
    cluster.applied(GROUP, &ALL, &["seed", "a", "b"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_was_cut_off_does_not_unseat_the_leader() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    let term = cluster.group(leader, GROUP).leading();
    let [follower, _] = others(leader);
    cluster.network.cut_off(follower);
    until("it misses its leader", || cluster.group(follower, GROUP).status().borrow().leader.is_none()).await;
    until("it is missed", || !cluster.group(leader, GROUP).caught_up().contains(&replica(follower))).await;
    cluster.network.heal();
    assert_eq!(cluster.leader_among(GROUP, &ALL).await, leader);
    cluster.submit(leader, GROUP, "a").await.unwrap();
    assert_eq!(cluster.group(leader, GROUP).leading(), term);
}

#[tokio::test(start_paused = true)]
async fn a_follower_read_is_as_fresh_as_its_bound() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    let [follower, _] = others(leader);
    let group = cluster.group(follower, GROUP);
    assert!(group.read_barrier().await.is_err());
    for written in 1..=50 {
        cluster.submit(leader, GROUP, "w").await.unwrap();
        group.stale_barrier(Duration::ZERO).await.unwrap();
        assert_eq!(cluster.journal(follower, GROUP).words().len(), 1 + written);
    }
    cluster.network.cut_off(follower);
    group.stale_barrier(Duration::from_secs(3600)).await.unwrap();
    assert!(group.stale_barrier(Duration::ZERO).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn feedback_reaches_the_leader() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    ALL.iter().for_each(|node| cluster.group(*node, GROUP).send_feedback(node.to_string().into()));
    let feedback = &cluster.journal(leader, GROUP).feedback;
    until("all feedback has arrived", || feedback.lock().len() == 3).await;
    feedback.lock().sort();
    assert_eq!(*feedback.lock(), ALL.map(|node| (cluster.servers[node].id, node.to_string().into())));
}

#[tokio::test(start_paused = true)]
async fn a_command_larger_than_every_window_is_replicated() {
    let cluster = Cluster::of_three().await;
    let mut command = vec![b' '; 80 << 20];
    command[..4].copy_from_slice(b"huge");
    cluster.write(GROUP, &ALL, command).await;
    cluster.applied(GROUP, &ALL, &["seed", "huge"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_returns_at_a_new_address_is_found() {
    let mut cluster = Cluster::of_three().await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    let [moved, other] = others(leader);
    let listed = cluster.member(moved);
    cluster.kill(moved).await;
    cluster.write(GROUP, &[leader, other], "b").await;
    cluster.servers[moved].address = cluster.network.listen(moved).await;
    cluster.start(moved).await;
    cluster.applied(GROUP, &ALL, &["seed", "a", "b"]).await;
    assert_eq!(cluster.node(leader).address_of(&listed), cluster.servers[moved].address);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn random_faults_lose_no_acknowledged_write() {
    let mut random = SmallRng::seed_from_u64(test_seed());
    let mut cluster = Cluster::of_three().await;
    let mut acknowledged = Vec::new();
    for round in 0..12 {
        let leader = cluster.write(GROUP, &ALL, "snapshot").await;
        let group = cluster.group(leader, GROUP).clone();
        let Some(term) = group.leading() else { continue };
        let mut proposals = Vec::new();
        for number in 0..random.random_range(1..100) {
            let word = format!("w{round}.{number}");
            let command = format!("{word} {}", "x".repeat(random.random_range(0..8000)));
            proposals.push((word, group.submit(term, command.into()).await));
            if random.random_ratio(1, 10) {
                terrace_env::time::sleep(Duration::from_millis(1)).await;
            }
        }
        let victim = if random.random() { leader } else { random.random_range(0..3) };
        let mut healthy = others(victim).to_vec();
        match random.random_range(0..6) {
            0 => cluster.network.cut_off(victim),
            1 => {
                let _ = group.transfer_leader(replica(others(leader)[0])).await;
                healthy.push(victim);
            }
            _ => cluster.kill(victim).await,
        }
        let survivor = cluster.write(GROUP, &healthy, "between").await;
        cluster.network.heal();
        for (word, proposal) in proposals {
            acknowledged.push((word, proposal.await.map_err(|error| error.kind())));
        }
        if !cluster.is_running(victim) {
            if random.random_ratio(1, 3) {
                cluster.kill(survivor).await;
                cluster.start(survivor).await;
            }
            cluster.start(victim).await;
        }
    }
    let leader = cluster.write(GROUP, &ALL, "end").await;
    let words = cluster.journal(leader, GROUP).words();
    for node in ALL {
        until("the replicas agree", || cluster.journal(node, GROUP).words().starts_with(&words)).await;
    }
    for (word, outcome) in acknowledged {
        match outcome {
            Ok(length) => assert_eq!(words[str::from_utf8(&length).unwrap().parse::<usize>().unwrap() - 1], word),
            Err(ErrorKind::Unavailable) => assert!(!words.contains(&word), "{word} was refused, and applied"),
            Err(kind) => assert_eq!(kind, ErrorKind::OutcomeUnknown),
        }
    }
}
