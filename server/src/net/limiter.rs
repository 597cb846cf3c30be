//! Limits a port's connections, so that they cannot use up the file descriptors that SSTs and the Raft log need.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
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
    /// The port has one permit for every so many files that the process may open.
    files_per_permit: u64,
}

/// gRPC may use half of the file descriptors. One address may be a proxy or a host with many clients, so it gets many.
const GRPC_LIMITS: Limits = Limits { max_per_address: 4096, files_per_permit: 2 };
/// HTTP serves only probes, scrapers and browsers, and may use an eighth.
const HTTP_LIMITS: Limits = Limits { max_per_address: 256, files_per_permit: 8 };

/// A listener that closes each new connection for which it has no permit.
///
/// An IP address gets another permit only while it holds fewer than are still free. So one address can take about half
/// of the permits at most, and addresses with many connections always leave some for addresses with few.
pub(crate) struct ConnectionLimiter {
    listener: Listener,
    limits: Limits,
    /// One lock guards both the total and the count of each address, which must agree.
    counts: Arc<Mutex<PermitCounts>>,
    last_warning: Option<Instant>,
}

#[derive(Default)]
struct PermitCounts {
    total: u64,
    by_address: HashMap<IpAddr, u64>,
}

/// Counts as one connection from `address` until it is dropped.
struct Permit {
    address: IpAddr,
    counts: Arc<Mutex<PermitCounts>>,
}

/// An accepted socket with its permit.
pub(crate) struct Connection {
    _permit: Permit,
    socket: Stream,
}

impl ConnectionLimiter {
    pub fn for_grpc(listener: Listener) -> Self {
        Self::new(listener, GRPC_LIMITS)
    }

    pub fn for_http(listener: Listener) -> Self {
        Self::new(listener, HTTP_LIMITS)
    }

    fn new(listener: Listener, limits: Limits) -> Self {
        Self { listener, limits, counts: Arc::default(), last_warning: None }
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
                    return (Connection { _permit: permit, socket }, peer);
                }
                Err(reason) => self.warn_of_refusal(peer.ip(), &reason),
            }
        }
    }

    /// Fails with the reason for the log.
    fn try_acquire(&self, address: IpAddr) -> Result<Permit, String> {
        // The limit is read each time, because an operator can change it while the process runs.
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let mut counts = self.counts.lock();
        let free = (files / self.limits.files_per_permit).saturating_sub(counts.total);
        let held = counts.by_address.get(&address).copied().unwrap_or(0);
        if held >= self.limits.max_per_address {
            return Err(format!("that address has {held} connections, which is the limit"));
        }
        if held >= free {
            return Err(format!(
                "that address has {held} connections, and a limit of {files} open files leaves {free}"
            ));
        }
        counts.total += 1;
        *counts.by_address.entry(address).or_default() += 1;
        Ok(Permit { address, counts: self.counts.clone() })
    }

    fn warn_of_refusal(&mut self, peer: IpAddr, reason: &str) {
        if self.last_warning.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.last_warning = Some(Instant::now());
            let port = self.local_addr().map_or(0, |address| address.port());
            tracing::warn!("refused a connection from {peer} to port {port}: {reason}");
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
        counts.total -= 1;
        if let Some(held @ 2..) = counts.by_address.remove(&self.address) {
            counts.by_address.insert(self.address, held - 1);
        }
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
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, parts: &[IoSlice]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, parts)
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
