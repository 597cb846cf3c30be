//! The certificates and the token with which a client connects.

use std::fmt;

/// What a client needs for a cluster that has certificates. See [`Client::connect_with`](crate::Client::connect_with).
///
/// ```no_run
/// # async fn connect() -> Result<(), Box<dyn std::error::Error>> {
/// use terrace_client::{Client, Credentials};
///
/// let credentials = Credentials::new(std::fs::read("ca.crt")?).token(std::env::var("TERRACE_TOKEN")?);
/// let client = Client::connect_with("db1.example.org:7400", credentials).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Credentials {
    pub(crate) ca: Vec<u8>,
    pub(crate) token: Option<String>,
    pub(crate) identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl Credentials {
    /// Uses TLS, and trusts the servers that this authority has signed. `ca` is one or more certificates in PEM.
    pub fn new(ca: impl Into<Vec<u8>>) -> Self {
        Self { ca: ca.into(), token: None, identity: None }
    }

    /// Acts with the rights of the token that has this secret. White space around it is ignored.
    pub fn token(self, secret: impl AsRef<str>) -> Self {
        Self { token: Some(secret.as_ref().trim().to_owned()), ..self }
    }

    /// Presents a node's certificate and key, in PEM. If no token is set, the client then has every right, which is how
    /// the first token is created.
    pub fn node(self, certificate: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }
}

/// Omits the token and the key.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
