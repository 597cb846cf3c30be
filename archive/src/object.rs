//! The names of the archive's objects.
//!
//! ```text
//! archive/<table, or 0 for several>/<first ms>-<last ms>-<cluster id>-<random number>
//! ```
//!
//! The times are the lowest and the highest commit time in the object, so a reader skips old objects without opening them.

use futures::future::try_join;
use terrace_common::{ClusterId, Result, TableId};
use terrace_env::random::random_id;
use terrace_store::{Store, layout};

/// An object of the archive, as a listing shows it. Objects never change, and no name is used twice.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub first_ms: u64,
    pub last_ms: u64,
    /// The full name in the store.
    pub name: String,
    /// `None` if it has chunks of several tables.
    pub table: Option<TableId>,
    pub size: u64,
}

impl Object {
    pub(crate) fn new(table: Option<TableId>, first_ms: u64, last_ms: u64, cluster: ClusterId, size: u64) -> Self {
        let name = format!("{}/{first_ms}-{last_ms}-{cluster}-{:016x}", layout::archive_of(table), random_id());
        Self { first_ms, last_ms, name, table, size }
    }

    fn parse(name: String, size: u64) -> Option<Self> {
        let (table, file) = name.strip_prefix(layout::ARCHIVE)?.strip_prefix('/')?.split_once('/')?;
        let table = Some(TableId(table.parse().ok()?)).filter(|table| table.0 != 0);
        let [first_ms, last_ms, cluster, random] = file.split('-').collect::<Vec<_>>()[..] else { return None };
        let (first_ms, last_ms) = (first_ms.parse().ok()?, last_ms.parse().ok()?);
        let has_ids = [cluster, random].iter().all(|id| u64::from_str_radix(id, 16).is_ok());
        has_ids.then_some(Self { first_ms, last_ms, name, table, size })
    }
}

/// All objects, oldest first.
pub async fn list_all(store: &Store) -> Result<Vec<Object>> {
    Ok(sorted(store.list_archive(layout::ARCHIVE).await?))
}

/// The objects that may have chunks of `table`, oldest first.
pub(crate) async fn list_for(store: &Store, table: TableId) -> Result<Vec<Object>> {
    let (shared, own) = (layout::archive_of(None), layout::archive_of(Some(table)));
    let (shared, own) = try_join(store.list_archive(&shared), store.list_archive(&own)).await?;
    Ok(sorted([shared, own].concat()))
}

fn sorted(listed: Vec<(String, u64)>) -> Vec<Object> {
    let mut objects: Vec<_> = listed.into_iter().filter_map(|(name, size)| Object::parse(name, size)).collect();
    objects.sort();
    objects
}
