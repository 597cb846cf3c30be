//! Accepts connections for the HTTP port, with or without TLS.

use std::io;
use std::net::SocketAddr;

use terrace_budget::Budgets;
use terrace_env::net::Listener;
use terrace_env::time::timeout;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::limiter::ConnectionLimiter;
use crate::certs::{HANDSHAKE_TIMEOUT, Tls};

/// Bounds the memory for peers that connect and never finish a handshake. Further peers wait in the listen backlog.
const MAX_HANDSHAKES: usize = 256;

/// A plain or an encrypted connection. Both are boxed as this, so that hyper's server is compiled only once for HTTP.
pub(crate) trait HttpStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> HttpStream for T {}

type Accepted = (Box<dyn HttpStream>, SocketAddr);

/// Each TLS handshake runs in a task of its own, so that a slow peer delays no other.
pub(crate) struct HttpListener {
    limiter: ConnectionLimiter,
    tls: Option<TlsAcceptor>,
    handshakes: JoinSet<Option<Accepted>>,
}

impl HttpListener {
    pub fn new(listener: Listener, tls: Option<&Tls>, budgets: Budgets) -> Self {
        let tls = tls.map(|tls| tls.http.clone().into());
        Self { limiter: ConnectionLimiter::for_http(listener, budgets), tls, handshakes: JoinSet::new() }
    }
}

impl axum::serve::Listener for HttpListener {
    type Io = Box<dyn HttpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> Accepted {
        let Some(acceptor) = &self.tls else {
            let (connection, peer) = self.limiter.accept().await;
            return (Box::new(connection), peer);
        };
        loop {
            tokio::select! {
                (connection, peer) = self.limiter.accept(), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let handshake = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(connection));
                    self.handshakes.spawn(async move {
                        let stream: Box<dyn HttpStream> = Box::new(handshake.await.ok()?.ok()?);
                        Some((stream, peer))
                    });
                }
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(accepted)) = finished {
                        return accepted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.limiter.local_addr()
    }
}
