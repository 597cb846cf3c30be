//! The handlers that create, revoke and list access tokens.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use terrace_common::{ClusterVersion, Error, ErrorKind, Result, check_table_name, limits, text};
use terrace_proto::cluster::{Catalog, TokenRecord};
use terrace_proto::{access, v1};

use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::ClusterView;

/// All tokens go to each region server in one reply to a heartbeat. This allows some 10,000 tokens with a grant or two.
const MAX_TOKEN_LIST_BYTES: usize = 1 << 20;
/// Longer than any cluster lasts, and short enough that every client can print the date.
const MAX_LIFETIME: Duration = Duration::from_hours(100 * 366 * 24);

pub(super) async fn create(active: Arc<ActiveMaster>, request: v1::CreateTokenRequest) -> Result<v1::Token> {
    add(&active, request, active.node.clock().guess_ms(), 0).await
}

pub(super) async fn create_expiring(
    active: Arc<ActiveMaster>,
    request: v1::CreateExpiringTokenRequest,
) -> Result<v1::Token> {
    // A region server of version 1 would accept the token for ever.
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "a token that expires")?;
    if request.lifetime_ms == 0 || Duration::from_millis(request.lifetime_ms) > MAX_LIFETIME {
        return Err(Error::invalid("a token expires after at least 1 ms, and at most 100 years"));
    }
    let no_time = || Error::unavailable("the master has yet to agree on the time with the other servers");
    let now_ms = active.node.clock().now_ms().ok_or_else(no_time)?;
    add(&active, request.token.unwrap_or_default(), now_ms, now_ms + request.lifetime_ms).await
}

async fn add(
    active: &ActiveMaster,
    request: v1::CreateTokenRequest,
    created_ms: u64,
    expires_ms: u64,
) -> Result<v1::Token> {
    let v1::CreateTokenRequest { request_id, name, grants, sha256 } = request;
    check_table_name(&name).map_err(|error| error.context("a token is named like a table"))?;
    grants.iter().try_for_each(access::check_grant)?;
    if sha256.len() != size_of::<access::Sha256>() {
        return Err(Error::invalid(format!("a SHA-256 has 32 bytes, not {}", sha256.len())));
    }
    let token = v1::Token { name: name.clone(), grants, created_ms, expires_ms };
    let add = |catalog: &mut Catalog| {
        if let Some((other, _)) = catalog.tokens.iter().find(|(other, it)| **other == name || it.sha256 == sha256) {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("token {} already exists", text::quote(other))));
        }
        let record = TokenRecord { token: Some(token.clone()), sha256: sha256.clone(), quota: None };
        catalog.tokens.insert(name.clone(), record);
        let bytes = catalog.tokens.values().map(Message::encoded_len).sum();
        limits::check_size("the list of all tokens", bytes, MAX_TOKEN_LIST_BYTES)
    };
    active.writer.edit_once(request_id, add).await?;
    wait_until_distributed(active).await?;
    Ok(active.state.catalog().tokens.get(&name).and_then(|record| record.token.clone()).unwrap_or(token))
}

pub(super) async fn revoke(
    active: Arc<ActiveMaster>,
    request: v1::RevokeTokenRequest,
) -> Result<v1::RevokeTokenResponse> {
    let missing = || Error::not_found(format!("there is no token {}", text::quote(&request.name)));
    let remove = |catalog: &mut Catalog| catalog.tokens.remove(&request.name).map(drop).ok_or_else(missing);
    active.writer.edit_once(request.request_id, remove).await?;
    wait_until_distributed(&active).await.map(|()| v1::RevokeTokenResponse {})
}

pub(super) async fn list(active: Arc<ActiveMaster>) -> Result<v1::ListTokensResponse> {
    Ok(v1::ListTokensResponse {
        tokens: active.state.catalog().tokens.values().filter_map(|it| it.token.clone()).collect(),
    })
}

/// Waits until every region server that is up has the current tokens and quotas.
pub(super) async fn wait_until_distributed(active: &ActiveMaster) -> Result<()> {
    active.state.wait_for_first_heartbeats().await;
    let version = active.state.catalog().version;
    let all_have_it = |ClusterView { map, now, .. }: ClusterView| {
        let stats = active.stats.lock();
        map.servers.keys().all(|node| !map.is_up(*node, now) || stats.catalog_version(*node) >= version)
    };
    active.state.wait_until_done("telling the region servers", all_have_it).await
}
