//! Each operation is held at each of its crash points while a server is killed. Writers and the collector run
//! meanwhile.
//!
//! For a step that the master sends, `sending` and `answered` are on the master, and `proposing` on the leader.

use std::sync::Arc;
use std::time::Duration;

use terrace_client::{Alter, ErrorKind, Family, RegionInfo, Restore, Scan, Select, Table};
use terrace_sim::{Cluster, Server, scenario, until};
use terrace_store::sim::StoreFault;

use crate::support::{Load, UNBALANCED, arm, arm_on, cluster, expect, fill, key, objects, reached, reached_on};

#[derive(Debug, Clone, Copy)]
enum Victim {
    /// The leader of the region that is split, altered, moved or merged away.
    Leader,
    /// The server that a replica moves to, the leader of the region that takes its neighbour in, or else a follower.
    Target,
    Master,
}

fn cases(points: &[&'static str]) -> impl Iterator<Item = (&'static str, Victim)> {
    points.iter().flat_map(|&point| [Victim::Leader, Victim::Target, Victim::Master].map(|victim| (point, victim)))
}

struct Scenario {
    cluster: Cluster,
    table: Table,
    load: Load,
}

impl Scenario {
    async fn new(region_servers: usize, splits: &[&str]) -> Self {
        // Files are read from the store each time, so that one which is deleted too early is missed.
        let settings = [UNBALANCED, "collect.interval=500ms", "cache.size=0", "fast.capacity=0"];
        let cluster = cluster(3, region_servers, &settings).await;
        let table = cluster.table("t", splits).await;
        Self { load: Load::start(&table), cluster, table }
    }

    fn leader(&self, region: &RegionInfo) -> Arc<Server> {
        self.cluster.server(region.leader.as_ref().unwrap())
    }

    fn follower(&self, region: &RegionInfo) -> Arc<Server> {
        self.cluster.server(region.replicas.iter().find(|at| Some(*at) != region.leader.as_ref()).unwrap())
    }

    /// Kills the victim once `operation` has got to the point. The operation must succeed all the same.
    async fn interrupt<T>(
        &self,
        (point, victim): (&str, Victim),
        servers: [Arc<Server>; 2],
        operation: impl Future<Output = terrace_client::Result<T>>,
    ) -> T {
        arm(point);
        tokio::join!(async { operation.await.unwrap() }, self.restart_at((point, victim), servers)).0
    }

    /// Waits until a task is held at the point, and then kills and restarts the victim.
    async fn restart_at(&self, (point, victim): (&str, Victim), [leader, target]: [Arc<Server>; 2]) {
        terrace_sim::trace::record(format_args!("the victim at {point} is the {victim:?}"));
        let held = reached(&self.cluster, point).await;
        let victim = match victim {
            Victim::Leader => leader,
            Victim::Target => target,
            Victim::Master => self.cluster.leading_master().await,
        };
        victim.kill();
        drop(held);
        victim.start().await;
    }

    /// Waits until the cluster has settled by itself, reads every file, and returns the regions.
    async fn settled(&mut self) -> Vec<RegionInfo> {
        self.cluster.wait_healthy().await;
        self.load.advance().await;
        self.table.count(Scan::new()).await.unwrap();
        let whole = |regions: &[RegionInfo]| regions.iter().all(|region| region.replicas.len() == 3);
        self.cluster.regions_when(&self.table, "the regions to settle", whole).await
    }
}

fn starts(regions: &[RegionInfo]) -> Vec<&[u8]> {
    regions.iter().map(|region| &region.range.start[..]).collect()
}

#[test]
fn a_split_is_interrupted_at_each_step() {
    scenario(async || {
        let mut scenario = Scenario::new(3, &[]).await;
        let client = scenario.cluster.client().clone();
        for case in cases(&["split.sending", "split.proposing", "split.committed", "split.seeded", "split.answered"]) {
            let whole = &scenario.cluster.regions(&scenario.table).await[0];
            let servers = [scenario.leader(whole), scenario.follower(whole)];
            let upper = scenario.interrupt(case, servers, client.split_table_at("t", "m")).await;
            let regions = scenario.settled().await;
            assert_eq!((starts(&regions), regions[1].id), (vec![&b""[..], b"m"], upper));
            client.merge_regions(whole.id, upper).await.unwrap();
        }
        scenario.load.verify().await;
    });
}

#[test]
fn a_merge_is_interrupted_at_each_step() {
    scenario(async || {
        let mut scenario = Scenario::new(3, &[]).await;
        let client = scenario.cluster.client().clone();
        for case in cases(&["freeze.sending", "freeze.proposing", "merge.sending", "merge.proposing", "merge.answered"])
        {
            client.split_table_at("t", "m").await.unwrap();
            let [lower, upper] = &scenario.cluster.regions(&scenario.table).await[..] else { panic!("two regions") };
            let servers = [scenario.follower(lower), scenario.leader(lower)];
            client.move_region(upper.id, &servers[0].address, None).await.unwrap();
            assert_eq!(scenario.interrupt(case, servers, client.merge_regions(upper.id, lower.id)).await, lower.id);
            assert_eq!(scenario.settled().await.len(), 1);
        }
        scenario.load.verify().await;
    });
}

#[test]
fn a_move_is_interrupted_at_each_step() {
    scenario(async || {
        let mut scenario = Scenario::new(4, &[]).await;
        let client = scenario.cluster.client().clone();
        let steps =
            ["add-learner.sending", "create.sending", "set-voters.sending", "transfer.sending", "transfer.answered"];
        for case in cases(&steps).chain(cases(&["remove-replica.sending"])) {
            let region = &scenario.cluster.regions(&scenario.table).await[0];
            let spare = scenario.cluster.region_servers().into_iter().find(|it| !region.replicas.contains(&it.address));
            let (from, to) = (scenario.leader(region), spare.unwrap());
            let (servers, relocate) =
                ([from.clone(), to.clone()], client.move_region(region.id, &to.address, Some(&from.address)));
            scenario.interrupt(case, servers, relocate).await;
            let replicas = &scenario.settled().await[0].replicas;
            assert!(replicas.contains(&to.address) && !replicas.contains(&from.address), "{replicas:?}");
        }
        scenario.load.verify().await;
    });
}

#[test]
fn an_alter_is_interrupted_at_each_step() {
    scenario(async || {
        let mut scenario = Scenario::new(3, &["m"]).await;
        let client = scenario.cluster.client().clone();
        for (n, case) in (2..).zip(cases(&["alter.sending", "alter.proposing", "alter.answered"])) {
            let (region, name) = (&scenario.cluster.regions(&scenario.table).await[0], format!("f{n}"));
            let alter = Alter::new().set_family(Family::new("f").versions(n)).set_family(Family::new(&name));
            scenario
                .interrupt(case, [scenario.leader(region), scenario.follower(region)], client.alter_table("t", alter))
                .await;
            for row in ["a", "z"] {
                assert_eq!(scenario.table.get_with(row, &Select::new().family(&name)).await.unwrap(), None);
            }
            assert_eq!(scenario.settled().await.len(), 2);
        }
        scenario.load.verify().await;
    });
}

#[test]
fn a_collection_is_interrupted_at_each_step() {
    scenario(async || {
        let mut scenario = Scenario::new(3, &["m"]).await;
        for case in cases(&["collect.listed", "fence.proposing", "fence.answered", "collect.deleting"]) {
            scenario.load.advance().await;
            let (garbage, region) = (objects(&scenario.cluster, "tables/"), &scenario.settled().await[0]);
            scenario
                .interrupt(case, [scenario.leader(region), scenario.follower(region)], scenario.table.compact())
                .await;
            if case.0 == "collect.deleting" {
                assert!(!garbage.is_empty());
                until("compacted files to go", async || garbage.iter().all(|file| !file.exists())).await;
            }
        }
        scenario.load.verify().await;
    });
}

#[test]
fn an_upload_is_spared_while_its_leader_lives_and_collected_once_that_has_died() {
    scenario(async || {
        let mut scenario = Scenario::new(3, &[]).await;
        let files = || objects(&scenario.cluster, "tables/");
        for dies in [false, true] {
            scenario.load.advance().await;
            let before = files();
            arm("flush.proposing");
            let outlast = async {
                let held = reached(&scenario.cluster, "flush.proposing").await;
                let uploads: Vec<_> = files().into_iter().filter(|file| !before.contains(file)).collect();
                for _ in 0..4 {
                    arm("collect.listed");
                    drop(reached(&scenario.cluster, "collect.listed").await);
                }
                assert!(!uploads.is_empty(), "the flush has uploaded nothing");
                assert!(uploads.iter().all(|file| file.exists()), "{uploads:?} are not all there");
                if dies {
                    held.server.kill();
                    until("the upload to go", async || uploads.iter().all(|file| !file.exists())).await;
                }
            };
            tokio::join!(async { scenario.table.flush().await.unwrap() }, outlast);
        }
        scenario.load.verify().await;
    });
}

#[test]
fn a_merge_that_cannot_go_through_thaws_its_region_even_under_another_master() {
    scenario(async || {
        let cluster = cluster(3, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &["m"]).await;
        let (mut load, regions) = (Load::start(&table), cluster.regions(&table).await);
        ["merge.sending", "thaw.sending"].into_iter().for_each(arm);
        let obstruct = async {
            let held = reached(&cluster, "merge.sending").await;
            let outage = cluster.objects().begin(None, StoreFault::Fail, 1.0);
            table.put("a", "f", "q", "cannot be flushed").await.unwrap();
            drop(held);
            reached(&cluster, "thaw.sending").await.server.kill();
            load.advance().await;
            assert_eq!(cluster.regions(&table).await.len(), 2);
            table.delete("a").await.unwrap();
            drop(outage);
        };
        tokio::join!(async { cluster.client().merge_regions(regions[0].id, regions[1].id).await.unwrap() }, obstruct);
        assert_eq!(cluster.regions(&table).await.len(), 1);
        load.verify().await;
    });
}

#[test]
fn each_region_is_halved_once_though_a_leader_dies() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[&key(100)]).await;
        fill(&table, 0..200).await;
        arm("split.seeded");
        let leader = cluster.leader(&table, "a").await;
        let (created, ()) = tokio::join!(cluster.client().split_table("t"), async {
            let _held = reached(&cluster, "split.seeded").await;
            leader.kill();
        });
        let regions = cluster.regions(&table).await;
        assert_eq!((regions.len(), created.unwrap()), (4, vec![regions[1].id, regions[3].id]));
        expect(&table, 0..200).await;
    });
}

#[test]
fn each_region_is_halved_once_though_the_master_dies() {
    scenario(async || {
        let cluster = cluster(3, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[&key(100)]).await;
        fill(&table, 0..200).await;
        arm("split.answered");
        let kill = async { reached(&cluster, "split.answered").await.server.kill() };
        let (created, ()) = tokio::join!(cluster.client().split_table("t"), kill);
        let regions = cluster.regions(&table).await;
        assert_eq!((regions.len(), created.unwrap()), (4, vec![regions[1].id, regions[3].id]));
    });
}

#[test]
fn no_voter_skips_a_split_by_a_snapshot_while_the_child_is_on_one_disk() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let leader = cluster.leader(&table, "a").await;
        let followers = cluster.region_servers().into_iter().filter(|server| server.address != leader.address);
        let [behind, slow] = &followers.collect::<Vec<_>>()[..] else { panic!("two followers") };
        behind.kill();
        // Write more than the log retains after a snapshot, so that `behind` could be sent a snapshot.
        for _ in 0..10 {
            table.put("z", "f", "q", vec![7; 1 << 20]).await.unwrap();
        }
        arm_on("split.committed", slow);
        arm("split.answered");
        let _held = tokio::select! {
            split = cluster.client().split_table_at("t", "m") => panic!("the master was not held: {split:?}"),
            held = async { tokio::join!(reached_on("split.committed", slow), reached(&cluster, "split.answered")) } => held,
        };
        // With no master to create the child's missing replicas, only the parent's log can.
        [slow, &cluster.masters()[0]].into_iter().for_each(|server| server.kill());
        behind.start().await;
        table.put("y", "f", "q", "the child has a majority").await.unwrap();
        assert_eq!(table.get("z").await.unwrap().unwrap().cells[0].value.len(), 1 << 20);
    });
}

#[test]
fn followers_that_are_slow_to_split_keep_the_childs_rows_when_the_leader_is_lost() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        table.put("z", "f", "q", "kept").await.unwrap();
        let leader = cluster.leader(&table, "a").await;
        let followers = cluster.region_servers().into_iter().filter(|server| server.address != leader.address);
        let followers: Vec<_> = followers.inspect(|it| arm_on("split.committed", it)).collect();
        arm("split.answered");
        let hold = async {
            drop(reached(&cluster, "split.answered").await);
            let held = tokio::join!(
                reached_on("split.committed", &followers[0]),
                reached_on("split.committed", &followers[1])
            );
            leader.kill();
            // The master sees that the child lacks replicas, and keeps trying to create them.
            for _ in 0..3 {
                arm("create.sending");
                reached(&cluster, "create.sending").await;
            }
            drop(held);
        };
        let _ = tokio::join!(cluster.client().split_table_at("t", "m"), hold);
        assert_eq!(table.get("z").await.unwrap().unwrap().cells[0].value, "kept");
    });
}

#[test]
fn a_table_whose_master_dies_while_creating_it_starts_and_is_not_altered_before() {
    scenario(async || {
        let cluster = cluster(3, 3, &[]).await;
        let client = cluster.client();
        fill(&cluster.table("t", &[&key(10)]).await, 0..20).await;
        client.create_snapshot("t", "s").await.unwrap();
        arm("create.sending");
        let interrupt = async {
            let held = reached(&cluster, "create.sending").await;
            let impatient = client.with_timeout(Duration::from_secs(1));
            let refusal = impatient.alter_table("copy", Alter::new().set_family(Family::new("g"))).await.unwrap_err();
            assert_ne!(refusal.kind(), ErrorKind::NotFound);
            held.server.kill();
        };
        tokio::join!(async { client.restore_snapshot(Restore::new("s", "copy")).await.unwrap() }, interrupt);
        assert_eq!(client.describe_table("copy").await.unwrap().families.len(), 1);
        expect(&client.table("copy"), 0..20).await;
    });
}
