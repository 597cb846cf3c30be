//! A node's folder of certificates. Its names are those of a Kubernetes TLS secret.

mod create;

use std::path::Path;
use std::sync::Arc;

pub use create::Command;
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

use crate::commands::Failure;

pub const CA: &str = "ca.crt";
const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";
/// How long a peer has to finish its side of a handshake.
pub const HANDSHAKE_TIME: std::time::Duration = std::time::Duration::from_secs(10);

/// The three files, in PEM.
pub struct Certs {
    pub ca: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// A server's side of TLS.
#[derive(Clone)]
pub struct Tls {
    /// Takes a caller's certificate if it has one: nodes do, and clients do not.
    pub grpc: ServerTlsConfig,
    pub web: Arc<ServerConfig>,
    pub dialer: Dialer,
}

impl Certs {
    pub fn read(folder: &Path) -> Result<Self, Failure> {
        let read = |name| std::fs::read(folder.join(name)).map_err(|it| Failure::file("read", &folder.join(name), it));
        Ok(Self { ca: read(CA)?, certificate: read(CERTIFICATE)?, key: read(KEY)? })
    }

    /// Makes every check that a peer would, so that a mistake is one line at the start and not a silent cluster.
    fn check(&self, address: &str) -> Result<ServerConfig, String> {
        let certificates = |name, pem| {
            let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
            all.filter(|all| !all.is_empty()).ok_or_else(|| format!("{name} is not a certificate in PEM"))
        };
        let (chain, mut roots) = (certificates(CERTIFICATE, &self.certificate)?, RootCertStore::empty());
        roots.add_parsable_certificates(certificates(CA, &self.ca)?);
        // The parser's own error can quote the file.
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| format!("{KEY} is not a private key in PEM"))?;
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let host = ServerName::try_from(host).map_err(|_| format!("no certificate can name {}", escape(host)))?;

        let (roots, provider, now) = (Arc::new(roots), Arc::new(default_provider()), UnixTime::now());
        let as_server = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let as_server = as_server.map_err(|cause| format!("{CA}: {cause}"))?;
        as_server
            .verify_server_cert(&chain[0], &chain[1..], &host, &[], now)
            .map_err(|cause| format!("clients with this {CA} would refuse {CERTIFICATE}: {cause}"))?;
        let as_caller = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build();
        let as_caller = as_caller.map_err(|cause| format!("{CA}: {cause}"))?;
        as_caller
            .verify_client_cert(&chain[0], &chain[1..], now)
            .map_err(|cause| format!("other nodes would refuse calls with {CERTIFICATE}: {cause}"))?;
        ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| format!("{KEY} is not the key of {CERTIFICATE}: {cause}"))
    }
}

impl Tls {
    /// `address` is where others reach this server.
    pub fn load(folder: &Path, address: &str) -> Result<Self, Failure> {
        let certs = Certs::read(folder)?;
        let name = escape(folder.as_os_str().as_encoded_bytes());
        let web = certs.check(address).map_err(|problem| Failure::failed(format!("in {name}, {problem}")))?;
        let Certs { ca, certificate, key } = &certs;
        let grpc = ServerTlsConfig::new()
            .identity(Identity::from_pem(certificate, key))
            .client_ca_root(Certificate::from_pem(ca))
            .client_auth_optional(true)
            .timeout(HANDSHAKE_TIME);
        Ok(Self { grpc, web: Arc::new(web), dialer: Dialer::with_tls(ca, Some((certificate, key)))? })
    }
}
