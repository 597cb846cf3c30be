//! Health and metrics over HTTP.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::roles::Parts;

pub(super) async fn serve(listener: TcpListener, parts: Parts, stop: CancellationToken) {
    let ready = async move |State(parts): State<Parts>| match !stop.is_cancelled()
        && parts.master.is_none_or(|master| master.is_ready())
    {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    };
    let routes = Router::new()
        .route("/", get(async || "Terrace serves /metrics, /healthz and /readyz here.\n"))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics));
    axum::serve(listener, routes.with_state(parts)).await.ok();
}

async fn metrics(State(parts): State<Parts>) -> impl IntoResponse {
    let mut registry = Registry::with_prefix("terrace");
    if let Some((_, engine)) = &parts.regions {
        let stats = engine.stats();
        for (name, help, value) in stats.counters() {
            registry.register(name, help, ConstCounter::new(value));
        }
        for (name, help, value) in stats.gauges() {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to a String cannot fail");
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
