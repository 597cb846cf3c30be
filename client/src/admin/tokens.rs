//! Tokens, and the rights that they grant.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::{access, v1};

use super::upgrade::too_old;
use crate::{Client, Result};

type Tokens = v1::tokens_client::TokensClient<crate::net::Channel>;

/// What a token may do to a table. Each right includes those before it. It displays as one word in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Right {
    /// Get, scan and count rows, and see the table's settings and regions.
    Read,
    /// Change and delete rows.
    Write,
    /// Create, alter, drop, split, flush and compact the table, and take snapshots of it. On `*`, also manage
    /// servers, backups, tokens and quotas.
    Admin,
}

const RIGHTS: [(Right, access::Right, &str); 3] = [
    (Right::Read, access::Right::Read, "read"),
    (Right::Write, access::Right::Write, "write"),
    (Right::Admin, access::Right::Admin, "admin"),
];

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(RIGHTS[*self as usize].2)
    }
}

/// A right to some tables, whether or not they exist yet.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// What may be done.
    pub right: Right,
    /// A table's name, or a prefix of names followed by `*`.
    pub tables: String,
}

impl Grant {
    /// `tables` is a name such as `users`, a prefix such as `logs_*`, or `*` for all.
    pub fn new(right: Right, tables: impl Into<String>) -> Self {
        Self { right, tables: tables.into() }
    }
}

/// A token, without its secret.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TokenInfo {
    /// Its name, which is unique in the cluster.
    pub name: String,
    /// Its rights, without any that are newer than this client.
    pub grants: Vec<Grant>,
    /// When it was made.
    pub created: SystemTime,
    /// From when on it is refused. A token that has expired is listed until it is revoked.
    pub expires: Option<SystemTime>,
}

impl TokenInfo {
    fn decode(v1::Token { name, grants, created_ms, expires_ms }: v1::Token) -> Self {
        let grant = |it: v1::Grant| Some(Grant::new(RIGHTS.iter().find(|row| row.1 == it.right())?.0, it.tables));
        let created = UNIX_EPOCH + Duration::from_millis(created_ms);
        let expires = (expires_ms != 0).then(|| UNIX_EPOCH + Duration::from_millis(expires_ms));
        Self { name, grants: grants.into_iter().filter_map(grant).collect(), created, expires }
    }
}

/// Tokens. These calls need [`Right::Admin`] on `*`. Only a cluster that has certificates asks for tokens.
impl Client {
    /// Makes a token, and returns its secret. The cluster stores only the secret's hash, so the secret cannot be
    /// retrieved later.
    pub async fn create_token(&self, name: impl AsRef<str>, grants: impl IntoIterator<Item = Grant>) -> Result<String> {
        let (secret, request) = new_token(name.as_ref(), grants.into_iter().collect())?;
        let request = &request;
        let rpc = |mut master: Tokens| async move { master.create_token(request.clone()).await };
        self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await.map(|_| secret)
    }

    /// Like [`create_token`](Self::create_token), for a token that is refused once `lifetime` has passed, also on open
    /// connections. It needs cluster version 2.
    pub async fn create_expiring_token(
        &self,
        name: impl AsRef<str>,
        grants: impl IntoIterator<Item = Grant>,
        lifetime: Duration,
    ) -> Result<String> {
        let (secret, token) = new_token(name.as_ref(), grants.into_iter().collect())?;
        let lifetime_ms = lifetime.as_millis().try_into().unwrap_or(u64::MAX);
        let request = &v1::CreateExpiringTokenRequest { token: Some(token), lifetime_ms };
        let rpc =
            |mut master: Tokens| async move { master.create_expiring_token(request.clone()).await.map_err(too_old) };
        self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await.map(|_| secret)
    }

    /// Ends a token's rights, also on open connections. A region server that the masters cannot reach goes on
    /// honouring it until they can.
    pub async fn revoke_token(&self, name: impl AsRef<str>) -> Result<()> {
        let request = &v1::RevokeTokenRequest { request_id: random_id(), name: name.as_ref().to_owned() };
        let rpc = |mut master: Tokens| async move { master.revoke_token(request.clone()).await };
        self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await.map(drop)
    }

    /// Every token, sorted by name.
    pub async fn list_tokens(&self) -> Result<Vec<TokenInfo>> {
        let rpc = |mut master: Tokens| async move { master.list_tokens(v1::ListTokensRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.tokens.into_iter().map(TokenInfo::decode).collect())
    }
}

/// Draws a secret, and returns it with the request that carries its hash.
fn new_token(name: &str, grants: Vec<Grant>) -> Result<(String, v1::CreateTokenRequest)> {
    let secret = access::new_secret()?;
    let grant = |Grant { right, tables }| v1::Grant { right: RIGHTS[right as usize].1.into(), tables };
    let request = v1::CreateTokenRequest {
        request_id: random_id(),
        name: name.to_owned(),
        grants: grants.into_iter().map(grant).collect(),
        sha256: Bytes::copy_from_slice(&access::sha256(secret.as_bytes())),
    };
    Ok((secret, request))
}
