//! Starts the cluster, and drives the rounds of a run.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_client::Client;

use super::context::RunContext;
use super::counters::Counters;
use super::coverage::Coverage;
use super::nemesis::{self, Fault, Nemesis};
use super::report::Report;
use super::time::{log_line, poll_until, true_time_ms};
use super::workload::Workload;
use crate::network::Network;
use crate::{Cluster, Role, StoreAccess};

/// Small enough that flushes, compactions, demotion, promotion, splits and collection go on all the time.
const SETTINGS: &[&str] = &[
    "memtable.size=256KiB",
    "cache.size=64KiB",
    "fast.capacity=256KiB",
    "raft.log_size=512KiB",
    "split.size=1MiB",
    "heal.after=4s",
    "collect.interval=1s",
];
const MASTERS: usize = 3;
const REGION_SERVERS: usize = 4;
/// After this many rounds the table is replaced by a new one, which keeps the checks of a long run short.
const ROUNDS_PER_TABLE: u64 = 4;
/// Each client's timeout. The last is so short that calls fail during faults, which checks that errors report the
/// outcome truthfully.
const TIMEOUTS_MS: [u64; 5] = [20_000, 20_000, 20_000, 20_000, 2500];
/// The families' time to live is this much longer than the run, so only a wrong clock can expire a cell.
const TTL_MARGIN: Duration = Duration::from_hours(1);

/// The parameters of a run.
pub struct FaultRun {
    /// Fixes the choice of faults, victims and calls, but not how the servers' threads are scheduled.
    pub seed: u64,
    /// No further round begins after this time. The first round always runs.
    pub duration: Duration,
    pub faults: Vec<Fault>,
    /// How long a round may go on after its faults, for a split, a merge, a promotion and a read from the store. It
    /// fails if one is still missing then. With `None`, it needs none of them.
    pub coverage_timeout: Option<Duration>,
    /// A bug to switch on in the servers.
    pub planted: Option<&'static str>,
    /// Whether each server gets a network namespace, and not a proxy.
    pub namespaces: bool,
    /// Whether the store is the model of S3, and not a directory. The model is on loopback, so it rules out namespaces.
    pub s3: bool,
    /// Where the servers' logs are left.
    pub log_dir: PathBuf,
}

impl FaultRun {
    /// Stops at the end of the first round that finds something.
    pub async fn run(self, binary: &str) -> Report {
        assert!(!(self.s3 && self.namespaces), "servers in network namespaces cannot reach the model of S3");
        // A directory store gets hard links by default, and any other gets packs. Runs cover both.
        let packs = if self.seed.is_multiple_of(2) { "store.packs=true" } else { "store.packs=false" };
        let cluster = Cluster::new(binary, &[SETTINGS, &[packs]].concat()).await;
        log_line(&format!("TERRACE_SEED={}", self.seed));
        let (started, mut random) = (Instant::now(), SmallRng::seed_from_u64(self.seed));
        let network = if self.namespaces { Network::of_namespaces() } else { Network::of_proxies() };
        for role in [Role::Master; MASTERS].into_iter().chain([Role::RegionServer; REGION_SERVERS]) {
            let server = network.add(&cluster, role).await;
            server.allow_faults();
            self.planted.inspect(|bug| server.begin_fault(bug));
        }
        let store = if self.s3 {
            StoreAccess::to_s3_model(&cluster, self.seed).await
        } else {
            StoreAccess::to_directory(&cluster)
        };
        let report = Mutex::new(Report { seed: self.seed, ..Report::default() });
        let context = Arc::new(RunContext {
            cluster,
            network,
            store,
            report,
            coverage: Coverage::default(),
            started_ms: true_time_ms(),
            ttl: Duration::from_secs(self.duration.as_secs()) + TTL_MARGIN,
            is_ending: false.into(),
        });
        let nemesis = Nemesis::new(context.clone());
        let counters = Counters::default();
        context.cluster.start_all().await;
        let mut clients = Vec::new();
        for timeout in TIMEOUTS_MS {
            clients.push(context.cluster.connect().await.with_timeout(Duration::from_millis(timeout)));
        }

        let is_running =
            || !context.has_failed() && (started.elapsed() < self.duration || context.report.lock().rounds == 0);
        let rounds = async {
            while is_running() {
                let workload = Arc::new(Workload::create(&context).await);
                for _ in (0..ROUNDS_PER_TABLE).take_while(|_| is_running()) {
                    // What the last round's checks have read does not count for this one.
                    counters.read_all(&context).await;
                    self.run_round(&context, &workload, &clients, &nemesis, &mut random).await;
                    context.report.lock().rounds += 1;
                }
                workload.count(&mut context.report.lock());
                if is_running() {
                    context.cluster.client().drop_table(&workload.table).await.unwrap();
                }
            }
        };
        tokio::select! {
            () = rounds => {}
            () = nemesis.supervise() => {}
            () = counters.read_loop(&context) => {}
        }
        self.close(&context, started)
    }

    async fn run_round(
        &self,
        context: &Arc<RunContext>,
        workload: &Arc<Workload>,
        clients: &[Client],
        nemesis: &Nemesis,
        random: &mut SmallRng,
    ) {
        context.coverage.begin_round(&context.report.lock());
        for (at, pass) in nemesis::shuffle(&self.faults, random).into_iter().enumerate() {
            if !context.has_failed() && (at == 0 || context.await_recovery().await) {
                workload.run_during(context, clients, nemesis.inject_pass(pass, random.random()), random).await;
            }
        }
        let mut missing = Vec::new();
        if let Some(timeout) = self.coverage_timeout.filter(|_| !context.missing_coverage().is_empty())
            && !context.has_failed()
            && context.await_recovery().await
        {
            log_line(&format!(
                "going on without faults, for what is missing: {}",
                context.missing_coverage().join(", ")
            ));
            workload.run_during(context, clients, await_coverage(context, timeout), random).await;
            missing = context.missing_coverage();
        }
        workload.check(context).await;
        if !missing.is_empty() && !context.has_failed() {
            context.fail(format!("the round has had no {}", missing.join(", no ")));
        }
    }

    fn close(&self, context: &RunContext, started: Instant) -> Report {
        for server in context.cluster.all() {
            server.kill();
            if let Some(line) = server.log().lines().find(|line| line.contains("panicked")) {
                context.fail(format!("{} has panicked: {line}", server.address));
            }
        }
        fs::create_dir_all(&self.log_dir).unwrap();
        // The logs are moved and not copied. Otherwise the cluster's `Drop` would find a panic in them, and fail the
        // test before the report is printed.
        for log in context.cluster.all().iter().map(|server| server.data.with_extension("log")) {
            fs::copy(&log, self.log_dir.join(log.file_name().unwrap())).and_then(|_| fs::remove_file(log)).unwrap();
        }
        log_line(&format!("the servers' logs are in {}", self.log_dir.display()));
        Report { took: started.elapsed(), ..context.report.lock().clone() }
    }
}

/// Returns once the round lacks no coverage, the run has failed, or the time is up.
async fn await_coverage(context: &RunContext, timeout: Duration) {
    context.coverage.set_overtime(true);
    poll_until(timeout, || context.missing_coverage().is_empty() || context.has_failed()).await;
    context.coverage.set_overtime(false);
}
