//! Measures what a store holds, by listing it.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use terrace_common::{Result, TableId};

use crate::layout;
use crate::objects::Objects;

/// The size of a store's objects.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct StoredBytes {
    /// By the table that wrote them. `None` is the cluster's own overhead.
    pub by_table: BTreeMap<Option<TableId>, u64>,
    pub objects: u64,
}

impl StoredBytes {
    fn add_object(&mut self, name: &str, size: u64) {
        self.add_bytes(layout::table_of(name), size);
        self.objects += 1;
    }

    fn add_bytes(&mut self, table: Option<TableId>, bytes: u64) {
        let sum = self.by_table.entry(table).or_default();
        *sum = sum.saturating_add(bytes);
    }
}

/// Lists only Terrace's own directories, since the root may hold others that cannot be read, such as `lost+found`.
pub(crate) async fn measure(objects: Objects<'_>) -> Result<StoredBytes> {
    let listings = layout::DIRECTORIES.map(|directory| objects.fold_listing(directory, StoredBytes::add_object));
    let mut total = StoredBytes::default();
    for listed in try_join_all(listings).await? {
        total.objects += listed.objects;
        listed.by_table.into_iter().for_each(|(table, bytes)| total.add_bytes(table, bytes));
    }
    Ok(total)
}
