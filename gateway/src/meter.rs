//! The gateway's metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use terrace_telemetry::metrics::{Exposition, Latency};

/// The methods of the native RPC that are measured apart, each with its label. The last stands for all others.
const METHODS: [(&str, &str); 6] = [
    ("Get", "get"),
    ("Mutate", "mutate"),
    ("Scan", "scan"),
    ("Multi", "multi"),
    ("ReplicateWALEntry", "replicate"),
    ("", "other"),
];

/// A gateway's open connections, call latencies and failures.
#[derive(Debug, Default)]
pub struct Meter {
    pub(crate) thrift_connections: AtomicU64,
    pub(crate) thrift_latency: Latency,
    pub(crate) thrift_failures: AtomicU64,
    pub(crate) native_connections: AtomicU64,
    pub(crate) zookeeper_connections: AtomicU64,
    /// The latencies and the failures of each of [`METHODS`].
    native_calls: [(Latency, AtomicU64); METHODS.len()],
}

impl Meter {
    pub(crate) fn record_native_call(&self, method: &str, took: Duration, has_failed: bool) {
        let position = METHODS.iter().position(|(name, _)| *name == method).unwrap_or(METHODS.len() - 1);
        let (latency, failures) = &self.native_calls[position];
        latency.record(took);
        if has_failed {
            failures.fetch_add(1, Relaxed);
        }
    }

    pub fn expose(&self, page: &mut Exposition) {
        page.gauge("gateway_connections", "Open Thrift connections").value(self.thrift_connections.load(Relaxed));
        page.histogram("gateway_call_duration", "The time that Thrift calls took").latency(&[], &self.thrift_latency);
        page.counter("gateway_call_failures", "Thrift calls that failed").value(self.thrift_failures.load(Relaxed));
        page.gauge("gateway_hbase_connections", "Open connections of HBase's native RPC")
            .value(self.native_connections.load(Relaxed));
        page.gauge("gateway_zookeeper_connections", "Open ZooKeeper connections")
            .value(self.zookeeper_connections.load(Relaxed));
        let mut durations = page.histogram("gateway_hbase_call_duration", "The time that native calls took");
        for ((_, label), (latency, _)) in METHODS.iter().zip(&self.native_calls) {
            durations.latency(&[("method", label)], latency);
        }
        let mut failed = page.counter("gateway_hbase_call_failures", "Native calls that failed");
        for ((_, label), (_, failures)) in METHODS.iter().zip(&self.native_calls) {
            failed.series(&[("method", label)], failures.load(Relaxed));
        }
    }
}
