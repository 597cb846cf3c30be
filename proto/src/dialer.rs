//! How connections to a server are made.

use std::time::Duration;
use std::{fmt, io};

use hyper_util::rt::TokioIo;
use terrace_common::{Error, Result, text};
use terrace_env::net::{self, Stream};
use terrace_env::time::timeout;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Uri};
use tower::service_fn;

/// The connect timeout and the ping interval of a control channel. A server that is silent for this long counts as down.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough for a handshake with a server whose cores are all busy.
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes connections in the clear, which is the default, or over TLS.
#[derive(Clone, Default)]
pub struct Dialer(Option<ClientTlsConfig>);

impl Dialer {
    /// Trusts the servers that `ca` has signed, and shows them `identity`: a certificate and its key. All is PEM.
    pub fn with_tls(ca: &[u8], identity: Option<(&[u8], &[u8])>) -> Result<Self> {
        // rustls would read any other text as an empty list of CAs, and then reject every server's certificate.
        if !String::from_utf8_lossy(ca).contains("-----BEGIN CERTIFICATE-----") {
            return Err(Error::invalid("the CA certificate is not a certificate in PEM"));
        }
        let config = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)).timeout(TLS_HANDSHAKE_TIMEOUT);
        let identity = identity.map(|(certificate, key)| Identity::from_pem(certificate, key));
        let dialer = Self(Some(identity.into_iter().fold(config, ClientTlsConfig::identity)));
        dialer.endpoint("localhost:1").map(|_| dialer.clone())
    }

    pub fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let scheme = if self.0.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(|_| Error::invalid(format!("{} is no address: write host:port", text::quote(address))))?;
        let Some(config) = &self.0 else { return Ok(endpoint) };
        endpoint.tls_config(config.clone()).map_err(|error| {
            let cause = std::error::Error::source(&error).unwrap_or(&error);
            Error::invalid(format!("cannot set up TLS: {cause}"))
        })
    }

    /// A connection for control messages, made on first use and again after each failure.
    pub fn channel(&self, address: &str) -> Result<Channel> {
        Ok(self
            .endpoint(address)?
            .http2_keep_alive_interval(CONTROL_TIMEOUT)
            .keep_alive_timeout(2 * CONTROL_TIMEOUT)
            .connect_with_connector_lazy(service_fn(move |uri| open_socket(uri, CONTROL_TIMEOUT))))
    }
}

/// Not derived, since that would print the private key.
impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialer").field("tls", &self.0.is_some()).finish()
    }
}

/// A [channel](Dialer::channel) in the clear.
pub fn channel(address: &str) -> Result<Channel> {
    Dialer::default().channel(address)
}

/// Connects to an endpoint now. `tcp_timeout` limits the TCP handshake, and neither the name lookup nor TLS.
pub async fn connect(endpoint: &Endpoint, tcp_timeout: Duration) -> Result<Channel, tonic::transport::Error> {
    endpoint.connect_with_connector(service_fn(move |uri| open_socket(uri, tcp_timeout))).await
}

/// Takes the place of tonic's own connector, so that the socket comes from the environment.
async fn open_socket(uri: Uri, tcp_timeout: Duration) -> io::Result<TokioIo<Stream>> {
    let default_port = if uri.scheme_str() == Some("https") { 443 } else { 80 };
    let address = format!("{}:{}", uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(default_port));
    let addresses = net::resolve(&address).await?;
    Ok(TokioIo::new(timeout(tcp_timeout, net::connect_any(addresses)).await??))
}
