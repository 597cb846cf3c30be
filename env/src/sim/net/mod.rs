//! TCP between simulated hosts, and its faults.
//!
//! A connection delivers its bytes in order, each write after a random latency. A *cut* holds bytes back, as TCP does when
//! packets are dropped, and they arrive once it is healed. Bytes are lost only when a connection is reset. Different
//! connections overtake each other freely, and a stalled one can deliver long after its sender has given up or died.

mod connection;
mod links;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::world::{shared, sleep};
use super::{Host, Process};
use crate::socket::{Listener, Stream};
use connection::{Connection, Side};
pub use links::Cut;
use links::Links;
use socket::{SimListener, SimSocket};

/// Linux chooses ports from this range too.
const EPHEMERAL_PORTS: Range<u16> = 32768..61000;
/// How often a connection attempt is repeated while it gets no answer.
const SYN_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Sockets(Mutex<State>);

#[derive(Default)]
struct State {
    /// By host and bound address. An entry whose receiver has been dropped is a port that nobody listens on any more.
    listeners: BTreeMap<(IpAddr, SocketAddr), mpsc::UnboundedSender<SimSocket>>,
    connections: Vec<Weak<Connection>>,
    ports_used: usize,
}

impl State {
    fn ephemeral_port(&mut self) -> u16 {
        self.ports_used += 1;
        EPHEMERAL_PORTS.start + (self.ports_used % EPHEMERAL_PORTS.len()) as u16
    }
}

fn connections() -> Vec<Arc<Connection>> {
    let sockets = shared::<Sockets>();
    let mut state = sockets.0.lock();
    state.connections.retain(|connection| connection.upgrade().is_some_and(|connection| !connection.is_finished()));
    state.connections.iter().filter_map(Weak::upgrade).collect()
}

/// The connections that either host has opened to the other.
fn connections_between(a: &Host, b: &Host) -> impl Iterator<Item = Arc<Connection>> {
    let (a, b) = (a.ip(), b.ip());
    connections().into_iter().filter(move |connection| [[a, b], [b, a]].contains(&connection.hosts))
}

/// Sets the time that each write takes to reach another host.
pub fn set_latency(latency: Range<Duration>) {
    shared::<Links>().set_latency(latency);
}

/// Holds back traffic from one host to another. Cuts add up: each needs a [`heal`] of its own.
pub fn cut(from: &Host, to: &Host, kind: Cut) {
    shared::<Links>().add_cut(from.ip(), to.ip(), kind);
}

/// Undoes one [`cut`].
pub fn heal(from: &Host, to: &Host, kind: Cut) {
    shared::<Links>().remove_cut(from.ip(), to.ip(), kind);
    connections_between(from, to).for_each(|connection| connection.retransmit());
}

/// Resets the connections between two hosts, which loses the bytes that are under way. Returns how many there were.
pub fn reset_connections(a: &Host, b: &Host) -> usize {
    connections_between(a, b).map(|connection| connection.reset()).count()
}

/// Delays all that `from` sends to `to` on the connections that they have now. New connections are not affected, so
/// later messages overtake the delayed ones. Returns how many connections there were.
pub fn stall_connections(from: &Host, to: &Host, duration: Duration) -> usize {
    connections_between(from, to).map(|connection| connection.stall(from.ip(), duration)).count()
}

pub(super) fn set_powered(host: &Host, is_powered: bool) {
    if !shared::<Links>().set_powered(host.ip(), is_powered) {
        return;
    }
    for connection in connections().into_iter().filter(|connection| connection.hosts.contains(&host.ip())) {
        if is_powered { connection.retransmit() } else { connection.lose_power(host.ip()) }
    }
}

/// Closes the listeners and the connections of a host whose process has ended.
pub(super) fn close_all(host: &Host) {
    shared::<Sockets>().0.lock().listeners.retain(|(ip, _), _| *ip != host.ip());
    for connection in connections() {
        connection.sides_on(host.ip()).for_each(|side| connection.close(side));
    }
}

pub(super) fn listen(process: &Process, addresses: &[SocketAddr]) -> io::Result<Listener> {
    let (host, sockets) = (process.host().ip(), shared::<Sockets>());
    let mut state = sockets.0.lock();
    state.listeners.retain(|_, backlog| !backlog.is_closed());
    let mut error = io::ErrorKind::AddrNotAvailable;
    let is_own = |ip: IpAddr| ip == host || ip.is_loopback() || ip.is_unspecified();
    for mut address in addresses.iter().copied().filter(|address| process.is_alive() && is_own(address.ip())) {
        if address.port() == 0 {
            address.set_port(state.ephemeral_port());
        }
        if let std::collections::btree_map::Entry::Vacant(entry) = state.listeners.entry((host, address)) {
            let (sender, backlog) = mpsc::unbounded_channel();
            entry.insert(sender);
            return Ok(Box::new(SimListener { address, backlog: backlog.into() }));
        }
        error = io::ErrorKind::AddrInUse;
    }
    Err(error.into())
}

pub(super) async fn connect(process: Process, server: SocketAddr) -> io::Result<Stream> {
    let (from, links) = (process.host().ip(), shared::<Links>());
    let hosts = [from, if server.ip().is_loopback() { from } else { server.ip() }];
    while [Side::Client, Side::Server].into_iter().any(|side| links.is_blocked(hosts, side)) {
        sleep(SYN_INTERVAL).await;
    }
    sleep(links.latency() + links.latency()).await;

    let sockets = shared::<Sockets>();
    let mut state = sockets.0.lock();
    let is_bound = |(host, bound): &(IpAddr, SocketAddr)| {
        *host == hosts[1] && (*bound == server || bound.ip().is_unspecified() && bound.port() == server.port())
    };
    let listener = state.listeners.iter().find(|(key, backlog)| is_bound(key) && !backlog.is_closed());
    let backlog = listener.filter(|_| process.is_alive()).ok_or(io::ErrorKind::ConnectionRefused)?.1.clone();
    let client = SocketAddr::new(if server.ip().is_loopback() { server.ip() } else { from }, state.ephemeral_port());
    let connection = Connection::new(hosts, links);
    state.connections.push(Arc::downgrade(&connection));
    backlog.send(SimSocket { connection: connection.clone(), side: Side::Server, local: server, peer: client }).ok();
    Ok(Box::new(SimSocket { connection, side: Side::Client, local: client, peer: server }))
}
