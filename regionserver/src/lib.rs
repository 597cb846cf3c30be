//! The region server: joins `terrace-raft` and `terrace-engine`. Internal to Terrace.
//!
//! A [`machine`] is a region's replicated state. A [`replica`] is a machine with its Raft group, and does all
//! that a leader does. [`data`] and [`control`] are the services through which clients and masters reach them.

mod budgets;
mod connections;
mod control;
mod data;
mod heartbeat;
mod host;
mod keyring;
mod machine;
mod meter;
mod redirect;
mod replica;
mod room;

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_common::metrics::Exposition;
use terrace_common::{Error, Result};
use terrace_engine::Engine;
use terrace_proto::access::{Caller, Credential};
use terrace_raft::{DataDir, Node};
use tonic::service::RoutesBuilder;

use heartbeat::Masters;
use host::Host;
use keyring::Keyring;
use meter::Meter;

/// How long a server that is stopping tries to hand its leaderships over.
const HANDOVER_TIME: Duration = Duration::from_secs(5);

/// What a region server is told.
#[derive(Debug, Clone)]
pub struct Options {
    /// At least one of the masters. It learns the others from them.
    pub masters: Vec<String>,
    /// Servers that can fail together share a zone. May be empty.
    pub zone: String,
    /// A get, scan or write that takes this long is logged.
    pub slow_request: Duration,
}

/// A running region server.
#[derive(Clone)]
pub struct RegionServer {
    host: Arc<Host>,
    masters: Arc<Masters>,
    keyring: Arc<Keyring>,
    meter: Arc<Meter>,
}

impl RegionServer {
    /// Opens the stored replicas. A new data folder first waits for a master, and joins its cluster if it sees
    /// the same store; any other starts without one.
    pub fn start(dir: &DataDir, node: Node, engine: Engine, options: Options) -> BoxFuture<'_, Result<Self>> {
        // Boxed, so that the tasks that it spawns are not compiled again in the caller's crate.
        Box::pin(Self::open(dir, node, engine, options))
    }

    async fn open(dir: &DataDir, node: Node, engine: Engine, options: Options) -> Result<Self> {
        let masters = Arc::new(Masters::new(options.masters, node.dialer())?);
        let cluster = match dir.cluster_id() {
            Some(cluster) => cluster,
            None => masters.find_cluster(node.id()).await?,
        };
        engine.store().check(cluster).await?;
        dir.bind(cluster)?;
        node.set_cluster(cluster);
        let host = Host::open(cluster, node, engine).await?;
        host.spawn(budgets::watch(host.clone()));
        let (keyring, meter) = (Arc::new(Keyring::open(dir.path())), Arc::new(Meter::new(options.slow_request)));
        let server = Self { host, masters, keyring, meter };
        server.host.spawn(heartbeat::beat(server.clone(), options.zone));
        Ok(server)
    }

    pub fn add_services(&self, routes: &mut RoutesBuilder) {
        routes.add_service(data::service(self));
        routes.add_service(control::service(self.host.clone()));
    }

    /// Answers admin calls with the masters' addresses. Not for a process that has a master too.
    pub fn add_redirects(&self, routes: &mut RoutesBuilder) {
        redirect::add(routes, &self.masters);
    }

    /// Who has shown this, by the tokens that a master last sent.
    pub fn caller(&self, credential: Credential) -> Result<Caller> {
        self.keyring.caller(credential)
    }

    pub fn expose(&self, page: &mut Exposition) {
        self.meter.expose(&self.host, page);
        page.gauge("master_silence_seconds", "The time since a leading master last answered this server")
            .value(self.keyring.silence().map_or("+Inf".into(), |silence| silence.as_secs().to_string()));
    }

    /// Resolves once a master has answered: with an error if it has turned this server away.
    pub async fn accepted(&self) -> Result<()> {
        self.masters.verdict(|_| true).await
    }

    /// Resolves if a master turns this server away, which should then stop.
    pub async fn rejected(&self) -> Error {
        self.masters.verdict(Result::is_err).await.expect_err("only an error ends the wait")
    }

    /// Gives its leaderships to other replicas, so that stopping goes unnoticed.
    pub async fn hand_over(&self) {
        self.host.leave();
        let handovers = self.host.replicas().into_iter().map(|replica| async move { replica.hand_over().await });
        tokio::time::timeout(HANDOVER_TIME, futures::future::join_all(handovers)).await.ok();
    }

    /// Ends its tasks. The [`Node`] is its owner's to shut down.
    pub fn stop(&self) {
        self.host.stop();
    }
}
