//! Keeps a server from acting on an old copy of its data directory, on a store that it has lost, or on a wrong clock.
//!
//! A node shows its *witnesses* how far its log has got: the masters, some of its Raft peers, and the store. When it
//! starts, and for as long as it runs, it asks them what they have seen. A mark that its log has never reached proves that
//! the directory is an old copy. The calls to other nodes also carry the readings by which they agree on the time.

mod peers;
mod record;
mod service;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use terrace_common::{Error, Result};
use terrace_env::time::{sleep, timeout};
use terrace_proto::{Checkpoint, SALVAGE_INDEX_STEP};
use terrace_raft::{History, Node};
use terrace_store::Store;
use tokio::sync::watch;

use peers::Peer;
pub(super) use service::service;

/// How often the marks that this node has seen of others are saved. Each save costs two syncs on the log's disk.
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// How long a start or a shutdown waits for the store to take this node's mark.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Watch {
    node: Node,
    store: Store,
    /// The store's URL, or its directory with symbolic links resolved.
    store_name: String,
    role: &'static str,
    /// The highest run number that a witness knew at the start.
    known_run: u64,
    /// Why the server must stop, once it must.
    alarm: watch::Sender<Option<Error>>,
}

/// What the witnesses say of a data directory that has just been opened.
pub(super) enum Directory {
    Current(Watch),
    /// With the evidence.
    Stale(String),
}

impl Watch {
    /// Asks the witnesses, before the node has voted or has written to the store. The store must answer. Other nodes are
    /// given a second, since a server must be able to start without them. A directory that `is_new` has
    /// joined no cluster, and has no past to ask about.
    pub async fn examine(
        node: &Node,
        store: &Store,
        role: &'static str,
        masters: &[String],
        is_new: bool,
    ) -> Result<Directory> {
        let url = store.to_string();
        let store_name = std::fs::canonicalize(&url).map_or(url, |path| path.display().to_string());
        let mut watch = Self {
            node: node.clone(),
            store: store.urgent(),
            store_name,
            role,
            known_run: 0,
            alarm: Default::default(),
        };
        let mut addresses: BTreeSet<_> = masters.iter().cloned().chain(node.stored_peers()).collect();
        addresses.remove(node.address());
        if !addresses.is_empty() {
            node.clock().wait_for_others();
        }
        if is_new {
            return Ok(Directory::Current(watch));
        }
        if let Some(reason) = node.history().stale_reason() {
            return Ok(Directory::Stale(reason));
        }
        let mut marks = Vec::new();
        if let Some(record) = watch.read_record().await? {
            marks.extend(record.mark.map(|mark| ("the store".to_owned(), mark)));
            // A standalone server that was copied together with its store shares nothing with the original.
            let is_independent = role == "standalone" && record.store != watch.store_name;
            if !is_independent && !record.address.is_empty() && record.address != node.address() {
                // If this directory is a clone, the original answers there.
                addresses.insert(record.address);
            }
        }
        let ask =
            async |address: &String| Some((address.clone(), Peer::new(node, address).ok()?.compare(false).await?));
        for (address, reply) in join_all(addresses.iter().map(ask)).await.into_iter().flatten() {
            if reply.node_id == node.id().0 {
                return Ok(Directory::Stale(format!("the server at {address} is running on the original")));
            }
            marks.extend(reply.witnessed.map(|mark| (address, mark)));
        }
        node.clock().update();
        if let Some((witness, _)) = marks.iter().find(|(_, mark)| !node.history().includes(mark)) {
            return Ok(Directory::Stale(has_seen_more(witness)));
        }
        if role == "standalone"
            && let Some(checkpoint) = watch.find_later_checkpoint().await?
        {
            return Ok(Directory::Stale(format!("the store has {checkpoint}, which is ahead of its log")));
        }
        watch.known_run = marks.iter().map(|(_, mark)| mark.run_number).max().unwrap_or(0);
        Ok(Directory::Current(watch))
    }

    /// A standalone server checkpoints only what its own log has, so a later checkpoint proves that the log is old. This
    /// also works where there are no marks, because only a binary of cluster version 1 has run since the copy was made.
    async fn find_later_checkpoint(&self) -> Result<Option<Checkpoint>> {
        let names = self.store.list(Checkpoint::FOLDER).await?;
        let mut checkpoints = names.iter().filter_map(|name| Checkpoint::parse(name));
        Ok(checkpoints
            .find(|it| self.node.last_index(it.region).is_some_and(|last| last < it.index && !is_salvaged(it, last))))
    }

    /// Begins this process's run, and watches until the process ends. The node must have joined its cluster, and must
    /// be serving. `masters` gives their current addresses.
    pub async fn start(&self, masters: impl Fn() -> Vec<String> + Send + 'static) {
        let has_begun = self.begin_run().await;
        tokio::spawn(self.clone().keep_saving(has_begun));
        tokio::spawn(self.clone().keep_comparing(masters));
        timeout(PUBLISH_TIMEOUT, self.publish()).await.ok();
        tokio::spawn(self.clone().keep_checking_store());
    }

    /// Resolves if the server must stop.
    pub async fn alarm(&self) -> Error {
        let mut alarm = self.alarm.subscribe();
        let raised = alarm.wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        raised.expect("the sender lives, and the wait was for an error")
    }

    /// Leaves the last marks behind, once the log is closed.
    pub async fn finish(&self) {
        timeout(PUBLISH_TIMEOUT, self.change_history(History::save)).await.ok();
        if self.alarm.borrow().is_none() && self.store.failure().is_none() {
            timeout(PUBLISH_TIMEOUT, self.publish()).await.ok();
        }
    }

    fn raise(&self, error: Error) {
        self.alarm.send_if_modified(|alarm| alarm.is_none() && alarm.replace(error).is_none());
    }

    /// The evidence is saved when the server stops, so the next start finds it even if the witness is down by then.
    fn raise_stale(&self, witness: &str) {
        let evidence = has_seen_more(witness);
        self.node.history().mark_stale(&evidence);
        self.raise(Error::invalid(format!(
            "the data directory is an old copy or a clone: {evidence}. Start the server again: it then rejoins as a new \
             one, or says what to do"
        )));
    }

    /// A full disk must not keep the server from starting. Until this succeeds, the node shows no new mark.
    async fn begin_run(&self) -> bool {
        let known_run = self.known_run;
        self.change_history(move |history| history.begin_run(known_run)).await
    }

    async fn keep_saving(self, mut has_begun: bool) {
        loop {
            sleep(SAVE_EVERY).await;
            has_begun = has_begun || self.begin_run().await;
            self.change_history(History::save).await;
        }
    }

    async fn change_history(&self, change: impl FnOnce(&History) -> Result<()> + Send + 'static) -> bool {
        let history = Arc::clone(self.node.history());
        match tokio::task::spawn_blocking(move || change(&history)).await {
            Ok(changed) => changed.inspect_err(|error| tracing::debug!("{error}")).is_ok(),
            Err(_) => false,
        }
    }
}

/// A salvage starts a region's log again far above the old one, and writes the checkpoint first.
fn is_salvaged(checkpoint: &Checkpoint, last_index: u64) -> bool {
    checkpoint.index / SALVAGE_INDEX_STEP > last_index / SALVAGE_INDEX_STEP
}

fn has_seen_more(witness: &str) -> String {
    format!("{witness} has seen a later state of it")
}
