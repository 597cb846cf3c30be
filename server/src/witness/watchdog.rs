//! Checks at a node's start that its data directory is current, and then runs the loops that keep checking.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use terrace_common::{Error, Result};
use terrace_env::task::blocking;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::CompareReply;
use terrace_raft::{History, Node};
use terrace_store::Store;
use tokio::task::JoinSet;

use super::alarm::{Alarm, stale_evidence};
use super::answers::MasterAnswers;
use super::peers::{CurrentMasters, Peer, run_peer_checks};
use super::record::StoreWitness;
use crate::options::Role;

/// How often this node saves the marks (synced log positions) that it has seen of other nodes. A crash forgets the marks
/// of one interval, and each save costs two syncs on the Raft log's disk.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// How long a start or a shutdown waits to record this node's mark (its synced log position), so that a hung store or
/// disk blocks neither.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Watchdog {
    node: Node,
    store: StoreWitness,
    /// The highest run number that any witness knew at the start. This process's run gets a higher one.
    highest_known_run: u64,
    has_master_role: bool,
    alarm: Alarm,
}

/// What the witnesses say of a data directory that has just been opened.
pub(crate) enum Freshness {
    Current(Watchdog),
    Stale { evidence: String },
}

impl Watchdog {
    /// Asks the witnesses about the data directory. This must happen before the node votes or writes to the store.
    ///
    /// The store must answer. Other nodes get one second, because a node must be able to start while they are down. A
    /// directory that `is_new` has never joined a cluster, so no witness can know it.
    pub async fn check_freshness(node: &Node, store: &Store, role: &Role, is_new: bool) -> Result<Freshness> {
        let alarm = Alarm::default();
        let store = StoreWitness::new(node.clone(), store, role.name(), alarm.clone());
        let has_master_role = !matches!(role, Role::RegionServer { .. });
        let mut watchdog = Self { node: node.clone(), store, highest_known_run: 0, has_master_role, alarm };
        let is_standalone = matches!(role, Role::Standalone { .. });

        let mut addresses = BTreeSet::from_iter(role.configured_masters().to_vec());
        addresses.extend(node.stored_peers());
        addresses.remove(node.address());
        if !addresses.is_empty() {
            node.clock().wait_for_others();
        }
        if is_new {
            return Ok(Freshness::Current(watchdog));
        }
        if let Some(evidence) = node.history().stale_reason() {
            return Ok(Freshness::Stale { evidence });
        }

        // Each witness's name, with the latest mark that it has seen of this node.
        let mut marks = Vec::new();
        if let Some(record) = watchdog.store.read_record().await? {
            marks.extend(record.mark.map(|mark| ("the store".to_owned(), mark)));
            // A standalone server that was copied together with its store shares nothing with the original.
            let is_independent = is_standalone && record.store != watchdog.store.location();
            if !is_independent && !record.address.is_empty() && record.address != node.address() {
                // If this directory is a clone, the original node answers at its recorded address.
                addresses.insert(record.address);
            }
        }
        let calls: Vec<_> = addresses.into_iter().map(|address| ask_peer(node, address)).collect();
        let replies = join_all(calls).await;
        for (address, reply) in replies.into_iter().flatten() {
            if reply.node_id == node.id().0 {
                let evidence = format!("the server at {address} is running on the original");
                return Ok(Freshness::Stale { evidence });
            }
            marks.extend(reply.witnessed.map(|mark| (address, mark)));
        }
        node.clock().update();

        if let Some((witness, _)) = marks.iter().find(|(_, mark)| !node.history().includes(mark)) {
            return Ok(Freshness::Stale { evidence: stale_evidence(witness) });
        }
        if is_standalone && let Some(checkpoint) = watchdog.store.find_later_checkpoint().await? {
            let evidence = format!("the store has {checkpoint}, which is ahead of its log");
            return Ok(Freshness::Stale { evidence });
        }
        watchdog.highest_known_run = marks.iter().map(|(_, mark)| mark.run_number).max().unwrap_or(0);
        Ok(Freshness::Current(watchdog))
    }

    /// Begins this process's run, and adds the background loops to `tasks`. The node must have joined its cluster, and
    /// its gRPC port must be open.
    pub async fn start(&self, masters: CurrentMasters, tasks: &mut JoinSet<()>) {
        let has_begun = self.begin_run().await;
        tasks.spawn(self.clone().save_loop(has_begun));
        let answers = MasterAnswers::default();
        tasks.spawn(run_peer_checks(self.node.clone(), self.alarm.clone(), masters, answers.clone()));
        timeout(PUBLISH_TIMEOUT, self.store.publish()).await.ok();
        // `terrace recover --masters` stops a master through its record, of which the other old masters know nothing.
        tasks.spawn(self.store.clone().check_loop((!self.has_master_role).then_some(answers)));
    }

    /// Waits until a background check finds that the node must stop.
    pub async fn fatal_error(&self) -> Error {
        self.alarm.wait().await
    }

    /// Saves the history, and records the log's final mark in the store. The Raft log must be closed.
    pub async fn finish(&self) {
        timeout(PUBLISH_TIMEOUT, self.write_history(History::save)).await.ok();
        if !self.alarm.is_raised() && self.store.is_usable() {
            timeout(PUBLISH_TIMEOUT, self.store.publish()).await.ok();
        }
    }

    /// Returns whether the new run was stored. A failure is not fatal, because a node must be able to start on a full
    /// disk. The node then reports no new mark until a retry in [`Self::save_loop`] succeeds.
    async fn begin_run(&self) -> bool {
        let highest_known_run = self.highest_known_run;
        self.write_history(move |history| history.begin_run(highest_known_run)).await
    }

    async fn save_loop(self, mut has_begun: bool) {
        loop {
            sleep(SAVE_INTERVAL).await;
            has_begun = has_begun || self.begin_run().await;
            self.write_history(History::save).await;
        }
    }

    /// Runs a blocking write of the history file, and returns whether it succeeded.
    async fn write_history(&self, write: impl FnOnce(&History) -> Result<()> + Send + 'static) -> bool {
        let history = Arc::clone(self.node.history());
        blocking(move || write(&history)).await.inspect_err(|error| tracing::debug!("{error}")).is_ok()
    }
}

/// Asks what a peer has seen of this node. The node's own history is not sent, because it may be stale.
async fn ask_peer(node: &Node, address: String) -> Option<(String, CompareReply)> {
    let reply = Peer::new(node, &address).ok()?.compare(None).await?;
    Some((address, reply))
}
