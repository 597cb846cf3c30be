//! Replaces the masters of a cluster whose region servers are still running.
//!
//! The new masters keep the cluster's id, and start from the catalog's last checkpoint. They learn later changes from
//! the regions: see [`crate::unrecorded`]. The old masters have the same cluster id, so the store's marker cannot shut
//! them out. Instead their node records in the store are marked as superseded, which makes each old master set its Raft
//! log aside.

use futures::future::BoxFuture;
use terrace_common::{ClusterId, Error, Result};
use terrace_env::time::sleep;
use terrace_proto::cluster::{Catalog, IdRange, NodeRecord};
use terrace_store::Store;
use terrace_store::layout::{NODES, RECOVERY};

use super::last_catalog::LastCatalog;
use crate::catalog;
use crate::metadata::damage::Damage;
use crate::metadata::documents::{get_intact, intact_manifest};

/// A plan to replace a cluster's masters. Nothing changes until [`Self::prepare`].
#[derive(Debug)]
pub struct MasterRecovery {
    store: Store,
    accept_loss: bool,
    catalog: Catalog,
    /// The names of the old masters' node records.
    masters: Vec<String>,
    pub damage: Vec<Damage>,
}

impl MasterRecovery {
    /// Reads the store. With `accept_loss`, the recovery may go on even if no checkpoint of the catalog is intact.
    pub fn read(store: Store, accept_loss: bool) -> BoxFuture<'static, Result<Self>> {
        Box::pin(Self::read_store(store, accept_loss))
    }

    async fn read_store(store: Store, accept_loss: bool) -> Result<Self> {
        let LastCatalog { mut catalog, new_version, new_next_id, checkpoints, damage } =
            LastCatalog::read(&store).await?;
        let owner = store.read_owner().await?.filter(|owner| [0, owner.0].contains(&catalog.cluster_id));
        let owner = owner.ok_or_else(|| {
            Error::invalid(format!(
                "the store {store} no longer belongs to the cluster of its last checkpoint, \
                 so that cluster's region servers cannot go on: recover without --masters"
            ))
        })?;
        for table in catalog.tables.values_mut().filter(|table| table.manifest_id != 0) {
            // The catalog shows a restore as under way, but the regions' checkpoints show that the regions have
            // started. Placing them again would start each a second time, on other servers.
            let has_started = checkpoints.objects_of(catalog::table_id(table)).next().is_some();
            let is_unplaced = table.initial_regions.iter().any(|region| region.members.is_empty());
            if has_started && (is_unplaced || intact_manifest(&store, table.manifest_id).await?.is_none()) {
                table.initial_regions = Vec::new();
                table.manifest_id = 0;
            }
        }
        catalog.unrecorded_ids.push(IdRange { start: catalog.next_id, end: new_next_id });
        let catalog = Catalog { cluster_id: owner.0, version: new_version, next_id: new_next_id, ..catalog };
        let masters = master_records(&store).await?;
        Ok(Self { store, accept_loss, catalog, masters, damage })
    }

    /// Shuts the old masters out. The next masters with empty data directories take their place.
    ///
    /// Returns false, and changes nothing, if there is a loss that has not been accepted.
    pub fn prepare(&mut self) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async {
            if self.is_blocked() {
                return Ok(false);
            }
            let unfinished = |error: Error| error.context("the recovery is unfinished, and must be run again");
            self.replace_masters().await.map_err(unfinished).map(|()| true)
        })
    }

    async fn replace_masters(&mut self) -> Result<()> {
        self.supersede_masters().await?;
        // An old master that is still running may write another checkpoint, or its own record, before it notices.
        sleep(Store::LEASE).await;
        *self = Self::read_store(self.store.clone(), self.accept_loss).await?;
        if self.is_blocked() {
            return Err(Error::corrupt("the catalog's checkpoint has been damaged meanwhile"));
        }
        self.supersede_masters().await?;
        self.store.put_document(RECOVERY, &terrace_proto::encode_stored(&self.catalog)).await
    }

    async fn supersede_masters(&self) -> Result<()> {
        for name in &self.masters {
            self.store.put_document(name, &terrace_proto::encode_stored(&NodeRecord::superseded())).await?;
        }
        Ok(())
    }

    /// Whether there is a loss that has not been accepted.
    pub fn is_blocked(&self) -> bool {
        !self.accept_loss && self.damage.iter().any(|damage| damage.is_loss)
    }

    pub fn cluster(&self) -> ClusterId {
        ClusterId(self.catalog.cluster_id)
    }

    /// The catalog that the new masters start from.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }
}

async fn master_records(store: &Store) -> Result<Vec<String>> {
    let mut masters = Vec::new();
    for name in store.list(NODES).await? {
        // A damaged record may be a region server's, which must keep its log.
        let Some(record) = get_intact::<NodeRecord>(store, &name).await? else { continue };
        match record.role.as_str() {
            "master" => masters.push(name),
            "standalone" => {
                return Err(Error::invalid(format!(
                    "the store {store} is a standalone server's, whose master cannot be replaced alone: \
                     recover without --masters"
                )));
            }
            _ => {}
        }
    }
    Ok(masters)
}
