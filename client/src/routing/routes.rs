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
use super::search::{FIRST_PATIENCE, Search};
use crate::{Error, ErrorKind, KeyRange, Result};

/// How long a refresh in the background looks for a master.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(5);
/// Keeps a crowd of failing calls from asking the master without a break.
const REFRESH_GAP: Duration = Duration::from_millis(20);

pub(crate) struct Routes {
    pub table: String,
    pub(super) masters: Arc<Masters>,
    /// The id of the table that the regions belong to, and the regions.
    known: RwLock<(u64, RegionMap)>,
    /// As the last master said.
    descending: AtomicBool,
    /// Held while a master is asked.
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

    /// Whether the table's scans begin at the highest key. Asks a master only if no route is cached.
    pub async fn is_descending(&self, deadline: Instant) -> Result<bool> {
        if self.is_empty() {
            self.find(Target::Key(&[]), deadline).await?;
        }
        Ok(self.descending.load(Relaxed))
    }

    /// For when the table is known to be gone.
    pub fn clear(&self) {
        *self.known.write() = Default::default();
    }

    pub fn cached(&self, target: Target<'_>) -> Option<Arc<Region>> {
        self.known.read().1.find(target).cloned()
    }

    /// Waits for a master only if no route is cached, however old.
    pub async fn find(&self, target: Target<'_>, deadline: Instant) -> Result<Arc<Region>> {
        match self.cached(target) {
            Some(region) => Ok(region),
            // Boxed, to keep the futures of all calls small.
            None => Box::pin(self.discover(target, deadline)).await,
        }
    }

    async fn discover(&self, target: Target<'_>, deadline: Instant) -> Result<Arc<Region>> {
        check_table_name(&self.table)?;
        let mut search = Search::new(deadline, FIRST_PATIENCE);
        loop {
            let Ok(turn) = timeout_at(deadline, self.refreshing.lock()).await else {
                let table = text::quote(&self.table);
                return Err(Error::unavailable(format!("timed out: no master says where table {table} is")));
            };
            if self.is_empty() {
                self.fetch(KeyRange::all(), false, deadline).await?;
            }
            if self.cached(target).is_none() {
                let (range, reverse) = onward(target);
                self.fetch(range, reverse, deadline).await?;
            }
            if let Some(region) = self.cached(target) {
                return Ok(region);
            }
            drop(turn);
            search.unsatisfied(format!("a region of table {} has no server yet", text::quote(&self.table)));
            search.pause().await?;
        }
    }

    /// Asks a master about `target` in the background, unless one is being asked. Calls go on with the routes
    /// they have, so a master that is down holds nobody up.
    pub(super) fn refresh(self: &Arc<Self>, target: Target<'_>) {
        let Ok(turn) = self.refreshing.clone().try_lock_owned() else { return };
        let (routes, (range, reverse)) = (self.clone(), onward(target));
        tokio::spawn(async move {
            if routes.fetch(range, reverse, Instant::now() + REFRESH_TIMEOUT).await.is_ok() {
                sleep(REFRESH_GAP).await;
            }
            drop(turn);
        });
    }

    /// Lists the first regions in `range`, as many as the master gives at once, and remembers them.
    pub async fn fetch(&self, range: KeyRange, reverse: bool, deadline: Instant) -> Result<Vec<v1::Region>> {
        let request = &v1::ListRegionsRequest { table: self.table.clone(), range: Some(range.into()), reverse };
        let listed =
            self.masters.ask(deadline, |mut admin: v1::admin_client::AdminClient<crate::net::Channel>| async move {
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

    /// Takes in regions. Only a master says which table they belong to.
    pub(super) fn learn(&self, table_id: Option<u64>, regions: Vec<v1::Region>) {
        let regions: Vec<_> = regions.into_iter().filter_map(|from| Region::new(from, &self.masters.servers)).collect();
        let mut known = self.known.write();
        if let Some(id) = table_id.filter(|id| *id != known.0) {
            *known = (id, RegionMap::default());
        }
        regions.into_iter().for_each(|region| known.1.insert(region));
    }
}

/// The keys from `target` on, and whether they run in reverse.
fn onward(target: Target<'_>) -> (KeyRange, bool) {
    match target {
        Target::Key(key) => (KeyRange::new(key, []), false),
        Target::Before(end) => (KeyRange::new([], end), true),
    }
}
