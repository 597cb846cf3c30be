//! Creates a node's certificates, and the cluster's authority if there is none yet.

use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use terrace_env::fs;
use terrace_env::time::wall_clock_ms;
use tokio_rustls::rustls::pki_types::DnsName;

use super::load::{CA_CERTIFICATE, Certs, NODE_CERTIFICATE, NODE_KEY};
use crate::error::{ServerError, escape_path};

/// The file name of the authority's private key.
pub const CA_KEY: &str = "ca.key";
const DAY: Duration = Duration::from_hours(24);
/// The authority lasts long, because replacing it means replacing the files of every node and client.
const CA_DAYS: u32 = 3650;
/// The longest validity that Apple's browsers accept, which matters for the web page.
const NODE_DAYS: u32 = 825;
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

const PUBLIC_MODE: u32 = 0o644;
const PRIVATE_MODE: u32 = 0o600;

/// Describes a node's new certificate.
pub struct CreatedCerts {
    /// The given hosts, followed by the names of loopback.
    pub hosts: Vec<String>,
    /// The last day of validity, as `YYYY-MM-DD`.
    pub expires: String,
}

/// Creates a node's files in the new subdirectory `name` of the authority's `directory`. No file is ever replaced.
pub fn create(directory: &Path, name: &str, mut hosts: Vec<String>) -> Result<CreatedCerts, ServerError> {
    let node = directory.join(name);
    if fs::exists(&node) {
        let node = escape_path(&node);
        return Err(ServerError::failed(format!("{node} exists, and is not replaced: give another --name")));
    }
    fs::create_dir_all(directory).map_err(|cause| ServerError::file("create", directory, cause))?;
    let (ca, issuer) = load_or_create_authority(directory)?;

    hosts.extend(LOCAL_HOSTS.map(String::from));
    let mut params = with_validity(CertificateParams::new(hosts.clone()).map_err(generation_failed)?, NODE_DAYS);
    params.distinguished_name.push(DnType::CommonName, format!("Terrace {name}"));
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate().map_err(generation_failed)?;
    let certificate = params.signed_by(&key, &issuer).map_err(generation_failed)?.pem().into();
    let certs = Certs { ca, certificate, key: key.serialize_pem().into() };
    certs.check("localhost").map_err(|problem| {
        ServerError::failed(format!(
            "the authority in {} has expired, or was not made here: {problem}",
            escape_path(directory)
        ))
    })?;

    fs::create_dir(&node).map_err(|cause| ServerError::file("create", &node, cause))?;
    write(&node.join(CA_CERTIFICATE), &certs.ca, PUBLIC_MODE)?;
    write(&node.join(NODE_CERTIFICATE), &certs.certificate, PUBLIC_MODE)?;
    write(&node.join(NODE_KEY), &certs.key, PRIVATE_MODE)?;
    Ok(CreatedCerts { hosts, expires: params.not_after.date().to_string() })
}

/// Returns the authority's certificate in PEM, and the issuer that signs with its key.
fn load_or_create_authority(directory: &Path) -> Result<(Vec<u8>, Issuer<'static, KeyPair>), ServerError> {
    let (certificate_path, key_path) = (directory.join(CA_CERTIFICATE), directory.join(CA_KEY));
    let read = |path: &Path| fs::read_to_string(path).map_err(|cause| ServerError::file("read", path, cause));
    let mut params = with_validity(CertificateParams::default(), CA_DAYS);
    params.distinguished_name.push(DnType::CommonName, "Terrace cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if !fs::exists(&certificate_path) && !fs::exists(&key_path) {
        let key = KeyPair::generate().map_err(generation_failed)?;
        write(&key_path, key.serialize_pem().as_bytes(), PRIVATE_MODE)?;
        write(&certificate_path, params.self_signed(&key).map_err(generation_failed)?.pem().as_bytes(), PUBLIC_MODE)?;
    }
    let key = KeyPair::from_pem(&read(&key_path)?);
    let key = key.map_err(|_| ServerError::failed(format!("{CA_KEY} is not a private key in PEM")))?;
    Ok((read(&certificate_path)?.into(), Issuer::new(params, key)))
}

/// The validity begins a day ago, so that a peer whose clock is behind accepts the certificate.
fn with_validity(mut params: CertificateParams, days: u32) -> CertificateParams {
    params.not_before = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(wall_clock_ms() / 1000) - DAY;
    params.not_after = params.not_before + DAY * days;
    params
}

fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<(), ServerError> {
    let file = fs::open_with(path, fs::OpenOptions::new().write(true).create_new(true).mode(mode));
    file.and_then(|mut file| file.write_all(bytes)).map_err(|cause| ServerError::file("write", path, cause))
}

fn generation_failed(cause: rcgen::Error) -> ServerError {
    ServerError::failed(format!("cannot make a certificate: {cause}"))
}

/// Whether a certificate can name `host`: an IP address, or a DNS name that may begin with `*.`.
pub fn is_valid_host(host: &str) -> bool {
    DnsName::try_from(host.strip_prefix("*.").unwrap_or(host)).is_ok() || host.parse::<IpAddr>().is_ok()
}
