//! Standbys: read-only copies of tables in other clusters, which follow their changes.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::check_table_name;
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::standby::State;

use super::upgrade::too_old;
use crate::{Client, Credentials, Error, Result};

type Standbys = v1::standbys_client::StandbysClient<crate::net::Channel>;

/// Which table to copy, and to which cluster.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewStandby {
    table: String,
    to: String,
    credentials: Option<Credentials>,
    replicas: Option<u32>,
}

impl NewStandby {
    /// `to` lists masters of the other cluster as `host:port,host:port`, as this cluster's masters reach them.
    pub fn new(table: impl Into<String>, to: impl Into<String>) -> Self {
        Self { table: table.into(), to: to.into(), credentials: None, replicas: None }
    }

    /// The other cluster's authority, and a token with the admin right to the table there. This cluster keeps both.
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self }
    }

    /// Sets the copy's number of replicas. The default is the other cluster's.
    pub fn replicas(self, replicas: u32) -> Self {
        Self { replicas: Some(replicas), ..self }
    }
}

/// What a standby is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StandbyState {
    /// The table's files are being copied. An earlier copy, if there is one, can be read meanwhile.
    Copying,
    /// The copy follows the table's changes.
    Following,
    /// The copy is an ordinary table, which the source can no longer change.
    Promoted,
    /// A state that is newer than this client.
    Unknown,
}

impl fmt::Display for StandbyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Copying => "copying",
            Self::Following => "following",
            Self::Promoted => "promoted",
            Self::Unknown => "unknown",
        })
    }
}

/// A standby, as one of its two clusters sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StandbyInfo {
    /// The table's name in both clusters.
    pub table: String,
    /// Whether this cluster has the source, and not the copy.
    pub is_source: bool,
    /// The addresses of the other cluster.
    pub peer: String,
    /// What it is doing.
    pub state: StandbyState,
    /// The copy has every write that the source acknowledged longer ago than this. `None` if that is unknown.
    pub lag: Option<Duration>,
    /// What holds it up, if anything does.
    pub problem: Option<String>,
    /// While it is copying: the bytes that have arrived.
    pub copied_bytes: u64,
    /// While it is copying: the size of the table's files.
    pub total_bytes: u64,
}

impl StandbyInfo {
    pub(super) fn decode(standby: v1::Standby) -> Self {
        Self {
            state: match standby.state() {
                State::Copying => StandbyState::Copying,
                State::Following => StandbyState::Following,
                State::Promoted => StandbyState::Promoted,
                State::Removed | State::Unspecified => StandbyState::Unknown,
            },
            table: standby.table,
            is_source: standby.is_source,
            peer: standby.peer,
            lag: standby.lag_ms.map(Duration::from_millis),
            problem: Some(standby.problem).filter(|problem| !problem.is_empty()),
            copied_bytes: standby.copied_bytes,
            total_bytes: standby.total_bytes,
        }
    }
}

/// The outcome of [`Client::create_standby`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CreatedStandby {
    /// How far it has got.
    pub standby: StandbyInfo,
    /// The history that the call has given the table, if that had none.
    pub added_history: Option<Duration>,
}

/// The outcome of [`Client::promote_standby`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Promotion {
    /// Whether the source has confirmed that the copy has every write that it acknowledged before the promotion began.
    pub is_complete: bool,
}

/// Standbys. They need cluster version 2 on both clusters. All calls but the first work on either cluster.
impl Client {
    /// Has this cluster copy a table to another, and keep the copy up to date. A large table's first copy goes on after the
    /// call. Needs [`Right::Admin`](crate::Right::Admin) on `*`.
    ///
    /// If the table has a standby in that cluster already, this changes its address and credentials.
    pub async fn create_standby(&self, standby: NewStandby) -> Result<CreatedStandby> {
        let NewStandby { table, to, credentials, replicas } = standby;
        check_table_name(&table)?;
        let Credentials { ca, token, identity } = credentials.unwrap_or_else(|| Credentials::new([]));
        if identity.is_some() {
            return Err(Error::invalid("a standby is fed with a token, and not with a node's certificate"));
        }
        let (request_id, token) = (random_id(), token.unwrap_or_default());
        let request = &v1::CreateStandbyRequest { request_id, table, to, ca: ca.into(), token, replicas };
        let rpc = |mut master: Standbys| async move { master.create_standby(request.clone()).await.map_err(too_old) };
        let created = self.shared.masters.long_change(self.write_deadline(Instant::now()), rpc).await?;
        Ok(CreatedStandby {
            standby: StandbyInfo::decode(created.standby.unwrap_or_default()),
            added_history: (created.history_ms != 0).then(|| Duration::from_millis(created.history_ms)),
        })
    }

    /// The standbys of which this cluster has the source or the copy, sorted by table.
    pub async fn list_standbys(&self) -> Result<Vec<StandbyInfo>> {
        let rpc = |mut master: Standbys| async move {
            master.list_standbys(v1::ListStandbysRequest {}).await.map_err(too_old)
        };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.standbys.into_iter().map(StandbyInfo::decode).collect())
    }

    /// Makes a standby's copy an ordinary table, which its source can never change again. The source stays writable.
    ///
    /// It first waits for the source's last changes, unless the source has been silent for six seconds. It fails, and changes
    /// nothing, if the source is in contact and they do not arrive.
    pub async fn promote_standby(&self, table: impl AsRef<str>) -> Result<Promotion> {
        self.promote(table.as_ref(), false).await
    }

    /// Like [`Self::promote_standby`], without waiting for the source.
    pub async fn force_promote_standby(&self, table: impl AsRef<str>) -> Result<Promotion> {
        self.promote(table.as_ref(), true).await
    }

    async fn promote(&self, table: &str, force: bool) -> Result<Promotion> {
        check_table_name(table)?;
        let promoted = self.send_promotion(v1::PromoteStandbyRequest { table: table.to_owned(), force }).await?;
        Ok(Promotion { is_complete: promoted.is_complete })
    }

    /// Stops a standby. The copy keeps its rows, and stays read-only until it is promoted.
    ///
    /// On the source's cluster this succeeds even if the other cannot be told, and then returns the reason.
    pub async fn remove_standby(&self, table: impl AsRef<str>) -> Result<Option<String>> {
        check_table_name(table.as_ref())?;
        let request = &v1::RemoveStandbyRequest { request_id: random_id(), table: table.as_ref().to_owned() };
        let rpc = |mut master: Standbys| async move { master.remove_standby(request.clone()).await.map_err(too_old) };
        let removed = self.shared.masters.long_change(self.write_deadline(Instant::now()), rpc).await?;
        Ok(Some(removed.warning).filter(|warning| !warning.is_empty()))
    }
}

/// The calls with which the source's master reaches the other cluster. Each can be repeated.
#[doc(hidden)]
impl Client {
    pub async fn accept_standby(&self, request: v1::AcceptStandbyRequest) -> Result<v1::AcceptStandbyResponse> {
        let request = &request;
        let rpc = |mut master: Standbys| async move { master.accept_standby(request.clone()).await.map_err(too_old) };
        self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await
    }

    pub async fn send_promotion(&self, request: v1::PromoteStandbyRequest) -> Result<v1::PromoteStandbyResponse> {
        let request = &request;
        let rpc = |mut master: Standbys| async move { master.promote_standby(request.clone()).await.map_err(too_old) };
        self.shared.masters.long_change(self.write_deadline(Instant::now()), rpc).await
    }

    /// An attempt at a long call has no timeout while its connection lives.
    pub async fn feed_standby(&self, request: v1::FeedStandbyRequest, is_long: bool) -> Result<Bytes> {
        let (request, masters, deadline) = (&request, &self.shared.masters, self.read_deadline(Instant::now()));
        let rpc = |mut master: Standbys| async move { master.feed_standby(request.clone()).await };
        let fed = if is_long { masters.long_query(deadline, rpc).await } else { masters.query(deadline, rpc).await };
        fed.map(|fed| fed.reply)
    }
}
