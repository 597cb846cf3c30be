//! What clients' calls have cost: for Prometheus, the web page and the log of slow requests.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::RegionId;
use terrace_env::time::Instant;
use terrace_proto::cluster::ServerStats;
use terrace_proto::v1;
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::error::Kind as ErrorKind;
use terrace_proto::v1::reply::Response as Reply;
use terrace_telemetry::metrics::{Exposition, Latency};

use crate::host::Host;

const KINDS: [&str; 4] = ["get", "scan", "write", "other"];
const FAILURES: [&str; 5] = ["redirected", "invalid", "denied", "unavailable", "corrupt"];
const CORRUPT: usize = 4;
/// The engine's counters of the deepest layer that each get needed.
const SERVED_BY: &str = "served_by_";
/// When one call is slow, thousands are. So the log has one line in this time, which counts the others.
const LOG_GAP: Duration = Duration::from_secs(1);
/// How long a call that met damage is reported to the master. That is time enough for it to check the file and to repair
/// it, or else to report the file itself.
const CORRUPTION_REPORT_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Get,
    Scan,
    Write,
    Other,
}

impl Kind {
    pub fn of(call: &v1::Call) -> Self {
        match call.request {
            Some(Call::Get(_)) => Self::Get,
            Some(Call::Scan(_)) => Self::Scan,
            Some(Call::Write(_)) => Self::Write,
            _ => Self::Other,
        }
    }
}

pub(crate) struct Meter {
    tallies: [Tally; KINDS.len()],
    slow: Duration,
    /// When a slow call was last logged, and how many have not been since.
    logged: Mutex<(Option<Instant>, u64)>,
    last_corrupt: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Tally {
    latency: Latency,
    rows: AtomicU64,
    failures: [AtomicU64; FAILURES.len()],
}

impl Meter {
    pub fn new(slow: Duration) -> Self {
        Self { tallies: Default::default(), slow, logged: Mutex::default(), last_corrupt: Mutex::default() }
    }

    pub fn has_served_corrupt(&self) -> bool {
        self.last_corrupt.lock().is_some_and(|at| at.elapsed() < CORRUPTION_REPORT_TIME)
    }

    pub fn record(&self, host: &Host, kind: Kind, region: RegionId, reply: &Reply, took: Duration) {
        let tally = &self.tallies[kind as usize];
        let (rows, failure) = match reply {
            Reply::Get(reply) => count_rows(reply.results.iter().map(|result| result.error.as_ref())),
            Reply::Write(reply) => count_rows(reply.results.iter().map(|result| result.error.as_ref())),
            Reply::Scan(reply) => (reply.rows.len() as u64 + reply.counted, None),
            Reply::Error(error) => (0, Some(failure(error))),
            _ => (0, None),
        };
        tally.rows.fetch_add(rows, Relaxed);
        if let Some(failure) = failure {
            tally.failures[failure].fetch_add(1, Relaxed);
            if failure == CORRUPT {
                *self.last_corrupt.lock() = Some(Instant::now());
            }
        }
        tally.latency.record(took);
        if took >= self.slow
            && kind != Kind::Other
            && let Some(unlogged) = self.take_turn()
        {
            let table = host.replica(region).map(|replica| replica.table.clone()).unwrap_or_default();
            let (call, outcome) = (KINDS[kind as usize], failure.map_or("ok", |failure| FAILURES[failure]));
            let (region, ms) = (region.0, took.as_millis() as u64);
            tracing::warn!(target: "terrace_slow", call, table, region, rows, ms, outcome, unlogged, "slow request");
        }
    }

    /// If a line may be logged now, the number of slow calls since the last.
    fn take_turn(&self) -> Option<u64> {
        let (last, unlogged) = &mut *self.logged.lock();
        if last.is_some_and(|last| last.elapsed() < LOG_GAP) {
            *unlogged += 1;
            return None;
        }
        *last = Some(Instant::now());
        Some(std::mem::take(unlogged))
    }

    pub fn stats(&self, host: &Host) -> ServerStats {
        let ([get, scan, write, _], stats, budgets) = (&self.tallies, host.engine.stats(), host.engine.budgets());
        let layer = |(name, _, count): (&str, &str, u64)| Some((name.strip_prefix(SERVED_BY)?.to_owned(), count));
        ServerStats {
            rows_read: get.rows.load(Relaxed) + scan.rows.load(Relaxed),
            rows_written: write.rows.load(Relaxed),
            get_latency: get.latency.counts(),
            write_latency: write.latency.counts(),
            served_by: stats.counters().into_iter().filter_map(layer).collect(),
            cache_bytes: stats.cache_bytes,
            cache_budget: budgets.cache,
            memtable_bytes: stats.memtable_bytes,
            memtable_budget: budgets.memtables,
            local_bytes: stats.local_bytes + stats.bucket_bytes,
            local_budget: budgets.fast,
            ..ServerStats::default()
        }
    }

    pub fn expose(&self, host: &Host, page: &mut Exposition) {
        let tallies = || KINDS.into_iter().zip(&self.tallies);
        let mut metric = page.histogram("call_duration", "The time from a client's call to its reply");
        tallies().for_each(|(kind, tally)| metric.latency(&[("call", kind)], &tally.latency));
        let mut metric = page.counter("call_rows", "Rows that clients' calls have read or written");
        tallies().for_each(|(kind, tally)| metric.series(&[("call", kind)], tally.rows.load(Relaxed)));
        let mut metric = page.counter("call_failures", "Clients' calls that were answered with an error");
        for (kind, tally) in tallies() {
            for (reason, count) in FAILURES.into_iter().zip(&tally.failures) {
                metric.series(&[("call", kind), ("reason", reason)], count.load(Relaxed));
            }
        }

        let (stats, budgets, replicas) = (host.engine.stats(), host.engine.budgets(), host.replicas());
        for (name, help, value) in stats.counters() {
            match name.strip_suffix("_us") {
                // Prometheus counts all time in seconds.
                Some(name) => page
                    .counter(&format!("{name}_seconds"), &help.replace("Microseconds", "Seconds"))
                    .value(value as f64 / 1e6),
                None => page.counter(name, help).value(value),
            }
        }
        stats.gauges().into_iter().for_each(|(name, help, value)| page.gauge(name, help).value(value));
        page.gauge("cache_budget_bytes", "The setting cache.size").value(budgets.cache);
        page.gauge("memtable_budget_bytes", "The setting memtable.size").value(budgets.memtables);
        page.gauge("fast_budget_bytes", "The setting fast.capacity").value(budgets.fast);
        page.gauge("replicas", "Replicas on this server").value(replicas.len());
        let leaders = replicas.iter().filter(|replica| replica.group.leading().is_some()).count();
        page.gauge("leaders", "Replicas on this server that lead their regions").value(leaders);
        let lagging = replicas.iter().filter(|replica| replica.is_lagging()).count();
        page.gauge("lagging_replicas", "Voting replicas here that have no leader, or have yet to catch up")
            .value(lagging);
        let failing = replicas.iter().filter(|replica| replica.job_failure().is_some()).count();
        page.gauge("failing_regions", "Regions led here whose flushes, compactions or checkpoints fail").value(failing);
    }
}

/// Takes each row's error, if it has one. Returns the rows that were served, and the worst failure among the others.
fn count_rows<'a>(errors: impl ExactSizeIterator<Item = Option<&'a v1::Error>>) -> (u64, Option<usize>) {
    let rows = errors.len() as u64;
    errors.flatten().fold((rows, None), |(rows, worst), error| (rows - 1, worst.max(Some(failure(error)))))
}

/// A position in [`FAILURES`].
fn failure(error: &v1::Error) -> usize {
    match error.kind() {
        _ if error.redirect.is_some() => 0,
        ErrorKind::Invalid | ErrorKind::NotFound | ErrorKind::AlreadyExists => 1,
        ErrorKind::Denied => 2,
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown | ErrorKind::Unspecified => 3,
        ErrorKind::Corrupt => CORRUPT,
    }
}
