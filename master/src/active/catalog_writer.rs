//! Commits changes to the catalog through Raft, and keeps the catalog's checkpoint in the store up to date.
//!
//! A client gives each admin request a random *request id*, which it repeats in retries. The catalog remembers the latest
//! ids, so that any master can recognise a retry. The id 0 stands for a change that belongs to no request.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use terrace_common::Result;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::Catalog;
use terrace_raft::{Group, Term};
use terrace_store::Store;
use tokio::sync::{Mutex, MutexGuard, Notify};

use super::catalog_events;
use super::state::ClusterState;
use crate::catalog;
use crate::metadata::documents;

/// How long a call waits for the catalog's checkpoint. While the store is down, each admin change takes this much longer.
const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause after each background checkpoint. A burst of changes, such as the ids for many splits, then costs one PUT, and
/// a recovery may miss that much of the changes that no caller waits for.
const CHECKPOINT_PAUSE: Duration = Duration::from_secs(5);

/// Boxed, so that the code which commits an edit is compiled once and not for each caller's closure.
type Edit<'a> = Box<dyn FnOnce(&mut Catalog) -> Result<()> + Send + 'a>;

pub(crate) struct CatalogWriter {
    group: Group,
    term: Term,
    store: Store,
    state: Arc<ClusterState>,
    /// Held while the catalog or the membership of the masters' group is being changed.
    editing: Mutex<()>,
    /// Wakes [`Self::checkpoint_loop`].
    edited: Notify,
    /// The catalog version of the last checkpoint written in this term.
    checkpointed: Mutex<Option<u64>>,
}

impl CatalogWriter {
    pub(super) fn new(group: Group, term: Term, store: Store, state: Arc<ClusterState>) -> Self {
        Self {
            group,
            term,
            store,
            state,
            editing: Mutex::new(()),
            edited: Notify::new(),
            checkpointed: Mutex::new(None),
        }
    }

    /// Applies `edit` to a copy of the catalog, and commits the difference together with `request_id`.
    pub fn edit<'a>(
        &'a self,
        request_id: u64,
        edit: impl FnOnce(&mut Catalog) -> Result<()> + Send + 'a,
    ) -> BoxFuture<'a, Result<()>> {
        self.commit(request_id, Box::new(edit))
    }

    /// Like [`Self::edit`], but skips the edit if the request has been carried out before. It also checkpoints the catalog,
    /// so that a recovery would see the change, unless the store is failing.
    pub fn edit_once<'a>(
        &'a self,
        request_id: u64,
        edit: impl FnOnce(&mut Catalog) -> Result<()> + Send + 'a,
    ) -> BoxFuture<'a, Result<()>> {
        self.commit_once(request_id, Box::new(edit))
    }

    /// Commits only `request_id`, so that a retry of an operation outside the catalog can be recognised.
    pub fn record_request(&self, request_id: u64) -> BoxFuture<'_, Result<()>> {
        self.edit(request_id, |_| Ok(()))
    }

    /// Reserves an id for a region or a snapshot manifest.
    pub async fn allocate_id(&self, request_id: u64) -> Result<u64> {
        let mut id = 0;
        self.edit(request_id, |catalog| {
            id = catalog::allocate_id(catalog);
            Ok(())
        })
        .await?;
        Ok(id)
    }

    /// Keeps edits and other membership changes out while the guard lives.
    pub(super) async fn lock(&self) -> MutexGuard<'_, ()> {
        self.editing.lock().await
    }

    fn commit<'a>(&'a self, request_id: u64, edit: Edit<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let _editing = self.editing.lock().await;
            let started = Instant::now();
            let old = self.state.catalog();
            let mut new = Catalog::clone(&old);
            edit(&mut new)?;
            let is_new_request = request_id != 0 && !old.requests.contains(&request_id);
            if new != *old || is_new_request {
                catalog::check_growth(&old, &new)?;
                let change = catalog::difference(&old, &new, request_id);
                // Before the commit, since the planner then removes a dropped table's regions from the map.
                let events = catalog_events::describe(&old, &change, &|table| {
                    self.state.with_view(|view| view.map.table_bytes(table))
                });
                self.group.submit(self.term, terrace_proto::encode_stored(&change)).await.await?;
                self.state.notify_changed();
                self.edited.notify_one();
                for event in events {
                    event.log(started.elapsed());
                }
            }
            Ok(())
        })
    }

    fn commit_once<'a>(&'a self, request_id: u64, edit: Edit<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            self.edit(
                request_id,
                |catalog| if catalog.requests.contains(&request_id) { Ok(()) } else { edit(catalog) },
            )
            .await?;
            self.try_checkpoint().await;
            Ok(())
        })
    }

    /// Checkpoints the catalog, unless the store fails or is slow.
    pub async fn try_checkpoint(&self) {
        timeout(CHECKPOINT_TIMEOUT, self.checkpoint()).await.ok();
    }

    /// Makes sure that the store has a checkpoint of the current catalog, and returns that catalog.
    pub(super) async fn checkpoint(&self) -> Result<Arc<Catalog>> {
        let mut written = self.checkpointed.lock().await;
        let catalog = self.state.catalog();
        if *written != Some(catalog.version) {
            documents::put_catalog(&self.store, &catalog).await?;
            *written = Some(catalog.version);
        }
        Ok(catalog)
    }

    pub(super) async fn checkpoint_loop(self: Arc<Self>) {
        loop {
            match self.checkpoint().await {
                Ok(_) => self.edited.notified().await,
                Err(error) => tracing::warn!("cannot write the catalog's checkpoint, and will keep trying: {error}"),
            }
            sleep(CHECKPOINT_PAUSE).await;
        }
    }
}
