//! The state that a master's services and tasks share, whether or not the master leads.

use std::sync::{Arc, OnceLock};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use terrace_proto::cluster::SettingList;
use terrace_proto::v1;
use terrace_raft::{Group, GroupId, Node};
use terrace_store::{Purpose, Store};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::active::ActiveMaster;
use crate::catalog::CatalogMachine;
use crate::options::Options;

/// The id of the masters' own Raft group.
pub(crate) const GROUP: GroupId = GroupId(0);

pub(crate) struct MasterContext {
    pub node: Node,
    pub store: Store,
    pub options: Options,
    /// This master's replica of the catalog. Set once the master belongs to a cluster.
    pub replica: OnceLock<(Group, Arc<CatalogMachine>)>,
    /// Set while this master leads.
    pub active: Mutex<Option<Arc<ActiveMaster>>>,
    /// As of this master's replica of the catalog.
    pub settings: watch::Sender<SettingList>,
    /// Cancels all of this master's tasks.
    pub stopped: CancellationToken,
}

impl MasterContext {
    pub fn new(node: Node, store: Store, options: Options) -> Self {
        Self {
            node,
            store: store.with_purpose(Purpose::Metadata),
            options,
            replica: OnceLock::new(),
            active: Mutex::new(None),
            settings: watch::Sender::default(),
            stopped: CancellationToken::new(),
        }
    }

    /// Runs a task until the master stops.
    pub fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// The masters' addresses, the leader's first.
    pub fn masters(&self) -> Vec<String> {
        let Some((group, _)) = self.replica.get() else { return self.options.peers.clone() };
        let mut status = group.status().borrow().clone();
        status
            .members
            .sort_by_key(|member| status.leader.as_ref().is_none_or(|leader| leader.replica_id != member.replica_id));
        let mut addresses: Vec<_> = status.members.iter().map(|member| self.node.address_of(member)).collect();
        addresses.dedup();
        if addresses.is_empty() { self.options.peers.clone() } else { addresses }
    }

    /// The error that redirects a caller to the other masters.
    pub fn not_leader(&self) -> v1::Error {
        let others = self.masters().into_iter().filter(|address| address != self.node.address());
        v1::Error::not_leader(format!("{} is not the leading master", self.node.address()), others.collect())
    }
}
