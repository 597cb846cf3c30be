//! Puts a server together from its parts, and takes it apart again.

use std::time::Duration;

use terrace_client::Client;
use terrace_engine::{Budgets, Engine};
use terrace_env::disk::OsDisk;
use terrace_env::server_disk;
use terrace_master::Master;
use terrace_raft::DataDir;
use terrace_regionserver::RegionServer;
use terrace_store::Store;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;
use tonic_health::ServingStatus;

use super::config::Config;
use super::gateway::{self, Gateway};
use super::grpc::Port;
use super::http::Site;
use super::open::{Opened, Opener};
use super::parts::Parts;
use super::process::announce;
use super::socket::{Reach, bind, bound_address};
use super::{Common, Place, Result, witness};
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
        let (path, role) = (&self.place.data_dir, &self.role);
        let opener = Opener { path, role: role.name(), has_peers: role.has_peers(), masters: role.masters() };
        let Some(opened) = stop.run_until_cancelled(opener.open(&address, &config, store, dialer)).await else {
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
            let options = terrace_regionserver::Options {
                disk: std::sync::Arc::new(OsDisk),
                masters,
                zone,
                slow_request: config.slow_request,
            };
            Ok(RegionServer::start(dir.clone(), node.clone(), engine, options).await?)
        };
        let parts = match &self.role {
            Role::Master { peers } => {
                let master = master(if peers.is_empty() { itself() } else { peers.clone() }, 3)?;
                // Masters find each other through their services.
                master.add_services(&mut routes);
                port.serve(routes)?;
                master.start(dir.clone()).await?;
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
                master.start(dir.clone()).await?;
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
        terrace_env::time::timeout(ACCEPTANCE_TIME, server.accepted()).await.unwrap_or(Ok(()))?;
        Ok(parts)
    }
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
