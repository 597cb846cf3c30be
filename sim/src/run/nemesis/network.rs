//! Faults of the network, between servers and to clients.

use rand::Rng;
use terrace_env::sim::net::{self, Cut};
use terrace_env::sim::{Host, sleep};

use super::strike::Strike;
use crate::run::FaultKind;
use crate::run::plan::weighted;

pub(super) async fn cut(strike: &mut Strike<'_>) -> bool {
    let victim = vec![strike.victim.host.clone()];
    let (near, far, kind) = match strike.kind {
        FaultKind::Isolation => (victim, others(strike, 1.0), Cut::Packets),
        FaultKind::Partition => {
            let far = others(strike, 0.6);
            let near = servers(strike).into_iter().chain(clients(strike)).filter(|host| !far.contains(host));
            (near.collect(), far, Cut::Packets)
        }
        FaultKind::OneWayPackets => (victim, others(strike, 0.8), Cut::Packets),
        FaultKind::OneWayCalls => (victim, others(strike, 0.8), Cut::Calls),
        _ => {
            let callers = if strike.random.random_ratio(3, 4) { clients(strike) } else { others(strike, 0.8) };
            (callers, if strike.random.random() { servers(strike) } else { victim }, Cut::Replies)
        }
    };
    let is_one_way = !matches!(strike.kind, FaultKind::Isolation | FaultKind::Partition);
    let is_reversed = kind != Cut::Replies && strike.random.random();
    let (from, to) = if is_reversed { (far, near) } else { (near, far) };
    let mut links: Vec<_> = from.iter().flat_map(|a| to.iter().filter(move |b| a != *b).map(move |b| (a, b))).collect();
    if !is_one_way {
        links.extend(links.clone().into_iter().map(|(a, b)| (b, a)));
    }
    // Otherwise what was held back arrives late.
    let is_lost = kind == Cut::Replies || strike.random.random();
    let ending = if is_lost { "lost" } else { "held" };
    strike.describe(format_args!("{kind:?} {ending}, {from:?} {} {to:?}", if is_one_way { "->" } else { "<->" }));
    links.iter().for_each(|(a, b)| net::cut(a, b, kind));
    sleep(strike.length).await;
    for (a, b) in &links {
        if is_lost {
            net::reset_connections(a, b);
        }
        net::heal(a, b, kind);
    }
    !links.is_empty()
}

/// Stalls the connections that exist, so that messages on new ones overtake theirs.
pub(super) async fn delay(strike: &mut Strike<'_>) -> bool {
    let (others, is_inward) = (others(strike, 0.7), strike.random.random_ratio(2, 3));
    // Long enough that the sender gives up on the connection.
    strike.length *= weighted(&mut strike.random, &[(1, 2), (3, 1)]);
    strike.describe(format_args!("{} {others:?}", if is_inward { "from" } else { "to" }));
    let victim = &strike.victim.host;
    let links = others.iter().map(|other| if is_inward { (other, victim) } else { (victim, other) });
    let stalled: usize = links.map(|(from, to)| net::stall_connections(from, to, strike.length)).sum();
    sleep(strike.length).await;
    stalled > 0
}

pub(super) fn reset(strike: &mut Strike<'_>) -> bool {
    let others = others(strike, 0.8);
    strike.describe(format_args!("with {others:?}"));
    others.iter().map(|other| net::reset_connections(&strike.victim.host, other)).sum::<usize>() > 0
}

/// About this share of the servers beside the victim, and in half of the faults also of the clients.
fn others(strike: &mut Strike<'_>, share: f64) -> Vec<Host> {
    let mut hosts = servers(strike);
    if strike.random.random() || hosts.len() == 1 {
        hosts.extend(clients(strike));
    }
    hosts.retain(|host| *host != strike.victim.host && strike.random.random_bool(share));
    hosts
}

fn servers(strike: &Strike<'_>) -> Vec<Host> {
    strike.context.cluster.all().iter().map(|server| server.host.clone()).collect()
}

fn clients(strike: &Strike<'_>) -> Vec<Host> {
    strike.context.client_hosts.lock().clone()
}
