//! The active master's picture of the cluster, and the means to read it and to wait for it to change.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use terrace_common::{Error, ErrorKind, NodeId, Prices, RegionId, Result};
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::{Catalog, Member};
use terrace_raft::Group;
use tokio::sync::watch;

use crate::catalog::CatalogMachine;
use crate::map::RegionMap;
use crate::options::{Policy, SettingRules};
use crate::plan::{Claim, ClusterView};

/// How long a new leader waits for servers that it has not heard from, before it plans or answers without them. That is
/// three heartbeat intervals. Whenever a server is down, each failover of the master takes this much longer.
const FIRST_HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(1500);
/// A waiter tests its condition at least this often, since time alone can change the answer, as when a server falls silent.
const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How long a call waits for an operation that continues in the background. The caller is then told that the operation is
/// under way, so that one which is stuck does not hold a call open for ever.
const OPERATION_TIMEOUT: Duration = Duration::from_mins(1);

pub(crate) struct ClusterState {
    me: NodeId,
    group: Group,
    machine: Arc<CatalogMachine>,
    rules: Arc<dyn SettingRules>,
    /// The policy, and the version of the catalog that it was resolved from.
    policy: Mutex<Option<(u64, Policy)>>,
    leading_since: Instant,
    regions: Mutex<Regions>,
    /// Signals every change of the map, the claims or the catalog.
    changed: watch::Sender<()>,
}

/// One lock covers both fields, so that a round of planning chooses actions and claims them atomically.
#[derive(Default)]
pub(crate) struct Regions {
    pub map: RegionMap,
    /// What the actions that are under way hold.
    pub(super) claimed: HashSet<Claim>,
}

impl ClusterState {
    pub(super) fn new(me: NodeId, group: Group, machine: Arc<CatalogMachine>, rules: Arc<dyn SettingRules>) -> Self {
        Self {
            me,
            group,
            machine,
            rules,
            policy: Mutex::default(),
            leading_since: Instant::now(),
            regions: Mutex::default(),
            changed: watch::Sender::default(),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.machine.current()
    }

    pub fn setting_rules(&self) -> &dyn SettingRules {
        &*self.rules
    }

    pub fn policy(&self, catalog: &Catalog) -> Policy {
        let mut resolved = self.policy.lock();
        resolved.take_if(|(version, _)| *version != catalog.version);
        resolved.get_or_insert_with(|| (catalog.version, self.rules.resolve(&catalog.settings).0)).1
    }

    pub fn prices(&self) -> Prices {
        self.rules.resolve(&self.catalog().settings).1
    }

    /// The members of the masters' Raft group, apart from this master.
    pub fn other_masters(&self) -> Vec<Member> {
        let mut members = self.group.status().borrow().members.clone();
        members.retain(|member| member.node_id != self.me.0);
        members
    }

    /// Locks the map for a change. Heartbeats wait meanwhile.
    pub fn lock(&self) -> MutexGuard<'_, Regions> {
        self.regions.lock()
    }

    /// Wakes the planner and all waiters.
    pub fn notify_changed(&self) {
        self.changed.send_replace(());
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Calls `read` with the map locked.
    pub fn with_view<T>(&self, read: impl FnOnce(ClusterView) -> T) -> T {
        let catalog = self.catalog();
        let regions = self.lock();
        read(self.view(&regions, &catalog))
    }

    /// A view for a caller that holds the lock already.
    pub(super) fn view<'a>(&'a self, regions: &'a Regions, catalog: &'a Catalog) -> ClusterView<'a> {
        ClusterView {
            map: &regions.map,
            catalog,
            policy: self.policy(catalog),
            claimed: &regions.claimed,
            leading_since: self.leading_since,
            now: Instant::now(),
        }
    }

    /// Waits until `condition` holds, for at most `limit`, and returns whether it does.
    pub fn wait_until<'a>(
        &'a self,
        limit: Duration,
        condition: impl FnMut(ClusterView) -> bool + Send + 'a,
    ) -> BoxFuture<'a, bool> {
        self.wait_until_boxed(limit, Box::new(condition))
    }

    /// Not generic, so that the loop is compiled once and not for each caller's closure.
    fn wait_until_boxed<'a>(
        &'a self,
        limit: Duration,
        mut condition: Box<dyn FnMut(ClusterView) -> bool + Send + 'a>,
    ) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let mut changes = self.subscribe();
            let wait = async {
                loop {
                    let started = Instant::now();
                    if self.with_view(&mut condition) {
                        return;
                    }
                    // In a large cluster a test is slow and changes never stop, so a waiter holds the lock for at most a
                    // fifth of the time.
                    sleep(4 * started.elapsed()).await;
                    timeout(RECHECK_INTERVAL, changes.changed()).await.ok();
                }
            };
            timeout(limit, wait).await.is_ok()
        })
    }

    /// Waits until `find` returns something, for at most `limit`.
    pub async fn wait_for<T: Send>(
        &self,
        limit: Duration,
        mut find: impl FnMut(ClusterView) -> Option<T> + Send,
    ) -> Option<T> {
        let mut found = None;
        self.wait_until(limit, |view| {
            found = find(view);
            found.is_some()
        })
        .await;
        found
    }

    /// Waits for the end of an operation that goes on whether or not anyone waits. `what` names it in the error.
    pub async fn wait_until_done(&self, what: &str, is_done: impl FnMut(ClusterView) -> bool + Send) -> Result<()> {
        if self.wait_until(OPERATION_TIMEOUT, is_done).await { Ok(()) } else { Err(still_under_way(what)) }
    }

    /// Waits until a new leader has had a heartbeat from every server, or those that are up have had time to send one.
    pub async fn wait_for_first_heartbeats(&self) {
        if let Some(left) = FIRST_HEARTBEAT_TIMEOUT.checked_sub(self.leading_since.elapsed()) {
            self.wait_until(left, all_heard).await;
        }
    }

    /// Whether [`Self::wait_for_first_heartbeats`] would return at once.
    pub fn has_first_heartbeats(&self) -> bool {
        self.leading_since.elapsed() >= FIRST_HEARTBEAT_TIMEOUT || self.with_view(all_heard)
    }

    /// Waits until no action holds any of these regions, and claims them all.
    pub async fn claim(self: &Arc<Self>, regions: &[RegionId]) -> ClaimGuard {
        let claims: Vec<Claim> = regions.iter().map(|id| (*id, None)).collect();
        let mut changes = self.subscribe();
        loop {
            {
                let claimed = &mut self.lock().claimed;
                if claims.iter().all(|claim| !claimed.contains(claim)) {
                    claimed.extend(&claims);
                    return ClaimGuard { state: self.clone(), claims };
                }
            }
            changes.changed().await.ok();
        }
    }
}

fn all_heard(ClusterView { map, catalog, .. }: ClusterView) -> bool {
    catalog.servers.keys().all(|node| map.servers.contains_key(&NodeId(*node)))
}

fn still_under_way(what: &str) -> Error {
    Error::new(ErrorKind::OutcomeUnknown, format!("{what} is still under way: see 'terrace status'"))
}

/// Releases claims when it is dropped.
pub(crate) struct ClaimGuard {
    pub(super) state: Arc<ClusterState>,
    pub(super) claims: Vec<Claim>,
}

impl Drop for ClaimGuard {
    fn drop(&mut self) {
        let mut regions = self.state.lock();
        for claim in &self.claims {
            regions.claimed.remove(claim);
        }
        self.state.notify_changed();
    }
}
