//! Listening, and the rule that nothing is open to a network by accident.

use std::io;

use terrace_common::text;
use tokio::net::{TcpListener, lookup_host};

use super::Result;
use crate::commands::Failure;

/// Whether a port may be reached from other machines.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    Network,
    /// With what to do about it.
    Loopback(&'static str),
}

impl Reach {
    /// For gRPC and HTTP, which certificates guard.
    pub fn of_server(has_certs: bool, insecure: bool) -> Self {
        let advice = "Give it --certs (see 'terrace certs create'), or --insecure on a network that you trust.";
        if has_certs || insecure { Self::Network } else { Self::Loopback(advice) }
    }

    pub fn of_thrift(insecure: bool) -> Self {
        let advice =
            "Thrift has no authentication. Listen on 127.0.0.1, or add --insecure on a network that you trust.";
        if insecure { Self::Network } else { Self::Loopback(advice) }
    }
}

pub(super) async fn bind(address: &str, reach: Reach) -> Result<TcpListener> {
    let shown = text::escape(address);
    let failure = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => Failure::failed(format!("cannot listen on {shown}: the address is already in use")),
        io::ErrorKind::InvalidInput => Failure::usage(format!("cannot listen on '{shown}': write it as host:port")),
        _ => Failure::failed(format!("cannot listen on {shown}: {cause}")),
    };
    let resolved: Vec<_> = lookup_host(address).await.map_err(failure)?.collect();
    if let Reach::Loopback(advice) = reach
        && resolved.iter().any(|resolved| !resolved.ip().to_canonical().is_loopback())
    {
        return Err(Failure::usage(format!("{shown} is not loopback, and would let anyone in unchecked\n{advice}")));
    }
    TcpListener::bind(&resolved[..]).await.map_err(failure)
}

/// `given` with the port that was chosen, if it left that to the system.
pub(super) fn bound_address(given: &str, listener: &TcpListener) -> String {
    match (given.strip_suffix(":0"), listener.local_addr()) {
        (Some(host), Ok(bound)) => format!("{host}:{}", bound.port()),
        _ => given.to_owned(),
    }
}
