//! The master: the catalog, and the placement of regions on servers. Internal to Terrace.
//!
//! Only the [`catalog`] is replicated. Where regions are is known from their own reports, in a [`map`] that each
//! new leader builds afresh. The leading master's [`office`] compares the two with the pure [`plan`], and
//! sends steps that can all be repeated. So nothing stored says "in transition", and nothing can get stuck.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod bootstrap;
mod catalog;
mod images;
mod map;
mod metrics;
mod office;
pub mod page;
mod plan;
mod pulse;
mod services;
mod unrecorded;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use terrace_common::{Error, RegionId, Result};
use terrace_proto::access::{Caller, Credential};
use terrace_proto::v1;
use terrace_raft::{DataDir, Group, Node, crash_point};
use terrace_store::Store;
use terrace_telemetry::metrics::Exposition;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;

use catalog::CatalogMachine;
pub use images::{Damage, MasterRecovery, RecoveredTable, Recovery, RecoveryOptions};
use office::Office;
pub use plan::simulation::{Simulation, simulate};

/// The masters' own Raft group.
const GROUP: RegionId = RegionId(0);

/// What a master is told.
#[derive(Debug, Clone)]
pub struct Options {
    /// The addresses of all masters, this one included.
    pub peers: Vec<String>,
    /// For a table that does not say.
    pub default_replicas: u32,
    pub policy: Policy,
}

/// When the master acts by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    /// A region is split when it holds more than this.
    pub split_bytes: u64,
    /// A region is split when it keeps serving more rows a second than this.
    pub split_load: u64,
    /// Small neighbours are merged when they have been idle for this long.
    pub merge_after: Duration,
    /// A server's replicas are rebuilt elsewhere when it has been down for this long.
    pub heal_after: Duration,
    /// The time between rounds of file collection. A file must be unused in two of them.
    pub collect_every: Duration,
    /// Whether replicas and leaders are evened out.
    pub balance: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            split_bytes: 4 << 30,
            split_load: 20_000,
            merge_after: Duration::from_hours(24),
            heal_after: Duration::from_mins(10),
            collect_every: Duration::from_mins(1),
            balance: true,
        }
    }
}

/// A master. Its services answer from the start, since masters need them to find each other.
#[derive(Clone)]
pub struct Master(Arc<Shared>);

struct Shared {
    node: Node,
    store: Store,
    options: Options,
    /// Set once this master belongs to a cluster.
    member: OnceLock<(Group, Arc<CatalogMachine>)>,
    /// Set while it leads.
    office: Mutex<Option<Arc<Office>>>,
    stopped: CancellationToken,
}

impl Master {
    pub fn new(node: Node, store: Store, mut options: Options) -> Result<Self> {
        options.peers.sort();
        options.peers.dedup();
        if !options.peers.iter().any(|peer| peer == node.address()) {
            return Err(Error::invalid(format!("--peers must list all masters, and so this one, {}", node.address())));
        }
        let (member, office, stopped) = Default::default();
        Ok(Self(Arc::new(Shared { node, store, options, member, office, stopped })))
    }

    pub fn add_services(&self, routes: &mut RoutesBuilder) {
        services::add(routes, &self.0);
    }

    /// Founds a cluster, joins one, or takes its place in its own again. A new data folder waits for its peers.
    pub fn start<'a>(&'a self, dir: &'a Arc<DataDir>) -> BoxFuture<'a, Result<()>> {
        // Boxed, so that the tasks that it spawns are not compiled again in the caller's crate.
        Box::pin(self.join(dir))
    }

    async fn join(&self, dir: &Arc<DataDir>) -> Result<()> {
        let shared = &self.0;
        crash_point("master", "starting").await;
        let machine = Arc::new(CatalogMachine::open(bootstrap::establish(shared, dir).await?)?);
        shared.node.set_cluster(machine.cluster());
        let group = shared.node.start_group(GROUP, machine.clone()).await?;
        if shared.options.peers.len() == 1 {
            bootstrap::check_catalog_is_current(shared, dir, &group, &machine).await?;
        }
        dir.raise_version(&shared.node, catalog::cluster_version(&machine.current())).await?;
        shared.spawn(follow_cluster_version(shared.node.clone(), dir.clone(), machine.clone()));
        shared
            .member
            .set((group.clone(), machine.clone()))
            .map_err(|_| Error::invalid("the master has been started already"))?;
        shared.spawn(bootstrap::locate_peers(shared.clone()));
        shared.spawn(follow_status(shared.clone(), group, machine));
        Ok(())
    }

    /// Why this master should not be relied on now. It names no table and no key.
    pub fn unready_reasons(&self) -> Vec<String> {
        let status = self.0.member.get().map(|(group, _)| group.status().borrow().clone());
        let is_led = status.as_ref().is_some_and(|status| status.leader.is_some());
        let votes = status.is_some_and(|it| it.members.iter().any(|me| me.replica_id == it.replica.0 && !me.learner));
        let office = self.0.office.lock().clone();
        let health = office.map(|office| office.pulse.lock().store.clone()).unwrap_or_default();
        let reasons = [
            (!is_led, "the masters have no leader"),
            (is_led && !votes, "it is joining the other masters"),
            (health.write_failure.is_some(), "the store refuses writes or deletes"),
            (health.collection_failure.is_some(), "unused files cannot be collected"),
        ];
        reasons.into_iter().filter(|(holds, _)| *holds).map(|(_, reason)| reason.to_owned()).collect()
    }

    /// The masters' addresses, the leader's first.
    pub fn masters(&self) -> Vec<String> {
        self.0.masters()
    }

    /// Who has shown this, by this master's own copy of the catalog.
    pub fn caller(&self, credential: Credential) -> Result<Caller> {
        let catalog = self.0.member.get().map(|(_, machine)| machine.current()).unwrap_or_default();
        Caller::among(credential, catalog.tokens.values())
    }

    pub fn expose(&self, page: &mut Exposition) {
        metrics::expose(self, page);
    }

    /// What the web [`page`] shows now, as JSON, with the regions of `table` or else of the busiest.
    pub fn overview(&self, table: String) -> BoxFuture<'_, Result<String>> {
        Box::pin(page::overview(&self.0, table))
    }

    /// Resolves if this master is taken out of the cluster, and should then stop.
    pub fn removed(&self) -> BoxFuture<'_, Error> {
        Box::pin(async {
            bootstrap::until_removed(&self.0).await;
            Error::invalid("this master has been removed from the cluster; empty its data folder to add it again")
        })
    }

    /// Brings the catalog's checkpoint up to date and passes the leadership to another master, if it has it.
    pub async fn hand_over(&self) {
        let office = self.0.office.lock().clone();
        if let Some(office) = office {
            office.try_checkpoint().await;
        }
        let Some((group, _)) = self.0.member.get() else { return };
        let me = group.status().borrow().replica;
        for heir in group.caught_up().into_iter().filter(|heir| *heir != me) {
            if group.transfer_leader(heir).await.is_ok() {
                return;
            }
        }
    }

    /// Ends its tasks. The [`Node`] is its owner's to shut down.
    pub fn stop(&self) {
        self.0.stopped.cancel();
        self.0.office.lock().take();
    }
}

/// Keeps the data directory and the node at the catalog's cluster version.
async fn follow_cluster_version(node: Node, dir: Arc<DataDir>, machine: Arc<CatalogMachine>) {
    loop {
        match dir.raise_version(&node, catalog::cluster_version(&machine.current())).await {
            Ok(()) => machine.changed.notified().await,
            Err(error) => {
                tracing::warn!("cannot take the new cluster version, and will keep trying: {error}");
                terrace_env::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}

/// Opens an office for each term that this master leads.
async fn follow_status(shared: Arc<Shared>, group: Group, machine: Arc<CatalogMachine>) {
    let mut status = group.status();
    loop {
        let leading = status.borrow_and_update().leading;
        if leading != shared.office.lock().as_ref().map(|office| office.term) {
            let office = leading.map(|term| Office::open(&shared, group.clone(), machine.clone(), term));
            if let Some(former) = std::mem::replace(&mut *shared.office.lock(), office) {
                former.close();
            }
        }
        if status.changed().await.is_err() {
            return;
        }
    }
}

impl Shared {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// The masters' addresses, the leader's first.
    fn masters(&self) -> Vec<String> {
        let Some((group, _)) = self.member.get() else { return self.options.peers.clone() };
        let mut status = group.status().borrow().clone();
        status
            .members
            .sort_by_key(|member| status.leader.as_ref().is_none_or(|leader| leader.replica_id != member.replica_id));
        let mut addresses: Vec<_> = status.members.iter().map(|member| self.node.address_of(member)).collect();
        addresses.dedup();
        if addresses.is_empty() { self.options.peers.clone() } else { addresses }
    }

    fn not_leader(&self) -> v1::Error {
        let others = self.masters().into_iter().filter(|address| address != self.node.address());
        v1::Error::not_leader(format!("{} is not the leading master", self.node.address()), others.collect())
    }
}
