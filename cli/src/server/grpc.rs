//! A server's main port.

use std::convert::Infallible;
use std::time::Duration;

use axum::serve::Listener;
use tokio::net::TcpListener;
use tonic::service::{Routes, RoutesBuilder};

use super::door::Door;
use super::{Result, gate};
use crate::certs::Tls;
use crate::commands::Failure;

pub(super) struct Port {
    pub listener: TcpListener,
    pub tls: Option<Tls>,
}

impl Port {
    pub fn serve(self, mut routes: RoutesBuilder) -> Result {
        let failed = |cause| Failure::failed(format!("cannot start gRPC reflection: {cause}"));
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(terrace_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        routes
            .add_service(reflection().build_v1().map_err(failed)?)
            .add_service(reflection().build_v1alpha().map_err(failed)?);
        let gate = axum::middleware::from_fn_with_state(self.tls.is_some(), gate::guard);
        let routes = Routes::from(routes.routes().into_axum_router().layer(gate));

        let mut server = tonic::transport::Server::builder()
            .initial_stream_window_size(8 << 20)
            .initial_connection_window_size(16 << 20)
            .max_frame_size(1 << 20)
            .http2_keepalive_interval(Some(Duration::from_secs(30)))
            .http2_keepalive_timeout(Some(Duration::from_secs(30)));
        if let Some(tls) = self.tls {
            server = server.tls_config(tls.grpc).map_err(|it| Failure::failed(format!("cannot set up TLS: {it}")))?;
        }
        let incoming = futures::stream::unfold(Door::for_grpc(self.listener), async |mut door| {
            Some((Ok::<_, Infallible>(door.accept().await.0), door))
        });
        tokio::spawn(server.add_routes(routes).serve_with_incoming(incoming));
        Ok(())
    }
}
