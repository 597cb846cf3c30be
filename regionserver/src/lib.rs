//! The region server: joins `terrace-raft` and `terrace-engine`. Internal to Terrace.
//!
//! Each layer uses only those below it, and calls upwards through a trait:
//!
//! | Layer | Job |
//! | --- | --- |
//! | `data`, `local`, `control`, `heartbeat` | Serve clients' calls, carry out the master's steps, and report to the master |
//! | `handover`, `unload` | Give up the leaderships of a sick server, and the memory of regions without a leader |
//! | `archiver` | Uploads the regions' changes to the log archive |
//! | `host` | Finds, creates and removes this server's replicas |
//! | `replica` | One region's reads, writes and reshaping, and the other work of its leader |
//! | `machine` | One region's Raft state machine, over the engine's `Region` |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod archiver;
mod audit;
mod cancellations;
mod checkpoint_writer;
mod connections;
mod context;
mod control;
mod data;
mod exchange;
mod feedback;
mod handover;
mod health;
mod heartbeat;
mod host;
#[cfg(feature = "sim")]
pub mod inspection;
mod keyring;
mod local;
mod machine;
mod masters;
mod metrics;
mod quotas;
mod redirect;
mod replay;
mod replica;
mod report_serial;
mod row_quota;
mod salvage;
mod stored_copy;
mod streams;
mod table_metrics;
mod unload;

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use terrace_budget::RequestMemory;
use terrace_common::{Error, Result};
use terrace_engine::{Engine, Limits};
use terrace_env::disk::Disk;
use terrace_env::task::blocking;
use terrace_env::time::timeout;
use terrace_proto::access::{Caller, Credential};
use terrace_proto::cluster::SettingList;
use terrace_raft::{Node, NodeIdentity};
use terrace_store::Purpose;
use terrace_telemetry::audit::Auditor;
use terrace_telemetry::metrics::Exposition;
use tokio::sync::watch;
use tonic::service::RoutesBuilder;

pub use connections::STREAM_WINDOW_BYTES;
use context::ServerContext;
use heartbeat::HeartbeatSender;
use host::Host;
use keyring::Keyring;
pub use keyring::forget_tokens;
pub use local::LocalCalls;
use masters::Masters;
use metrics::CallMetrics;
use quotas::Quotas;
pub use replay::EngineReplayer;
use report_serial::ReportSerial;

/// How long a server that is leaving waits for its last upload to the log archive. Its log keeps the changes in any case.
const LAST_UPLOAD_TIMEOUT: Duration = Duration::from_secs(2);

/// How to start a region server.
#[derive(Debug, Clone)]
pub struct Options {
    /// The disk of the data directory, where the server keeps its copies of the tokens and the quotas.
    pub disk: Arc<dyn Disk>,
    /// The address of at least one master. The server learns the others from that one.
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
    calls: Arc<CallMetrics>,
    serial: Arc<ReportSerial>,
}

impl RegionServer {
    /// Opens the stored replicas. A server with a new data directory first waits for a master, and joins that master's
    /// cluster if both see the same store. Any other server starts without a master.
    pub fn start(
        identity: Arc<dyn NodeIdentity>,
        node: Node,
        engine: Engine,
        options: Options,
    ) -> BoxFuture<'static, Result<Self>> {
        // Boxed, so that the future and the tasks that it spawns are not compiled again in the caller's crate.
        Box::pin(Self::open(identity, node, engine, options))
    }

    async fn open(identity: Arc<dyn NodeIdentity>, node: Node, engine: Engine, options: Options) -> Result<Self> {
        let masters = Arc::new(Masters::new(options.masters, node.dialer())?);
        let cluster = match identity.cluster_id() {
            Some(cluster) => cluster,
            None => masters.find_cluster(node.id()).await?,
        };
        engine.store().with_purpose(Purpose::Metadata).join(cluster).await?;
        let binding = identity.clone();
        blocking(move || binding.bind(cluster)).await?;
        node.set_cluster(cluster);
        let quotas = Arc::new(Quotas::open(options.disk.clone(), identity.path()));
        let server = Self {
            host: Host::open(ServerContext::new(cluster, node, engine, quotas.clone())).await?,
            masters,
            keyring: Arc::new(Keyring::open(options.disk, identity.path())),
            calls: Arc::new(CallMetrics::new(options.slow_request)),
            serial: Arc::default(),
        };
        let Self { host, masters, keyring, calls, serial } = server.clone();
        let heartbeats = HeartbeatSender { host, masters, keyring, calls, serial, identity, zone: options.zone };
        server.host.server.spawn(quotas.save_loop());
        server.host.server.spawn(heartbeats.run());
        server.host.server.spawn(handover::run(server.host.clone()));
        server.host.server.spawn(archiver::uploader::run(server.host.clone()));
        server.host.server.spawn(unload::run(server.host.clone()));
        Ok(server)
    }

    pub fn add_services(&self, routes: &mut RoutesBuilder, memory: &RequestMemory) {
        routes.add_service(data::service(self.host.clone(), self.keyring.clone(), self.calls.clone(), memory.clone()));
        routes.add_service(control::service(self.host.clone(), self.serial.clone()));
    }

    /// Serves the data calls of a client in this process, which has `credential`.
    pub fn local_calls(&self, credential: Credential, auditor: Auditor, memory: &RequestMemory) -> Result<LocalCalls> {
        let service = data::service(self.host.clone(), self.keyring.clone(), self.calls.clone(), memory.clone());
        LocalCalls::new(service.0, credential, auditor)
    }

    /// Answers admin calls with the masters' addresses. Not for a process that has a master too.
    pub fn add_redirects(&self, routes: &mut RoutesBuilder) {
        redirect::add(routes, &self.masters);
    }

    /// Identifies the holder of a credential, by the tokens that a master last sent.
    pub fn caller(&self, credential: Credential) -> Result<Caller> {
        self.keyring.caller(credential)
    }

    /// Adds the metrics of calls, of the engine and of the replicas to a page.
    pub fn expose(&self, page: &mut Exposition) {
        self.calls.expose(page);
        metrics::expose_host(&self.host, page);
        self.host.server.health.expose(page);
        self.host.server.archiver.expose(page);
        page.gauge("master_silence_seconds", "The time since a leading master last answered this server")
            .value(self.keyring.silence().map_or(f64::INFINITY, |silence| silence.as_secs() as f64));
    }

    /// Adds the metrics of the tables that `caller` may read.
    pub fn expose_tables(&self, caller: &Caller, page: &mut Exposition) {
        self.host.server.table_metrics.expose(caller, page);
    }

    /// The cluster's settings, as a master last sent them. The caller interprets them.
    pub fn settings(&self) -> watch::Receiver<SettingList> {
        self.host.server.settings.subscribe()
    }

    /// Changes the engine's limits, and [`Options::slow_request`].
    pub fn set_limits(&self, limits: Limits, slow_request: Duration) {
        self.host.server.engine.set_limits(limits);
        self.calls.set_slow_threshold(slow_request);
    }

    /// Resolves once a master has answered: with an error if it has turned this server away.
    pub async fn accepted(&self) -> Result<()> {
        self.masters.wait_for_admission(|_| true).await
    }

    /// Resolves if a master turns this server away, which should then stop.
    pub async fn rejected(&self) -> Error {
        self.masters.wait_for_admission(Result::is_err).await.expect_err("only an error ends the wait")
    }

    /// The masters' addresses, the likeliest leader's first.
    pub fn masters(&self) -> Vec<String> {
        self.masters.addresses()
    }

    /// Why this server cannot be relied on yet, so that no other should be stopped now. The reasons name no table and
    /// no key.
    pub fn unready_reasons(&self) -> Vec<String> {
        let replicas = self.host.replicas();
        let lagging = replicas.iter().filter(|replica| replica.peer.is_lagging()).count();
        let failing = replicas.iter().filter(|replica| replica.scheduler.failure().is_some()).count();
        let reasons = [
            (self.masters.is_refilling(), "the replicas of its lost disk have not all been rebuilt".to_owned()),
            (lagging > 0, format!("{lagging} of {} replicas have no leader or have not caught up", replicas.len())),
            (failing > 0, format!("{failing} regions cannot flush, compact or write a checkpoint")),
            (self.calls.has_served_corrupt(), "a call has just met corrupt data".to_owned()),
        ];
        reasons.into_iter().filter_map(|(holds, reason)| holds.then_some(reason)).collect()
    }

    /// Transfers this server's leaderships, so that clients do not notice its exit. A region that would lose its quorum
    /// is flushed instead. Returns how many regions are left with writes that only the Raft logs have.
    pub fn leave(&self, limit: Duration) -> BoxFuture<'_, usize> {
        Box::pin(async move {
            self.host.server.set_leaving();
            let replicas = self.host.replicas();
            let mut asking: FuturesUnordered<_> =
                replicas.iter().map(|replica| replica.departure.ask_to_leave()).collect();
            let mut unflushed = replicas.len();
            let all_answered = async {
                while let Some(is_safe) = asking.next().await {
                    unflushed -= usize::from(is_safe);
                }
                // A region that is left without a leader has nobody else to archive its last changes.
                if !self.host.server.archiver.is_in_doubt() {
                    timeout(LAST_UPLOAD_TIMEOUT, self.host.server.archiver.upload_now()).await.ok();
                }
            };
            tokio::select! {
                _ = timeout(limit, all_answered) => {}
                _ = join_all(replicas.iter().map(|replica| replica.departure.announce_loop())) => {}
            }
            unflushed
        })
    }

    /// Stops the server's tasks. The caller must still shut the [`Node`] down.
    pub fn stop(&self) {
        self.host.stop();
    }
}
