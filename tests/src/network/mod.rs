//! A network between a cluster's servers and their clients, which can be cut.

mod cut;
mod namespaces;
mod proxies;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Cluster, Role, Server};
pub use cut::{Cut, Host};
use namespaces::Namespaces;
use proxies::Proxies;

pub struct Network {
    medium: Medium,
    /// The active cuts of each owner, so that two faults can begin and end independently.
    cuts: Mutex<BTreeMap<usize, Vec<Cut>>>,
}

enum Medium {
    Proxies(Proxies),
    Namespaces(Namespaces),
}

impl Network {
    /// On loopback, with a proxy in front of each server. It needs no privileges.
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

    /// Closes the connections whose bytes a cut is holding back, so that those bytes never arrive. With namespaces this
    /// does nothing: TCP and the hosts' own timeouts decide.
    pub fn lose_held(&self) {
        if let Medium::Proxies(proxies) = &self.medium {
            proxies.lose_held();
        }
    }
}
