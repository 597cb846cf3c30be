//! Builds the components of the active master for one term, and starts their background loops.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use terrace_env::time::{Instant, sleep};
use terrace_raft::{Group, Node, Term};
use terrace_store::{Purpose, Store};
use tokio_util::sync::CancellationToken;

use super::adoption::Adopter;
use super::catalog_writer::CatalogWriter;
use super::collection::Collector;
use super::creation::TableCreator;
use super::executor::Executor;
use super::health::HealthChecker;
use super::history::HistoryKeeper;
use super::master_group::MasterGroup;
use super::references::References;
use super::salvage::Salvager;
use super::state::ClusterState;
use super::steps::StepSender;
use super::suspect_files::SuspectFiles;
use super::usage_reporter::UsageReporter;
use super::verify::Verifier;
use crate::backups;
use crate::catalog::CatalogMachine;
use crate::metadata::backup::CopyLimits;
use crate::options::Options;
use crate::quotas::QuotaAllocator;
use crate::standby::{self, Standbys};
use crate::stats::ClusterStats;

/// The time between two samples of traffic, and so the resolution of the web page's charts. Each sample visits every region.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);

/// The parts of the leading master that its services use.
pub(crate) struct ActiveMaster {
    pub term: Term,
    pub node: Node,
    pub group: Group,
    pub store: Store,
    /// For a table whose creator gives no number.
    pub default_replicas: u32,
    /// Cancelled when the term ends or the master stops, which cancels all tasks and calls of this term.
    pub ended: CancellationToken,
    pub state: Arc<ClusterState>,
    /// Lock order: whoever needs both locks takes that of `state` first.
    pub stats: Arc<Mutex<ClusterStats>>,
    pub quotas: QuotaAllocator,
    pub standbys: Standbys,
    pub references: Arc<References>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub executor: Arc<Executor>,
    pub health: Arc<HealthChecker>,
    pub history: Arc<HistoryKeeper>,
    pub masters: Arc<MasterGroup>,
    pub suspects: Arc<SuspectFiles>,
    pub verifier: Arc<Verifier>,
    pub salvager: Arc<Salvager>,
    pub usage: Arc<UsageReporter>,
    pub copy_limits: CopyLimits,
}

impl ActiveMaster {
    pub fn start(
        node: &Node,
        store: &Store,
        options: &Options,
        group: &Group,
        machine: &Arc<CatalogMachine>,
        term: Term,
        ended: CancellationToken,
    ) -> Arc<Self> {
        let state = Arc::new(ClusterState::new(node.id(), group.clone(), machine.clone(), options.settings.clone()));
        let stats = Arc::new(Mutex::new(ClusterStats::default()));
        let references = Arc::new(References::default());
        let suspects = Arc::new(SuspectFiles::default());
        let writer = Arc::new(CatalogWriter::new(group.clone(), term, store.clone(), state.clone()));
        let steps = Arc::new(StepSender::new(node.clone(), state.clone()));
        let executor = Arc::new(Executor { state: state.clone(), writer: writer.clone(), steps: steps.clone() });
        let health =
            HealthChecker::new(node.clone(), group.clone(), store.clone(), state.clone(), steps.clone(), stats.clone());
        let masters =
            MasterGroup { node: node.clone(), group: group.clone(), state: state.clone(), writer: writer.clone() };
        let verifier = Verifier {
            state: state.clone(),
            steps: steps.clone(),
            suspects: suspects.clone(),
            pack_locks: Default::default(),
        };
        let salvager = Salvager {
            state: state.clone(),
            writer: writer.clone(),
            steps: steps.clone(),
            executor: executor.clone(),
            store: store.clone(),
            references: references.clone(),
        };
        let history = HistoryKeeper {
            node: node.clone(),
            state: state.clone(),
            writer: writer.clone(),
            steps: steps.clone(),
            store: store.clone(),
            references: references.clone(),
            wake: Default::default(),
        };
        let usage = UsageReporter::new(store.clone(), state.clone(), stats.clone());
        let active = Self {
            term,
            node: node.clone(),
            group: group.clone(),
            store: store.clone(),
            default_replicas: options.default_replicas,
            ended,
            state,
            stats,
            quotas: QuotaAllocator::default(),
            standbys: Standbys::default(),
            references,
            writer,
            steps,
            executor,
            health: Arc::new(health),
            history: Arc::new(history),
            masters: Arc::new(masters),
            suspects,
            verifier: Arc::new(verifier),
            salvager: Arc::new(salvager),
            usage: Arc::new(usage),
            copy_limits: CopyLimits::default(),
        };
        let active = Arc::new(active);
        active.spawn_loops();
        tokio::spawn(active.ended.clone().run_until_cancelled_owned(backups::run_schedules(active.clone())));
        active
    }

    fn spawn_loops(self: &Arc<Self>) {
        let creator = Arc::new(TableCreator {
            state: self.state.clone(),
            writer: self.writer.clone(),
            steps: self.steps.clone(),
            store: self.store.clone(),
            history: self.history.clone(),
        });
        let adopter = Adopter {
            state: self.state.clone(),
            writer: self.writer.clone(),
            steps: self.steps.clone(),
            store: self.store.clone(),
            references: self.references.clone(),
            default_replicas: self.default_replicas,
        };
        let collector = Collector {
            node: self.node.clone(),
            group: self.group.clone(),
            state: self.state.clone(),
            writer: self.writer.clone(),
            steps: self.steps.clone(),
            store: self.store.with_purpose(Purpose::Collection),
            references: self.references.clone(),
            stats: self.stats.clone(),
        };
        let loops = [
            self.executor.clone().planning_loop(self.ended.clone()).boxed(),
            creator.run().boxed(),
            adopter.run().boxed(),
            self.history.clone().run().boxed(),
            standby::run_workers(self.clone()).boxed(),
            collector.run().boxed(),
            self.verifier.clone().repair_loop().boxed(),
            self.masters.clone().promote_learners_loop().boxed(),
            self.masters.clone().remove_superseded_learners_loop().boxed(),
            self.writer.clone().checkpoint_loop().boxed(),
            sampling_loop(self.node.clone(), self.state.clone(), self.stats.clone(), self.usage.clone()).boxed(),
            self.usage.clone().listing_loop().boxed(),
            self.health.clone().probe_store_loop().boxed(),
            self.health.clone().poll_masters_loop().boxed(),
        ];
        for task in loops {
            tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
        }
    }
}

async fn sampling_loop(
    node: Node,
    state: Arc<ClusterState>,
    stats: Arc<Mutex<ClusterStats>>,
    usage: Arc<UsageReporter>,
) {
    loop {
        usage.record_own_traffic();
        let started = Instant::now();
        state.with_view(|view| stats.lock().sample(view, node.clock().guess_ms()));
        // Sampling holds the lock that heartbeats need, so it gets at most 1% of the time.
        sleep(SAMPLE_INTERVAL.max(100 * started.elapsed())).await;
    }
}
