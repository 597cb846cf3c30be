use std::io;
use std::net::SocketAddr;

use axum::serve::Listener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::door::{Admitted, Door};
use crate::certs::{HANDSHAKE_TIME, Tls};

const MOST_HANDSHAKES: usize = 256;

/// Accepts TLS connections. Handshakes run side by side, so a slow one holds up no other.
pub(super) struct TlsListener {
    sockets: Door,
    acceptor: TlsAcceptor,
    handshakes: JoinSet<Option<(TlsStream<Admitted>, SocketAddr)>>,
}

impl TlsListener {
    pub fn new(sockets: Door, tls: &Tls) -> Self {
        Self { sockets, acceptor: tls.web.clone().into(), handshakes: JoinSet::new() }
    }
}

impl Listener for TlsListener {
    type Io = TlsStream<Admitted>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (socket, peer) = self.sockets.accept(), if self.handshakes.len() < MOST_HANDSHAKES => {
                    let handshake = terrace_env::time::timeout(HANDSHAKE_TIME, self.acceptor.accept(socket));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = finished {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.sockets.local_addr()
    }
}
