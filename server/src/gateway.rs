//! Runs the Thrift gateway, in a process of its own or inside a standalone server.
//!
//! In both cases the gateway is an ordinary client of the cluster, and has only the rights of its own token.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_budget::{Budgets, Descriptors};
use terrace_client::{Client, Credentials};
use terrace_env::net::Listener;
use terrace_gateway::Meter;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::budgets;
use crate::certs::{CA_CERTIFICATE, Certs, follow_ca};
use crate::components::Components;
use crate::error::{Result, ServerError};
use crate::http::HttpServer;
use crate::net::{Exposure, bind, bound_address};
use crate::options::{GatewayOptions, OnServing, Serving, ThriftOptions};

const ROLE: &str = "gateway";

/// The usage error for a gateway that is to connect over TLS without a token.
pub const MISSING_GATEWAY_TOKEN: &str = "the gateway acts with a token of its own, and has none\n\
                                         Make one with 'terrace token create', and give it with --token-file.";

/// A Thrift port that is bound, but does not accept connections yet.
struct ThriftPort {
    address: String,
    listener: Listener,
    meter: Arc<Meter>,
}

impl ThriftPort {
    async fn bind(listen: &str, insecure: bool) -> Result<Self> {
        let listener = bind(listen, Exposure::for_gateway(insecure)).await?;
        Ok(Self { address: bound_address(listen, &listener), listener, meter: Arc::default() })
    }

    /// Reports the port as ready, and returns its accept loop.
    fn serve(
        self,
        client: Client,
        budgets: Budgets,
        http_address: Option<SocketAddr>,
        stop: CancellationToken,
        on_serving: &OnServing,
    ) -> BoxFuture<'static, ()> {
        on_serving(Serving { role: ROLE, address: self.address, http_address });
        terrace_gateway::run(self.listener, client, self.meter, budgets, stop)
    }
}

/// A gateway without a node. Its ports are bound first, so that a bad address is reported without waiting for a
/// cluster.
pub struct Gateway {
    thrift: ThriftPort,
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
            let thrift = ThriftPort::bind(&options.listen, options.insecure).await?;
            let mut tasks = JoinSet::new();
            let budgets = budgets::start(&options.config, Descriptors::for_gateway(), &mut tasks);
            let mut http = None;
            if let Some(address) = &options.http_listen {
                let listener = bind(address, Exposure::for_gateway(options.insecure)).await?;
                http = Some(HttpServer::start(listener, ROLE, None, &budgets, stop.clone(), &mut tasks));
            }
            Ok(Self { thrift, http, budgets, stop, tasks })
        })
    }

    /// Keeps `client` trusting the authorities in the file at `path`, for as long as the gateway runs.
    pub fn follow_ca(&mut self, path: PathBuf, client: &Client) {
        self.tasks.spawn(follow_ca(path, client.clone()));
    }

    /// Serves Thrift calls through `client`, until the token that was given to [`Self::bind`] is cancelled.
    pub fn serve(self, client: Client, on_serving: OnServing) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Self { thrift, http, budgets, stop, tasks: _tasks } = self;
            if let Some(http) = &http {
                http.set_components(Components { gateway: Some(thrift.meter.clone()), ..Components::default() });
            }
            thrift.serve(client, budgets, http.and_then(|http| http.address()), stop, &on_serving).await;
        })
    }
}

/// The gateway inside a standalone server.
pub(crate) struct EmbeddedGateway {
    port: ThriftPort,
    /// The authority's certificate and the gateway's token, with the certificate's path. The node's own certificate
    /// would give every right.
    credentials: Option<(Credentials, PathBuf)>,
}

impl EmbeddedGateway {
    pub async fn bind(options: &ThriftOptions, certs: Option<&Path>, insecure: bool) -> Result<Self> {
        let mut credentials = None;
        if let Some(directory) = certs {
            let secret = options.token.clone().ok_or_else(|| ServerError::usage(MISSING_GATEWAY_TOKEN))?;
            credentials =
                Some((Credentials::new(Certs::read(directory)?.ca).token(secret), directory.join(CA_CERTIFICATE)));
        }
        Ok(Self { port: ThriftPort::bind(&options.listen, insecure).await?, credentials })
    }

    pub fn meter(&self) -> Arc<Meter> {
        self.port.meter.clone()
    }

    /// Connects to the standalone server, which must be serving, and returns the gateway's accept loop.
    pub async fn connect(
        self,
        server: &Serving,
        budgets: Budgets,
        stop: CancellationToken,
        on_serving: &OnServing,
    ) -> Result<BoxFuture<'static, ()>> {
        let (client, ca_path) = match self.credentials {
            Some((credentials, path)) => (Client::connect_with(&server.address, credentials).await?, Some(path)),
            None => (Client::connect(&server.address).await?, None),
        };
        let accept_loop = self.port.serve(client.clone(), budgets, server.http_address, stop, on_serving);
        let Some(ca_path) = ca_path else { return Ok(accept_loop) };
        Ok(Box::pin(async {
            tokio::select! {
                () = accept_loop => {}
                () = follow_ca(ca_path, client) => {}
            }
        }))
    }
}
