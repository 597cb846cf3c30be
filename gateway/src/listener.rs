//! The accept loop: limits the number of connections, and serves each in a task of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_client::Client;
use terrace_env::net::Listener;
use terrace_env::time::{interval, sleep, timeout};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::connection::Connection;
use crate::hbase::Service;
use crate::memory::MemoryPool;
use crate::meter::Meter;
use crate::thrift::MAX_CALL_BYTES;

/// The most connections that are served at once. Each may use a little memory outside the pool (see `memory`), so
/// this bounds that memory as well as the file descriptors.
const MAX_CONNECTIONS: usize = 2048;
/// The most connections over [`MAX_CONNECTIONS`] that are kept open to be sent an error. Further ones are closed
/// without one, so that a flood cannot use up the file descriptors.
const MAX_REFUSALS: usize = 64;
/// The memory for large calls and replies, over all connections. Two calls of the largest size fit at once.
const POOL_BYTES: usize = 2 * MAX_CALL_BYTES;
/// How long the calls in progress get to finish at shutdown. A longer wait would let one stuck call delay a restart.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// How often idle scanners are closed, and so how long one can outlive its timeout.
const SCANNER_SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// The pause after a failed accept. The usual cause is a lack of file descriptors, and an immediate retry would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(250);
/// The silence after which TCP keepalive probes start. The gateway never closes an idle connection, so only these
/// probes free the connection of a client whose machine has gone.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(120);

/// What all connections use.
struct Shared {
    service: Service,
    pool: MemoryPool,
    shutdown: CancellationToken,
}

/// Serves HBase clients on `listener`. After `shutdown` it returns once the calls in progress are answered, or
/// within a few seconds.
pub fn run(
    listener: Listener,
    client: Client,
    meter: Arc<Meter>,
    shutdown: CancellationToken,
) -> BoxFuture<'static, ()> {
    // Boxed, so that the gateway is compiled in this crate and not in the caller's.
    Box::pin(accept_loop(listener, client, meter, shutdown))
}

async fn accept_loop(listener: Listener, client: Client, meter: Arc<Meter>, shutdown: CancellationToken) {
    let shared = Arc::new(Shared { service: Service::new(client, meter), pool: MemoryPool::new(POOL_BYTES), shutdown });
    let connection_permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let refusal_permits = Arc::new(Semaphore::new(MAX_REFUSALS));
    let mut tasks = JoinSet::new();
    let mut sweeps = interval(SCANNER_SWEEP_INTERVAL);
    loop {
        let (socket, peer) = tokio::select! {
            () = shared.shutdown.cancelled() => break,
            Some(_) = tasks.join_next() => continue,
            _ = sweeps.tick() => {
                shared.service.close_idle_scanners();
                continue;
            }
            accepted = listener.accept() => match accepted {
                Ok(accepted) => accepted,
                Err(cause) => {
                    tracing::warn!("the gateway cannot accept a connection: {cause}");
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                }
            },
        };
        if let Err(cause) = socket.set_keepalive(KEEPALIVE_IDLE) {
            tracing::debug!(%peer, "cannot set the options of a Thrift connection: {cause}");
        }
        let connection = Connection::new(socket);
        if let Ok(permit) = connection_permits.clone().try_acquire_owned() {
            let shared = shared.clone();
            tasks.spawn(async move {
                let Shared { service, pool, shutdown } = &*shared;
                service.meter.connections.fetch_add(1, Relaxed);
                if let Err(problem) = connection.serve(service, pool, shutdown).await {
                    tracing::warn!(%peer, "closed a Thrift connection: {problem}");
                }
                service.meter.connections.fetch_sub(1, Relaxed);
                drop(permit);
            });
        } else if let Ok(permit) = refusal_permits.clone().try_acquire_owned() {
            tasks.spawn(async move {
                let problem = format!("the gateway is at its limit of {MAX_CONNECTIONS} connections: close some");
                tracing::warn!(%peer, "{problem}");
                connection.refuse(&problem).await;
                drop(permit);
            });
        }
    }
    drop(listener);
    timeout(SHUTDOWN_TIMEOUT, async { while tasks.join_next().await.is_some() {} }).await.ok();
}
