//! How connections to a server are made: the name lookup, TCP and TLS.
//!
//! The dialer does the TLS handshake itself. tonic would fix a channel's certificates when the channel is made, and a
//! channel that reconnects must use the current ones.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use terrace_common::{Error, Result, text};
use terrace_env::net::{self, Resolver, Stream};
use terrace_env::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint, Uri};
use tower::service_fn;

/// The connect timeout and the ping interval of a control channel. A server that is silent for this long counts as down.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough for a handshake with a server whose cores are all busy.
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The name of HTTP/2 in a TLS handshake.
pub const ALPN_HTTP2: &[u8] = b"h2";

type Socket = TokioIo<Either<Stream, Box<TlsStream<Stream>>>>;

/// Makes connections in the clear, which is the default, or over TLS. Clones share their certificates, and the
/// addresses that they have looked up.
#[derive(Clone, Default)]
pub struct Dialer {
    tls: Option<Arc<Mutex<Arc<ClientConfig>>>>,
    resolver: Resolver,
}

impl Dialer {
    /// Trusts the servers that `ca` has signed, and shows them `identity`: a certificate and its key. All is PEM.
    pub fn with_tls(ca: &[u8], identity: Option<(&[u8], &[u8])>) -> Result<Self> {
        Ok(Self { tls: Some(Arc::new(Mutex::new(tls_config(ca, identity)?))), resolver: Resolver::default() })
    }

    /// Replaces the arguments of [`Self::with_tls`] for all later connections, also those of existing channels.
    pub fn replace_certificates(&self, ca: &[u8], identity: Option<(&[u8], &[u8])>) -> Result<()> {
        let current = self.tls.as_ref().ok_or_else(|| Error::invalid("these connections do not use TLS"))?;
        *current.lock() = tls_config(ca, identity)?;
        Ok(())
    }

    /// The settings of a connection, to be passed to [`Self::connect`]. The endpoint's own methods would use no TLS.
    pub fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let bad = || Error::invalid(format!("{} is no address: write host:port", text::quote(address)));
        let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| bad())?;
        if self.tls.is_none() {
            return Ok(endpoint);
        }
        server_name(endpoint.uri()).map_err(|_| bad())?;
        Ok(endpoint.origin(format!("https://{address}").parse().map_err(|_| bad())?))
    }

    /// A connection for control messages, made on first use and again after each failure.
    pub fn channel(&self, address: &str) -> Result<Channel> {
        let dialer = self.clone();
        Ok(self
            .endpoint(address)?
            .http2_keep_alive_interval(CONTROL_TIMEOUT)
            .keep_alive_timeout(2 * CONTROL_TIMEOUT)
            .connect_with_connector_lazy(service_fn(move |uri| dialer.clone().open_socket(uri, CONTROL_TIMEOUT))))
    }

    /// Connects to an endpoint now. `tcp_timeout` limits the TCP handshake, and neither the name lookup nor TLS.
    pub async fn connect(
        &self,
        endpoint: &Endpoint,
        tcp_timeout: Duration,
    ) -> Result<Channel, tonic::transport::Error> {
        let dialer = self.clone();
        endpoint.connect_with_connector(service_fn(move |uri| dialer.clone().open_socket(uri, tcp_timeout))).await
    }

    /// Waits until the host of `address` has been looked up once. A caller that gets only one attempt does this before
    /// it starts its timeout. A caller that retries need not: the lookup goes on between its attempts.
    pub async fn look_up(&self, address: &str) -> Result<()> {
        let endpoint = self.endpoint(address)?;
        let host = endpoint.uri().host().unwrap_or_default();
        if !self.resolver.knows(host) {
            self.resolver.resolve(host, 0).await.map_err(|cause| Error::unavailable(cause.to_string()))?;
        }
        Ok(())
    }

    /// Takes the place of tonic's own connector, so that the socket comes from the environment.
    async fn open_socket(self, uri: Uri, tcp_timeout: Duration) -> io::Result<Socket> {
        let port = uri.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let addresses = self.resolver.resolve(uri.host().unwrap_or_default(), port).await?;
        let socket = timeout(tcp_timeout, net::connect_any(addresses)).await??;
        let Some(config) = self.tls.map(|current| current.lock().clone()) else {
            return Ok(TokioIo::new(Either::Left(socket)));
        };
        let handshake = timeout(TLS_HANDSHAKE_TIMEOUT, TlsConnector::from(config).connect(server_name(&uri)?, socket));
        let socket = handshake.await.map_err(|_| io::Error::other("the TLS handshake timed out"))??;
        if socket.get_ref().1.alpn_protocol() != Some(ALPN_HTTP2) {
            return Err(io::Error::other("the server does not offer HTTP/2"));
        }
        Ok(TokioIo::new(Either::Right(Box::new(socket))))
    }
}

/// Not derived, since that would print the private key.
impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialer").field("tls", &self.tls.is_some()).finish()
    }
}

/// A [channel](Dialer::channel) in the clear.
pub fn channel(address: &str) -> Result<Channel> {
    Dialer::default().channel(address)
}

fn server_name(uri: &Uri) -> io::Result<ServerName<'static>> {
    ServerName::try_from(uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)
}

fn tls_config(ca: &[u8], identity: Option<(&[u8], &[u8])>) -> Result<Arc<ClientConfig>> {
    // The parser's errors are dropped, because they can quote a private key.
    let certificates = |what: &str, pem| {
        let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
        all.filter(|all| !all.is_empty()).ok_or_else(|| Error::invalid(format!("{what} is not a certificate in PEM")))
    };
    let failed = |cause: tokio_rustls::rustls::Error| Error::invalid(format!("cannot set up TLS: {cause}"));
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates("the CA certificate", ca)?);
    if roots.is_empty() {
        return Err(Error::invalid("the CA certificate is not a certificate in PEM"));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(failed)?.with_root_certificates(roots);
    let mut config = match identity {
        Some((certificate, key)) => {
            let key = PrivateKeyDer::from_pem_slice(key);
            let key = key.map_err(|_| Error::invalid("the node's key is not a private key in PEM"))?;
            builder.with_client_auth_cert(certificates("the node's certificate", certificate)?, key).map_err(failed)?
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols.push(ALPN_HTTP2.into());
    // A resumed session would not check the server's certificate again.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}
