//! The handlers that create, revoke and list access tokens.

use std::sync::Arc;

use prost::Message;
use terrace_common::{Error, ErrorKind, Result, check_table_name, limits, text};
use terrace_proto::cluster::{Catalog, TokenRecord};
use terrace_proto::{access, v1};

use crate::active::ActiveMaster;
use crate::plan::ClusterView;

/// All tokens go to each region server in one reply to a heartbeat. This allows some 10,000 tokens with a grant or two.
const MAX_TOKEN_LIST_BYTES: usize = 1 << 20;

pub(super) async fn create(active: Arc<ActiveMaster>, request: v1::CreateTokenRequest) -> Result<v1::Token> {
    let v1::CreateTokenRequest { request_id, name, grants, sha256 } = request;
    check_table_name(&name).map_err(|error| error.context("a token is named like a table"))?;
    grants.iter().try_for_each(access::check_grant)?;
    if sha256.len() != size_of::<access::Sha256>() {
        return Err(Error::invalid(format!("a SHA-256 has 32 bytes, not {}", sha256.len())));
    }
    let token = v1::Token { name: name.clone(), grants, created_ms: active.node.clock().guess_ms() };
    let add = |catalog: &mut Catalog| {
        if let Some((other, _)) = catalog.tokens.iter().find(|(other, it)| **other == name || it.sha256 == sha256) {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("token {} already exists", text::quote(other))));
        }
        catalog.tokens.insert(name.clone(), TokenRecord { token: Some(token.clone()), sha256: sha256.clone() });
        let bytes = catalog.tokens.values().map(Message::encoded_len).sum();
        limits::check_size("the list of all tokens", bytes, MAX_TOKEN_LIST_BYTES)
    };
    active.writer.edit_once(request_id, add).await?;
    wait_until_distributed(&active).await?;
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

/// Waits until every region server that is up has stored the current tokens.
async fn wait_until_distributed(active: &ActiveMaster) -> Result<()> {
    active.state.wait_for_first_heartbeats().await;
    let version = active.state.catalog().version;
    let all_have_it = |ClusterView { map, now, .. }: ClusterView| {
        let stats = active.stats.lock();
        map.servers.keys().all(|node| !map.is_up(*node, now) || stats.catalog_version(*node) >= version)
    };
    active.state.wait_until_done("telling the region servers", all_have_it).await
}
