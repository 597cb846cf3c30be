//! The auth layer: the only code that sees a request's certificate or secret. Services get a [`Credential`] instead,
//! which is either "trusted" or the hash of a token, and check its rights themselves.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use terrace_common::Result;
use terrace_proto::access::{self, Credential};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

/// Standard services that reveal none of a cluster's data, and that probes call without credentials.
const UNAUTHENTICATED_SERVICES: [&str; 2] = ["/grpc.health.", "/grpc.reflection."];
/// The services for clients, which check a token's rights. All remaining services are for nodes only.
const CLIENT_SERVICES: &str = "/terrace.v1.";

/// The middleware in front of every gRPC service. It replaces the `Authorization` header with a [`Credential`] in the
/// request's extensions, or refuses the request.
pub(crate) async fn auth_layer(State(has_certs): State<bool>, mut request: Request, next: Next) -> Response {
    match authenticate(has_certs, &request) {
        Ok(credential) => {
            request.headers_mut().remove(header::AUTHORIZATION);
            if let Some(credential) = credential {
                request.extensions_mut().insert(credential);
            }
            next.run(request).await
        }
        Err(refusal) => terrace_proto::status(refusal).into_http(),
    }
}

/// Returns `None` for an anonymous call to a service that needs no credential. A token takes precedence over a node's
/// certificate, so a command that presents both has only the token's rights.
fn authenticate(has_certs: bool, request: &Request) -> Result<Option<Credential>> {
    let path = request.uri().path();
    // The TLS handshake has already verified any client certificate, so its presence proves that the caller is a node.
    let connection = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let is_node = connection.and_then(TlsConnectInfo::peer_certs).is_some_and(|chain| !chain.is_empty());
    match (path.starts_with(CLIENT_SERVICES), token_credential(request.headers())) {
        _ if !has_certs => Ok(Some(Credential::Trusted)),
        (true, Some(token)) => Ok(Some(token)),
        _ if is_node => Ok(Some(Credential::Trusted)),
        _ if UNAUTHENTICATED_SERVICES.iter().any(|service| path.starts_with(service)) => Ok(None),
        (true, None) => Err(access::denied("this cluster needs a token, and none was given")),
        (false, _) => Err(access::denied("only the cluster's nodes may make this call")),
    }
}

/// Hashes the secret in the `Authorization` header. The secret is a bearer token, or the password of basic
/// authentication, which is the scheme for which a browser prompts its user.
pub(crate) fn token_credential(headers: &HeaderMap) -> Option<Credential> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let secret = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => value.into(),
        "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.to_vec(),
        _ => return None,
    };
    Some(Credential::Token(access::sha256(secret.trim_ascii())))
}
