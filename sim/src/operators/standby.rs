//! Keeps a standby of a workload's table in a second cluster, promotes it, and checks its rows against the clients' history.
//!
//! The nemesis strikes only the first cluster, so this operator also deals the second one's faults.

use std::time::Duration;

use rand::Rng;
use terrace_client::{Client, NewStandby, Scan};
use terrace_env::sim::net::{self, Cut};
use terrace_env::sim::now;
use terrace_env::time::sleep;
use terrace_store::sim::StoreFault;

use super::operator::{NEEDS_VERSION_2, NO_TABLE, Operator};
use crate::workloads::{check_copy, tables};
use crate::{Cluster, Role, Server, WAIT_TIMEOUT, trace};

/// A second cluster adds about a third to the CPU time of a run.
const SHARE_OF_SEEDS: f64 = 0.25;
const SHARE_OF_FAULTS: f64 = 0.4;
/// Of the operator's turns. Most standbys then last until the faults are over.
const SHARE_OF_PROMOTIONS: f64 = 0.03;
const MAX_FAULT_TIME: Duration = Duration::from_secs(4);
/// Begins the errors of the source's calls to the other cluster.
const OTHER_CLUSTER: &str = "the cluster at";
const NO_STANDBY: &str = "has no standby";
/// What a promotion says while the source cannot send its last changes.
const NOT_READY: [&str; 2] = ["have not arrived", "is not complete yet"];

struct OtherCluster {
    servers: Cluster,
    client: Client,
}

pub(super) async fn run(mut operator: Operator) {
    if !operator.random.random_bool(SHARE_OF_SEEDS) || !operator.next_turn(SHARE_OF_FAULTS).await {
        return;
    }
    let other = start_other_cluster(&mut operator).await;
    while operator.next_turn(SHARE_OF_FAULTS).await {
        let table = operator.pick(&tables()).unwrap();
        if create(&operator, &other, &table).await {
            while operator.next_turn(SHARE_OF_FAULTS).await && !operator.random.random_bool(SHARE_OF_PROMOTIONS) {
                disturb(&mut operator, &other, &table).await;
            }
            promote_and_check(&operator, &other, &table).await;
        }
        let (source, copy) = (&operator.client, &other.client);
        operator.insist("remove a standby", &[NO_STANDBY], || source.remove_standby(&table)).await;
        operator.insist("remove a standby's copy", &[NO_STANDBY], || copy.remove_standby(&table)).await;
        operator.insist("drop a standby's copy", &[NO_TABLE], || copy.drop_table(&table)).await;
    }
}

async fn start_other_cluster(operator: &mut Operator) -> OtherCluster {
    use Role::*;
    let servers = operator.context.cluster.for_standbys();
    servers.objects().set_latency(operator.context.plan.store_latency);
    let is_standalone = operator.random.random_ratio(3, 4);
    for role in if is_standalone { &[Standalone][..] } else { &[Master, RegionServer, RegionServer, RegionServer] } {
        servers.add(*role).spawn();
    }
    for server in servers.all() {
        wait_until_serving(&server).await;
    }
    let client = Client::connect(servers.addresses()).await.unwrap().with_timeout(WAIT_TIMEOUT);
    OtherCluster { servers, client }
}

/// In place of [`Server::ready`], whose future cannot be spawned.
async fn wait_until_serving(server: &Server) {
    while !server.is_serving() {
        assert_eq!(server.take_exit(), None, "{:?} has exited", server.host);
        sleep(Duration::from_millis(100)).await;
    }
}

/// Returns false if the standby has not been created.
async fn create(operator: &Operator, other: &OtherCluster, table: &str) -> bool {
    // A creation that is given up could take effect at any later time.
    let client = operator.client.with_timeout(Duration::MAX);
    let created = client.create_standby(NewStandby::new(table, other.servers.addresses()));
    operator.call("create a standby", table, &[NEEDS_VERSION_2, OTHER_CLUSTER], created).await.done().is_some()
}

async fn promote_and_check(operator: &Operator, other: &OtherCluster, table: &str) {
    let (context, mut calm_since) = (&operator.context, now());
    let (began, is_calm) = (now(), !context.is_running());
    let promotion = loop {
        let promoted = other.client.promote_standby(table);
        if let Some(promotion) = operator.call("promote a standby", table, &NOT_READY, promoted).await.done() {
            break promotion;
        }
        calm_since = if context.is_running() { now() } else { calm_since };
        assert!(now() - calm_since < WAIT_TIMEOUT, "cannot promote {table}: {:?}", other.client.list_standbys().await);
        sleep(Duration::from_secs(1)).await;
    };
    // A fault may have cut the source off.
    if !promotion.is_complete {
        assert!(!is_calm, "the promotion of {table} has lost changes");
        return;
    }
    let (copy, as_of) = (other.client.table(table), began..now());
    operator.insist("scan a promoted standby", &[], || check_copy(context, table, &copy, as_of.clone())).await;
    context.count("promoted standbys checked");
}

/// Deals the other cluster one fault and ends it, or reshapes the copy.
async fn disturb(operator: &mut Operator, other: &OtherCluster, name: &str) -> Option<()> {
    let (server, length) =
        (operator.pick(&other.servers.all())?, operator.random.random_range(Duration::ZERO..MAX_FAULT_TIME));
    let (client, kind) = (&other.client, operator.random.random_range(0..8));
    let table = client.table(name);
    trace::record(format_args!("disturbing the standby at {:?}, in way {kind}, for {length:?}", server.host));
    match kind {
        0 => {
            server.lose_power();
            sleep(length).await;
            server.spawn();
            wait_until_serving(&server).await;
        }
        1 => {
            let masters = operator.context.cluster.masters();
            masters.iter().for_each(|master| net::cut(&master.host, &server.host, Cut::Packets));
            sleep(length).await;
            masters.iter().for_each(|master| net::heal(&master.host, &server.host, Cut::Packets));
        }
        // Messages on new connections then overtake those of the old ones.
        2 => {
            for master in operator.context.cluster.masters() {
                net::stall_connections(&master.host, &server.host, 4 * length);
            }
        }
        3 => {
            let _fault = other.servers.objects().begin(None, StoreFault::LoseReply, 0.3);
            sleep(length).await;
        }
        4 => {
            let mut rows = table.scan(Scan::new().limit(operator.random.random_range(1..20)));
            let mut key = None;
            while let Some(row) = rows.next().await {
                key = Some(row.ok()?.key);
            }
            client.split_table_at(name, key?).await.ok()?;
        }
        5 => {
            let regions = table.regions().await.ok()?;
            let [lower, upper] = operator.pick(&Vec::from_iter(regions.array_windows()))?;
            client.merge_regions(lower.id, upper.id).await.ok()?;
        }
        6 => table.compact().await.ok()?,
        _ => assert!(table.delete("any").await.is_err(), "a standby has taken a write"),
    }
    Some(())
}
