//! A node's gRPC port, which serves both clients and other nodes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use terrace_budget::Budgets;
use terrace_env::net::Listener;
use terrace_regionserver::STREAM_WINDOW_BYTES;
use terrace_telemetry::audit::AuditLog;
use tokio::task::JoinSet;
use tonic::service::{Routes, RoutesBuilder};

use crate::auth::{Auth, auth_layer};
use crate::certs::Tls;
use crate::error::{Result, ServerError};
use crate::net::{ConnectionLimiter, meter_grpc};

/// HTTP/2's flow-control window. A stream that waits for memory fills its own window, and this leaves as much again to the
/// connection's other streams.
const CONNECTION_WINDOW_BYTES: u32 = 2 * STREAM_WINDOW_BYTES;
/// Bounds what a connection takes for calls that have not reserved memory yet. Clients queue further ones.
const MAX_STREAMS: u32 = 1024;
/// Larger frames cost less for each byte, and delay the connection's other streams for longer.
const MAX_FRAME_BYTES: u32 = 1 << 20;
/// A silent peer is pinged after this long, and disconnected if it does not answer within as long again. Shorter times
/// free a dead peer's resources sooner, but would also cut off a client that is merely paused.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(30);

/// A port that is bound, but does not accept connections yet.
pub(crate) struct GrpcPort {
    pub listener: Listener,
    pub tls: Option<Tls>,
    pub audit: Arc<AuditLog>,
    pub budgets: Budgets,
}

impl GrpcPort {
    /// Serves `routes` and gRPC reflection behind the auth layer. The accept loop is added to `tasks`.
    pub fn serve(self, mut routes: RoutesBuilder, tasks: &mut JoinSet<()>) -> Result {
        add_reflection(&mut routes)
            .map_err(|cause| ServerError::failed(format!("cannot start gRPC reflection: {cause}")))?;
        let auth = Auth { has_certs: self.tls.is_some(), audit: self.audit.clone() };
        let auth = axum::middleware::from_fn_with_state(auth, auth_layer);
        let meter = axum::middleware::from_fn_with_state(self.budgets.memory.clone(), meter_grpc);
        let routes = Routes::from(routes.routes().into_axum_router().layer(meter).layer(auth));

        let mut server = tonic::transport::Server::builder()
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(MAX_STREAMS)
            .max_frame_size(MAX_FRAME_BYTES)
            .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT));
        let limiter = ConnectionLimiter::for_grpc(self.listener, self.budgets);
        let incoming = futures::stream::unfold(limiter, |mut limiter| async move {
            let (connection, _) = limiter.accept().await;
            Some((Ok::<_, Infallible>(connection), limiter))
        });
        let router = server.add_routes(routes);
        match self.tls {
            Some(tls) => tasks.spawn(router.serve_with_incoming(tls.accept_grpc(self.audit, incoming)).map(drop)),
            None => tasks.spawn(router.serve_with_incoming(incoming).map(drop)),
        };
        Ok(())
    }
}

/// Adds both versions of the reflection service, because tools differ in which one they call.
fn add_reflection(routes: &mut RoutesBuilder) -> std::result::Result<(), tonic_reflection::server::Error> {
    let builder = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(terrace_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    routes.add_service(builder().build_v1()?).add_service(builder().build_v1alpha()?);
    Ok(())
}
