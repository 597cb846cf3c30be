//! `terrace certs create`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Subcommand;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::json;
use terrace_common::text::{escape, quote};
use terrace_env::time::wall_clock_ms;
use tokio_rustls::rustls::pki_types::DnsName;

use super::{CA, CERTIFICATE, Certs, KEY};
use crate::commands::Failure;

const CA_KEY: &str = "ca.key";
const DAY: Duration = Duration::from_hours(24);
const CA_DAYS: u32 = 3650;
/// The most that Apple's systems accept for a web page.
const NODE_DAYS: u32 = 825;
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(Subcommand)]
pub enum Command {
    /// Make a node's certificates, and first an authority if the folder has none
    #[command(after_help = "\
Give DIR/NAME to servers as --certs, and DIR/ca.crt to clients as --ca. Keep DIR/ca.key to yourself.

Examples:
  terrace certs create certs --host db1.example.org --host db2.example.org --host 10.0.0.3
  terrace certs create certs --name db4 --host db4.example.org")]
    Create {
        /// The authority's folder
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// The new folder for the node's files, inside DIR
        #[arg(long, default_value = "node", value_parser = folder_name)]
        name: String,
        /// A name or IP address that servers with these files are reached at, beside localhost [repeatable]
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',', value_parser = host)]
        hosts: Vec<String>,
    },
}

impl Command {
    pub fn run(self, as_json: bool) -> Result<(), Failure> {
        let Self::Create { folder, name, mut hosts } = self;
        let (node, shown) = (folder.join(&name), |path: &Path| escape(path.as_os_str().as_encoded_bytes()));
        if node.exists() {
            return Err(Failure::failed(format!("{} exists, and is not replaced: give another --name", shown(&node))));
        }
        fs::create_dir_all(&folder).map_err(|cause| Failure::file("create", &folder, cause))?;
        let (ca, issuer) = authority(&folder)?;

        hosts.extend(LOCAL_HOSTS.map(String::from));
        let mut params = valid(CertificateParams::new(hosts.clone()).map_err(cannot)?, NODE_DAYS);
        params.distinguished_name.push(DnType::CommonName, format!("Terrace {name}"));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate().map_err(cannot)?;
        let certificate = params.signed_by(&key, &issuer).map_err(cannot)?.pem().into();
        let certs = Certs { ca, certificate, key: key.serialize_pem().into() };
        certs.check("localhost").map_err(|problem| {
            Failure::failed(format!("the authority in {} has expired, or was not made here: {problem}", shown(&folder)))
        })?;

        fs::create_dir(&node).map_err(|cause| Failure::file("create", &node, cause))?;
        write(&node.join(CA), &certs.ca, 0o644)?;
        write(&node.join(CERTIFICATE), &certs.certificate, 0o644)?;
        write(&node.join(KEY), &certs.key, 0o600)?;
        let (node, ca, ca_key, expires) =
            (shown(&node), shown(&folder.join(CA)), shown(&folder.join(CA_KEY)), params.not_after.date());
        let report = match as_json {
            true => json!({"certs": node, "ca": ca, "hosts": hosts, "expires": expires.to_string()}).to_string(),
            false => format!(
                "servers  --certs {node}\nclients  --ca {ca}\nhosts    {}\nexpires  {expires}\n\
                 Keep {ca_key} to yourself: it can make further nodes.",
                hosts.join(", ")
            ),
        };
        Ok(writeln!(io::stdout(), "{report}")?)
    }
}

/// The folder's authority, which is made if there is none: its certificate, and what signs for it.
fn authority(folder: &Path) -> Result<(Vec<u8>, Issuer<'static, KeyPair>), Failure> {
    let (certificate_path, key_path) = (folder.join(CA), folder.join(CA_KEY));
    let read = |path: &Path| fs::read_to_string(path).map_err(|cause| Failure::file("read", path, cause));
    let mut params = valid(CertificateParams::default(), CA_DAYS);
    params.distinguished_name.push(DnType::CommonName, "Terrace cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if !certificate_path.exists() && !key_path.exists() {
        let key = KeyPair::generate().map_err(cannot)?;
        write(&key_path, key.serialize_pem().as_bytes(), 0o600)?;
        write(&certificate_path, params.self_signed(&key).map_err(cannot)?.pem().as_bytes(), 0o644)?;
    }
    let key = KeyPair::from_pem(&read(&key_path)?);
    let key = key.map_err(|_| Failure::failed(format!("{CA_KEY} is not a private key in PEM")))?;
    Ok((read(&certificate_path)?.into(), Issuer::new(params, key)))
}

/// From yesterday, for clocks that are behind.
fn valid(mut params: CertificateParams, days: u32) -> CertificateParams {
    params.not_before = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(wall_clock_ms() / 1000) - DAY;
    params.not_after = params.not_before + DAY * days;
    params
}

fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Failure> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(bytes)).map_err(|cause| Failure::file("write", path, cause))
}

fn cannot(cause: rcgen::Error) -> Failure {
    Failure::failed(format!("cannot make a certificate: {cause}"))
}

fn host(given: &str) -> Result<String, String> {
    let is_name = DnsName::try_from(given.strip_prefix("*.").unwrap_or(given)).is_ok();
    let bad = || format!("{} is no host name or IP address; leave out the port", quote(given));
    (is_name || given.parse::<IpAddr>().is_ok()).then(|| given.to_owned()).ok_or_else(bad)
}

fn folder_name(given: &str) -> Result<String, &'static str> {
    let is_plain = given.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    (is_plain && given.starts_with(char::is_alphanumeric) && given.len() <= 56)
        .then(|| given.to_owned())
        .ok_or("use up to 56 letters, digits, '-', '_' and '.'")
}
