//! Quotas: limits on what a table or a token may read, write and store.

use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::quota_holder::Kind;

use super::upgrade::too_old;
use crate::{Client, Result};

type Quotas = v1::quotas_client::QuotasClient<crate::net::Channel>;

/// The table or the token that a quota belongs to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum QuotaHolder {
    /// A table, whoever calls it.
    Table(String),
    /// A token, over all tables.
    Token(String),
}

impl QuotaHolder {
    fn encode(self) -> Option<v1::QuotaHolder> {
        Some(match self {
            Self::Table(name) => v1::QuotaHolder::table(name),
            Self::Token(name) => v1::QuotaHolder::token(name),
        })
    }
}

/// Limits for the whole cluster. A limit of 0 allows nothing.
///
/// ```
/// # use terrace_client::Quota;
/// let quota = Quota::new().writes(1000).bytes(10 << 30);
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// Rows read each second.
    pub reads: Option<u64>,
    /// Rows written each second.
    pub writes: Option<u64>,
    /// The size of the table, or of all tables that the token may write to. Replicas count once.
    pub bytes: Option<u64>,
}

impl Quota {
    /// As a limit given to [`Client::set_quota`], this lifts the limit.
    pub const UNLIMITED: u64 = u64::MAX;

    /// No limits yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the rows read each second.
    #[must_use]
    pub fn reads(self, rows_per_second: u64) -> Self {
        Self { reads: Some(rows_per_second), ..self }
    }

    /// Limits the rows written each second.
    #[must_use]
    pub fn writes(self, rows_per_second: u64) -> Self {
        Self { writes: Some(rows_per_second), ..self }
    }

    /// Limits the stored bytes.
    #[must_use]
    pub fn bytes(self, bytes: u64) -> Self {
        Self { bytes: Some(bytes), ..self }
    }
}

/// A quota, and how much of it is used.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct QuotaInfo {
    /// Whose quota it is.
    pub holder: QuotaHolder,
    /// Its limits.
    pub quota: Quota,
    /// Rows read each second, over the last few seconds.
    pub reads_per_second: f64,
    /// Rows written each second, over the last few seconds.
    pub writes_per_second: f64,
    /// What counts against [`Quota::bytes`].
    pub stored_bytes: u64,
}

impl QuotaInfo {
    /// `None` for a kind of holder that is newer than this client.
    fn decode(quota: v1::Quota) -> Option<Self> {
        let (holder, v1::QuotaLimits { reads, writes, bytes }) = (quota.holder?, quota.limits.unwrap_or_default());
        Some(Self {
            holder: match holder.kind() {
                Kind::Table => QuotaHolder::Table(holder.name),
                Kind::Token => QuotaHolder::Token(holder.name),
                Kind::Unspecified => return None,
            },
            quota: Quota { reads, writes, bytes },
            reads_per_second: quota.reads,
            writes_per_second: quota.writes,
            stored_bytes: quota.bytes,
        })
    }
}

/// Quotas. These calls need [`Right::Admin`](crate::Right::Admin) on `*`, and changes need cluster version 2.
///
/// A call that is over a quota waits and is retried. If its timeout passes first, it fails with
/// [`Unavailable`](crate::ErrorKind::Unavailable), and the message names the quota.
impl Client {
    /// Sets the limits that `quota` has, and leaves the holder's others as they are. Returns all its limits.
    pub async fn set_quota(&self, holder: QuotaHolder, Quota { reads, writes, bytes }: Quota) -> Result<Quota> {
        let limits = Some(v1::QuotaLimits { reads, writes, bytes });
        let request = &v1::SetQuotaRequest { request_id: random_id(), holder: holder.encode(), limits };
        let rpc = |mut master: Quotas| async move { master.set_quota(request.clone()).await.map_err(too_old) };
        let set = self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await?;
        let v1::QuotaLimits { reads, writes, bytes } = set.limits.unwrap_or_default();
        Ok(Quota { reads, writes, bytes })
    }

    /// Lifts all the holder's limits. Fails with [`NotFound`](crate::ErrorKind::NotFound) if it has none.
    pub async fn remove_quota(&self, holder: QuotaHolder) -> Result<()> {
        let request = &v1::RemoveQuotaRequest { request_id: random_id(), holder: holder.encode() };
        let rpc = |mut master: Quotas| async move { master.remove_quota(request.clone()).await.map_err(too_old) };
        self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await.map(drop)
    }

    /// The quotas of tables and then those of tokens, each sorted by name.
    pub async fn list_quotas(&self) -> Result<Vec<QuotaInfo>> {
        let rpc =
            |mut master: Quotas| async move { master.list_quotas(v1::ListQuotasRequest {}).await.map_err(too_old) };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.quotas.into_iter().filter_map(QuotaInfo::decode).collect())
    }
}
