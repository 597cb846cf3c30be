//! The region server's figures, for Prometheus and the master's web page, and the log of slow requests.

use std::sync::Arc;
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
use crate::replica::Replica;
use crate::table_metrics::Refusal;

/// The values of the label `call`, in the order of [`CallKind`].
pub(crate) const KINDS: [&str; 4] = ["get", "scan", "write", "other"];
/// The values of the label `reason`, from the least serious to the most.
const FAILURES: [&str; 6] = ["redirected", "quota", "invalid", "denied", "unavailable", "corrupt"];
const REDIRECTED: usize = 0;
const QUOTA: usize = 1;
const DENIED: usize = 3;
const CORRUPT: usize = 5;
/// The values of the label `outcome`.
const TRANSACTION_OUTCOMES: [&str; 3] = ["committed", "conflict", "failed"];
/// The prefix of the engine's counters of gets by the deepest layer that they needed.
const SERVED_BY: &str = "served_by_";
/// When one call is slow, thousands usually are. So only one is logged in this interval, with a count of the others.
const SLOW_LOG_INTERVAL: Duration = Duration::from_secs(1);
/// How long heartbeats report that a call has met corrupt data. That gives the master time to check the file, and
/// either to repair it or to report the file itself.
const CORRUPTION_REPORT_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    Get,
    Scan,
    Write,
    Other,
}

impl CallKind {
    pub fn of(call: &v1::Call) -> Self {
        match &call.request {
            Some(Call::Commit(commit)) if commit.mutations.is_empty() => Self::Get,
            Some(Call::Commit(_)) => Self::Write,
            Some(Call::Get(_)) => Self::Get,
            Some(Call::Scan(_)) => Self::Scan,
            Some(Call::Write(_)) => Self::Write,
            _ => Self::Other,
        }
    }
}

pub(crate) struct CallMetrics {
    by_kind: [CallCounters; KINDS.len()],
    transactions: [AtomicU64; TRANSACTION_OUTCOMES.len()],
    slow_threshold_us: AtomicU64,
    slow_log: Mutex<SlowLog>,
    last_corrupt: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct SlowLog {
    last_line: Option<Instant>,
    /// The slow calls since that line.
    unlogged: u64,
}

#[derive(Default)]
struct CallCounters {
    latency: Latency,
    rows: AtomicU64,
    failures: [AtomicU64; FAILURES.len()],
}

impl CallMetrics {
    pub fn new(slow_threshold: Duration) -> Self {
        let metrics = Self {
            by_kind: Default::default(),
            transactions: Default::default(),
            slow_threshold_us: AtomicU64::new(0),
            slow_log: Mutex::default(),
            last_corrupt: Mutex::default(),
        };
        metrics.set_slow_threshold(slow_threshold);
        metrics
    }

    pub fn set_slow_threshold(&self, threshold: Duration) {
        self.slow_threshold_us.store(threshold.as_micros().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    pub fn has_served_corrupt(&self) -> bool {
        self.last_corrupt.lock().is_some_and(|at| at.elapsed() < CORRUPTION_REPORT_TIME)
    }

    pub fn record(&self, replica: Option<&Replica>, kind: CallKind, region: RegionId, reply: &Reply, took: Duration) {
        let counters = &self.by_kind[kind as usize];
        let (rows, failure) = match reply {
            Reply::Get(reply) => count_rows(reply.results.iter().map(|result| result.error.as_ref())),
            Reply::Write(reply) => count_rows(reply.results.iter().map(|result| result.error.as_ref())),
            Reply::Commit(reply) => {
                let outcome = if reply.failed.is_some() { 2 } else { usize::from(reply.conflict) };
                self.transactions[outcome].fetch_add(1, Relaxed);
                count_rows(reply.results.iter().map(|result| result.error.as_ref()))
            }
            Reply::Scan(reply) => (terrace_proto::rows_in_page(reply), None),
            Reply::ReadChanges(reply) => (crate::streams::rows_in(reply), None),
            Reply::Error(error) => (0, Some(failure(error))),
            _ => (0, None),
        };
        counters.rows.fetch_add(rows, Relaxed);
        if let Some(failure) = failure {
            counters.failures[failure].fetch_add(1, Relaxed);
            if failure == CORRUPT {
                *self.last_corrupt.lock() = Some(Instant::now());
            }
        }
        counters.latency.record(took);
        match (replica, failure) {
            (None, _) | (_, Some(REDIRECTED)) => {}
            (Some(replica), Some(QUOTA)) => replica.meter.record_refusal(Refusal::Quota),
            (Some(replica), Some(DENIED)) => replica.meter.record_refusal(Refusal::Denied),
            (Some(replica), _) => replica.meter.record(kind, rows, took),
        }
        if took.as_micros() >= self.slow_threshold_us.load(Relaxed).into()
            && kind != CallKind::Other
            && let Some(unlogged) = self.claim_slow_line()
        {
            let table = replica.map_or("", |replica| &replica.table);
            let (call, outcome) = (KINDS[kind as usize], failure.map_or("ok", |failure| FAILURES[failure]));
            let (region, ms) = (region.0, took.as_millis() as u64);
            tracing::warn!(target: "terrace_slow", call, table, region, rows, ms, outcome, unlogged, "slow request");
        }
    }

    /// If a line may be logged now, returns the number of slow calls since the last line.
    fn claim_slow_line(&self) -> Option<u64> {
        let SlowLog { last_line, unlogged } = &mut *self.slow_log.lock();
        if last_line.is_some_and(|last| last.elapsed() < SLOW_LOG_INTERVAL) {
            *unlogged += 1;
            return None;
        }
        *last_line = Some(Instant::now());
        Some(std::mem::take(unlogged))
    }

    pub fn expose(&self, page: &mut Exposition) {
        let by_kind = || KINDS.into_iter().zip(&self.by_kind);
        let mut metric = page.histogram("call_duration", "The time from a client's call to its reply");
        by_kind().for_each(|(kind, counters)| metric.latency(&[("call", kind)], &counters.latency));
        let mut metric = page.counter("call_rows", "Rows that clients' calls have read or written");
        by_kind().for_each(|(kind, counters)| metric.series(&[("call", kind)], counters.rows.load(Relaxed)));
        let mut metric = page.counter("transactions", "Commits of transactions that regions have decided");
        for (outcome, count) in TRANSACTION_OUTCOMES.into_iter().zip(&self.transactions) {
            metric.series(&[("outcome", outcome)], count.load(Relaxed));
        }
        let mut metric = page.counter("call_failures", "Clients' calls that were answered with an error");
        for (kind, counters) in by_kind() {
            for (reason, count) in FAILURES.into_iter().zip(&counters.failures) {
                metric.series(&[("call", kind), ("reason", reason)], count.load(Relaxed));
            }
        }
    }
}

/// The state of this server's trees, reduced to figures that do not grow with the number of regions.
#[derive(Default)]
struct TreeTotals {
    /// The most of any replica.
    level0_runs: u64,
    /// These two count only the regions led here, so that their sums over a cluster count each region once.
    compaction_debt_bytes: u64,
    garbage_bytes: u64,
}

impl TreeTotals {
    fn of(replicas: &[Arc<Replica>]) -> Self {
        let mut totals = Self::default();
        for replica in replicas {
            let view = replica.peer.view();
            totals.level0_runs = totals.level0_runs.max(view.level0_runs() as u64);
            if replica.peer.is_leader() {
                totals.compaction_debt_bytes += view.compaction_debt_bytes();
                totals.garbage_bytes += view.garbage_bytes();
            }
        }
        totals
    }
}

/// The figures that a heartbeat carries for the master's web page.
pub(crate) fn server_stats(host: &Host, calls: &CallMetrics) -> ServerStats {
    let (server, [get, scan, write, _]) = (&host.server, &calls.by_kind);
    let (stats, budgets) = (server.engine.stats(), server.engine.budgets());
    let (raft, trees) = (server.node.stats(), TreeTotals::of(&host.replicas()));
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
        memtable_budget: server.engine.memtable_limit(),
        local_bytes: stats.local_bytes + stats.bucket_bytes + stats.index_bytes,
        local_budget: budgets.fast,
        raft_sync_latency: raft.sync_latency,
        raft_lag_entries: raft.lag_entries,
        level0_runs: trees.level0_runs,
        write_stall_ms: server.scheduler.write_stall_time().as_millis() as u64,
        compaction_debt_bytes: trees.compaction_debt_bytes,
        garbage_bytes: trees.garbage_bytes,
        store_requests: server.engine.store().request_count(),
    }
}

/// Adds the metrics of the engine and of the replicas to a page.
pub(crate) fn expose_host(host: &Host, page: &mut Exposition) {
    let (stats, budgets, replicas) = (host.server.engine.stats(), host.server.engine.budgets(), host.replicas());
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
    page.gauge("costly_calls", "Calls under way that take turns at the CPU")
        .value(host.server.engine.cpu().costly_calls());
    page.gauge("replicas", "Replicas on this server").value(replicas.len());
    let leaders = replicas.iter().filter(|replica| replica.peer.is_leader()).count();
    page.gauge("leaders", "Replicas on this server that lead their regions").value(leaders);
    let lagging = replicas.iter().filter(|replica| replica.peer.is_lagging()).count();
    page.gauge("lagging_replicas", "Voting replicas here that have no leader, or have yet to catch up").value(lagging);
    let failing = replicas.iter().filter(|replica| replica.scheduler.failure().is_some()).count();
    page.gauge("failing_regions", "Regions led here whose flushes, compactions or checkpoints fail").value(failing);

    let trees = TreeTotals::of(&replicas);
    page.gauge("level0_runs", "The most runs in level 0 of any region here").value(trees.level0_runs);
    page.gauge("compaction_debt_bytes", "Bytes that are due for compaction in regions led here")
        .value(trees.compaction_debt_bytes);
    page.gauge("garbage_bytes", "Estimated dead data in the table files of regions led here")
        .value(trees.garbage_bytes);
    page.counter("write_stall_seconds", "Seconds in which a region paced or refused writes, summed over regions")
        .value(host.server.scheduler.write_stall_time().as_secs_f64());
}

/// Takes each row's error, if it has one. Returns the rows that were served, and the worst failure among the others.
fn count_rows<'a>(errors: impl ExactSizeIterator<Item = Option<&'a v1::Error>>) -> (u64, Option<usize>) {
    let rows = errors.len() as u64;
    errors.flatten().fold((rows, None), |(rows, worst), error| (rows - 1, worst.max(Some(failure(error)))))
}

/// An index into [`FAILURES`].
fn failure(error: &v1::Error) -> usize {
    match error.kind() {
        _ if error.redirect.is_some() => REDIRECTED,
        _ if error.quota_wait_ms != 0 => QUOTA,
        ErrorKind::Invalid | ErrorKind::NotFound | ErrorKind::AlreadyExists => 2,
        ErrorKind::Denied => DENIED,
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown | ErrorKind::Unspecified => 4,
        ErrorKind::Corrupt => CORRUPT,
    }
}
