//! The blocking forms of the calls that undo changes to tables.

use std::time::SystemTime;

use super::Client;
use crate::{DroppedTable, Result, TableInfo, Undrop};

/// Restoring, undropping, renaming and purging tables.
impl Client {
    /// Creates a table from another as it was at a moment. See [`crate::Client::restore_table`].
    pub fn restore_table(
        &self,
        table: impl AsRef<str>,
        new_table: impl AsRef<str>,
        at: SystemTime,
    ) -> Result<TableInfo> {
        self.runtime.wait(self.inner.restore_table(table, new_table, at))
    }

    /// Brings back a dropped table. See [`crate::Client::undrop_table`].
    pub fn undrop_table(&self, undrop: impl Into<Undrop>) -> Result<TableInfo> {
        self.runtime.wait(self.inner.undrop_table(undrop))
    }

    /// Gives a table another name. See [`crate::Client::rename_table`].
    pub fn rename_table(&self, table: impl AsRef<str>, new_name: impl AsRef<str>) -> Result<TableInfo> {
        self.runtime.wait(self.inner.rename_table(table, new_name))
    }

    /// Removes every table of this name for good. See [`crate::Client::purge_table`].
    pub fn purge_table(&self, table: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.purge_table(table))
    }

    /// Gives up one dropped table for good. See [`crate::Client::purge_dropped_table`].
    pub fn purge_dropped_table(&self, table: impl AsRef<str>, id: u64) -> Result<()> {
        self.runtime.wait(self.inner.purge_dropped_table(table, id))
    }

    /// The tables that can be brought back. See [`crate::Client::list_dropped_tables`].
    pub fn list_dropped_tables(&self) -> Result<Vec<DroppedTable>> {
        self.runtime.wait(self.inner.list_dropped_tables())
    }
}
