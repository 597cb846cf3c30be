//! The listeners and sockets that a simulated process holds.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;

use super::connection::{Connection, Side};
use crate::socket::{Accept, Socket, Stream};

#[derive(Debug)]
pub(super) struct SimListener {
    pub address: SocketAddr,
    pub backlog: tokio::sync::Mutex<mpsc::UnboundedReceiver<SimSocket>>,
}

impl Accept for SimListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Stream, SocketAddr)>> {
        Box::pin(async {
            // The backlog ends only when the process has been killed.
            let Some(socket) = self.backlog.lock().await.recv().await else { return std::future::pending().await };
            let peer = socket.peer;
            Ok((Box::new(socket) as Stream, peer))
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

pub(super) struct SimSocket {
    pub connection: Arc<Connection>,
    pub side: Side,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

impl Socket for SimSocket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }

    /// TCP's own probes are not simulated. gRPC connections have HTTP/2's pings as well.
    fn set_keepalive(&self, _idle: Duration) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for SimSocket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.connection.poll_read(self.side, context, buffer)
    }
}

impl AsyncWrite for SimSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.connection.poll_write(self.side, context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.connection.shut_down(self.side);
        Poll::Ready(Ok(()))
    }
}

impl Drop for SimSocket {
    fn drop(&mut self) {
        self.connection.close(self.side);
    }
}

impl fmt::Debug for SimSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.local, self.peer)
    }
}
