//! A network between a cluster's servers and their clients, which can be cut.

mod namespaces;
mod proxies;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Cluster, Role, Server};
use namespaces::Namespaces;
use proxies::Proxies;

/// One end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Host {
    /// By the order in which they were added.
    Server(usize),
    /// The test's own process.
    Clients,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// Nothing that the first host sends arrives at the second.
    Packets(Host, Host),
    /// The connections that the first host opens to the second carry nothing. Those of the second work.
    Calls(Host, Host),
}

pub struct Network {
    medium: Medium,
    /// By who has made them.
    cuts: Mutex<BTreeMap<usize, Vec<Cut>>>,
}

enum Medium {
    Proxies(Proxies),
    Namespaces(Namespaces),
}

impl Network {
    /// On loopback, with a proxy in front of each server. It needs no rights.
    pub fn of_proxies() -> Self {
        Self { medium: Medium::Proxies(Proxies::default()), cuts: Mutex::default() }
    }

    /// With a network namespace for each server, cut by nftables. The test must be in a new namespace of its own.
    pub fn of_namespaces() -> Self {
        Self { medium: Medium::Namespaces(Namespaces::new()), cuts: Mutex::default() }
    }

    /// Adds a server to the cluster, on this network.
    pub async fn add(&self, cluster: &Cluster, role: Role) -> Arc<Server> {
        match &self.medium {
            Medium::Proxies(proxies) => proxies.add(cluster, role).await,
            Medium::Namespaces(namespaces) => namespaces.add(cluster, role),
        }
    }

    /// Replaces the cuts that `owner` has made.
    pub fn cut(&self, owner: usize, cuts: Vec<Cut>) {
        let mut all = self.cuts.lock();
        all.insert(owner, cuts);
        let all = all.values().flatten().copied().collect();
        match &self.medium {
            Medium::Proxies(proxies) => proxies.cut(all),
            Medium::Namespaces(namespaces) => namespaces.cut(all),
        }
    }

    /// Closes the connections on which something is being held back, so that it never arrives. Between namespaces,
    /// that is left to TCP and to the hosts' own timeouts.
    pub fn lose_held(&self) {
        if let Medium::Proxies(proxies) = &self.medium {
            proxies.lose_held();
        }
    }
}
