//! Bounds a port's connections, so that they cannot take the file descriptors that tables and the log need.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::serve::Listener;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use terrace_env::time::Instant;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Connected, TcpConnectInfo};

const WARN_EVERY: Duration = Duration::from_secs(10);
/// After this long a silence, probes find out whether a connection's other end is still there.
const PROBE_AFTER: Duration = Duration::from_secs(120);

/// A listener that closes the connections which it has no place for.
///
/// An address gets no more places than are still free, so those who have many leave room for those who have few.
pub(super) struct Door {
    listener: TcpListener,
    most_per_address: u64,
    /// It has one place for so many of the files that the process may open.
    files_per_place: u64,
    places: Arc<Mutex<Places>>,
    warned_at: Option<Instant>,
}

#[derive(Default)]
struct Places {
    taken: u64,
    by_address: HashMap<IpAddr, u64>,
}

/// A connection, which has a place until it is dropped.
pub(super) struct Admitted {
    socket: TcpStream,
    address: IpAddr,
    places: Arc<Mutex<Places>>,
}

impl Door {
    pub fn for_grpc(listener: TcpListener) -> Self {
        Self { listener, most_per_address: 4096, files_per_place: 2, places: Arc::default(), warned_at: None }
    }

    pub fn for_http(listener: TcpListener) -> Self {
        Self { most_per_address: 256, files_per_place: 8, ..Self::for_grpc(listener) }
    }

    fn admit(&self, socket: TcpStream, address: IpAddr) -> Result<Admitted, String> {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let mut places = self.places.lock();
        let free = (files / self.files_per_place).saturating_sub(places.taken);
        let held = places.by_address.get(&address).copied().unwrap_or(0);
        if held >= self.most_per_address {
            return Err(format!("that address has {held} connections, which is the limit"));
        }
        if held >= free {
            return Err(format!(
                "that address has {held} connections, and a limit of {files} open files leaves {free}"
            ));
        }
        places.taken += 1;
        *places.by_address.entry(address).or_default() += 1;
        Ok(Admitted { socket, address, places: self.places.clone() })
    }
}

impl Listener for Door {
    type Io = Admitted;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Admitted, SocketAddr) {
        loop {
            let (socket, peer) = Listener::accept(&mut self.listener).await;
            match self.admit(socket, peer.ip()) {
                Ok(admitted) => {
                    // These fail only for a connection that has ended, which its first read will show.
                    admitted.socket.set_nodelay(true).ok();
                    SockRef::from(&admitted.socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER)).ok();
                    return (admitted, peer);
                }
                Err(cause) if self.warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) => {
                    self.warned_at = Some(Instant::now());
                    let port = self.local_addr().map_or(0, |address| address.port());
                    tracing::warn!("refused a connection from {} to port {port}: {cause}", peer.ip());
                }
                Err(_) => {}
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let mut places = self.places.lock();
        places.taken -= 1;
        if let Some(taken @ 2..) = places.by_address.remove(&self.address) {
            places.by_address.insert(self.address, taken - 1);
        }
    }
}

impl Connected for Admitted {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.socket.connect_info()
    }
}

impl AsyncRead for Admitted {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Admitted {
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
