//! The routing cache of one table, and how it is filled.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use terrace_common::{check_table_name, text};
use terrace_env::time::{Instant, sleep, timeout_at};
use terrace_proto::v1;

use super::Masters;
use super::map::{Region, RegionMap, Target};
use super::retry::{FIRST_ATTEMPT_TIMEOUT, RetryState};
use crate::{Error, ErrorKind, KeyRange, Result};

/// How long a background refresh looks for a master. No other look-up for the table can start meanwhile.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after each background refresh, which limits a table's failing calls to 50 requests a second to the master.
const MIN_REFRESH_GAP: Duration = Duration::from_millis(20);

pub(crate) struct Routes {
    pub table: String,
    pub(super) masters: Arc<Masters>,
    /// The id of the table that the regions belong to, and the regions.
    known: RwLock<(u64, RegionMap)>,
    /// The table's scan order, from the master's latest reply.
    descending: AtomicBool,
    /// Held while a master is asked, so that concurrent calls share one look-up.
    refreshing: Arc<tokio::sync::Mutex<()>>,
}

impl Routes {
    pub fn new(table: &str, masters: Arc<Masters>) -> Self {
        Self {
            table: table.to_owned(),
            masters,
            known: RwLock::default(),
            descending: false.into(),
            refreshing: Arc::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.read().1.is_empty()
    }

    /// The id of the table that the routes lead to, if a master has given it.
    pub fn table_id(&self) -> Option<u64> {
        Some(self.known.read().0).filter(|id| *id != 0)
    }

    /// Whether the table's scans begin at the highest key. Asks a master only if no route is cached.
    pub async fn is_descending(&self, deadline: Instant) -> Result<bool> {
        if self.is_empty() {
            self.find(Target::Key(&[]), deadline).await?;
        }
        Ok(self.descending.load(Relaxed))
    }

    /// Forgets all routes, after the table has been dropped or replaced.
    pub fn clear(&self) {
        *self.known.write() = Default::default();
    }

    /// Forgets the routes if they are those of an earlier table with this name. Ids only rise.
    pub fn forget_earlier_table(&self, table_id: u64) {
        if (1..table_id).contains(&self.known.read().0) {
            self.clear();
        }
    }

    pub fn cached(&self, target: Target<'_>) -> Option<Arc<Region>> {
        self.known.read().1.find(target).cloned()
    }

    /// The region for `target`. Waits for a master only if no route is cached, however old.
    pub async fn find(&self, target: Target<'_>, deadline: Instant) -> Result<Arc<Region>> {
        match self.cached(target) {
            Some(region) => Ok(region),
            // Boxed, to keep the futures of all calls small.
            None => Box::pin(self.discover(target, deadline)).await,
        }
    }

    async fn discover(&self, target: Target<'_>, deadline: Instant) -> Result<Arc<Region>> {
        check_table_name(&self.table)?;
        let mut retry = RetryState::new(deadline, FIRST_ATTEMPT_TIMEOUT);
        loop {
            let Ok(guard) = timeout_at(deadline, self.refreshing.lock()).await else {
                let table = text::quote(&self.table);
                return Err(Error::unavailable(format!("timed out: no master says where table {table} is")));
            };
            if self.is_empty() {
                self.fetch(KeyRange::all(), false, deadline).await?;
            }
            if self.cached(target).is_none() {
                let (range, reverse) = range_from(target);
                self.fetch(range, reverse, deadline).await?;
            }
            if let Some(region) = self.cached(target) {
                return Ok(region);
            }
            drop(guard);
            retry.record_obstacle(format!("a region of table {} has no server yet", text::quote(&self.table)));
            retry.pause().await?;
        }
    }

    /// Asks a master about `target` in the background, unless a look-up is in progress. Calls continue with their
    /// cached routes, so a master that is down delays none of them.
    pub(super) fn refresh(self: &Arc<Self>, target: Target<'_>) {
        let Ok(guard) = self.refreshing.clone().try_lock_owned() else { return };
        let (routes, (range, reverse)) = (self.clone(), range_from(target));
        tokio::spawn(async move {
            if routes.fetch(range, reverse, Instant::now() + REFRESH_TIMEOUT).await.is_ok() {
                sleep(MIN_REFRESH_GAP).await;
            }
            drop(guard);
        });
    }

    /// Lists the first regions in `range`, as many as the master gives at once, and remembers them.
    pub async fn fetch(&self, range: KeyRange, reverse: bool, deadline: Instant) -> Result<Vec<v1::Region>> {
        let request = &v1::ListRegionsRequest { table: self.table.clone(), range: Some(range.into()), reverse };
        let listed =
            self.masters.query(deadline, |mut admin: v1::admin_client::AdminClient<crate::net::Channel>| async move {
                admin.list_regions(request.clone()).await
            });
        let listed = listed.await.inspect_err(|error| {
            if error.kind() == ErrorKind::NotFound {
                self.clear();
            }
        })?;
        self.descending.store(listed.descending, Relaxed);
        self.learn(Some(listed.table_id), listed.regions.clone());
        Ok(listed.regions)
    }

    /// Adds regions to the cache. `table_id` is given only by a master: if it has changed, the table has been replaced,
    /// and the old routes are dropped.
    pub(super) fn learn(&self, table_id: Option<u64>, regions: Vec<v1::Region>) {
        let regions: Vec<_> = regions.into_iter().filter_map(|from| Region::new(from, &self.masters.servers)).collect();
        let mut known = self.known.write();
        if let Some(id) = table_id.filter(|id| *id != known.0) {
            *known = (id, RegionMap::default());
        }
        regions.into_iter().for_each(|region| known.1.insert(region));
    }
}

/// The range to list so that the region for `target` comes first, and whether to list it in reverse.
fn range_from(target: Target<'_>) -> (KeyRange, bool) {
    match target {
        Target::Key(key) => (KeyRange::new(key, []), false),
        Target::Before(end) => (KeyRange::new([], end), true),
    }
}
