//! The one place where a request's certificate or secret is looked at. What goes on from here is a [`Credential`].

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use terrace_common::Result;
use terrace_proto::access::{self, Credential};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

/// Standard services that tell nothing of a cluster's data, and that probes call without credentials.
const OPEN: [&str; 2] = ["/grpc.health.", "/grpc.reflection."];
/// The services that look a token up. Any other is for nodes alone.
const PUBLIC: &str = "/terrace.v1.";

/// Stands before every gRPC service.
pub(super) async fn guard(State(has_certs): State<bool>, mut request: Request, next: Next) -> Response {
    match admit(has_certs, &request) {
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

fn admit(has_certs: bool, request: &Request) -> Result<Option<Credential>> {
    let path = request.uri().path();
    // The handshake has verified any certificate that was shown.
    let connection = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let is_node = connection.and_then(TlsConnectInfo::peer_certs).is_some_and(|chain| !chain.is_empty());
    match (path.starts_with(PUBLIC), token(request.headers())) {
        _ if !has_certs => Ok(Some(Credential::Trusted)),
        (true, Some(token)) => Ok(Some(token)),
        _ if is_node => Ok(Some(Credential::Trusted)),
        _ if OPEN.iter().any(|open| path.starts_with(open)) => Ok(None),
        (true, None) => Err(access::denied("this cluster needs a token, and none was given")),
        (false, _) => Err(access::denied("only the cluster's nodes may make this call")),
    }
}

/// A bearer token, or the password of basic authentication, which is what a browser can ask its user for.
pub(super) fn token(headers: &HeaderMap) -> Option<Credential> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let secret = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => value.into(),
        "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.to_vec(),
        _ => return None,
    };
    Some(Credential::Token(access::sha256(secret.trim_ascii())))
}
