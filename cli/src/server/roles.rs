//! Puts a server together from its parts, and takes it apart again.

use std::sync::Arc;
use std::time::Duration;

use terrace_client::Client;
use terrace_common::ErrorKind;
use terrace_common::env::{MappedDisk, OsDisk, server_disk};
use terrace_common::metrics::Exposition;
use terrace_engine::{Budgets, Engine, Store};
use terrace_master::Master;
use terrace_proto::Dialer;
use terrace_proto::access::{Caller, Credential};
use terrace_raft::{DataDir, LogFault, Node, NodeOptions};
use terrace_regionserver::RegionServer;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;
use tonic_health::ServingStatus;

use super::config::Config;
use super::gateway::{self, Gateway};
use super::grpc::Port;
use super::http::Site;
use super::process::announce;
use super::socket::{Reach, bind, bound_address};
use super::witness::{self, Directory, Watch};
use super::{Common, Place, Result};
use crate::certs::Tls;
use crate::commands::{Failure, Options};

const STANDALONE_HTTP: &str = "127.0.0.1:7401";
/// How long a restarted region server waits for a master's word before it says that it serves.
const ACCEPTANCE_TIME: Duration = Duration::from_secs(3);

pub(super) enum Role {
    Standalone { thrift_listen: Option<String> },
    Master { peers: Vec<String> },
    RegionServer { masters: Vec<String>, zone: String },
}

impl Role {
    /// Whether other servers can have copies of what is in its log.
    fn has_peers(&self) -> bool {
        matches!(self, Self::RegionServer { .. }) || matches!(self, Self::Master { peers } if peers.len() > 1)
    }

    fn masters(&self) -> &[String] {
        match self {
            Self::Standalone { .. } => &[],
            Self::Master { peers } => peers,
            Self::RegionServer { masters, .. } => masters,
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Standalone { .. } => "standalone",
            Self::Master { .. } => "master",
            Self::RegionServer { .. } => "regionserver",
        }
    }
}

pub(super) struct Server {
    pub role: Role,
    pub place: Place,
    pub common: Common,
}

/// A data directory that is fit to be used, with its open log.
struct Opened {
    dir: Arc<DataDir>,
    node: Node,
    store: Store,
    watch: Watch,
}

/// What a process runs.
#[derive(Clone, Default)]
pub(super) struct Parts {
    pub node: Option<(Node, Store)>,
    pub master: Option<Master>,
    pub regions: Option<RegionServer>,
    pub gateway: Option<Arc<terrace_gateway::Meter>>,
}

impl Server {
    pub async fn run(self, options: &Options, config: Config, stop: CancellationToken) -> Result {
        // Sockets first, so that a port in use leaves nothing behind.
        let reach = Reach::of_server(options.certs.is_some(), self.common.insecure);
        let listener = bind(&self.place.listen, reach).await?;
        let address = self.address(&listener)?;
        let tls = options.certs.as_deref().map(|folder| Tls::load(folder, &address)).transpose()?;
        let web = match (&self.common.http_listen, &self.role) {
            (Some(address), _) => Some(bind(address, reach).await?),
            // Nobody asked for that port, so a second standalone server does without.
            (None, Role::Standalone { .. }) => bind(STANDALONE_HTTP, reach).await.ok(),
            (None, _) => None,
        };
        let thrift = match &self.role {
            Role::Standalone { thrift_listen: Some(address) } => {
                Some((gateway::credentials(options)?, Gateway::bind(address, self.common.insecure).await?))
            }
            _ => None,
        };
        let site = web.map(|web| Site::open(web, self.role.name(), tls.as_ref(), stop.clone()));
        let store = Store::open(&self.place.store)?;
        let dialer = tls.as_ref().map(|tls| tls.dialer.clone()).unwrap_or_default();
        let Some(opened) = stop.run_until_cancelled(self.open(&address, &config, store, dialer)).await else {
            return Ok(());
        };
        let opened = opened?;
        let Opened { node, watch, .. } = &opened;

        let (health, health_service) = tonic_health::server::health_reporter();
        health.set_service_status("", ServingStatus::NotServing).await;
        let mut routes = RoutesBuilder::default();
        routes.add_service(health_service);
        node.add_service(&mut routes);
        routes.add_service(witness::service(node));
        let Some(parts) = stop.run_until_cancelled(self.start(&opened, &config, routes, Port { listener, tls })).await
        else {
            return Ok(());
        };
        let gateway = thrift.as_ref().map(|(_, gateway)| gateway.meter.clone());
        let parts = Parts { node: Some((node.clone(), opened.store.clone())), gateway, ..parts? };
        health.set_service_status("", ServingStatus::Serving).await;
        if let Some(site) = site {
            site.show(parts.clone());
        }
        announce(self.role.name(), &address);
        if let Some((credentials, gateway)) = thrift {
            let client = match credentials {
                Some(credentials) => Client::connect_with(&address, credentials).await?,
                None => Client::connect(&address).await?,
            };
            tokio::spawn(gateway.serve(client, stop.clone()));
        }

        let mut failure = node.failure();
        let result = tokio::select! {
            () = stop.cancelled() => Ok(()),
            Ok(Some(error)) = async { failure.wait_for(Option::is_some).await.map(|error| error.clone()) } => Err(error),
            Some(error) = async { Some(parts.regions.as_ref()?.rejected().await) } => Err(error),
            Some(error) = async { Some(parts.master.as_ref()?.removed().await) } => Err(error),
            error = watch.alarm() => Err(error),
        };
        health.set_service_status("", ServingStatus::NotServing).await;
        if result.is_ok() {
            parts.leave(config.shutdown_timeout).await;
        }
        parts.stop();
        node.shutdown().await;
        watch.finish().await;
        Ok(result?)
    }

    /// Opens the data directory. A log that is damaged or stale is set aside if other servers have the rest.
    async fn open(&self, address: &str, config: &Config, store: Store, dialer: Dialer) -> Result<Opened> {
        let role = self.role.name();
        loop {
            let dir = DataDir::open(&self.place.data_dir, role)?;
            let (fault, cause) = match open_node(&dir, address, config).await {
                Ok(node) => {
                    node.set_dialer(dialer.clone());
                    node.set_cluster_version(dir.cluster_version());
                    if let Some(cluster) = dir.cluster_id() {
                        store.join(cluster).await?;
                    }
                    let is_new = dir.cluster_id().is_none();
                    let evidence = match Watch::examine(&node, &store, role, self.role.masters(), is_new).await? {
                        Directory::Current(watch) => return Ok(Opened { dir: Arc::new(dir), node, store, watch }),
                        Directory::Stale(evidence) => evidence,
                    };
                    node.shutdown().await;
                    if !self.role.has_peers() {
                        return Err(dir.refusal_as_stale(&evidence).into());
                    }
                    terrace_regionserver::forget_tokens(dir.path())?;
                    (LogFault::Stale, format!("the data directory is an old copy or a clone: {evidence}"))
                }
                Err(damage) if damage.kind() == ErrorKind::Corrupt && self.role.has_peers() => {
                    (LogFault::Damaged, damage.to_string())
                }
                Err(error) => return Err(error.into()),
            };
            let kept = dir.set_log_aside(fault)?;
            tracing::error!("{cause}; its log is kept as {}, and this server rejoins as a new one", kept.display());
        }
    }

    fn address(&self, listener: &TcpListener) -> Result<String> {
        let everywhere = listener.local_addr().is_ok_and(|bound| bound.ip().is_unspecified());
        let address = match &self.common.advertise {
            Some(address) => address.clone(),
            None if everywhere => {
                let listen = &self.place.listen;
                return Err(Failure::usage(format!(
                    "others cannot reach this server at {listen}: say where with --advertise"
                )));
            }
            None => bound_address(&self.place.listen, listener),
        };
        terrace_proto::channel(&address).map_err(|error| Failure::usage(error.message()))?;
        Ok(address)
    }

    /// Starts the parts and the gRPC server, and returns once they are ready for clients.
    async fn start(&self, opened: &Opened, config: &Config, mut routes: RoutesBuilder, port: Port) -> Result<Parts> {
        let Opened { dir, node, store, watch } = opened;
        let itself = || vec![node.address().to_owned()];
        let master = |peers, default_replicas| {
            Master::new(
                node.clone(),
                store.clone(),
                terrace_master::Options { peers, default_replicas, policy: config.policy },
            )
        };
        let regions = async |masters, zone| -> Result<_> {
            let engine = open_engine(dir, store.clone(), config).await?;
            let options = terrace_regionserver::Options { masters, zone, slow_request: config.slow_request };
            Ok(RegionServer::start(dir, node.clone(), engine, options).await?)
        };
        let parts = match &self.role {
            Role::Master { peers } => {
                let master = master(if peers.is_empty() { itself() } else { peers.clone() }, 3)?;
                // Masters find each other through their services.
                master.add_services(&mut routes);
                port.serve(routes)?;
                master.start(dir).await?;
                let watched = master.clone();
                watch.start(move || watched.masters()).await;
                return Ok(Parts { master: Some(master), ..Parts::default() });
            }
            Role::RegionServer { masters, zone } => {
                let regions = regions(masters.clone(), zone.clone()).await?;
                regions.add_redirects(&mut routes);
                Parts { regions: Some(regions), ..Parts::default() }
            }
            Role::Standalone { .. } => {
                let master = master(itself(), 1)?;
                master.add_services(&mut routes);
                master.start(dir).await?;
                Parts {
                    master: Some(master),
                    regions: Some(regions(itself(), String::new()).await?),
                    ..Parts::default()
                }
            }
        };
        let server = parts.regions.as_ref().expect("both roles have a region server");
        server.add_services(&mut routes);
        port.serve(routes)?;
        let watched = server.clone();
        watch.start(move || watched.masters()).await;
        tokio::time::timeout(ACCEPTANCE_TIME, server.accepted()).await.unwrap_or(Ok(()))?;
        Ok(parts)
    }
}

impl Parts {
    pub fn caller(&self, credential: Credential) -> terrace_common::Result<Caller> {
        match (&self.master, &self.regions) {
            (Some(master), _) => master.caller(credential),
            (_, Some(server)) => server.caller(credential),
            _ => Caller::among(credential, [].into_iter()),
        }
    }

    /// Why the server should not be relied on now. They name no table and no key, since anyone may ask.
    pub fn unready_reasons(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        if let Some((node, store)) = &self.node {
            reasons.extend(store.failure().map(|_| "it cannot use the store".to_owned()));
            reasons.extend(node.clock().now_ms().is_none().then(|| "it does not know the time".to_owned()));
        }
        reasons.extend(self.master.iter().flat_map(Master::unready_reasons));
        reasons.extend(self.regions.iter().flat_map(RegionServer::unready_reasons));
        reasons
    }

    pub fn expose(&self, page: &mut Exposition) {
        if let Some((node, store)) = &self.node {
            page.gauge("store_up", "Whether this server can use the store").value(u8::from(store.failure().is_none()));
            page.gauge("clock_wrong", "Whether this server's system clock has jumped, or disagrees with the others'")
                .value(u8::from(node.clock().problem().is_some()));
        }
        self.master.iter().for_each(|master| master.expose(page));
        self.regions.iter().for_each(|server| server.expose(page));
        self.gateway.iter().for_each(|gateway| gateway.expose(page));
    }

    /// Hands the leaderships over, and flushes what no other server will be left to keep.
    async fn leave(&self, limit: Duration) {
        if let Some(server) = &self.regions
            && let unflushed @ 1.. = server.leave(limit).await
        {
            tracing::warn!("{unflushed} regions may have writes that are not in the store: keep this data directory");
        }
        if let Some(master) = &self.master {
            master.hand_over().await;
        }
    }

    fn stop(&self) {
        self.regions.iter().for_each(RegionServer::stop);
        self.master.iter().for_each(Master::stop);
    }
}

async fn open_node(dir: &DataDir, address: &str, config: &Config) -> terrace_common::Result<Node> {
    let log_bytes = config.log_size.unwrap_or(config.memtable_size.saturating_mul(2));
    let disk = if config.fast_mapped { server_disk(MappedDisk, dir.path()) } else { server_disk(OsDisk, dir.path()) };
    let address = address.to_owned();
    Node::open(NodeOptions { disk, dir: dir.path().to_owned(), node_id: dir.node_id(), address, log_bytes }).await
}

async fn open_engine(dir: &DataDir, store: Store, config: &Config) -> Result<Engine> {
    let half_the_disk = || rustix::fs::statvfs(dir.path()).map(|disk| disk.f_blocks.saturating_mul(disk.f_frsize) / 2);
    let fast = config.fast_capacity.map_or_else(half_the_disk, Ok);
    let fast =
        fast.map_err(|cause| Failure::failed(format!("cannot tell the disk's size, so set fast.capacity: {cause}")))?;
    let budgets = Budgets { cache: config.cache_size, memtables: config.memtable_size, fast };
    let mut options = terrace_engine::Options::new(dir.path().join("fast"), store, budgets);
    options.tuning.compaction_rate = config.compaction_rate.unwrap_or(options.tuning.compaction_rate);
    options.tuning.purge_within = config.purge_within.unwrap_or(options.tuning.purge_within);
    let disk = server_disk(OsDisk, dir.path());
    Ok(Engine::open(terrace_engine::Options { disk, mapped: config.fast_mapped, ..options }).await?)
}
