//! Chooses the server that a fault is aimed at.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_env::sim::now;
use terrace_env::time::timeout;

use crate::Server;
use crate::run::Context;
use crate::run::schedule::{Aim, Fault};

/// If the masters do not say who leads within this time, any server will do.
const QUERY_TIMEOUT: Duration = Duration::from_millis(100);

/// A running server that has no fault of this kind yet, if there is one.
pub(super) async fn choose(context: &Context, fault: &Fault, random: &mut SmallRng) -> Option<Arc<Server>> {
    let leaders = timeout(QUERY_TIMEOUT, leaders(context, fault.aim)).await.ok().flatten().unwrap_or_default();
    let cluster = &context.cluster;
    let mut servers = if fault.aim.is_at_master() { cluster.masters() } else { cluster.region_servers() };
    servers.retain(|server| server.is_running() && !context.faults.any_on(&server.host, &[fault.kind], now()));
    let weight = |server: &Arc<Server>| leaders.iter().find(|(at, _)| *at == server.address).map_or(0, |it| it.1);
    servers.choose_weighted(random, weight).ok().or_else(|| servers.choose(random)).cloned()
}

/// The addresses of the servers that lead what is aimed at, and how many groups each leads.
async fn leaders(context: &Context, aim: Aim) -> Option<Vec<(String, u32)>> {
    let client = context.cluster.client();
    match aim {
        Aim::Master | Aim::RegionServer => None,
        Aim::LeadingMaster => Some(vec![(client.status().await.ok()?.leading_master, 1)]),
        Aim::Leader => Some(client.list_servers().await.ok()?.into_iter().map(|it| (it.address, it.leaders)).collect()),
    }
}
