use std::sync::Arc;

use prost::Message;
use terrace_common::{Error, ErrorKind, Result, check_table_name, limits, text};
use terrace_proto::cluster::{Catalog, TokenRecord};
use terrace_proto::{access, v1};

use crate::office::Office;
use crate::plan::Situation;

/// All tokens go to each region server in one message. This is some 10,000 with a grant or two.
const ALL_TOKENS_BYTES: usize = 1 << 20;

pub(super) async fn create(office: Arc<Office>, request: v1::CreateTokenRequest) -> Result<v1::Token> {
    let v1::CreateTokenRequest { request_id, name, grants, sha256 } = request;
    check_table_name(&name).map_err(|error| error.context("a token is named like a table"))?;
    grants.iter().try_for_each(access::check_grant)?;
    if sha256.len() != size_of::<access::Sha256>() {
        return Err(Error::invalid(format!("a SHA-256 has 32 bytes, not {}", sha256.len())));
    }
    let token = v1::Token { name: name.clone(), grants, created_ms: office.node.clock().guess_ms() };
    let add = |catalog: &mut Catalog| {
        if let Some((other, _)) = catalog.tokens.iter().find(|(other, it)| **other == name || it.sha256 == sha256) {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("token {} already exists", text::quote(other))));
        }
        catalog.tokens.insert(name.clone(), TokenRecord { token: Some(token.clone()), sha256: sha256.clone() });
        let bytes = catalog.tokens.values().map(Message::encoded_len).sum();
        limits::check_size("the list of all tokens", bytes, ALL_TOKENS_BYTES)
    };
    office.edit_once(request_id, add).await?;
    until_spread(&office).await?;
    Ok(office.catalog().tokens.get(&name).and_then(|record| record.token.clone()).unwrap_or(token))
}

pub(super) async fn revoke(office: Arc<Office>, request: v1::RevokeTokenRequest) -> Result<v1::RevokeTokenResponse> {
    let missing = || Error::not_found(format!("there is no token {}", text::quote(&request.name)));
    let remove = |catalog: &mut Catalog| catalog.tokens.remove(&request.name).map(drop).ok_or_else(missing);
    office.edit_once(request.request_id, remove).await?;
    until_spread(&office).await.map(|()| v1::RevokeTokenResponse {})
}

pub(super) async fn list(office: Arc<Office>) -> Result<v1::ListTokensResponse> {
    Ok(v1::ListTokensResponse { tokens: office.catalog().tokens.values().filter_map(|it| it.token.clone()).collect() })
}

/// Waits until every region server that is up has stored the tokens as they are now.
async fn until_spread(office: &Office) -> Result<()> {
    office.listen().await;
    let version = office.catalog().version;
    let all_have_it = |Situation { map, now, .. }: Situation| {
        let pulse = office.pulse.lock();
        map.servers.keys().all(|node| !map.is_up(*node, now) || pulse.catalog_version(*node) >= version)
    };
    office.until_done("telling the region servers", all_have_it).await
}
