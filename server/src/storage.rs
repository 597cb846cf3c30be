//! Opens what a node keeps on local disk: the data directory, the Raft log and the engine's files.

use std::sync::Arc;

use terrace_budget::Descriptors;
use terrace_common::ErrorKind;
use terrace_engine::Engine;
use terrace_env::disk::{Disk, MappedDisk, OsDisk};
use terrace_env::task::parallelism;
use terrace_env::{local_disk, server_disk};
use terrace_proto::Dialer;
use terrace_raft::{LogFault, Node, NodeIdentity, NodeOptions};
use terrace_store::Store;
use terrace_telemetry::events;

use crate::config::Config;
use crate::data_dir::DataDir;
use crate::error::{Result, ServerError};
use crate::machine;
use crate::options::ServerOptions;
use crate::settings::{Effective, LiveSettings, Machine, load_saved};
use crate::witness::{Freshness, Watchdog};

/// A node's storage, after the checks that its data directory is intact and current.
pub(crate) struct Storage {
    /// The disk for small files, such as the identity and the tokens. Tests of real processes inject no faults into it.
    pub disk: Arc<dyn Disk>,
    pub dir: Arc<DataDir>,
    /// The Raft node, with its log replayed. It runs no group yet.
    pub node: Node,
    pub store: Store,
    pub watchdog: Watchdog,
    pub settings: LiveSettings,
    descriptors: Descriptors,
}

impl Storage {
    /// Opens the data directory and its Raft log. `address` is where other nodes reach this one.
    ///
    /// A log that is damaged, or is an old copy, must not be used: the node would have forgotten votes and entries that
    /// it acknowledged. If other nodes hold replicas, the log is set aside and the directory is opened again under a
    /// new node id. Otherwise this fails.
    pub async fn open(
        options: &ServerOptions,
        address: &str,
        store: Store,
        dialer: Dialer,
        descriptors: Descriptors,
    ) -> Result<Self> {
        let ServerOptions { role, data_dir, config, .. } = options;
        let disk = local_disk();
        let own_requests = store.limits();
        loop {
            let dir = DataDir::open(disk.clone(), data_dir, role.name())?;
            let machine = Machine {
                memory_bytes: machine::memory_bytes(),
                disk_bytes: disk.space(dir.path()).ok().map(|space| space.total_bytes),
                cores: parallelism(),
                open_files: descriptors.limit(),
                is_store_a_directory: store.is_directory(),
                own_requests,
            };
            let settings = LiveSettings::new(config, &load_saved(&*disk, dir.path()), machine);
            store.set_limits(settings.current().requests);
            let (fault, cause) =
                match open_raft_node(&dir, address, config, settings.current().raft_log_bytes, &descriptors).await {
                    Ok(node) => {
                        node.set_dialer(dialer.clone());
                        node.set_cluster_version(dir.cluster_version());
                        if let Some(cluster) = dir.cluster_id() {
                            store.join(cluster).await?;
                        }
                        let is_new = dir.cluster_id().is_none();
                        let evidence = match Watchdog::check_freshness(&node, &store, role, is_new).await? {
                            Freshness::Current(watchdog) => {
                                return Ok(Self {
                                    disk,
                                    dir: Arc::new(dir),
                                    node,
                                    store,
                                    watchdog,
                                    settings,
                                    descriptors,
                                });
                            }
                            Freshness::Stale { evidence } => evidence,
                        };
                        node.shutdown().await;
                        if !role.has_peers() {
                            return Err(dir.refusal_as_stale(&evidence).into());
                        }
                        terrace_env::rare_state("an old copy of a log is set aside");
                        // An old copy of the token list could bring a revoked token back.
                        terrace_regionserver::forget_tokens(&*disk, dir.path())?;
                        (LogFault::Stale, format!("the data directory is an old copy or a clone: {evidence}"))
                    }
                    Err(damage) if damage.kind() == ErrorKind::Corrupt && role.has_peers() => {
                        terrace_env::rare_state("a damaged log is set aside");
                        (LogFault::Damaged, damage.to_string())
                    }
                    Err(error) => return Err(error.into()),
                };
            let kept = dir.set_log_aside(fault)?;
            tracing::error!("{cause}; its log is kept as {}, and this server rejoins as a new one", kept.display());
        }
    }

    /// Opens the engine of a region server, whose local files are in the subdirectory `fast`.
    pub async fn open_engine(&self) -> Result<Engine> {
        let (path, settings) = (self.dir.path(), self.settings.current());
        let Effective { config, engine: limits, packs, .. } = &*settings;
        if config.fast_capacity.is_none() && self.settings.machine.disk_bytes.is_none() {
            return Err(ServerError::failed("cannot tell the disk's size, so set fast.capacity"));
        }
        let mut options = terrace_engine::Options::new(path.join("fast"), self.store.clone(), limits.budgets);
        options.tuning = options.tuning.with_limits(*limits);
        options.packs = *packs;
        options.cluster_version = self.node.shared_cluster_version();
        self.log_sizing(&options);
        let disk = self.descriptors.for_tables(server_disk(OsDisk, path));
        Ok(Engine::open(terrace_engine::Options { disk, mapped: config.fast_mapped, ..options }).await?)
    }

    /// Logs what the machine offers, and the value in force of each setting whose default depends on that.
    fn log_sizing(&self, options: &terrace_engine::Options) {
        tracing::info!(
            target: events::TARGET,
            event = "sizing",
            memory_bytes = self.settings.machine.memory_bytes,
            cores = parallelism(),
            cache.size = options.budgets.cache,
            memtable.size = options.budgets.memtables,
            fast.capacity = options.budgets.fast,
            raft.log_size = self.settings.current().raft_log_bytes,
            request.memory = self.settings.current().request_bytes,
            flush.concurrency = options.tuning.flush_workers,
            compaction.concurrency = options.tuning.compaction_workers,
            store.foreground_requests = self.store.limits().foreground,
            store.background_requests = self.store.limits().background,
        );
    }
}

async fn open_raft_node(
    dir: &DataDir,
    address: &str,
    config: &Config,
    log_bytes: u64,
    descriptors: &Descriptors,
) -> terrace_common::Result<Node> {
    let disk = if config.fast_mapped { server_disk(MappedDisk, dir.path()) } else { server_disk(OsDisk, dir.path()) };
    let disk = descriptors.for_log(disk);
    let address = address.to_owned();
    Node::open(NodeOptions { disk, dir: dir.path().to_owned(), node_id: dir.node_id(), address, log_bytes }).await
}
