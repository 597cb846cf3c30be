//! Opens a server's data directory, and makes sure that its log can be trusted.

use std::path::Path;
use std::sync::Arc;

use terrace_common::ErrorKind;
use terrace_env::disk::{MappedDisk, OsDisk};
use terrace_env::server_disk;
use terrace_proto::Dialer;
use terrace_raft::{DataDir, LogFault, Node, NodeOptions};
use terrace_store::Store;

use super::Result;
use super::config::Config;
use super::witness::{Directory, Watch};

/// A data directory that is fit to be used, with its open log.
pub(super) struct Opened {
    pub dir: Arc<DataDir>,
    pub node: Node,
    pub store: Store,
    pub watch: Watch,
}

/// What opening a data directory depends on.
pub(super) struct Opener<'a> {
    pub path: &'a Path,
    pub role: &'static str,
    /// Whether other servers can have copies of what is in its log.
    pub has_peers: bool,
    pub masters: &'a [String],
}

impl Opener<'_> {
    /// Opens the data directory. A log that is damaged or stale is set aside if other servers have the rest.
    pub async fn open(&self, address: &str, config: &Config, store: Store, dialer: Dialer) -> Result<Opened> {
        let role = self.role;
        loop {
            let dir = DataDir::open(self.path, role)?;
            let (fault, cause) = match open_node(&dir, address, config).await {
                Ok(node) => {
                    node.set_dialer(dialer.clone());
                    node.set_cluster_version(dir.cluster_version());
                    if let Some(cluster) = dir.cluster_id() {
                        store.join(cluster).await?;
                    }
                    let is_new = dir.cluster_id().is_none();
                    let evidence = match Watch::examine(&node, &store, role, self.masters, is_new).await? {
                        Directory::Current(watch) => return Ok(Opened { dir: Arc::new(dir), node, store, watch }),
                        Directory::Stale(evidence) => evidence,
                    };
                    node.shutdown().await;
                    if !self.has_peers {
                        return Err(dir.refusal_as_stale(&evidence).into());
                    }
                    terrace_regionserver::forget_tokens(&OsDisk, dir.path())?;
                    (LogFault::Stale, format!("the data directory is an old copy or a clone: {evidence}"))
                }
                Err(damage) if damage.kind() == ErrorKind::Corrupt && self.has_peers => {
                    (LogFault::Damaged, damage.to_string())
                }
                Err(error) => return Err(error.into()),
            };
            let kept = dir.set_log_aside(fault)?;
            tracing::error!("{cause}; its log is kept as {}, and this server rejoins as a new one", kept.display());
        }
    }
}

async fn open_node(dir: &DataDir, address: &str, config: &Config) -> terrace_common::Result<Node> {
    let log_bytes = config.log_size.unwrap_or(config.memtable_size.saturating_mul(2));
    let disk = if config.fast_mapped { server_disk(MappedDisk, dir.path()) } else { server_disk(OsDisk, dir.path()) };
    let address = address.to_owned();
    Node::open(NodeOptions { disk, dir: dir.path().to_owned(), node_id: dir.node_id(), address, log_bytes }).await
}
