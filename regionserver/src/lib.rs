//! The region server: joins `terrace-raft` and `terrace-engine`. Internal to Terrace.
//!
//! A [`machine`] is a region's replicated state. A [`replica`] is a machine with its Raft group, and does all
//! that a leader does. [`data`] and [`control`] are the services through which clients and masters reach them.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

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
mod salvage;

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use terrace_common::{Error, Result};
use terrace_engine::Engine;
use terrace_env::disk::Disk;
use terrace_proto::access::{Caller, Credential};
use terrace_raft::{Node, NodeIdentity};
use terrace_telemetry::metrics::Exposition;
use tonic::service::RoutesBuilder;

use heartbeat::Masters;
use host::Host;
use keyring::Keyring;
pub use keyring::forget_tokens;
use meter::Meter;

/// What a region server is told.
#[derive(Debug, Clone)]
pub struct Options {
    /// The disk of the data directory, where the server keeps its copy of the tokens.
    pub disk: Arc<dyn Disk>,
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
    pub fn start(
        identity: Arc<dyn NodeIdentity>,
        node: Node,
        engine: Engine,
        options: Options,
    ) -> BoxFuture<'static, Result<Self>> {
        // Boxed, so that the tasks that it spawns are not compiled again in the caller's crate.
        Box::pin(Self::open(identity, node, engine, options))
    }

    async fn open(identity: Arc<dyn NodeIdentity>, node: Node, engine: Engine, options: Options) -> Result<Self> {
        let masters = Arc::new(Masters::new(options.masters, node.dialer())?);
        let cluster = match identity.cluster_id() {
            Some(cluster) => cluster,
            None => masters.find_cluster(node.id()).await?,
        };
        engine.store().join(cluster).await?;
        identity.bind(cluster)?;
        node.set_cluster(cluster);
        let host = Host::open(cluster, node, engine).await?;
        host.spawn(budgets::watch(host.clone()));
        let keyring = Arc::new(Keyring::open(options.disk, identity.path()));
        let meter = Arc::new(Meter::new(options.slow_request));
        let server = Self { host, masters, keyring, meter };
        server.host.spawn(heartbeat::beat(server.clone(), identity, options.zone));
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
            .value(self.keyring.silence().map_or(f64::INFINITY, |silence| silence.as_secs() as f64));
    }

    /// Resolves once a master has answered: with an error if it has turned this server away.
    pub async fn accepted(&self) -> Result<()> {
        self.masters.verdict(|_| true).await
    }

    /// Resolves if a master turns this server away, which should then stop.
    pub async fn rejected(&self) -> Error {
        self.masters.verdict(Result::is_err).await.expect_err("only an error ends the wait")
    }

    /// The masters' addresses, the likeliest leader's first.
    pub fn masters(&self) -> Vec<String> {
        self.masters.addresses()
    }

    /// Why another server should not be stopped now, or this one be relied on. It names no table and no key.
    pub fn unready_reasons(&self) -> Vec<String> {
        let replicas = self.host.replicas();
        let lagging = replicas.iter().filter(|replica| replica.is_lagging()).count();
        let failing = replicas.iter().filter(|replica| replica.job_failure().is_some()).count();
        let reasons = [
            (self.masters.is_refilling(), "the replicas of its lost disk have not all been rebuilt".to_owned()),
            (lagging > 0, format!("{lagging} of {} replicas have no leader or have not caught up", replicas.len())),
            (failing > 0, format!("{failing} regions cannot flush, compact or write a checkpoint")),
            (self.meter.has_served_corrupt(), "a call has just met corrupt data".to_owned()),
        ];
        reasons.into_iter().filter_map(|(holds, reason)| holds.then_some(reason)).collect()
    }

    /// Gives its leaderships to other replicas, so that stopping goes unnoticed. A region that would lose its quorum is
    /// flushed instead. Returns how many regions are left with writes that only the Raft logs have.
    pub fn leave(&self, limit: Duration) -> BoxFuture<'_, usize> {
        Box::pin(async move {
            self.host.leave();
            let replicas = self.host.replicas();
            let mut asking: FuturesUnordered<_> = replicas.iter().map(|replica| replica.ask_to_leave()).collect();
            let mut unflushed = replicas.len();
            let all_answered = async {
                while let Some(is_safe) = asking.next().await {
                    unflushed -= usize::from(is_safe);
                }
            };
            tokio::select! {
                _ = terrace_env::time::timeout(limit, all_answered) => {}
                _ = join_all(replicas.iter().map(|replica| replica.keep_announcing_departure())) => {}
            }
            unflushed
        })
    }

    /// Ends its tasks. The [`Node`] is its owner's to shut down.
    pub fn stop(&self) {
        self.host.stop();
    }
}
