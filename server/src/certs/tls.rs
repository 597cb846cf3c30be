//! A running node's TLS. Each handshake uses the certificates that are current when it begins.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;
use std::{fmt, io};

use futures::{FutureExt, Stream, stream};
use parking_lot::Mutex;
use terrace_env::time::timeout;
use terrace_proto::{Dialer, access};
use terrace_telemetry::audit::{AuditLog, Auditor, Identity};
use terrace_telemetry::metrics::Exposition;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_rustls::server::TlsStream;
use tonic::transport::server::{Connected, TcpConnectInfo};

use super::load::{Certs, Checked};
use crate::error::{ServerError, escape_path};

/// How long a peer has to finish a handshake. It allows for a slow network, and bounds how long a peer that sends
/// nothing holds a connection permit.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A node's TLS configurations. Clones share their certificates.
#[derive(Clone)]
pub(crate) struct Tls {
    pub http: Arc<ServerConfig>,
    /// For calls to other nodes, to which it presents this node's certificate.
    pub dialer: Dialer,
    state: Arc<State>,
}

struct State {
    directory: PathBuf,
    address: String,
    current: Mutex<Checked>,
    is_reload_failing: AtomicBool,
}

impl Tls {
    /// `address` is where others reach this server, and the certificate must name its host.
    pub fn load(directory: &Path, address: &str) -> Result<Self, ServerError> {
        let certs = Certs::read(directory)?;
        let failed = |problem: String| ServerError::failed(format!("in {}, {problem}", escape_path(directory)));
        let state = Arc::new(State {
            directory: directory.to_owned(),
            address: address.to_owned(),
            current: Mutex::new(certs.check(address).map_err(failed)?),
            is_reload_failing: AtomicBool::new(false),
        });
        let http = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|cause| failed(cause.to_string()))?
            .with_no_client_auth()
            .with_cert_resolver(state.clone());
        let dialer = Dialer::with_tls(&certs.ca, Some((&certs.certificate, &certs.key)))?;
        Ok(Self { http: Arc::new(http), dialer, state })
    }

    pub(super) fn directory(&self) -> &Path {
        &self.state.directory
    }

    /// Uses `certs` for all later connections, if they pass the checks of a start.
    pub(super) fn replace(&self, certs: &Certs) -> Result<(), String> {
        let checked = certs.check(&self.state.address)?;
        let identity = Some((&certs.certificate[..], &certs.key[..]));
        self.dialer.replace_certificates(&certs.ca, identity).map_err(|error| error.to_string())?;
        *self.state.current.lock() = checked;
        Ok(())
    }

    pub(super) fn set_reload_failing(&self, is_failing: bool) {
        self.state.is_reload_failing.store(is_failing, Relaxed);
    }

    /// The gRPC connections whose handshakes succeed. Each handshake has a task, so that a slow peer delays no other.
    pub fn accept_grpc<C>(
        self,
        audit: Arc<AuditLog>,
        incoming: impl Stream<Item = Result<C, Infallible>>,
    ) -> impl Stream<Item = Result<TlsStream<C>, Infallible>>
    where
        C: Connected<ConnectInfo = TcpConnectInfo> + AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let (mut incoming, mut handshakes) = (Box::pin(incoming), JoinSet::new());
        stream::poll_fn(move |context| {
            while let Poll::Ready(Some(Ok(connection))) = Pin::as_mut(&mut incoming).poll_next(context) {
                let acceptor = TlsAcceptor::from(self.state.current.lock().grpc.clone());
                let peer = connection.connect_info().remote_addr();
                handshakes.spawn(timeout(HANDSHAKE_TIMEOUT, acceptor.accept(connection)).map(move |it| (it, peer)));
            }
            while let Poll::Ready(Some(finished)) = handshakes.poll_join_next(context) {
                match finished {
                    Ok((Ok(Ok(connection)), _)) => return Poll::Ready(Some(Ok(connection))),
                    Ok((Ok(Err(cause)), peer)) => log_failure(&audit, peer, &cause),
                    _ => {}
                }
            }
            Poll::Pending
        })
    }

    pub fn expose(&self, page: &mut Exposition) {
        let Checked { node_expiry, ca_expiry, .. } = *self.state.current.lock();
        let mut expiry = page.gauge("certificate_expiry_seconds", "When a certificate in use expires, since 1970");
        for (certificate, seconds) in [("node", node_expiry), ("ca", ca_expiry)] {
            seconds.into_iter().for_each(|seconds| expiry.series(&[("certificate", certificate)], seconds));
        }
        page.gauge("certificate_reload_failing", "Whether the certificate files have changed, and cannot be used")
            .value(u8::from(self.state.is_reload_failing.load(Relaxed)));
    }
}

/// A client certificate that is refused gets an audit line, like any other refusal.
fn log_failure(audit: &Arc<AuditLog>, peer: Option<SocketAddr>, cause: &io::Error) {
    if let Some(rustls::Error::InvalidCertificate(_)) = cause.get_ref().and_then(|cause| cause.downcast_ref()) {
        let auditor = Auditor::new(audit.clone(), Identity::Anonymous, peer);
        auditor.log_refusal("Handshake", String::new, &access::denied(cause.to_string()));
    } else {
        tracing::debug!("a TLS handshake has failed: {cause}");
    }
}

/// Gives the HTTP port the gRPC port's certificate.
impl ResolvesServerCert for State {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.current.lock().grpc.cert_resolver.resolve(hello)
    }
}

/// Not derived, so that no key can be printed.
impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State").field("directory", &self.directory).finish_non_exhaustive()
    }
}
