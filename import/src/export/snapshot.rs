//! Reads a snapshot through a temporary table. That table shares the snapshot's files, so nothing is copied, and the
//! servers apply filters, rights and quotas as for any table.

use terrace_client::{Client, Error, Restore, Result};
use terrace_common::limits;
use terrace_common::text::quote;
use terrace_env::random::random_id;

use crate::progress::Progress;

pub(super) struct SnapshotTable {
    client: Client,
    name: String,
    is_removed: bool,
}

impl SnapshotTable {
    pub async fn restore(client: &Client, table: &str, snapshot: &str) -> Result<Self> {
        match client.list_snapshots().await?.into_iter().find(|known| known.name == snapshot) {
            None => return Err(Error::not_found(format!("there is no snapshot {}", quote(snapshot)))),
            Some(found) if found.table != table => {
                let (snapshot, other) = (quote(snapshot), quote(found.table));
                return Err(Error::invalid(format!(
                    "snapshot {snapshot} is of table {other}, not of {}",
                    quote(table)
                )));
            }
            Some(_) => {}
        }
        // The name begins as the table's does, so that a right on a prefix covers it.
        let suffix = format!(".export-{:08x}", random_id() as u32);
        let name = format!("{}{suffix}", &table[..table.floor_char_boundary(limits::NAME_BYTES - suffix.len())]);
        let mut copy = Self { client: client.clone(), name, is_removed: false };
        if let Err(error) = client.restore_snapshot(Restore::new(snapshot, &copy.name)).await {
            // After a timeout the table may exist.
            copy.drop_table().await.ok();
            return Err(
                error.context(format!("cannot restore the snapshot as the temporary table {}", quote(&copy.name)))
            );
        }
        Ok(copy)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub async fn remove(mut self, progress: &dyn Progress) {
        if let Err(error) = self.drop_table().await {
            progress
                .note(&format!("the temporary table {} is left, and should be dropped: {error}", quote(&self.name)));
        }
    }

    /// A plain drop would keep the table for as long as the history that it has inherited.
    async fn drop_table(&mut self) -> Result<()> {
        let dropped = self.client.purge_table(&self.name).await;
        self.is_removed = true;
        dropped
    }
}

/// The shell interrupts a command by dropping it, and its runtime goes on.
impl Drop for SnapshotTable {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_removed, tokio::runtime::Handle::try_current()) {
            let (client, name) = (self.client.clone(), self.name.clone());
            runtime.spawn(async move { client.purge_table(name).await });
        }
    }
}
