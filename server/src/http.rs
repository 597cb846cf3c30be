//! The HTTP port: health checks, metrics and the web page.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::{ConnectInfo, Path, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::FutureExt;
use terrace_budget::Budgets;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::net::Listener;
use terrace_env::time::wall_clock_ms;
use terrace_master::Master;
use terrace_proto::access::{self, Caller, EVERYTHING, Right};
use terrace_telemetry::audit::{Auditor, Identity};
use terrace_telemetry::metrics::Exposition;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::auth::token_credential;
use crate::certs::Tls;
use crate::components::Components;
use crate::net::{HttpListener, HttpPeer, meter_http};

/// The web page may load only this server's own files, and no other site may frame it.
const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The HTTP server starts before the rest of the server, so that a liveness probe does not kill a node that is waiting
/// for its peers.
pub(crate) struct HttpServer {
    role: &'static str,
    address: Option<SocketAddr>,
    started_ms: u64,
    requires_token: bool,
    budgets: Budgets,
    stop: CancellationToken,
    /// Empty until the server has started.
    components: OnceLock<Components>,
}

impl HttpServer {
    /// Starts to answer requests. The accept loop is added to `tasks`, and `stop` only makes `/readyz` fail.
    pub fn start(
        listener: Listener,
        role: &'static str,
        tls: Option<&Tls>,
        budgets: &Budgets,
        stop: CancellationToken,
        tasks: &mut JoinSet<()>,
    ) -> Arc<Self> {
        let server = Arc::new(Self {
            role,
            address: listener.local_addr().ok(),
            started_ms: wall_clock_ms(),
            requires_token: tls.is_some(),
            budgets: budgets.clone(),
            stop,
            components: OnceLock::new(),
        });
        let service = router(&server).into_make_service_with_connect_info::<HttpPeer>();
        tasks.spawn(axum::serve(HttpListener::new(listener, tls, budgets.clone()), service).into_future().map(drop));
        server
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Ends the start-up phase, during which only `/healthz` succeeds.
    pub fn set_components(&self, components: Components) {
        self.components.get_or_init(|| components);
    }

    fn authenticate(&self, headers: &HeaderMap) -> Result<(&Components, Caller)> {
        let components = self.components.get().ok_or_else(|| Error::unavailable("the server is starting"))?;
        if !self.requires_token {
            return Ok((components, Caller::Trusted));
        }
        let missing = || access::denied("this page needs a token: give it as the password, with any user name");
        Ok((components, components.caller(token_credential(headers).ok_or_else(missing)?)?))
    }

    /// The web page shows the boundaries of all regions, which are row keys, so its caller must be allowed to read
    /// every table. Returns the master that supplies the page's data.
    fn authorize_page(&self, headers: &HeaderMap) -> Result<&Master> {
        let (components, caller) = self.authenticate(headers)?;
        caller.require(Right::Read, EVERYTHING)?;
        let not_a_master =
            || Error::not_found("masters serve the web page; this server has /metrics, /healthz and /readyz");
        components.master.as_ref().ok_or_else(not_a_master)
    }

    fn readiness(&self) -> (StatusCode, String) {
        let reasons = match self.components.get() {
            _ if self.stop.is_cancelled() => vec!["it is shutting down".to_owned()],
            Some(components) => components.unready_reasons(),
            None => vec!["it is starting".to_owned()],
        };
        if reasons.is_empty() {
            (StatusCode::OK, "ready\n".to_owned())
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, format!("not ready\n{}\n", reasons.join("\n")))
        }
    }

    fn metrics(&self, headers: &HeaderMap) -> Result<String> {
        let (components, caller) = self.authenticate(headers)?;
        let mut page = Exposition::default();
        let labels = [("role", self.role), ("version", env!("CARGO_PKG_VERSION"))];
        page.gauge("build_info", "Always 1").series(&labels, 1);
        page.gauge("start_time_seconds", "When the process started, since 1970").value(self.started_ms / 1000);
        if let Some(bytes) = resident_bytes() {
            page.gauge("resident_memory_bytes", "The memory that the process holds").value(bytes);
        }
        self.budgets.expose(&mut page);
        components.expose(&mut page);
        components.expose_tables(&caller, &mut page);
        Ok(page.into_text())
    }

    /// The JSON that the web page polls, with the regions of `table`.
    async fn overview(&self, headers: &HeaderMap, table: String) -> Result<String> {
        self.authorize_page(headers)?.overview(table).await
    }

    /// The middleware that gives each refused request an audit line.
    async fn audit(self: Arc<Self>, request: Request, next: Next) -> Response {
        let peer = request.extensions().get::<ConnectInfo<HttpPeer>>().map(|ConnectInfo(peer)| peer.0);
        let (credential, uri) = (token_credential(request.headers()), request.uri().clone());
        let response = next.run(request).await;
        if let (Some(error), Some(components)) = (response.extensions().get::<Error>(), self.components.get()) {
            let identity = if credential.is_some() { Identity::UnknownToken } else { Identity::Anonymous };
            let caller = credential.and_then(|credential| components.identify(credential).ok());
            let mut auditor = Auditor::new(components.audit.clone(), identity, peer);
            auditor.name_token(caller.as_ref().and_then(Caller::token_name));
            auditor.log_refusal("Http", || uri.path().to_owned(), error);
        }
        response
    }
}

/// The handlers capture the server instead of using axum's `State`. The router then has the same type as tonic's, and
/// is compiled only once.
fn router(server: &Arc<HttpServer>) -> Router {
    let mut router = Router::new().route("/healthz", get(|| async { "ok\n" }));

    let this = server.clone();
    router = router.route("/readyz", get(move || async move { this.readiness() }));

    let this = server.clone();
    let metrics = move |headers: HeaderMap| async move { respond(Exposition::CONTENT_TYPE, this.metrics(&headers)) };
    router = router.route("/metrics", get(metrics));

    let this = server.clone();
    let overview = move |headers: HeaderMap, Path(table): Path<String>| async move {
        respond("application/json", this.overview(&headers, table).await)
    };
    router = router.route("/page/overview/{table}", get(overview));

    for (path, content_type, text) in terrace_master::page::FILES {
        let this = server.clone();
        let file =
            move |headers: HeaderMap| async move { respond(content_type, this.authorize_page(&headers).map(|_| text)) };
        router = router.route(path, get(file));
    }
    let state = (server.budgets.memory.clone(), server.address.map_or(0, |address| address.port()));
    router = router.layer(axum::middleware::from_fn_with_state(state, meter_http));
    let this = server.clone();
    router =
        router.layer(axum::middleware::from_fn(move |request: Request, next: Next| this.clone().audit(request, next)));
    router.layer(axum::middleware::map_response(add_security_headers))
}

fn respond(content_type: &'static str, body: Result<impl IntoResponse>) -> Response {
    match body {
        Ok(body) => ([(header::CONTENT_TYPE, content_type)], body).into_response(),
        // The extension is for the audit line.
        Err(error) => (axum::Extension(error.clone()), error_response(&error)).into_response(),
    }
}

fn error_response(error: &Error) -> Response {
    let text = format!("{error}\n");
    match error.kind() {
        ErrorKind::Denied => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Basic realm=\"Terrace\"")], text).into_response()
        }
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, text).into_response(),
        _ => (StatusCode::SERVICE_UNAVAILABLE, text).into_response(),
    }
}

async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn resident_bytes() -> Option<u64> {
    let status = terrace_env::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
