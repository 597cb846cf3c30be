//! The fault harness: a cluster at tiny sizes is used, reshaped and harmed all at once, and then checked.
//!
//! A trial goes in rounds. Each deals every kind of fault once, in random order and two at a time, and goes on
//! until regions have split and merged, rows have been promoted and the store has been read. The cluster must then
//! become well by itself, and everything that its clients have seen is checked.

mod counters;
mod coverage;
mod history;
mod lists;
mod nemesis;
mod registers;
mod report;
mod reshaper;
mod snapshots;
mod stale;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_client::{Client, Error, ErrorKind, Family, NewTable, Placement, Row};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::network::Network;
use crate::{Cluster, Role, WAIT_TIMEOUT};
use counters::Counters;
use coverage::Coverage;
use lists::Lists;
pub use nemesis::Fault;
use nemesis::Nemesis;
use registers::Registers;
pub use report::Report;
use snapshots::Snapshots;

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
/// A table is then dropped for a new one, which keeps the checks of a long trial short.
const ROUNDS_PER_TABLE: u64 = 4;
/// One for each client. The hasty ones see their calls fail, and must be told the truth about them.
const TIMEOUTS_MS: [u64; 5] = [20_000, 20_000, 20_000, 20_000, 2500];
/// The families' time to live is this much longer than the trial, so only a wrong clock can expire a cell.
const TTL_MARGIN: Duration = Duration::from_hours(1);
/// Far more than servers whose clocks agree may differ, and far less than any offset that a fault gives.
const MAX_TIMESTAMP_ERROR_MS: u64 = 60_000;
const POLL: Duration = Duration::from_millis(50);

pub struct Trial {
    /// It fixes what is chosen, but not how the servers' threads are scheduled.
    pub seed: u64,
    /// No round is begun after this. There is always one.
    pub duration: Duration,
    pub faults: Vec<Fault>,
    /// How long a round may go on after its faults, for a split, a merge, a promotion and a read from the store. It
    /// fails if one is still missing then. With `None`, it needs none of them.
    pub coverage_timeout: Option<Duration>,
    /// A bug to switch on in the servers.
    pub planted: Option<&'static str>,
    /// Whether each server gets a network namespace, and not a proxy.
    pub namespaces: bool,
    /// Where the servers' logs are left.
    pub evidence: PathBuf,
}

/// What the parts of a trial share.
struct Stage {
    cluster: Cluster,
    network: Network,
    report: Mutex<Report>,
    counters: Counters,
    coverage: Coverage,
    started_ms: u64,
    ttl: Duration,
    /// Tells the clients to finish.
    is_ending: AtomicBool,
}

impl Stage {
    fn goes_on(&self) -> bool {
        !self.is_ending.load(SeqCst)
    }

    fn fail(&self, finding: String) {
        say(&format!("FOUND: {finding}"));
        self.report.lock().findings.push(finding);
    }

    /// No fault is an excuse for any other error.
    fn expect_passing(&self, doing: &str, error: &Error) {
        if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
            self.fail(format!("{doing} has failed as {:?}: {error}", error.kind()));
        }
    }

    fn family(&self, name: &str) -> Family {
        Family::new(name).ttl(self.ttl)
    }

    /// Every cell was written during the trial, whatever the servers' clocks have said.
    fn check_timestamps(&self, row: &Row) {
        let plausible = self.started_ms - MAX_TIMESTAMP_ERROR_MS..=true_time_ms() + MAX_TIMESTAMP_ERROR_MS;
        if let Some(cell) = row.cells.iter().find(|cell| !plausible.contains(&cell.timestamp))
            && !self.has_failed()
        {
            self.fail(format!(
                "row {:?} has the timestamp {}, which is outside {plausible:?}",
                row.key, cell.timestamp
            ));
        }
    }

    fn has_failed(&self) -> bool {
        !self.report.lock().findings.is_empty()
    }

    /// Waits until the master sees no problem. Returns false if it goes on seeing some.
    async fn recover(&self) -> bool {
        let (started, mut said) = (Instant::now(), 0);
        loop {
            let status = self.cluster.client().with_timeout(Duration::from_secs(5)).status().await;
            let problems = status.map_or_else(|error| vec![error.to_string()], |status| status.problems);
            if problems.is_empty() {
                let report = &mut *self.report.lock();
                report.longest_recovery = report.longest_recovery.max(started.elapsed());
                return true;
            }
            if started.elapsed() > WAIT_TIMEOUT {
                self.fail(format!("the cluster has not recovered by itself: {}", problems.join("; ")));
                return false;
            }
            if started.elapsed().as_secs() / 10 > said {
                said += 1;
                say(&format!("still waiting: {}", problems.join("; ")));
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

#[expect(clippy::disallowed_methods, reason = "the test's own clock is never made to jump")]
fn true_time_ms() -> u64 {
    std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap().as_millis() as u64
}

/// Returns whether it was done in time.
async fn wait(longest: Duration, is_done: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() >= longest {
            return false;
        }
        sleep(POLL).await;
    }
    true
}

/// Prints a line with the time of day as the servers' logs have it.
fn say(line: &str) {
    let ms = true_time_ms();
    eprintln!("{:02}:{:02}:{:02}.{:03} {line}", ms / 3_600_000 % 24, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000);
}

/// One table, with all that is known of it.
struct Workload {
    table: String,
    registers: Registers,
    lists: Lists,
    snapshots: Snapshots,
}

impl Trial {
    /// Stops at the end of the first round that finds something.
    pub async fn run(self, binary: &str) -> Report {
        let cluster = Cluster::new(binary, SETTINGS).await;
        say(&format!("TERRACE_SEED={}", self.seed));
        let (started, mut random) = (Instant::now(), SmallRng::seed_from_u64(self.seed));
        let network = if self.namespaces { Network::of_namespaces() } else { Network::of_proxies() };
        for role in [Role::Master; MASTERS].into_iter().chain([Role::RegionServer; REGION_SERVERS]) {
            let server = network.add(&cluster, role).await;
            server.allow_faults();
            self.planted.inspect(|bug| server.begin_fault(bug));
        }
        let report = Mutex::new(Report { seed: self.seed, ..Report::default() });
        let stage = Arc::new(Stage {
            cluster,
            network,
            report,
            counters: Counters::default(),
            coverage: Coverage::default(),
            started_ms: true_time_ms(),
            ttl: Duration::from_secs(self.duration.as_secs()) + TTL_MARGIN,
            is_ending: false.into(),
        });
        let nemesis = Nemesis::new(stage.clone());
        stage.cluster.revive().await;
        let mut clients = Vec::new();
        for timeout in TIMEOUTS_MS {
            clients.push(stage.cluster.connect().await.with_timeout(Duration::from_millis(timeout)));
        }

        let goes_on = || !stage.has_failed() && (started.elapsed() < self.duration || stage.report.lock().rounds == 0);
        let rounds = async {
            while goes_on() {
                let workload = Arc::new(Workload::create(&stage).await);
                for _ in (0..ROUNDS_PER_TABLE).take_while(|_| goes_on()) {
                    self.run_round(&stage, &workload, &clients, &nemesis, &mut random).await;
                    stage.report.lock().rounds += 1;
                }
                workload.count(&mut stage.report.lock());
                if goes_on() {
                    stage.cluster.client().drop_table(&workload.table).await.unwrap();
                }
            }
        };
        tokio::select! {
            () = rounds => {}
            () = nemesis.supervise() => {}
            () = stage.counters.keep_reading(&stage) => {}
        }
        self.close(&stage, started)
    }

    async fn run_round(
        &self,
        stage: &Arc<Stage>,
        workload: &Arc<Workload>,
        clients: &[Client],
        nemesis: &Nemesis,
        random: &mut SmallRng,
    ) {
        // What the last round's checks have read does not count for this one.
        stage.counters.read_all(stage).await;
        coverage::begin_round(stage);
        for (at, pass) in nemesis::shuffle(&self.faults, random).into_iter().enumerate() {
            if !stage.has_failed() && (at == 0 || stage.recover().await) {
                workload.endure(stage, clients, nemesis.deal(pass, random.random()), random).await;
            }
        }
        let mut missing = Vec::new();
        if let Some(timeout) = self.coverage_timeout.filter(|_| !coverage::missing(stage).is_empty())
            && !stage.has_failed()
            && stage.recover().await
        {
            say(&format!("going on without faults, for what is missing: {}", coverage::missing(stage).join(", ")));
            workload.endure(stage, clients, coverage::await_all(stage, timeout), random).await;
            missing = coverage::missing(stage);
        }
        workload.check(stage).await;
        if !missing.is_empty() && !stage.has_failed() {
            stage.fail(format!("the round has had no {}", missing.join(", no ")));
        }
    }

    fn close(&self, stage: &Stage, started: Instant) -> Report {
        for server in stage.cluster.all() {
            server.kill();
            if let Some(line) = server.log().lines().find(|line| line.contains("panicked")) {
                stage.fail(format!("{} has panicked: {line}", server.address));
            }
        }
        fs::create_dir_all(&self.evidence).unwrap();
        // They are moved, or the cluster would fail the test over a panic before the report is printed.
        for log in stage.cluster.all().iter().map(|server| server.data.with_extension("log")) {
            fs::copy(&log, self.evidence.join(log.file_name().unwrap())).and_then(|_| fs::remove_file(log)).unwrap();
        }
        say(&format!("the servers' logs are in {}", self.evidence.display()));
        Report { took: started.elapsed(), ..stage.report.lock().clone() }
    }
}

impl Workload {
    async fn create(stage: &Stage) -> Self {
        let table = format!("t{}", stage.report.lock().rounds);
        let families =
            NewTable::new(&table).family(stage.family("f")).family(stage.family("g").placement(Placement::Slow));
        stage.cluster.client().create_table(families.split("5").split("a")).await.unwrap();
        Self { table, registers: Registers::new(), lists: Lists::default(), snapshots: Snapshots::default() }
    }

    /// Runs the clients for as long as the faults go on.
    async fn endure(
        self: &Arc<Self>,
        stage: &Arc<Stage>,
        clients: &[Client],
        faults: impl Future<Output = ()>,
        random: &mut SmallRng,
    ) {
        stage.is_ending.store(false, SeqCst);
        let mut tasks = JoinSet::new();
        let mut cast = |client: &Client| {
            (self.clone(), stage.clone(), client.table(&self.table), SmallRng::seed_from_u64(random.random()))
        };
        for (at, lane) in (0..clients.len()).flat_map(|at| (0..registers::LANES).map(move |lane| (at, lane))) {
            // A client that only reads is never sent to a new leader by the failure of a write.
            let (workload, stage, table, random) = cast(&clients[at]);
            tasks.spawn(async move { workload.registers.exercise(&stage, &table, lane, at > 0, random).await });
        }
        for client in &clients[1..] {
            let (workload, stage, table, random) = cast(client);
            tasks.spawn(async move { workload.lists.extend(&stage, &table, random).await });
        }
        let (workload, own_stage, table, random) = cast(&clients[3]);
        tasks.spawn(async move { workload.lists.revisit(&own_stage, &table, random).await });
        let [(_, _, table, first), (_, _, _, second)] = [0; 2].map(|_| cast(stage.cluster.client()));
        tokio::select! {
            () = faults => stage.is_ending.store(true, SeqCst),
            () = reshaper::reshape(stage, &table, first) => {}
            () = reshaper::reshape(stage, &table, second) => {}
            () = self.snapshots.keep_taking(stage, &self.table, &self.lists) => {}
        }
        tasks.join_all().await;
    }

    /// Each step is left out once something has been found, since it might wait long for a broken cluster.
    async fn check(&self, stage: &Stage) {
        let (client, table) = (stage.cluster.client(), stage.cluster.client().table(&self.table));
        self.registers.check(stage);
        if stage.has_failed() {
            return;
        }
        if !stage.recover().await {
            return say(&format!("the regions are {:?}", table.regions().await));
        }
        self.lists.check(stage, &table).await;
        self.registers.read_all(stage, &table).await;
        self.registers.check(stage);
        self.snapshots.check(stage, &self.lists).await;
        let started = Instant::now();
        while !stage.has_failed() {
            let findings = match client.verify_table(&self.table).await {
                Ok(verification) => verification.findings,
                Err(error) => return stage.fail(format!("the table cannot be verified: {error}")),
            };
            // Only local copies have been harmed. A replica may be out of reach because it has just been moved.
            let mut wrong = findings.iter().filter(|it| it.server.is_none() || !it.repaired).peekable();
            let Some(first) = wrong.peek().copied() else { return };
            if started.elapsed() > WAIT_TIMEOUT || wrong.any(|it| !it.problem.contains("cannot be checked")) {
                stage.fail(format!("the verification has found {first:?}"));
            }
            sleep(Duration::from_millis(200)).await;
        }
    }

    fn count(&self, report: &mut Report) {
        self.registers.count(report);
        report.links += self.lists.len() as u64;
    }
}
