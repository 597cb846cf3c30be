//! Answers every call to the masters' public services with their addresses, so that a client may be given
//! any server.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use terrace_proto::v1;
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::NamedService;
use tonic::service::RoutesBuilder;

use crate::masters::Masters;

const SERVICES: [&str; 6] = [
    v1::admin_server::SERVICE_NAME,
    v1::history_server::SERVICE_NAME,
    v1::operations_server::SERVICE_NAME,
    v1::tokens_server::SERVICE_NAME,
    v1::quotas_server::SERVICE_NAME,
    v1::standbys_server::SERVICE_NAME,
];

pub(crate) fn add(routes: &mut RoutesBuilder, masters: &Arc<Masters>) {
    routes.add_service(Redirect::<0>(masters.clone())).add_service(Redirect::<1>(masters.clone()));
    routes.add_service(Redirect::<2>(masters.clone())).add_service(Redirect::<3>(masters.clone()));
    routes.add_service(Redirect::<4>(masters.clone())).add_service(Redirect::<5>(masters.clone()));
}

/// `SERVICE` is an index into [`SERVICES`]. Tonic routes by a constant name, so each service needs a type of its own.
#[derive(Clone)]
struct Redirect<const SERVICE: usize>(Arc<Masters>);

impl<const SERVICE: usize> NamedService for Redirect<SERVICE> {
    const NAME: &'static str = SERVICES[SERVICE];
}

impl<const SERVICE: usize> Service<http::Request<Body>> for Redirect<SERVICE> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: http::Request<Body>) -> Self::Future {
        let error = v1::Error::not_leader("this is a region server, and no master answered", self.0.addresses());
        ready(Ok(terrace_proto::status(error).into_http()))
    }
}
