//! What all replicas on a server share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use terrace_archive::Archive;
use terrace_common::ClusterId;
use terrace_engine::Engine;
use terrace_engine::scheduler::NodeScheduler;
use terrace_proto::cluster::SettingList;
use terrace_raft::Node;
use terrace_store::Purpose;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::archiver::Archiver;
use crate::checkpoint_writer::CheckpointWriter;
use crate::health::Health;
use crate::quotas::Quotas;
use crate::replay::EngineReplayer;
use crate::table_metrics::TableMetrics;

pub(crate) struct ServerContext {
    pub cluster: ClusterId,
    pub node: Node,
    pub engine: Engine,
    pub scheduler: Arc<NodeScheduler>,
    pub checkpoints: Arc<CheckpointWriter>,
    pub replayer: EngineReplayer,
    pub archiver: Archiver,
    /// For change streams.
    pub archive: Archive,
    pub health: Health,
    pub quotas: Arc<Quotas>,
    pub table_metrics: TableMetrics,
    /// The cluster's settings, as a master last sent them.
    pub settings: watch::Sender<SettingList>,
    /// Cancelled when the server stops.
    pub stopped: CancellationToken,
    heartbeat_wakeup: Notify,
    is_leaving: AtomicBool,
}

impl ServerContext {
    pub fn new(cluster: ClusterId, node: Node, engine: Engine, quotas: Arc<Quotas>) -> Arc<Self> {
        let stopped = CancellationToken::new();
        let now_ms = {
            let node = node.clone();
            move || node.clock().guess_ms()
        };
        Arc::new(Self {
            cluster,
            scheduler: NodeScheduler::new(node.id(), engine.clone()),
            checkpoints: CheckpointWriter::new(engine.store(), node.shared_cluster_version(), stopped.clone()),
            replayer: EngineReplayer::new(engine.clone(), now_ms),
            archive: Archive::new(engine.store().with_purpose(Purpose::Archive)),
            node,
            engine,
            archiver: Archiver::new(),
            health: Health::default(),
            quotas,
            table_metrics: TableMetrics::new(),
            settings: watch::Sender::default(),
            stopped,
            heartbeat_wakeup: Notify::new(),
            is_leaving: AtomicBool::new(false),
        })
    }

    /// Runs a task until the server stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Sends the next heartbeat early, because there is something that the master should hear at once.
    pub fn wake_heartbeat(&self) {
        self.heartbeat_wakeup.notify_one();
    }

    /// Returns once [`Self::wake_heartbeat`] has been called. Only the heartbeat loop waits for this.
    pub async fn heartbeat_wakeup(&self) {
        self.heartbeat_wakeup.notified().await;
    }

    /// Begins a clean shutdown.
    pub fn set_leaving(&self) {
        self.is_leaving.store(true, Relaxed);
        self.wake_heartbeat();
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }
}
