//! Internal to Terrace: a server for HBase's Thrift 1 service, on top of `terrace-client`.
//!
//! `connection` moves bytes, `thrift` turns them into values and back, and `hbase` gives the values their
//! meaning. The gateway stores nothing but its open scanners, so any number of them may serve one cluster.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod connection;
mod hbase;
mod memory;
mod meter;
mod thrift;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::BoxFuture;
use socket2::{SockRef, TcpKeepalive};
use terrace_client::Client;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::connection::Connection;
use crate::hbase::Service;
use crate::memory::Pool;
pub use crate::meter::Meter;
#[cfg(fuzzing)]
pub use crate::thrift::fuzz;

/// The most connections that are served at once.
const CONNECTIONS: usize = 2048;
/// The most connections past that limit that are being told so. Further ones are just closed.
const REFUSALS: usize = 64;
/// The memory for large calls and replies, over all connections.
const POOL_BYTES: usize = 2 * thrift::REQUEST_BYTES;
/// How long the calls under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(5);
/// How often idle scanners are looked for.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Serves HBase clients on `listener`. After `shutdown` it returns once the calls under way are answered, or
/// within a few seconds.
pub fn serve(
    listener: TcpListener,
    client: Client,
    meter: Arc<Meter>,
    shutdown: CancellationToken,
) -> BoxFuture<'static, ()> {
    // Boxed, so that the gateway is compiled in this crate and not in the caller's.
    Box::pin(accept(listener, client, meter, shutdown))
}

async fn accept(listener: TcpListener, client: Client, meter: Arc<Meter>, shutdown: CancellationToken) {
    let shared = Arc::new((Service::new(client, meter), Pool::new(POOL_BYTES), shutdown.clone()));
    let [places, refusals] = [CONNECTIONS, REFUSALS].map(|count| Arc::new(Semaphore::new(count)));
    let mut tasks = JoinSet::new();
    let mut sweeps = terrace_env::time::interval(SWEEP_INTERVAL);
    loop {
        let (socket, peer) = tokio::select! {
            () = shutdown.cancelled() => break,
            Some(_) = tasks.join_next() => continue,
            _ = sweeps.tick() => {
                shared.0.close_idle_scanners();
                continue;
            }
            accepted = listener.accept() => match accepted {
                Ok(accepted) => accepted,
                Err(cause) => {
                    // Most likely no file descriptor is left, and trying again at once would spin.
                    tracing::warn!("the gateway cannot accept a connection: {cause}");
                    terrace_env::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            },
        };
        if let Err(cause) = configure(&socket) {
            tracing::debug!(%peer, "cannot set the options of a Thrift connection: {cause}");
        }
        let connection = Connection::new(socket);
        if let Ok(place) = places.clone().try_acquire_owned() {
            let shared = shared.clone();
            tasks.spawn(async move {
                let (service, pool, shutdown) = &*shared;
                service.meter.connections.fetch_add(1, Relaxed);
                if let Err(problem) = connection.serve(service, pool, shutdown).await {
                    tracing::warn!(%peer, "closed a Thrift connection: {problem}");
                }
                service.meter.connections.fetch_sub(1, Relaxed);
                drop(place);
            });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            tasks.spawn(async move {
                let problem = format!("the gateway is at its limit of {CONNECTIONS} connections: close some");
                tracing::warn!(%peer, "{problem}");
                connection.refuse(&problem).await;
                drop(place);
            });
        }
    }
    drop(listener);
    terrace_env::time::timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await.ok();
}

/// Idle connections stay open, so only keepalive probes reveal one whose client's machine has gone.
fn configure(socket: &TcpStream) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))
}
