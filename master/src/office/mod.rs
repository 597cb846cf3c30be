//! Everything that a master has and does while it leads. It all ends with the term.

mod adoption;
mod clocks;
mod collector;
mod driver;
mod founding;
mod health;
mod masters;
mod repair;
mod salvage;
mod steps;
mod verify;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, NodeId, Result};
use terrace_env::time::Instant;
use terrace_proto::cluster::Catalog;
use terrace_raft::{Group, Node, Term};
use terrace_store::Store;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::catalog::{self, CatalogMachine};
use crate::map::Map;
use crate::plan::{Claim, Situation};
use crate::pulse::{self, Pulse};
use crate::{Options, Shared, images};
pub(crate) use adoption::unadopted_tables;
pub(crate) use driver::REST;

/// A new master waits this long for servers that it has not heard from, before it says what it knows.
const LISTENING_TIME: Duration = Duration::from_millis(1500);

pub(crate) struct Office {
    pub term: Term,
    pub node: Node,
    pub store: Store,
    pub options: Options,
    pub group: Group,
    pub board: Mutex<Board>,
    /// Held by whatever makes the catalog refer to files or images, and by the collector while it looks.
    pub references: tokio::sync::Mutex<()>,
    pub ended: CancellationToken,
    /// Never locked before the board.
    pub pulse: Mutex<Pulse>,
    /// Marks every heartbeat, also those that change nothing.
    pub heartbeats: watch::Sender<()>,
    machine: Arc<CatalogMachine>,
    opened: Instant,
    /// Held while the catalog is changed.
    editing: tokio::sync::Mutex<()>,
    /// Marks every change of the board or the catalog.
    changed: watch::Sender<()>,
    /// Wakes the task that writes the catalog's checkpoint.
    edited: Notify,
    /// The catalog version of the last checkpoint that this office wrote.
    checkpointed: tokio::sync::Mutex<Option<u64>>,
    channels: Mutex<HashMap<NodeId, (String, Channel)>>,
    suspects: repair::Suspects,
    store_probe: health::StoreProbe,
}

/// What the office knows, and what it is doing.
#[derive(Default)]
pub(crate) struct Board {
    pub map: Map,
    claimed: HashSet<Claim>,
}

impl Office {
    pub fn open(shared: &Shared, group: Group, machine: Arc<CatalogMachine>, term: Term) -> Arc<Self> {
        let (board, references, editing, changed, edited, checkpointed, channels, suspects) = Default::default();
        let (store, options, ended, opened) =
            (shared.store.clone(), shared.options.clone(), shared.stopped.child_token(), Instant::now());
        let office = Arc::new(Self {
            term,
            node: shared.node.clone(),
            store,
            options,
            group,
            board,
            references,
            ended,
            pulse: Mutex::default(),
            heartbeats: watch::Sender::default(),
            machine,
            opened,
            editing,
            changed,
            edited,
            checkpointed,
            channels,
            suspects,
            store_probe: Default::default(),
        });
        office.spawn(office.clone().drive());
        office.spawn(office.clone().keep_founding());
        office.spawn(office.clone().keep_adopting());
        office.spawn(office.clone().keep_collecting());
        office.spawn(office.clone().keep_repairing());
        office.spawn(office.clone().keep_masters());
        office.spawn(office.clone().drop_superseded_masters(shared.node.clone()));
        office.spawn(office.clone().keep_checkpointing());
        office.spawn(pulse::keep_sampling(office.clone()));
        office.spawn(office.clone().keep_probing_store());
        office.spawn(office.clone().keep_polling_masters());
        office
    }

    pub fn close(&self) {
        self.ended.cancel();
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.machine.current()
    }

    /// Commits what `edit` does to a copy of the catalog, and remembers `request_id` with it unless that is 0.
    pub async fn edit<T>(&self, request_id: u64, edit: impl FnOnce(&mut Catalog) -> Result<T>) -> Result<T> {
        let _editing = self.editing.lock().await;
        let old = self.catalog();
        let mut new = Catalog::clone(&old);
        let result = edit(&mut new)?;
        if new != *old || request_id != 0 && !old.requests.contains(&request_id) {
            let change = terrace_proto::store(&catalog::difference(&old, &new, request_id));
            self.group.submit(self.term, change).await.await?;
            self.touch();
            self.edited.notify_one();
        }
        Ok(result)
    }

    /// Like [`Self::edit`], but does nothing if the request has been carried out before. Returns once a recovery
    /// would see the change, unless the store is failing.
    pub async fn edit_once(&self, request_id: u64, edit: impl FnOnce(&mut Catalog) -> Result<()>) -> Result<()> {
        self.edit(request_id, |catalog| if catalog.requests.contains(&request_id) { Ok(()) } else { edit(catalog) })
            .await?;
        self.try_checkpoint().await;
        Ok(())
    }

    /// Writes the catalog's checkpoint, unless the store is failing.
    pub async fn try_checkpoint(&self) {
        terrace_env::time::timeout(Duration::from_secs(2), self.checkpoint()).await.ok();
    }

    /// Makes sure that the store has the current catalog, and returns it.
    async fn checkpoint(&self) -> Result<Arc<Catalog>> {
        let mut written = self.checkpointed.lock().await;
        let catalog = self.catalog();
        if *written != Some(catalog.version) {
            images::put_catalog(&self.store, &catalog).await?;
            *written = Some(catalog.version);
        }
        Ok(catalog)
    }

    async fn keep_checkpointing(self: Arc<Self>) {
        loop {
            match self.checkpoint().await {
                Ok(_) => self.edited.notified().await,
                Err(error) => tracing::warn!("cannot write the catalog's checkpoint, and will keep trying: {error}"),
            }
            terrace_env::time::sleep(Duration::from_secs(5)).await;
        }
    }

    /// Says that the board has changed.
    pub fn touch(&self) {
        self.changed.send_replace(());
    }

    /// Looks at the cluster as the planner does.
    pub fn look<T>(&self, look: impl FnOnce(Situation) -> T) -> T {
        let (catalog, board) = (self.catalog(), self.board.lock());
        look(self.situation(&board, &catalog))
    }

    fn situation<'a>(&'a self, board: &'a Board, catalog: &'a Catalog) -> Situation<'a> {
        let (Board { map, claimed }, policy) = (board, &self.options.policy);
        Situation { map, catalog, policy, claimed, listening_since: self.opened, now: Instant::now() }
    }

    /// Waits until `look` finds something, but no longer than `patience`.
    pub async fn until<T>(&self, patience: Duration, mut look: impl FnMut(Situation) -> Option<T>) -> Option<T> {
        let mut changes = self.changed.subscribe();
        let watch = async {
            loop {
                let started = Instant::now();
                if let Some(found) = self.look(&mut look) {
                    return found;
                }
                // In a large cluster, looking is costly and changes never stop.
                terrace_env::time::sleep(4 * started.elapsed()).await;
                terrace_env::time::timeout(Duration::from_millis(250), changes.changed()).await.ok();
            }
        };
        terrace_env::time::timeout(patience, watch).await.ok()
    }

    /// Waits for the end of work that goes on whether or not anyone waits.
    pub async fn until_done(&self, what: &str, mut is_done: impl FnMut(Situation) -> bool) -> Result<()> {
        let unfinished =
            || Error::new(ErrorKind::OutcomeUnknown, format!("{what} is still under way: see 'terrace status'"));
        self.until(Duration::from_mins(1), |situation| is_done(situation).then_some(())).await.ok_or_else(unfinished)
    }

    /// Waits until a new master has heard from the servers that are up.
    pub async fn listen(&self) {
        let all_heard = |Situation { map, catalog, .. }: Situation| {
            catalog.servers.keys().all(|node| map.servers.contains_key(&NodeId(*node)))
        };
        if let Some(left) = LISTENING_TIME.checked_sub(self.opened.elapsed()) {
            self.until(left, |situation| all_heard(situation).then_some(())).await;
        }
    }
}
