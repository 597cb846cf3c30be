//! Binds ports. A port without authentication may listen beyond loopback only if the operator passed `--insecure`.

use std::io;

use terrace_common::text;
use terrace_env::net::{self, Listener};

use crate::error::{Result, ServerError};

/// Whether other machines may reach a port.
#[derive(Clone, Copy)]
pub(crate) enum Exposure {
    Network,
    /// `advice` ends the error for an address that is not loopback.
    LoopbackOnly {
        advice: &'static str,
    },
}

impl Exposure {
    /// For a node's gRPC and HTTP ports, which authenticate their callers if the node has certificates.
    pub fn for_node(has_certs: bool, insecure: bool) -> Self {
        let advice = "Give it --certs (see 'terrace certs create'), or --insecure on a network that you trust.";
        if has_certs || insecure { Self::Network } else { Self::LoopbackOnly { advice } }
    }

    /// For a gateway's ports, which never authenticate their callers.
    pub fn for_gateway(insecure: bool) -> Self {
        let advice =
            "The gateway has no authentication. Listen on 127.0.0.1, or add --insecure on a network that you trust.";
        if insecure { Self::Network } else { Self::LoopbackOnly { advice } }
    }
}

pub(crate) async fn bind(address: &str, exposure: Exposure) -> Result<Listener> {
    let shown = text::escape(address);
    let explain = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => {
            ServerError::failed(format!("cannot listen on {shown}: the address is already in use"))
        }
        io::ErrorKind::InvalidInput => ServerError::usage(format!("cannot listen on '{shown}': write it as host:port")),
        _ => ServerError::failed(format!("cannot listen on {shown}: {cause}")),
    };
    let resolved = net::resolve(address).await.map_err(explain)?;
    if let Exposure::LoopbackOnly { advice } = exposure
        && resolved.iter().any(|resolved| !resolved.ip().to_canonical().is_loopback())
    {
        return Err(ServerError::usage(format!(
            "{shown} is not loopback, and would let anyone in unchecked\n{advice}"
        )));
    }
    net::listen(&resolved).await.map_err(explain)
}

/// Returns `given`, with port 0 replaced by the port that the operating system chose. The host keeps its spelling,
/// because a certificate may name it.
pub(crate) fn bound_address(given: &str, listener: &Listener) -> String {
    match (given.strip_suffix(":0"), listener.local_addr()) {
        (Some(host), Ok(bound)) => format!("{host}:{}", bound.port()),
        _ => given.to_owned(),
    }
}
