//! The options that may appear anywhere on the command line, and the connection that they describe.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use terrace_client::{Client, Credentials, ErrorKind};
use terrace_proto::Dialer;
use terrace_server::certs::{CA_CERTIFICATE, Certs};

use super::{Failure, Result, arguments};

/// Long enough to outlast a failover, and short enough that a script notices a cluster which is down.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args, Clone)]
#[command(next_help_heading = "General options")]
pub struct Options {
    /// Servers of the cluster, separated by commas
    #[arg(long, global = true, env = "TERRACE_ADDR", default_value = "127.0.0.1:7400", value_name = "ADDR,...")]
    pub addr: String,
    /// Print one JSON object per line
    #[arg(long, global = true)]
    pub json: bool,
    /// Give up on a request after this long [default: 30s]
    #[arg(long, global = true, value_name = "TIME", value_parser = arguments::positive_time)]
    pub(super) timeout: Option<Duration>,
    /// Connect over TLS, and trust this authority's certificate
    #[arg(long, global = true, env = "TERRACE_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    // No option takes the secret itself, since every user of a machine can read its command lines.
    /// A file that holds the token to act with [default: the value of TERRACE_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A node's certificates. A server with them requires TLS and tokens; a command with them and no token has every
    /// right
    #[arg(long, global = true, env = "TERRACE_CERTS", value_name = "DIR")]
    pub certs: Option<PathBuf>,
}

impl Options {
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    pub fn uses_tls(&self) -> bool {
        self.ca.is_some() || self.certs.is_some()
    }

    pub fn ca_path(&self) -> Option<PathBuf> {
        self.ca.clone().or_else(|| Some(self.certs.as_ref()?.join(CA_CERTIFICATE)))
    }

    fn ca_certificate(&self) -> Result<Option<Vec<u8>>> {
        self.ca_path().as_deref().map(read).transpose()
    }

    pub fn token(&self) -> Result<Option<String>> {
        let secret = match &self.token_file {
            Some(path) => Some(read(path)?),
            None => std::env::var_os("TERRACE_TOKEN").filter(|it| !it.is_empty()).map(|it| it.into_encoded_bytes()),
        };
        Ok(secret.map(|secret| String::from_utf8_lossy(&secret).into_owned()))
    }

    fn credentials(&self) -> Result<Option<Credentials>> {
        Ok(match (self.ca_certificate()?.map(Credentials::new), self.token()?, &self.certs) {
            (None, Some(_), _) => {
                return Err(Failure::usage("a token is sent only over TLS: give the cluster's ca.crt with --ca"));
            }
            (Some(credentials), Some(secret), _) => Some(credentials.token(secret)),
            (Some(credentials), None, Some(directory)) => {
                let Certs { certificate, key, .. } = Certs::read(directory)?;
                Some(credentials.node(certificate, key))
            }
            (credentials, ..) => credentials,
        })
    }

    /// Connects with TLS if that is configured, but presents no token or certificate. For calls that need no rights.
    pub(super) fn dialer(&self) -> Result<Dialer> {
        Ok(self.ca_certificate()?.map(|ca| Dialer::with_tls(&ca, None)).transpose()?.unwrap_or_default())
    }

    pub async fn connect(&self) -> Result<Client> {
        let connected = match self.credentials()? {
            Some(credentials) => Client::connect_with(&self.addr, credentials).await,
            None => Client::connect(&self.addr).await,
        };
        connected.map(|client| client.with_timeout(self.timeout())).map_err(|error| {
            let advice = match (error.kind(), self.uses_tls()) {
                (ErrorKind::Invalid, _) => return Failure::usage(error.message()),
                (_, true) => "Check --addr, and that the server has certificates from this authority.",
                (_, false) => {
                    "Start a server with 'terrace standalone', or name yours with --addr. One with TLS needs --ca."
                }
            };
            Failure::failed(format!("{error}\n{advice}"))
        })
    }
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    terrace_env::fs::read(path).map_err(|cause| Failure::file("read", path, cause))
}
