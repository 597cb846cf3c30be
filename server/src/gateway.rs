//! Runs the gateway for HBase's clients, in a process of its own or inside a standalone server.
//!
//! In both cases the gateway is an ordinary client of the cluster, and has only the rights of its own token. Inside a
//! standalone server, its data calls go straight to the region server, and not through a socket.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_budget::{Budgets, Descriptors};
use terrace_client::{Client, Credentials, LocalServer};
use terrace_common::text::quote;
use terrace_env::net::Listener;
use terrace_gateway::{Address, Meter, NativePorts, Ports};
use terrace_proto::access::{self, Credential};
use terrace_proto::v1;
use terrace_regionserver::LocalCalls;
use terrace_telemetry::audit::{Auditor, Identity};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::budgets;
use crate::certs::{CA_CERTIFICATE, Certs, follow_ca};
use crate::components::Components;
use crate::error::{Result, ServerError};
use crate::http::HttpServer;
use crate::net::{Exposure, bind, bound_address};
use crate::options::{EmbeddedGatewayOptions, GatewayAddresses, GatewayOptions, OnServing, Serving};

const ROLE: &str = "gateway";

/// The usage error for a gateway that is to connect over TLS without a token.
pub const MISSING_GATEWAY_TOKEN: &str = "the gateway acts with a token of its own, and has none\n\
                                         Make one with 'terrace token create', and give it with --token-file.";

/// A gateway's ports, which are bound but do not accept connections yet.
struct BoundPorts {
    ports: Ports,
    /// The role and the address that are reported for each port.
    reports: Vec<(&'static str, String)>,
    meter: Arc<Meter>,
}

impl BoundPorts {
    async fn bind(addresses: &GatewayAddresses, insecure: bool) -> Result<Self> {
        let GatewayAddresses { thrift, hbase, hbase_advertise, zookeeper } = addresses;
        let mut bound = Self { ports: Ports::default(), reports: Vec::new(), meter: Arc::default() };
        if let Some(listen) = thrift {
            bound.ports.thrift = Some(bound.bind_one(ROLE, listen, insecure).await?);
        }
        // ZooKeeper tells clients the port, so any will do.
        let beside_zookeeper = zookeeper
            .as_ref()
            .map(|listen| format!("{}:0", listen.rsplit_once(':').map_or(&listen[..], |(host, _)| host)));
        let Some(listen) = hbase.clone().or(beside_zookeeper) else { return Ok(bound) };
        let rpc = bound.bind_one("hbase", &listen, insecure).await?;
        let address = match (hbase_advertise, rpc.local_addr()) {
            (Some(advertised), _) => parse_address(advertised)?,
            (None, Ok(local)) if local.ip().is_unspecified() => Address { host: None, port: local.port() },
            (None, _) => parse_address(&bound_address(&listen, &rpc))?,
        };
        let zookeeper = match zookeeper {
            Some(listen) => Some(bound.bind_one("zookeeper", listen, insecure).await?),
            None => None,
        };
        bound.ports.native = Some(NativePorts { rpc, address, zookeeper });
        Ok(bound)
    }

    async fn bind_one(&mut self, role: &'static str, listen: &str, insecure: bool) -> Result<Listener> {
        let listener = bind(listen, Exposure::for_gateway(insecure)).await?;
        self.reports.push((role, bound_address(listen, &listener)));
        Ok(listener)
    }

    /// Reports the ports as ready, and returns their accept loops.
    fn serve(
        self,
        client: Client,
        budgets: Budgets,
        http_address: Option<SocketAddr>,
        stop: CancellationToken,
        on_serving: &OnServing,
    ) -> BoxFuture<'static, ()> {
        for (role, address) in self.reports {
            on_serving(Serving { role, address, http_address });
        }
        terrace_gateway::run(self.ports, client, self.meter, budgets, stop)
    }
}

fn parse_address(address: &str) -> Result<Address> {
    let parts =
        address.rsplit_once(':').and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)));
    // HBase writes a server's name with commas between its parts.
    match parts.filter(|(host, port)| !host.is_empty() && !host.contains([',', '/']) && *port != 0) {
        Some((host, port)) => Ok(Address { host: Some(host.to_owned()), port }),
        None => Err(ServerError::usage(format!("cannot advertise {}: write it as host:port", quote(address)))),
    }
}

/// A gateway without a node. Its ports are bound first, so that a bad address is reported without waiting for a
/// cluster.
pub struct Gateway {
    ports: BoundPorts,
    http: Option<Arc<HttpServer>>,
    budgets: Budgets,
    stop: CancellationToken,
    /// Dropping this closes the HTTP port.
    tasks: JoinSet<()>,
}

impl Gateway {
    /// Binds the ports, and starts to answer health checks.
    pub fn bind(options: GatewayOptions, stop: CancellationToken) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let ports = BoundPorts::bind(&options.addresses, options.insecure).await?;
            let mut tasks = JoinSet::new();
            let budgets = budgets::start(&options.config, Descriptors::for_gateway(), &mut tasks);
            let mut http = None;
            if let Some(address) = &options.http_listen {
                let listener = bind(address, Exposure::for_gateway(options.insecure)).await?;
                http = Some(HttpServer::start(listener, ROLE, None, &budgets, stop.clone(), &mut tasks));
            }
            Ok(Self { ports, http, budgets, stop, tasks })
        })
    }

    /// Keeps `client` trusting the authorities in the file at `path`, for as long as the gateway runs.
    pub fn follow_ca(&mut self, path: PathBuf, client: &Client) {
        self.tasks.spawn(follow_ca(path, client.clone()));
    }

    /// Serves calls through `client`, until the token that was given to [`Self::bind`] is cancelled.
    pub fn serve(self, client: Client, on_serving: OnServing) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Self { ports, http, budgets, stop, tasks: _tasks } = self;
            if let Some(http) = &http {
                http.set_components(Components { gateway: Some(ports.meter.clone()), ..Components::default() });
            }
            ports.serve(client, budgets, http.and_then(|http| http.address()), stop, &on_serving).await;
        })
    }
}

/// The gateway inside a standalone server.
pub(crate) struct EmbeddedGateway {
    ports: BoundPorts,
    /// The authority's certificate and the gateway's token, with the certificate's path. The node's own certificate
    /// would give every right.
    credentials: Option<(Credentials, PathBuf)>,
    /// What the auth layer makes of those.
    proof: (Credential, Identity),
}

struct OwnRegionServer(LocalCalls);

impl LocalServer for OwnRegionServer {
    fn call<'a>(&'a self, call: &'a v1::Call, bytes: usize) -> BoxFuture<'a, v1::reply::Response> {
        Box::pin(self.0.call(call, bytes))
    }
}

impl EmbeddedGateway {
    pub async fn bind(options: &EmbeddedGatewayOptions, certs: Option<&Path>, insecure: bool) -> Result<Self> {
        let (mut credentials, mut proof) = (None, (Credential::Trusted, Identity::SecurityOff));
        if let Some(directory) = certs {
            let secret = options.token.clone().ok_or_else(|| ServerError::usage(MISSING_GATEWAY_TOKEN))?;
            proof = (Credential::Token(access::sha256(secret.trim().as_bytes())), Identity::UnknownToken);
            credentials =
                Some((Credentials::new(Certs::read(directory)?.ca).token(secret), directory.join(CA_CERTIFICATE)));
        }
        Ok(Self { ports: BoundPorts::bind(&options.addresses, insecure).await?, credentials, proof })
    }

    pub fn meter(&self) -> Arc<Meter> {
        self.ports.meter.clone()
    }

    /// Connects to the standalone server, which must be serving, and returns the gateway's accept loop.
    pub async fn connect(
        self,
        server: &Serving,
        components: &Components,
        budgets: Budgets,
        stop: CancellationToken,
        on_serving: &OnServing,
    ) -> Result<BoxFuture<'static, ()>> {
        let (client, ca_path) = match self.credentials {
            Some((credentials, path)) => (Client::connect_with(&server.address, credentials).await?, Some(path)),
            None => (Client::connect(&server.address).await?, None),
        };
        if let Some(region_server) = &components.region_server {
            let (credential, identity) = self.proof;
            let auditor = Auditor::new(components.audit.clone(), identity, None);
            let calls = region_server.local_calls(credential, auditor, &budgets.memory)?;
            client.set_local_server(&server.address, Arc::new(OwnRegionServer(calls)));
        }
        let accept_loop = self.ports.serve(client.clone(), budgets, server.http_address, stop, on_serving);
        let Some(ca_path) = ca_path else { return Ok(accept_loop) };
        Ok(Box::pin(async {
            tokio::select! {
                () = accept_loop => {}
                () = follow_ca(ca_path, client) => {}
            }
        }))
    }
}
