//! Reads a node's certificates, and checks them.

use std::path::Path;
use std::sync::Arc;

use terrace_common::text::escape;
use terrace_proto::ALPN_HTTP2;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use super::expiry::expiry_seconds;
use crate::error::ServerError;

/// The file name of the authority's certificate.
pub const CA_CERTIFICATE: &str = "ca.crt";
pub(super) const NODE_CERTIFICATE: &str = "tls.crt";
pub(super) const NODE_KEY: &str = "tls.key";

/// The contents of a node's three files, in PEM.
#[derive(Clone, PartialEq)]
pub struct Certs {
    pub ca: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// Certificates that have passed [`Certs::check`].
pub(super) struct Checked {
    /// A client certificate is optional: nodes present one, and clients present a token instead.
    pub grpc: Arc<ServerConfig>,
    /// When the first certificate of the node's chain expires, and the first of the authorities, in seconds since 1970.
    pub node_expiry: Option<u64>,
    pub ca_expiry: Option<u64>,
}

impl Certs {
    pub fn read(directory: &Path) -> Result<Self, ServerError> {
        let read = |name| {
            let path = directory.join(name);
            terrace_env::fs::read(&path).map_err(|cause| ServerError::file("read", &path, cause))
        };
        Ok(Self { ca: read(CA_CERTIFICATE)?, certificate: read(NODE_CERTIFICATE)?, key: read(NODE_KEY)? })
    }

    /// Verifies the certificate as clients and other nodes will. A mistake then fails a start or a reload with one
    /// message, instead of leaving nodes that silently cannot connect to each other.
    pub(super) fn check(&self, address: &str) -> Result<Checked, String> {
        let certificates = |name, pem| {
            let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
            all.filter(|all| !all.is_empty()).ok_or_else(|| format!("{name} is not a certificate in PEM"))
        };
        let (chain, mut roots) = (certificates(NODE_CERTIFICATE, &self.certificate)?, RootCertStore::empty());
        let authorities = certificates(CA_CERTIFICATE, &self.ca)?;
        let first_expiry = |all: &[CertificateDer]| all.iter().filter_map(|it| expiry_seconds(it)).min();
        let (node_expiry, ca_expiry) = (first_expiry(&chain), first_expiry(&authorities));
        roots.add_parsable_certificates(authorities);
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
        let client_verifier =
            WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).allow_unauthenticated().build();
        let client_verifier = client_verifier.map_err(|cause| format!("{CA_CERTIFICATE}: {cause}"))?;
        client_verifier
            .verify_client_cert(&chain[0], &chain[1..], now)
            .map_err(|cause| format!("other nodes would refuse calls with {NODE_CERTIFICATE}: {cause}"))?;
        let mut grpc = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_client_cert_verifier(client_verifier).with_single_cert(chain, key))
            .map_err(|cause| format!("{NODE_KEY} is not the key of {NODE_CERTIFICATE}: {cause}"))?;
        grpc.alpn_protocols.push(ALPN_HTTP2.into());
        Ok(Checked { grpc: Arc::new(grpc), node_expiry, ca_expiry })
    }
}
