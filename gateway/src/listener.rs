//! The accept loop: limits the number of connections, and serves each in a task of its own.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_budget::{Account, Budgets, Port};
use terrace_env::net::{Listener, Stream};
use terrace_env::time::{interval, sleep, timeout};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// The most connections that one port serves at once, if there are descriptors for them. Each may use a little memory
/// without a reservation (see `memory`), so this bounds that memory.
const MAX_CONNECTIONS: u64 = 2048;
/// The most connections over the limit that are kept open to be sent an error. Further ones are closed without one, so
/// that a flood cannot use up the file descriptors.
const MAX_REFUSALS: u64 = 64;
/// Nor may those take more than one descriptor in this many.
const DESCRIPTORS_PER_REFUSAL: u64 = 64;
/// How long the calls in progress get to finish at shutdown. A longer wait would let one stuck call delay a restart.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// How often idle scanners are closed, and so how long one can outlive its timeout.
const SCANNER_SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// The pause after a failed accept. The usual cause is a lack of file descriptors, and an immediate retry would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(250);
/// The silence after which TCP keepalive probes start. The gateway never closes an idle connection, so only these
/// probes free the connection of a client whose machine has gone.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(120);

/// What is spoken on one port.
pub trait Protocol: Send + Sync + 'static {
    const NAME: &'static str;

    /// The count of open connections, which the accept loop keeps.
    fn connections(&self) -> &AtomicU64;

    /// Answers calls until the client leaves, or until `shutdown` and the end of the calls in progress.
    fn serve(
        &self,
        socket: Stream,
        account: Account,
        shutdown: &CancellationToken,
    ) -> impl Future<Output = Result<(), String>> + Send;

    /// Tells the client `problem` if the protocol has a way to, and closes the connection.
    fn refuse(&self, socket: Stream, account: Account, problem: &str) -> impl Future<Output = ()> + Send;

    fn close_idle_scanners(&self) {}
}

/// Serves clients on `listener`. After `shutdown` it returns once the calls in progress are answered, or within a few
/// seconds.
pub async fn accept_loop<P: Protocol>(listener: Listener, protocol: P, budgets: Budgets, shutdown: CancellationToken) {
    let Budgets { memory, descriptors } = budgets;
    let port = listener.local_addr().map_or(0, |address| address.port());
    let protocol = Arc::new(protocol);
    let refusal_permits =
        Arc::new(Semaphore::new(MAX_REFUSALS.min(descriptors.limit() / DESCRIPTORS_PER_REFUSAL) as usize));
    let mut tasks = JoinSet::new();
    let mut sweeps = interval(SCANNER_SWEEP_INTERVAL);
    loop {
        let (socket, peer) = tokio::select! {
            () = shutdown.cancelled() => break,
            Some(_) = tasks.join_next() => continue,
            _ = sweeps.tick() => {
                protocol.close_idle_scanners();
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
            tracing::debug!(%peer, "cannot set the options of a {} connection: {cause}", P::NAME);
        }
        let (protocol, account) = (protocol.clone(), memory.open_account(port, peer));
        let open = protocol.connections().load(Relaxed);
        if open < MAX_CONNECTIONS && descriptors.free_connections(Port::Thrift) > 0 {
            let (shutdown, permit) = (shutdown.clone(), descriptors.connection(Port::Thrift));
            protocol.connections().fetch_add(1, Relaxed);
            tasks.spawn(async move {
                let outcome = tokio::select! {
                    biased;
                    outcome = protocol.serve(socket, account.clone(), &shutdown) => outcome,
                    // The client has stalled, and the budget has logged that.
                    () = poll_fn(|context| account.poll_closed(context)) => Ok(()),
                };
                account.close();
                if let Err(problem) = outcome {
                    tracing::warn!(%peer, "closed a {} connection: {problem}", P::NAME);
                }
                protocol.connections().fetch_sub(1, Relaxed);
                drop(permit);
            });
        } else if let Ok(permit) = refusal_permits.clone().try_acquire_owned() {
            let advice = if open < MAX_CONNECTIONS { ", or allow the process more open files" } else { "" };
            tasks.spawn(async move {
                let problem = format!("the gateway is at its limit of {open} connections: close some{advice}");
                tracing::warn!(%peer, "{problem}");
                protocol.refuse(socket, account, &problem).await;
                drop(permit);
            });
        }
    }
    drop(listener);
    timeout(SHUTDOWN_TIMEOUT, async { while tasks.join_next().await.is_some() {} }).await.ok();
}
