//! The handlers that set, remove and list quotas, and what restores and `terrace status` need of quotas.

use std::sync::Arc;

use terrace_common::{ClusterVersion, Error, Result, text};
use terrace_proto::access::{Caller, EVERYTHING, Right};
use terrace_proto::cluster::Catalog;
use terrace_proto::v1::quota_holder::Kind;
use terrace_proto::v1::{self, QuotaHolder, QuotaLimits};

use super::tokens::wait_until_distributed;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::quotas::{self, StoredBytes};

/// Every region server gets all quotas twice a second. With the longest names, this many take about 1.3 MiB.
const MAX_QUOTAS: usize = 4096;
/// In a request, this value lifts a limit.
const UNLIMITED: u64 = u64::MAX;
/// A status names no more full quotas than this, so that it stays readable.
const MAX_NOTES: usize = 20;

pub(super) async fn set(active: Arc<ActiveMaster>, request: v1::SetQuotaRequest) -> Result<v1::Quota> {
    let (holder, given) = (request.holder.unwrap_or_default(), request.limits.unwrap_or_default());
    if given == QuotaLimits::default() {
        return Err(Error::invalid("a quota needs a limit on reads, writes or bytes"));
    }
    let merge = |catalog: &mut Catalog| {
        let quota = quota_of(catalog, &holder)?;
        let old = quota.unwrap_or_default();
        let pick = |given: Option<u64>, old| given.or(old).filter(|limit| *limit != UNLIMITED);
        let new = QuotaLimits {
            reads: pick(given.reads, old.reads),
            writes: pick(given.writes, old.writes),
            bytes: pick(given.bytes, old.bytes),
        };
        *quota = Some(new).filter(|new| *new != QuotaLimits::default());
        if quotas::all(catalog).count() > MAX_QUOTAS {
            return Err(Error::invalid(format!("a cluster may have at most {MAX_QUOTAS} quotas")));
        }
        Ok(())
    };
    change(&active, request.request_id, merge).await?;
    let stored = active.quotas.describe(&active.state).into_iter().find(|it| it.holder.as_ref() == Some(&holder));
    Ok(stored.unwrap_or(v1::Quota { holder: Some(holder), ..v1::Quota::default() }))
}

pub(super) async fn remove(
    active: Arc<ActiveMaster>,
    request: v1::RemoveQuotaRequest,
) -> Result<v1::RemoveQuotaResponse> {
    let holder = request.holder.unwrap_or_default();
    let missing = || Error::not_found(format!("{holder} has no quota"));
    let remove = |catalog: &mut Catalog| quota_of(catalog, &holder)?.take().map(drop).ok_or_else(missing);
    change(&active, request.request_id, remove).await.map(|()| v1::RemoveQuotaResponse {})
}

/// Waits for new heartbeats, so that the stored bytes include what was written before the call.
pub(super) async fn list(active: Arc<ActiveMaster>) -> Result<v1::ListQuotasResponse> {
    active.state.wait_for_first_heartbeats().await;
    active.health.poll_nodes().await;
    Ok(v1::ListQuotasResponse { quotas: active.quotas.describe(&active.state) })
}

async fn change(
    active: &ActiveMaster,
    request_id: u64,
    edit: impl FnOnce(&mut Catalog) -> Result<()> + Send,
) -> Result<()> {
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "a quota")?;
    // Until then a server would be told the catalog's version without its quotas.
    active.state.wait_for_first_heartbeats().await;
    active.writer.edit_once(request_id, edit).await?;
    wait_until_distributed(active).await
}

fn quota_of<'a>(catalog: &'a mut Catalog, holder: &QuotaHolder) -> Result<&'a mut Option<QuotaLimits>> {
    let quota = match holder.kind() {
        Kind::Table => catalog.tables.get_mut(&holder.name).map(|table| &mut table.quota),
        Kind::Token => catalog.tokens.get_mut(&holder.name).map(|token| &mut token.quota),
        Kind::Unspecified => return Err(Error::invalid("a quota belongs to a table or to a token")),
    };
    quota.ok_or_else(|| Error::not_found(format!("there is no {holder}")))
}

/// Refuses a new table of `bytes` that the caller's token has no room for. If it replaces one of its `name`, that one's
/// bytes count as free.
pub(crate) async fn check_room(active: &ActiveMaster, caller: &Caller, name: &str, bytes: u64) -> Result<()> {
    let Some(token_name) = caller.token_name() else { return Ok(()) };
    let Some(limit) = active.state.catalog().tokens.get(token_name).and_then(|token| token.quota?.bytes) else {
        return Ok(());
    };
    active.state.wait_for_first_heartbeats().await;
    let holder = QuotaHolder::token(token_name);
    let stored = active.state.with_view(|view| {
        let mut stored = StoredBytes::new(view);
        stored.of(&holder).saturating_sub(stored.of(&QuotaHolder::table(name)))
    });
    if stored.saturating_add(bytes) > limit { Err(holder.no_room(limit)) } else { Ok(()) }
}

/// A sentence for each quota on bytes that is full, and that the caller may know of. A full quota is no problem of the
/// cluster's, and must not hold up a rolling restart.
pub(super) fn status_notes(active: &ActiveMaster, caller: &Caller) -> Vec<String> {
    let may_see = |holder: &QuotaHolder| match holder.kind() {
        Kind::Table => caller.may(Right::Read, &holder.name),
        _ => caller.token_name() == Some(holder.name.as_str()) || caller.may(Right::Admin, EVERYTHING),
    };
    let describe = |(holder, limit, stored): (QuotaHolder, u64, u64)| {
        let (limit, stored) = (text::format_size(limit), text::format_size(stored));
        format!("{holder} has {stored} under a quota of {limit}, so its writes are refused: see 'terrace quota list'")
    };
    let quotas = active.state.with_view(quotas::byte_quotas).into_iter();
    quotas.filter(|(holder, limit, stored)| stored >= limit && may_see(holder)).take(MAX_NOTES).map(describe).collect()
}
