//! A master's life cycle: it starts its replica of the catalog, becomes active in each term that it leads, and stops.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use terrace_common::{Error, Result};
use terrace_env::crash_point;
use terrace_env::time::sleep;
use terrace_proto::access::{Caller, Credential};
use terrace_proto::cluster::SettingList;
use terrace_raft::{Group, Node, NodeIdentity};
use terrace_store::Store;
use terrace_telemetry::metrics::Exposition;
use tokio::sync::watch;
use tonic::service::RoutesBuilder;

use crate::active::ActiveMaster;
use crate::catalog::{self, CatalogMachine};
use crate::context::{GROUP, MasterContext};
use crate::options::Options;
use crate::{bootstrap, metrics, page, services};

/// The pause after a failure to store the cluster version. Each failure logs a warning, and only an upgrade waits for it.
const VERSION_RETRY_PAUSE: Duration = Duration::from_secs(5);

/// One master. Its services answer even before [`Self::start`], since masters need them to find each other.
#[derive(Clone)]
pub struct Master(Arc<MasterContext>);

impl Master {
    pub fn new(node: Node, store: Store, mut options: Options) -> Result<Self> {
        options.peers.sort();
        options.peers.dedup();
        if !options.peers.iter().any(|peer| peer == node.address()) {
            return Err(Error::invalid(format!("--peers must list all masters, and so this one, {}", node.address())));
        }

        Ok(Self(Arc::new(MasterContext::new(node, store, options))))
    }

    pub fn add_services(&self, routes: &mut RoutesBuilder) {
        services::add(routes, &self.0);
    }

    /// Creates a cluster, joins one, or rejoins this master's own. With a new data directory, this waits for the peers.
    pub fn start(&self, identity: Arc<dyn NodeIdentity>) -> BoxFuture<'_, Result<()>> {
        // Boxed, like the other public futures, so that the body is not compiled again in the caller's crate.
        Box::pin(self.join(identity))
    }

    async fn join(&self, identity: Arc<dyn NodeIdentity>) -> Result<()> {
        let context = &self.0;
        crash_point("master", "starting").await;
        let machine = Arc::new(CatalogMachine::open(bootstrap::load_or_join_cluster(context, &identity).await?)?);
        context.node.set_cluster(machine.cluster());
        let group = context.node.start_group(GROUP, machine.clone()).await?;
        if context.options.peers.len() == 1 {
            bootstrap::check_catalog_is_current(context, &*identity, &group, &machine).await?;
        }
        context.node.raise_version(&identity, catalog::cluster_version(&machine.current())).await?;
        context.spawn(follow_catalog(context.clone(), identity.clone(), machine.clone()).boxed());
        context
            .replica
            .set((group.clone(), machine.clone()))
            .map_err(|_| Error::invalid("the master has been started already"))?;
        context.spawn(bootstrap::locate_peers(context.clone()).boxed());
        context.spawn(follow_leadership(context.clone(), group, machine).boxed());
        Ok(())
    }

    /// Why this master should not be relied on now, for the readiness check. No reason names a table or a key.
    pub fn unready_reasons(&self) -> Vec<String> {
        let status = self.0.replica.get().map(|(group, _)| group.status().borrow().clone());
        let has_leader = status.as_ref().is_some_and(|status| status.leader.is_some());
        let votes = status.is_some_and(|it| it.members.iter().any(|me| me.replica_id == it.replica.0 && !me.learner));
        let active = self.0.active.lock().clone();
        let health = active.map(|active| active.stats.lock().store.clone()).unwrap_or_default();
        let reasons = [
            (!has_leader, "the masters have no leader"),
            (has_leader && !votes, "it is joining the other masters"),
            (health.write_failure.is_some(), "the store refuses writes or deletes"),
            (health.collection_failure.is_some(), "unused files cannot be collected"),
        ];
        reasons.into_iter().filter(|(holds, _)| *holds).map(|(_, reason)| reason.to_owned()).collect()
    }

    /// The settings in this master's own copy of the catalog.
    pub fn settings(&self) -> watch::Receiver<SettingList> {
        self.0.settings.subscribe()
    }

    /// The masters' addresses, the leader's first.
    pub fn masters(&self) -> Vec<String> {
        self.0.masters()
    }

    /// Identifies the holder of a credential by this master's own copy of the catalog, which may lag the leader's.
    pub fn caller(&self, credential: Credential) -> Result<Caller> {
        let catalog = self.0.replica.get().map(|(_, machine)| machine.current()).unwrap_or_default();
        Caller::among(credential, catalog.tokens.values())
    }

    /// Adds this master's metrics to `page`.
    pub fn expose(&self, page: &mut Exposition) {
        metrics::expose(&self.0, page);
    }

    /// Adds the metrics of the tables that `caller` may read.
    pub fn expose_tables(&self, caller: &Caller, page: &mut Exposition) {
        metrics::expose_tables(&self.0, caller, page);
    }

    /// What the web [`page`] shows now, as JSON, with the regions of `table` or else of the busiest.
    pub fn overview(&self, table: String) -> BoxFuture<'_, Result<String>> {
        Box::pin(page::overview(&self.0, table))
    }

    /// Resolves if this master is removed from the cluster. The process should then exit with the error.
    pub fn removed(&self) -> BoxFuture<'_, Error> {
        Box::pin(async {
            bootstrap::wait_until_removed(&self.0).await;
            Error::invalid("this master has been removed from the cluster; empty its data directory to add it again")
        })
    }

    /// If this master leads, checkpoints the catalog and transfers the leadership to another master. Call it before a
    /// shutdown.
    pub fn hand_over(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.transfer_leadership())
    }

    async fn transfer_leadership(&self) {
        let active = self.0.active.lock().clone();
        if let Some(active) = active {
            active.writer.try_checkpoint().await;
        }
        let Some((group, _)) = self.0.replica.get() else { return };
        let me = group.status().borrow().replica;
        for target in group.caught_up().into_iter().filter(|target| *target != me) {
            if group.transfer_leader(target).await.is_ok() {
                return;
            }
        }
    }

    /// Cancels this master's tasks. The caller shuts the [`Node`] down.
    pub fn stop(&self) {
        self.0.stopped.cancel();
        self.0.active.lock().take();
    }
}

/// Keeps the data directory and the node at the catalog's cluster version, and publishes its settings.
async fn follow_catalog(context: Arc<MasterContext>, identity: Arc<dyn NodeIdentity>, machine: Arc<CatalogMachine>) {
    loop {
        context.settings.send_replace(catalog::settings(&machine.current()));
        match context.node.raise_version(&identity, catalog::cluster_version(&machine.current())).await {
            Ok(()) => machine.changed.notified().await,
            Err(error) => {
                tracing::warn!("cannot take the new cluster version, and will keep trying: {error}");
                sleep(VERSION_RETRY_PAUSE).await;
            }
        }
    }
}

/// Starts an [`ActiveMaster`] for each term that this master leads, and ends it with the term.
async fn follow_leadership(context: Arc<MasterContext>, group: Group, machine: Arc<CatalogMachine>) {
    let mut status = group.status();
    loop {
        let leading = status.borrow_and_update().leading;
        if leading != context.active.lock().as_ref().map(|active| active.term) {
            let active = leading.map(|term| {
                let MasterContext { node, store, options, stopped, .. } = &*context;
                ActiveMaster::start(node, store, options, &group, &machine, term, stopped.child_token())
            });
            if let Some(former) = std::mem::replace(&mut *context.active.lock(), active) {
                former.ended.cancel();
            }
        }
        if status.changed().await.is_err() {
            return;
        }
    }
}
