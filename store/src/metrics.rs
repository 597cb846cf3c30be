//! Counts the requests that are sent to a backend, by kind and purpose.
//!
//! Each attempt is one request, so retries, hedged reads and the parts of an upload all count. A request that is never
//! sent, for lack of a slot or of the lease, does not. What a backend's client does within one call is not
//! visible here: the pages of a listing, and the calls and pipelines that a request to HDFS takes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_env::time::Instant;
use terrace_telemetry::metrics::{Exposition, Latency};

use crate::purpose::Purpose;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestKind {
    Get,
    Head,
    /// A whole object, or one part of a multipart upload.
    Put,
    /// Beginning, completing or aborting a multipart upload.
    Multipart,
    /// A hard link into or out of a directory store.
    Link,
    List,
    Delete,
}

impl RequestKind {
    const ALL: [Self; 7] = [Self::Get, Self::Head, Self::Put, Self::Multipart, Self::Link, Self::List, Self::Delete];

    fn label(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Head => "head",
            Self::Put => "put",
            Self::Multipart => "multipart",
            Self::Link => "link",
            Self::List => "list",
            Self::Delete => "delete",
        }
    }
}

#[derive(Default)]
pub(crate) struct Metrics {
    series: [[Series; Purpose::ALL.len()]; RequestKind::ALL.len()],
    pub throttled: AtomicU64,
    pub retries_denied: AtomicU64,
}

/// The figures of one kind and purpose.
#[derive(Default)]
pub(crate) struct Series {
    requests: AtomicU64,
    bytes: AtomicU64,
    failures: AtomicU64,
    latency: Latency,
}

/// A request that has been counted as sent. If it is dropped, as the slower of two hedged reads is, it has neither a
/// latency nor a failure.
pub(crate) struct InFlight<'a> {
    series: &'a Series,
    started: Instant,
}

impl Metrics {
    pub fn series(&self, kind: RequestKind, purpose: Purpose) -> &Series {
        &self.series[kind as usize][purpose as usize]
    }

    pub fn request_count(&self) -> u64 {
        self.series.iter().flatten().map(|series| series.requests.load(Relaxed)).sum()
    }

    /// Leaves out each pair of kind and purpose that has had no request, since most pairs never occur.
    pub fn expose(&self, page: &mut Exposition) {
        let used: Vec<_> = RequestKind::ALL
            .into_iter()
            .flat_map(|kind| Purpose::ALL.map(|purpose| (kind, purpose)))
            .map(|(kind, purpose)| ([("kind", kind.label()), ("purpose", purpose.label())], self.series(kind, purpose)))
            .filter(|(_, series)| series.requests.load(Relaxed) > 0)
            .collect();
        let mut counter = |name, help, value: fn(&Series) -> &AtomicU64| {
            let mut metric = page.counter(name, help);
            for (labels, series) in &used {
                metric.series(labels, value(series).load(Relaxed));
            }
        };
        counter("store_requests", "Requests sent to the store, with retries and hedged reads", |it| &it.requests);
        counter("store_request_bytes", "Bytes that successful requests read from or wrote to the store", |it| {
            &it.bytes
        });
        counter("store_request_failures", "Requests to the store that failed or timed out", |it| &it.failures);
        page.counter("store_throttled", "Requests that the store answered by asking for fewer")
            .value(self.throttled.load(Relaxed));
        page.counter(
            "store_retries_denied",
            "Failed requests that were not retried because the retry budget was spent",
        )
        .value(self.retries_denied.load(Relaxed));
        let mut histogram = page.histogram("store_request", "Time from sending a request to the store until it ended");
        for (labels, series) in &used {
            histogram.latency(labels, &series.latency);
        }
    }
}

impl Series {
    pub fn start(&self) -> InFlight<'_> {
        self.requests.fetch_add(1, Relaxed);
        InFlight { series: self, started: Instant::now() }
    }

    /// Counts a request that has failed, and whose latency is not known.
    pub fn count_failed(&self) {
        self.requests.fetch_add(1, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }

    pub fn add_bytes(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }
}

impl InFlight<'_> {
    pub fn finish(self, has_failed: bool) {
        self.series.latency.record(self.started.elapsed());
        if has_failed {
            self.series.failures.fetch_add(1, Relaxed);
        }
    }
}
