//! Runs a gateway's ports.

use std::sync::Arc;

use futures::future::{BoxFuture, join_all};
use terrace_budget::Budgets;
use terrace_client::Client;
use terrace_env::net::Listener;
use tokio_util::sync::CancellationToken;

use crate::listener::accept_loop;
use crate::meter::Meter;
use crate::rpc::{Address, Identity, Rpc};
use crate::thrift::Thrift;
use crate::zookeeper::ZooKeeper;

#[derive(Default)]
pub struct Ports {
    pub thrift: Option<Listener>,
    pub native: Option<NativePorts>,
}

/// The ports for HBase's native clients.
pub struct NativePorts {
    pub rpc: Listener,
    /// Where clients are told to find `rpc`.
    pub address: Address,
    pub zookeeper: Option<Listener>,
}

/// Serves HBase's clients. After `shutdown` it returns once the calls in progress are answered, or within a few seconds.
pub fn run(
    ports: Ports,
    client: Client,
    meter: Arc<Meter>,
    budgets: Budgets,
    shutdown: CancellationToken,
) -> BoxFuture<'static, ()> {
    let mut loops: Vec<BoxFuture<'static, ()>> = Vec::new();
    if let Some(listener) = ports.thrift {
        let thrift = Thrift::new(client.clone(), meter.clone(), budgets.memory.clone());
        loops.push(Box::pin(accept_loop(listener, thrift, budgets.clone(), shutdown.clone())));
    }
    if let Some(NativePorts { rpc: listener, address, zookeeper }) = ports.native {
        let identity = Arc::new(Identity::new(address, client.clone()));
        let rpc = Rpc::new(client, identity.clone(), meter.clone(), budgets.memory.clone());
        loops.push(Box::pin(accept_loop(listener, rpc, budgets.clone(), shutdown.clone())));
        if let Some(listener) = zookeeper {
            loops.push(Box::pin(accept_loop(listener, ZooKeeper::new(identity, meter), budgets, shutdown)));
        }
    }
    Box::pin(async { drop(join_all(loops).await) })
}
