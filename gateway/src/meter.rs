//! The gateway's metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_telemetry::metrics::{Exposition, Latency};

/// A gateway's open connections, call latencies and failures.
#[derive(Debug, Default)]
pub struct Meter {
    pub(crate) connections: AtomicU64,
    pub(crate) latency: Latency,
    pub(crate) failures: AtomicU64,
}

impl Meter {
    pub fn expose(&self, page: &mut Exposition) {
        page.gauge("gateway_connections", "Open Thrift connections").value(self.connections.load(Relaxed));
        page.histogram("gateway_call_duration", "The time that Thrift calls took").latency(&[], &self.latency);
        page.counter("gateway_call_failures", "Thrift calls that failed").value(self.failures.load(Relaxed));
    }
}
