//! Health, metrics and the web page.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use terrace_common::{Error, ErrorKind};
use terrace_env::time::wall_clock_ms;
use terrace_proto::access::{self, Caller, EVERYTHING, Right};
use terrace_telemetry::metrics::Exposition;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::door::Door;
use super::gate;
use super::https::TlsListener;
use super::parts::Parts;
use crate::certs::Tls;

/// The page runs its own files, and nothing else.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// It answers from the start, so that a server which waits for its peers is not taken for dead.
pub(super) struct Site {
    role: &'static str,
    started_ms: u64,
    wants_token: bool,
    stop: CancellationToken,
    /// Set once the server has started.
    parts: OnceLock<Parts>,
}

struct Refusal(Error);

type Answer = Result<Response, Refusal>;

impl Site {
    pub fn open(listener: TcpListener, role: &'static str, tls: Option<&Tls>, stop: CancellationToken) -> Arc<Self> {
        let (started_ms, wants_token) = (wall_clock_ms(), tls.is_some());
        let site = Arc::new(Self { role, started_ms, wants_token, stop, parts: OnceLock::new() });
        let mut routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route("/page/overview/{table}", get(overview));
        for (path, kind, text) in terrace_master::page::FILES {
            let file =
                move |State(site): State<Arc<Self>>, headers: HeaderMap| async move { site.file(&headers, kind, text) };
            routes = routes.route(path, get(file));
        }
        let routes = routes.layer(axum::middleware::map_response(harden)).with_state(site.clone());
        let door = Door::for_http(listener);
        match tls {
            Some(tls) => tokio::spawn(axum::serve(TlsListener::new(door, tls), routes).into_future()),
            None => tokio::spawn(axum::serve(door, routes).into_future()),
        };
        site
    }

    pub fn show(&self, parts: Parts) {
        self.parts.get_or_init(|| parts);
    }

    fn admit(&self, headers: &HeaderMap) -> Result<(&Parts, Caller), Error> {
        let parts = self.parts.get().ok_or_else(|| Error::unavailable("the server is starting"))?;
        if !self.wants_token {
            return Ok((parts, Caller::Trusted));
        }
        let missing = || access::denied("this page needs a token: give it as the password, with any user name");
        Ok((parts, parts.caller(gate::token(headers).ok_or_else(missing)?)?))
    }

    /// The page shows the borders of every table's regions, which are row keys.
    fn admit_to_page(&self, headers: &HeaderMap) -> Result<&terrace_master::Master, Error> {
        let (parts, caller) = self.admit(headers)?;
        caller.require(Right::Read, EVERYTHING)?;
        let elsewhere =
            || Error::not_found("masters serve the web page; this server has /metrics, /healthz and /readyz");
        parts.master.as_ref().ok_or_else(elsewhere)
    }

    fn file(&self, headers: &HeaderMap, kind: &'static str, text: &'static str) -> Answer {
        self.admit_to_page(headers).map_err(Refusal)?;
        Ok(([(header::CONTENT_TYPE, kind)], text).into_response())
    }
}

async fn ready(State(site): State<Arc<Site>>) -> impl IntoResponse {
    let reasons = match site.parts.get() {
        _ if site.stop.is_cancelled() => vec!["it is shutting down".to_owned()],
        Some(parts) => parts.unready_reasons(),
        None => vec!["it is starting".to_owned()],
    };
    match reasons.is_empty() {
        true => (StatusCode::OK, "ready\n".to_owned()),
        false => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready\n{}\n", reasons.join("\n"))),
    }
}

async fn metrics(State(site): State<Arc<Site>>, headers: HeaderMap) -> Answer {
    let (parts, _) = site.admit(&headers).map_err(Refusal)?;
    let mut page = Exposition::default();
    page.gauge("build_info", "Always 1").series(&[("role", site.role), ("version", env!("CARGO_PKG_VERSION"))], 1);
    page.gauge("start_time_seconds", "When the process started, since 1970").value(site.started_ms / 1000);
    if let Some(bytes) = resident_bytes() {
        page.gauge("resident_memory_bytes", "The memory that the process holds").value(bytes);
    }
    parts.expose(&mut page);
    Ok(([(header::CONTENT_TYPE, Exposition::CONTENT_TYPE)], page.into_text()).into_response())
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

async fn overview(State(site): State<Arc<Site>>, headers: HeaderMap, Path(table): Path<String>) -> Answer {
    let json = site.admit_to_page(&headers).map_err(Refusal)?.overview(table).await.map_err(Refusal)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], json).into_response())
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let text = format!("{}\n", self.0);
        match self.0.kind() {
            ErrorKind::Denied => {
                (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Basic realm=\"Terrace\"")], text)
                    .into_response()
            }
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, text).into_response(),
            _ => (StatusCode::SERVICE_UNAVAILABLE, text).into_response(),
        }
    }
}
