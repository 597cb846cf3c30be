//! Reads a node's certificates, checks them, and builds its TLS configurations.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::text::escape;
use terrace_proto::Dialer;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use crate::error::{ServerError, escape_path};

/// The file name of the authority's certificate.
pub const CA_CERTIFICATE: &str = "ca.crt";
pub(super) const NODE_CERTIFICATE: &str = "tls.crt";
pub(super) const NODE_KEY: &str = "tls.key";
/// How long a peer has to finish a handshake. It allows for a slow network, and bounds how long a peer that sends
/// nothing holds a connection permit.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The contents of a node's three files, in PEM.
pub struct Certs {
    pub ca: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// A node's TLS configurations.
#[derive(Clone)]
pub(crate) struct Tls {
    /// A client certificate is optional: nodes present one, and clients present a token instead.
    pub grpc: ServerTlsConfig,
    pub http: Arc<ServerConfig>,
    /// For calls to other nodes, to which it presents this node's certificate.
    pub dialer: Dialer,
}

impl Certs {
    pub fn read(directory: &Path) -> Result<Self, ServerError> {
        let read = |name| {
            let path = directory.join(name);
            terrace_env::fs::read(&path).map_err(|cause| ServerError::file("read", &path, cause))
        };
        Ok(Self { ca: read(CA_CERTIFICATE)?, certificate: read(NODE_CERTIFICATE)?, key: read(NODE_KEY)? })
    }

    /// Verifies the certificate as clients and other nodes will, and returns the configuration for HTTP. A mistake then
    /// fails the start with one message, instead of leaving nodes that silently cannot connect to each other.
    pub(super) fn check(&self, address: &str) -> Result<ServerConfig, String> {
        let certificates = |name, pem| {
            let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
            all.filter(|all| !all.is_empty()).ok_or_else(|| format!("{name} is not a certificate in PEM"))
        };
        let (chain, mut roots) = (certificates(NODE_CERTIFICATE, &self.certificate)?, RootCertStore::empty());
        roots.add_parsable_certificates(certificates(CA_CERTIFICATE, &self.ca)?);
        // The parser's error is dropped, because it can quote the private key.
        let key =
            PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| format!("{NODE_KEY} is not a private key in PEM"))?;
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let host = ServerName::try_from(host).map_err(|_| format!("no certificate can name {}", escape(host)))?;

        let (roots, provider) = (Arc::new(roots), Arc::new(default_provider()));
        // This is the clock that rustls uses in handshakes, also under a simulation.
        let now = UnixTime::now();
        let server_verifier = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let server_verifier = server_verifier.map_err(|cause| format!("{CA_CERTIFICATE}: {cause}"))?;
        server_verifier
            .verify_server_cert(&chain[0], &chain[1..], &host, &[], now)
            .map_err(|cause| format!("clients with this {CA_CERTIFICATE} would refuse {NODE_CERTIFICATE}: {cause}"))?;
        let client_verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build();
        let client_verifier = client_verifier.map_err(|cause| format!("{CA_CERTIFICATE}: {cause}"))?;
        client_verifier
            .verify_client_cert(&chain[0], &chain[1..], now)
            .map_err(|cause| format!("other nodes would refuse calls with {NODE_CERTIFICATE}: {cause}"))?;
        ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| format!("{NODE_KEY} is not the key of {NODE_CERTIFICATE}: {cause}"))
    }
}

impl Tls {
    /// `address` is where others reach this server, and the certificate must name its host.
    pub fn load(directory: &Path, address: &str) -> Result<Self, ServerError> {
        let certs = Certs::read(directory)?;
        let name = escape_path(directory);
        let http = certs.check(address).map_err(|problem| ServerError::failed(format!("in {name}, {problem}")))?;
        let Certs { ca, certificate, key } = &certs;
        let grpc = ServerTlsConfig::new()
            .identity(Identity::from_pem(certificate, key))
            .client_ca_root(Certificate::from_pem(ca))
            .client_auth_optional(true)
            .timeout(HANDSHAKE_TIMEOUT);
        Ok(Self { grpc, http: Arc::new(http), dialer: Dialer::with_tls(ca, Some((certificate, key)))? })
    }
}
