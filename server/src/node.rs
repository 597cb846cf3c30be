//! The life of a node, from binding its ports to its shutdown.
//!
//! 1. Bind all ports. This comes first, so that a port in use fails the start before any file is created.
//! 2. Answer `/healthz`.
//! 3. Open the data directory and the Raft log, and ask the witnesses whether they are current.
//! 4. Start the role's components and the gRPC server, and report that the node is serving.
//! 5. Wait for the caller's stop signal, or for a fatal error.
//! 6. Without an error, hand leaderships over. Then stop the components, close the log, and record its final position.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_budget::{Budgets, Descriptors};
use terrace_env::net::Listener;
use terrace_env::time::timeout;
use terrace_master::Master;
use terrace_raft::NodeIdentity;
use terrace_regionserver::RegionServer;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;
use tonic_health::ServingStatus;

use crate::certs::{Tls, follow_certificates};
use crate::components::Components;
use crate::config::Config;
use crate::error::{Result, ServerError};
use crate::gateway::EmbeddedGateway;
use crate::grpc::GrpcPort;
use crate::http::HttpServer;
use crate::net::{Exposure, bind, bound_address};
use crate::options::{OnServing, Role, ServerOptions, Serving};
use crate::settings::{Rules, Targets};
use crate::storage::Storage;
use crate::{budgets, witness};

const STANDALONE_HTTP_ADDRESS: &str = "127.0.0.1:7401";
/// How long a restarted region server waits for a master to accept it before it reports that it is serving. Waiting
/// lets a rejection fail the start. The limit lets the server start while all masters are down.
const ACCEPTANCE_TIMEOUT: Duration = Duration::from_secs(3);
/// The replicas of a table that is created without a number.
const CLUSTER_REPLICAS: u32 = 3;
const STANDALONE_REPLICAS: u32 = 1;

/// Runs a node until `stop` is cancelled or the node fails. Its ports are closed when the future ends.
pub fn run_node(options: ServerOptions, stop: CancellationToken, on_serving: OnServing) -> BoxFuture<'static, Result> {
    Box::pin(run(options, stop, on_serving))
}

async fn run(options: ServerOptions, stop: CancellationToken, on_serving: OnServing) -> Result {
    // The accept loops and the watchdog's loops, which are aborted when this function returns.
    let mut tasks = JoinSet::new();
    let role = options.role.name();

    let budgets = budgets::start(&options.config, Descriptors::for_node(), &mut tasks);
    let Ports { address, grpc, http, gateway } = Ports::bind(&options, &budgets).await?;
    let audit = grpc.audit.clone();
    tasks.spawn(audit.clone().summarize_forever());
    let tls = grpc.tls.clone();
    if let Some(tls) = &tls {
        tasks.spawn(follow_certificates(tls.clone()));
    }
    let http =
        http.map(|listener| HttpServer::start(listener, role, grpc.tls.as_ref(), &budgets, stop.clone(), &mut tasks));

    let store = budgets::open_store(&options.store, &options.config, &budgets.descriptors)?;
    let dialer = grpc.tls.as_ref().map(|tls| tls.dialer.clone()).unwrap_or_default();
    let opening = Storage::open(&options, &address, store, dialer, budgets.descriptors.clone());
    let Some(storage) = stop.run_until_cancelled(opening).await else {
        return Ok(());
    };
    let storage = storage?;
    // The data directory may have a setting of the cluster.
    budgets.memory.resize(storage.settings.current().request_bytes);

    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status("", ServingStatus::NotServing).await;
    let mut routes = RoutesBuilder::default();
    routes.add_service(health_service);
    storage.node.add_service(&mut routes);
    routes.add_service(witness::service(&storage.node));
    routes.add_service(storage.settings.service(&storage.node, &options.role));
    let starting = start_components(&options, &storage, routes, grpc, &mut tasks);
    let Some(components) = stop.run_until_cancelled(starting).await else { return Ok(()) };
    let components = Components {
        node_and_store: Some((storage.node.clone(), storage.store.clone())),
        gateway: gateway.as_ref().map(EmbeddedGateway::meter),
        audit: audit.clone(),
        tls,
        ..components?
    };
    follow_settings(&storage, &components, &budgets, &mut tasks);
    #[cfg(feature = "sim")]
    crate::inspection::publish(&storage, &components, &budgets);

    health.set_service_status("", ServingStatus::Serving).await;
    if let Some(http) = &http {
        http.set_components(components.clone());
    }
    let serving = Serving { role, address, http_address: http.and_then(|http| http.address()) };
    on_serving(serving.clone());
    if let Some(gateway) = gateway {
        let accept_loop = gateway.connect(&serving, &components, budgets.clone(), stop.clone(), &on_serving).await?;
        tasks.spawn(accept_loop);
    }

    let result = wait_for_stop(&stop, &storage, &components).await;
    health.set_service_status("", ServingStatus::NotServing).await;
    if result.is_ok() {
        components.hand_over(storage.settings.current().config.shutdown_timeout).await;
    }
    components.stop();
    audit.summarize();
    storage.node.shutdown().await;
    storage.watchdog.finish().await;
    Ok(result?)
}

/// A node's ports, bound but not yet accepting connections.
struct Ports {
    /// Where clients and other nodes reach the gRPC port.
    address: String,
    grpc: GrpcPort,
    http: Option<Listener>,
    gateway: Option<EmbeddedGateway>,
}

impl Ports {
    async fn bind(options: &ServerOptions, budgets: &Budgets) -> Result<Self> {
        let certs = options.certs.as_deref();
        let exposure = Exposure::for_node(certs.is_some(), options.insecure);
        let listener = bind(&options.listen, exposure).await?;
        let address = advertised_address(options, &listener)?;
        let tls = certs.map(|directory| Tls::load(directory, &address)).transpose()?;
        let http = match (&options.http_listen, &options.role) {
            (Some(address), _) => Some(bind(address, exposure).await?),
            // The default port is optional, so that a second standalone server can start on the same machine.
            (None, Role::Standalone { .. }) => bind(STANDALONE_HTTP_ADDRESS, exposure).await.ok(),
            (None, _) => None,
        };
        let gateway = match &options.role {
            Role::Standalone { gateway: Some(gateway) } => {
                Some(EmbeddedGateway::bind(gateway, certs, options.insecure).await?)
            }
            _ => None,
        };
        Ok(Self {
            address,
            grpc: GrpcPort { listener, tls, audit: Default::default(), budgets: budgets.clone() },
            http,
            gateway,
        })
    }
}

fn advertised_address(options: &ServerOptions, listener: &Listener) -> Result<String> {
    let listen = &options.listen;
    let is_wildcard = listener.local_addr().is_ok_and(|bound| bound.ip().is_unspecified());
    let address = match &options.advertise {
        Some(address) => address.clone(),
        None if is_wildcard => {
            return Err(ServerError::usage(format!(
                "others cannot reach this server at {listen}: say where with --advertise"
            )));
        }
        None => bound_address(listen, listener),
    };
    // The channel is lazy, so this only checks that other nodes can parse the address.
    terrace_proto::channel(&address).map_err(|error| ServerError::usage(error.message()))?;
    Ok(address)
}

/// Starts the role's components, the gRPC server and the watchdog. Returns once they are ready for clients.
async fn start_components(
    options: &ServerOptions,
    storage: &Storage,
    mut routes: RoutesBuilder,
    port: GrpcPort,
    tasks: &mut JoinSet<()>,
) -> Result<Components> {
    let config = &options.config;
    let only_this_node = vec![storage.node.address().to_owned()];
    let (master, region_server) = match &options.role {
        Role::Master { peers } => {
            let peers = if peers.is_empty() { only_this_node } else { peers.clone() };
            let master = new_master(storage, config, peers, CLUSTER_REPLICAS)?;
            // The port opens before the master starts, because masters call each other to form or join their group.
            master.add_services(&mut routes);
            port.serve(routes, tasks)?;
            master.start(storage.dir.clone()).await?;
            let source = master.clone();
            storage.watchdog.start(Box::new(move || source.masters()), tasks).await;
            return Ok(Components { master: Some(master), ..Components::default() });
        }
        Role::RegionServer { masters, zone } => {
            let region_server = start_region_server(storage, masters.clone(), zone.clone()).await?;
            region_server.add_redirects(&mut routes);
            (None, region_server)
        }
        Role::Standalone { .. } => {
            let master = new_master(storage, config, only_this_node.clone(), STANDALONE_REPLICAS)?;
            master.add_services(&mut routes);
            master.start(storage.dir.clone()).await?;
            (Some(master), start_region_server(storage, only_this_node, String::new()).await?)
        }
    };
    region_server.add_services(&mut routes, &port.budgets.memory);
    port.serve(routes, tasks)?;
    let source = region_server.clone();
    storage.watchdog.start(Box::new(move || source.masters()), tasks).await;
    timeout(ACCEPTANCE_TIMEOUT, region_server.accepted()).await.unwrap_or(Ok(()))?;
    Ok(Components { master, region_server: Some(region_server), ..Components::default() })
}

/// Starts the task that applies the cluster's settings. A master has them first, from its own copy of the catalog.
fn follow_settings(storage: &Storage, components: &Components, budgets: &Budgets, tasks: &mut JoinSet<()>) {
    let Components { master, region_server, .. } = components;
    let lists = master.as_ref().map(Master::settings).or_else(|| region_server.as_ref().map(RegionServer::settings));
    let targets = Targets {
        node: storage.node.clone(),
        store: storage.store.clone(),
        request_memory: budgets.memory.clone(),
        region_server: region_server.clone(),
        disk: storage.disk.clone(),
        dir: storage.dir.path().to_owned(),
    };
    if let Some(lists) = lists {
        tasks.spawn(storage.settings.clone().follow(lists, targets));
    }
}

fn new_master(storage: &Storage, config: &Config, peers: Vec<String>, default_replicas: u32) -> Result<Master> {
    let options = terrace_master::Options { peers, default_replicas, settings: Arc::new(Rules(config.clone())) };
    Ok(Master::new(storage.node.clone(), storage.store.clone(), options)?)
}

async fn start_region_server(storage: &Storage, masters: Vec<String>, zone: String) -> Result<RegionServer> {
    let (engine, slow_request) = (storage.open_engine().await?, storage.settings.current().config.slow_request);
    let options = terrace_regionserver::Options { disk: storage.disk.clone(), masters, zone, slow_request };
    Ok(RegionServer::start(storage.dir.clone(), storage.node.clone(), engine, options).await?)
}

/// Returns `Ok` when `stop` is cancelled. Fails if the Raft log fails, if the cluster rejects or removes this node, or
/// if the watchdog raises its alarm.
async fn wait_for_stop(
    stop: &CancellationToken,
    storage: &Storage,
    components: &Components,
) -> terrace_common::Result<()> {
    let mut failure = storage.node.failure();
    let log_failed = async { failure.wait_for(Option::is_some).await.ok()?.clone() };
    let rejected = async { Some(components.region_server.as_ref()?.rejected().await) };
    let removed = async { Some(components.master.as_ref()?.removed().await) };
    tokio::select! {
        () = stop.cancelled() => Ok(()),
        Some(error) = log_failed => Err(error),
        Some(error) = rejected => Err(error),
        Some(error) = removed => Err(error),
        error = storage.watchdog.fatal_error() => Err(error),
    }
}
