//! What a starting master checks in the store: whether a recovery has prepared a catalog for it, or has replaced it.

use terrace_common::{Error, Result};
use terrace_proto::cluster::Catalog;
use terrace_store::Store;
use terrace_store::layout::{CATALOG_CHECKPOINTS, RECOVERY};

use super::last_catalog::RECOVERY_JUMP;
use crate::metadata::documents::{get, get_intact, list, put_catalog};

/// The catalog that new masters start with. Refuses a store that a cluster has used, unless a recovery has prepared it.
/// The catalog's cluster id is 0, unless these masters replace those of a cluster that is still running.
pub(crate) async fn first_catalog(store: &Store) -> Result<Catalog> {
    let owner = store.read_owner().await?;
    let is_for_owner = |recovered: &Catalog| recovered.cluster_id == owner.map_or(0, |owner| owner.0);
    if let Some(recovered) = get(store, RECOVERY).await?.filter(is_for_owner) {
        return Ok(recovered);
    }
    if owner.is_none() && list(store).await?.is_empty() && store.list_files().await?.is_empty() {
        return Ok(Catalog { next_id: 1, ..Catalog::default() });
    }
    Err(Error::invalid(format!(
        "the store {store} holds another cluster's data, and this data directory is new: \
         use that cluster's data directory, an empty store, or 'terrace recover', with --masters if its region servers \
         live"
    )))
}

/// Deletes the recovery catalog if `own`, the catalog that a starting master has stored, descends from it.
pub(crate) async fn remove_used_catalog(store: &Store, own: &Catalog) -> Result<()> {
    let recovered: Option<Catalog> = get_intact(store, RECOVERY).await?;
    if recovered.is_none_or(|recovered| own.version < recovered.version) {
        return Ok(());
    }
    // Until the new masters have a checkpoint, only the recovery catalog names the tables.
    put_catalog(store, own).await?;
    store.delete(RECOVERY).await
}

/// Refuses to start a master that a recovery has replaced. Its node record normally says so. This catches a master
/// whose record was damaged, or whose release wrote none.
pub(crate) async fn check_not_replaced(store: &Store, own: &Catalog) -> Result<()> {
    // A master that has just joined has no catalog yet.
    if own.next_id == 0 {
        return Ok(());
    }
    // The recovery catalog is read first, since it is deleted only after it has become a checkpoint.
    let recovered: Option<Catalog> = get_intact(store, RECOVERY).await?;
    let checkpoints = store.list(CATALOG_CHECKPOINTS.path()).await?;
    let versions = checkpoints.iter().filter_map(|name| CATALOG_CHECKPOINTS.parse(name));
    let latest = versions.chain(recovered.map(|recovered| recovered.version)).max().unwrap_or(0);
    // Half the jump is enough, since this master may have been ahead of the checkpoint that the recovery started from.
    if latest.saturating_sub(own.version) < RECOVERY_JUMP / 2 {
        return Ok(());
    }
    Err(Error::invalid(
        "'terrace recover --masters' has replaced this master: empty its data directory to add it again",
    ))
}
