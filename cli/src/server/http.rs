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
        for (name, help, value) in [
            ("cache_hits", "Block lookups that the cache answered", stats.cache_hits),
            ("cache_misses", "Block lookups that went to a file", stats.cache_misses),
            ("read_bytes", "Bytes that reads took from files", stats.read_bytes),
            ("store_reads", "Range reads from the shared store", stats.store_reads),
            ("flushed_bytes", "Bytes that flushes wrote", stats.flushed_bytes),
            ("compacted_bytes", "Bytes that compactions wrote", stats.compacted_bytes),
        ] {
            registry.register(name, help, ConstCounter::new(value));
        }
        for (name, help, value) in [
            ("cache_bytes", "Memory in the cache", stats.cache_bytes),
            ("memtable_bytes", "Memory in memtables", stats.memtable_bytes),
            ("fast_bytes", "Bytes in the fast levels", stats.fast_bytes),
            ("local_bytes", "Bytes of table files on local disk", stats.local_bytes),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to a String cannot fail");
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
