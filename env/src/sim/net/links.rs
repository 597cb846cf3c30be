//! Which hosts can reach which, and how quickly.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;

use super::connection::Side;
use crate::sim::world::random_source;

/// Within one data centre.
const DEFAULT_LATENCY: Range<Duration> = Duration::from_micros(100)..Duration::from_micros(500);
/// How long TCP takes to send again what a cut has dropped.
const RETRANSMIT_DELAY: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(800);

/// What a [cut](super::cut) from one host to another holds back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// All that the first host sends to the second, whichever of them opened the connection.
    Packets,
    /// Both directions of the connections that the first host opens to the second, as a firewall would.
    Calls,
    /// What the second host answers on the connections that the first opens to it.
    Replies,
}

pub(super) struct Links(Mutex<State>);

struct State {
    cuts: Vec<(IpAddr, IpAddr, Cut)>,
    powered_off: BTreeSet<IpAddr>,
    latency: Range<Duration>,
    random: SmallRng,
}

impl Default for Links {
    fn default() -> Self {
        let random = random_source("network");
        Self(Mutex::new(State { cuts: Vec::new(), powered_off: BTreeSet::new(), latency: DEFAULT_LATENCY, random }))
    }
}

impl Links {
    pub fn set_latency(&self, latency: Range<Duration>) {
        self.0.lock().latency = latency;
    }

    pub fn latency(&self) -> Duration {
        let state = &mut *self.0.lock();
        state.random.random_range(state.latency.clone())
    }

    pub fn retransmit_delay(&self) -> Duration {
        self.0.lock().random.random_range(RETRANSMIT_DELAY)
    }

    pub fn add_cut(&self, from: IpAddr, to: IpAddr, kind: Cut) {
        self.0.lock().cuts.push((from, to, kind));
    }

    pub fn remove_cut(&self, from: IpAddr, to: IpAddr, kind: Cut) {
        let cuts = &mut self.0.lock().cuts;
        let at = cuts.iter().position(|cut| *cut == (from, to, kind)).expect("there is no such cut");
        cuts.remove(at);
    }

    /// Returns whether this is a change.
    pub fn set_powered(&self, host: IpAddr, is_powered: bool) -> bool {
        let powered_off = &mut self.0.lock().powered_off;
        if is_powered { powered_off.remove(&host) } else { powered_off.insert(host) }
    }

    /// Whether what one side of a connection sends is held back.
    pub fn is_blocked(&self, [client, server]: [IpAddr; 2], sender: Side) -> bool {
        let state = self.0.lock();
        let (from, to) = if sender == Side::Client { (client, server) } else { (server, client) };
        state.powered_off.contains(&to)
            || state.cuts.iter().any(|&(first, second, kind)| match kind {
                Cut::Packets => (first, second) == (from, to),
                Cut::Calls => (first, second) == (client, server),
                Cut::Replies => (first, second) == (client, server) && sender == Side::Server,
            })
    }
}
