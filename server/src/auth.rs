//! The auth layer: the only code that sees a request's certificate or secret. Services get a [`Credential`] instead,
//! which is either "trusted" or the hash of a token, and check its rights themselves.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use terrace_common::Result;
use terrace_proto::access::{self, Credential};
use terrace_telemetry::audit::{AuditLog, Auditor, Identity};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

/// Standard services that reveal none of a cluster's data, and that probes call without credentials.
const UNAUTHENTICATED_SERVICES: [&str; 2] = ["/grpc.health.", "/grpc.reflection."];
/// The services for clients, which check a token's rights. All remaining services are for nodes only.
const CLIENT_SERVICES: &str = "/terrace.v1.";
/// The DER of the object identifier 2.5.4.3, which precedes the common name in a certificate's subject.
const COMMON_NAME_OID: [u8; 5] = [6, 3, 85, 4, 3];

#[derive(Clone)]
pub(crate) struct Auth {
    pub has_certs: bool,
    pub audit: Arc<AuditLog>,
}

/// The middleware in front of every gRPC service. It replaces the `Authorization` header with a [`Credential`] in the
/// request's extensions, or refuses the request. A call to a client service gets an [`Auditor`] there too.
pub(crate) async fn auth_layer(State(auth): State<Auth>, mut request: Request, next: Next) -> Response {
    match authenticate(auth.has_certs, &request) {
        Ok(credential) => {
            if request.uri().path().starts_with(CLIENT_SERVICES) {
                let auditor = auditor(auth, &request);
                request.extensions_mut().insert(auditor);
            }
            request.headers_mut().remove(header::AUTHORIZATION);
            if let Some(credential) = credential {
                request.extensions_mut().insert(credential);
            }
            next.run(request).await
        }
        Err(refusal) => {
            let call = request.uri().path().rsplit('/').next().unwrap_or_default();
            auditor(auth, &request).log_refusal(call, String::new, &refusal);
            terrace_proto::status(refusal).into_http()
        }
    }
}

/// A token counts as unknown until a service has found its name.
fn auditor(Auth { has_certs, audit }: Auth, request: &Request) -> Auditor {
    let tls = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let tcp = tls.map(TlsConnectInfo::get_ref).or_else(|| request.extensions().get());
    let chain = tls.and_then(TlsConnectInfo::peer_certs);
    let identity = match chain.as_ref().and_then(|chain| chain.first()) {
        _ if !has_certs => Identity::SecurityOff,
        _ if token_credential(request.headers()).is_some() => Identity::UnknownToken,
        Some(certificate) => Identity::Certificate(certificate_name(certificate)),
        None => Identity::Anonymous,
    };
    Auditor::new(audit, identity, tcp.and_then(TcpConnectInfo::remote_addr))
}

/// The common name of a certificate, or else its serial number. webpki finds the subject, and leaves it undecoded.
fn certificate_name(certificate: &CertificateDer) -> String {
    let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else { return String::new() };
    let subject = certificate.subject();
    let common_name = subject.windows(COMMON_NAME_OID.len()).position(|it| it == COMMON_NAME_OID).and_then(|at| {
        // A tag, and a length that takes one byte, since a common name has at most 64 characters.
        let [_, length @ ..128, rest @ ..] = &subject[at + COMMON_NAME_OID.len()..] else { return None };
        str::from_utf8(rest.get(..usize::from(*length))?).ok()
    });
    let serial = || certificate.serial().iter().fold("serial ".to_owned(), |text, byte| text + &format!("{byte:02x}"));
    common_name.map_or_else(serial, str::to_owned)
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
