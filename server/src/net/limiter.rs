//! Limits a port's connections, so that they cannot use up the file descriptors that SSTs and the Raft log need.
//! Each connection gets its account with the memory for requests here, and is closed here if its client stalls.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_budget::{Account, Budgets, ConnectionPermit, Pending, Port};
use terrace_env::net::{Listener, Stream};
use terrace_env::time::{Instant, sleep};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::{Connected, TcpConnectInfo};

/// Refusals are logged at most this often, so that a flood of connections does not flood the log too.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// TCP keepalive probes start after this much silence. A shorter time frees the permit of a vanished peer sooner, and
/// costs more packets on idle connections.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(120);
/// The pause after `accept` fails, usually for lack of file descriptors. Retrying at once would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_secs(1);

struct Limits {
    max_per_address: u64,
    port: Port,
}

/// One address may be a proxy or a host with many clients, so it gets many.
const GRPC_LIMITS: Limits = Limits { max_per_address: 4096, port: Port::Grpc };
/// HTTP serves only probes, scrapers and browsers.
const HTTP_LIMITS: Limits = Limits { max_per_address: 256, port: Port::Http };

/// A listener that closes each new connection for which it has no permit.
///
/// An IP address gets another permit only while it holds fewer than are still free. So one address can take about half
/// of the permits at most, and addresses with many connections always leave some for addresses with few.
pub(crate) struct ConnectionLimiter {
    listener: Listener,
    limits: Limits,
    budgets: Budgets,
    counts: Arc<CountsByAddress>,
    last_warning: Option<Instant>,
}

type CountsByAddress = Mutex<HashMap<IpAddr, u64>>;

/// Counts as one connection from `address` until it is dropped.
struct Permit {
    address: IpAddr,
    counts: Arc<CountsByAddress>,
    _descriptor: ConnectionPermit,
}

/// An accepted socket with its permit.
pub(crate) struct Connection {
    _permit: Permit,
    socket: Stream,
    account: Account,
    /// Has a silent connection closed, such as one that never finishes its first request. HTTP/2's pings keep it open.
    idle: Pending,
    /// On the HTTP port only answers count as activity, or a client could send one request for ever.
    counts_reads: bool,
}

impl ConnectionLimiter {
    pub fn for_grpc(listener: Listener, budgets: Budgets) -> Self {
        Self::new(listener, GRPC_LIMITS, budgets)
    }

    pub fn for_http(listener: Listener, budgets: Budgets) -> Self {
        Self::new(listener, HTTP_LIMITS, budgets)
    }

    fn new(listener: Listener, limits: Limits, budgets: Budgets) -> Self {
        Self { listener, limits, budgets, counts: Arc::default(), last_warning: None }
    }

    fn port(&self) -> u16 {
        self.local_addr().map_or(0, |address| address.port())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Waits for the next connection that gets a permit. Cancelling this loses no connection.
    pub async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            let accepted = self.listener.accept().await;
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) if is_peer_error(&error) => continue,
                Err(_) => {
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                }
            };
            match self.try_acquire(peer.ip()) {
                Ok(permit) => {
                    // This fails only for a connection that has already closed, which its first read reports.
                    socket.set_keepalive(KEEPALIVE_IDLE).ok();
                    let account = self.budgets.memory.open_account(self.port(), peer);
                    let (idle, counts_reads) = (account.idle_timer().pending(), self.limits.port == Port::Grpc);
                    return (Connection { _permit: permit, socket, account, idle, counts_reads }, peer);
                }
                Err(reason) => self.warn_of_refusal(peer.ip(), &reason),
            }
        }
    }

    /// Fails with the reason for the log.
    fn try_acquire(&self, address: IpAddr) -> Result<Permit, String> {
        let (descriptors, port) = (&self.budgets.descriptors, self.limits.port);
        let mut counts = self.counts.lock();
        let free = descriptors.free_connections(port);
        let held = counts.get(&address).copied().unwrap_or(0);
        if held >= self.limits.max_per_address {
            return Err(format!("that address has {held} connections, which is the limit"));
        }
        if held >= free {
            let files = descriptors.limit();
            return Err(format!(
                "that address has {held} connections, and a limit of {files} open files leaves {free}"
            ));
        }
        *counts.entry(address).or_default() += 1;
        Ok(Permit { address, counts: self.counts.clone(), _descriptor: descriptors.connection(port) })
    }

    fn warn_of_refusal(&mut self, peer: IpAddr, reason: &str) {
        if self.last_warning.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("refused a connection from {peer} to port {}: {reason}", self.port());
        }
    }
}

/// Whether `accept` failed because of that one peer, so that the next call can succeed at once.
fn is_peer_error(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset};
    matches!(error.kind(), ConnectionRefused | ConnectionAborted | ConnectionReset)
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        if let Some(held @ 2..) = counts.remove(&self.address) {
            counts.insert(self.address, held - 1);
        }
    }
}

impl Connection {
    /// Passes on the outcome of a read or a write. One that would wait fails instead if the connection is to be closed.
    fn observe<T>(&self, cx: &Context, outcome: Poll<io::Result<T>>, is_activity: bool) -> Poll<io::Result<T>> {
        match outcome {
            Poll::Pending => self.account.poll_closed(cx).map(|()| Err(io::ErrorKind::TimedOut.into())),
            ready => {
                if is_activity {
                    self.idle.transfer().complete();
                }
                ready
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.account.close();
    }
}

/// tonic's `Request::remote_addr` and the auth layer both look for exactly this type of connection info.
impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        TcpConnectInfo { local_addr: self.socket.local_addr().ok(), remote_addr: self.socket.peer_addr().ok() }
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.socket).poll_read(cx, buffer);
        self.observe(cx, outcome, self.counts_reads)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.observe(cx, outcome, true)
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, parts: &[IoSlice]) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.socket).poll_write_vectored(cx, parts);
        self.observe(cx, outcome, true)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
