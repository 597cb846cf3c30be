//! A network of in-memory pipes, which never loses or delays a byte.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc;

use crate::socket::{Accept, Listener, Socket, Stream};

/// A writer waits once this much is unread, as it would on a full TCP window.
const BUFFER_BYTES: usize = 256 << 10;
/// Linux chooses ports from this range too.
const EPHEMERAL_PORTS: std::ops::Range<u16> = 32768..61000;

#[derive(Default)]
pub(super) struct SimNetwork(Mutex<State>);

#[derive(Default)]
struct State {
    /// An entry whose receiver has been dropped is a port that nobody listens on any more.
    listeners: BTreeMap<SocketAddr, mpsc::UnboundedSender<SimSocket>>,
    ports_used: usize,
    /// Each host name's addresses, and how long its lookup takes.
    hosts: BTreeMap<String, (Vec<IpAddr>, Duration)>,
    lookups: usize,
}

impl State {
    fn ephemeral_port(&mut self) -> u16 {
        self.ports_used += 1;
        EPHEMERAL_PORTS.start + (self.ports_used % EPHEMERAL_PORTS.len()) as u16
    }
}

impl SimNetwork {
    pub fn set_host(&self, host: &str, addresses: &[IpAddr], delay: Duration) {
        self.0.lock().hosts.insert(host.to_owned(), (addresses.to_vec(), delay));
    }

    pub fn lookups(&self) -> usize {
        self.0.lock().lookups
    }

    pub fn resolve(&self, address: &str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        let mut state = self.0.lock();
        state.lookups += 1;
        let known = || {
            let (host, port) = address.rsplit_once(':')?;
            Some((state.hosts.get(host)?.clone(), port.parse().ok()?))
        };
        let Some(((addresses, delay), port)) = known() else {
            return Box::pin(std::future::ready(Self::resolve_builtin(address)));
        };
        Box::pin(async move {
            crate::time::sleep(delay).await;
            if addresses.is_empty() {
                return Err(io::Error::other("the name is not known"));
            }
            Ok(addresses.into_iter().map(|address| SocketAddr::new(address, port)).collect())
        })
    }

    /// Knows IP addresses and `localhost`.
    fn resolve_builtin(address: &str) -> io::Result<Vec<SocketAddr>> {
        let numeric = address.strip_prefix("localhost:").map_or(address.to_owned(), |port| format!("127.0.0.1:{port}"));
        numeric.parse().map(|address| vec![address]).map_err(|cause| io::Error::new(io::ErrorKind::InvalidInput, cause))
    }

    pub fn listen(&self, addresses: &[SocketAddr]) -> io::Result<Listener> {
        let mut state = self.0.lock();
        state.listeners.retain(|_, backlog| !backlog.is_closed());
        for mut address in addresses.iter().copied() {
            if address.port() == 0 {
                address.set_port(state.ephemeral_port());
            }
            if let std::collections::btree_map::Entry::Vacant(entry) = state.listeners.entry(address) {
                let (sender, backlog) = mpsc::unbounded_channel();
                entry.insert(sender);
                return Ok(Box::new(SimListener { address, backlog: backlog.into() }));
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    pub fn connect(&self, server: SocketAddr) -> io::Result<Stream> {
        let mut state = self.0.lock();
        let client = SocketAddr::from((Ipv4Addr::LOCALHOST, state.ephemeral_port()));
        let (client_end, server_end) = tokio::io::duplex(BUFFER_BYTES);
        let accepted = SimSocket { pipe: server_end, local: server, peer: client };
        let backlog = state.listeners.get(&server).ok_or(io::ErrorKind::ConnectionRefused)?;
        backlog.send(accepted).map_err(|_| io::ErrorKind::ConnectionRefused)?;
        Ok(Box::new(SimSocket { pipe: client_end, local: client, peer: server }))
    }
}

#[derive(Debug)]
struct SimListener {
    address: SocketAddr,
    backlog: tokio::sync::Mutex<mpsc::UnboundedReceiver<SimSocket>>,
}

impl Accept for SimListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Stream, SocketAddr)>> {
        Box::pin(async {
            let socket = self.backlog.lock().await.recv().await.ok_or(io::ErrorKind::NetworkDown)?;
            let peer = socket.peer;
            Ok((Box::new(socket) as Stream, peer))
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

#[derive(Debug)]
struct SimSocket {
    pipe: DuplexStream,
    local: SocketAddr,
    peer: SocketAddr,
}

impl Socket for SimSocket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }

    /// A pipe needs no probes, because it always notices when its other end is dropped.
    fn set_keepalive(&self, _idle: Duration) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for SimSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_read(cx, buffer)
    }
}

impl AsyncWrite for SimSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.pipe).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}
