//! The traits that a real or a simulated network implements.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};

/// A connection. Nagle's algorithm is off, because Terrace batches its own messages.
pub type Stream = Box<dyn Socket>;

/// A listening socket.
pub type Listener = Box<dyn Accept>;

/// One end of a connection.
pub trait Socket: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin {
    fn local_addr(&self) -> io::Result<SocketAddr>;
    fn peer_addr(&self) -> io::Result<SocketAddr>;
    /// Sends TCP keepalive probes once the connection has been silent for `idle`.
    fn set_keepalive(&self, idle: Duration) -> io::Result<()>;
}

/// Accepts connections on one address.
pub trait Accept: Debug + Send + Sync {
    /// Waits for the next connection, and returns it with the peer's address. Cancelling this loses no connection.
    fn accept(&self) -> BoxFuture<'_, io::Result<(Stream, SocketAddr)>>;
    fn local_addr(&self) -> io::Result<SocketAddr>;
}

pub(crate) trait Network: Send + Sync {
    fn resolve(&self, address: String) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>>;
    fn listen(&self, addresses: Vec<SocketAddr>) -> BoxFuture<'static, io::Result<Listener>>;
    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Stream>>;
}
