//! Quotas on the active master: what their holders use, and each region server's share of their rates.
//!
//! The limits are in the catalog's record of the table or the token, so they go when that goes. Servers report their
//! demand in heartbeats, and get their shares and the stored bytes in the replies.

mod shares;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::NodeId;
use terrace_env::time::Instant;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::quota_demands::Rate;
use terrace_proto::cluster::{Catalog, QuotaDemands, QuotaShares, quota_shares};
use terrace_proto::v1::quota_holder::Kind;
use terrace_proto::v1::{self, QuotaHolder, QuotaLimits};

use crate::active::ClusterState;
use crate::catalog;
use crate::plan::ClusterView;
use shares::Shares;

/// The heartbeats within this time share one division. It is short beside the time between a server's heartbeats.
const DIVISION_LIFETIME: Duration = Duration::from_millis(50);

/// Every quota: those of tables and then those of tokens, each by name.
pub(crate) fn all(catalog: &Catalog) -> impl Iterator<Item = (QuotaHolder, QuotaLimits)> {
    let tables =
        catalog.tables.iter().filter_map(|(name, it)| it.quota.map(|limits| (QuotaHolder::table(name), limits)));
    let tokens =
        catalog.tokens.iter().filter_map(|(name, it)| it.quota.map(|limits| (QuotaHolder::token(name), limits)));
    tables.chain(tokens)
}

/// Measures holders' stored bytes, and adds up no table's regions twice.
pub(crate) struct StoredBytes<'a> {
    view: ClusterView<'a>,
    by_table: HashMap<&'a str, u64>,
}

impl<'a> StoredBytes<'a> {
    pub fn new(view: ClusterView<'a>) -> Self {
        Self { view, by_table: HashMap::new() }
    }

    /// The size of a table, or of all tables that a token may write to.
    pub fn of(&mut self, holder: &QuotaHolder) -> u64 {
        let catalog = self.view.catalog;
        if holder.kind() == Kind::Table {
            return self.of_table(&holder.name);
        }
        let Some(token) = catalog.tokens.get(&holder.name).and_then(|record| record.token.clone()) else { return 0 };
        let caller = Caller::Token(Arc::new(token));
        catalog.tables.keys().filter(|name| caller.may(Right::Write, name)).map(|name| self.of_table(name)).sum()
    }

    fn of_table(&mut self, name: &str) -> u64 {
        let ClusterView { catalog, map, .. } = self.view;
        let Some((name, table)) = catalog.tables.get_key_value(name) else { return 0 };
        *self.by_table.entry(name).or_insert_with(|| map.table_bytes(catalog::table_id(table)))
    }
}

/// The quotas that limit stored bytes, each with its limit and what is stored.
pub(crate) fn byte_quotas(view: ClusterView) -> Vec<(QuotaHolder, u64, u64)> {
    let mut stored = StoredBytes::new(view);
    let measure = |(holder, limits): (QuotaHolder, QuotaLimits)| {
        let (limit, bytes) = (limits.bytes?, stored.of(&holder));
        Some((holder, limit, bytes))
    };
    all(view.catalog).filter_map(measure).collect()
}

/// Lock order: the allocator's lock comes before that of the [`ClusterState`].
#[derive(Default)]
pub(crate) struct QuotaAllocator(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each server's latest report.
    demands: BTreeMap<NodeId, QuotaDemands>,
    division: Option<Division>,
}

struct Division {
    catalog_version: u64,
    expires: Instant,
    quotas: Vec<DividedQuota>,
}

struct DividedQuota {
    holder: QuotaHolder,
    limits: QuotaLimits,
    reads: Option<Shares>,
    writes: Option<Shares>,
    stored_bytes: u64,
}

/// The servers that have a demand under one quota.
#[derive(Default)]
struct Demands {
    reads: Vec<(NodeId, Rate)>,
    writes: Vec<(NodeId, Rate)>,
}

impl QuotaAllocator {
    /// Takes the demands in a heartbeat, and returns the server's shares. A new leader returns none until it knows the
    /// regions' sizes, and the server keeps those that it has.
    pub fn shares_for(
        &self,
        cluster: &ClusterState,
        node: NodeId,
        demands: Option<QuotaDemands>,
    ) -> Option<QuotaShares> {
        let mut state = self.0.lock();
        state.demands.extend(demands.map(|demands| (node, demands)));
        if !cluster.has_first_heartbeats() {
            return None;
        }
        let is_current = |it: &Division| it.catalog_version == cluster.catalog().version && Instant::now() < it.expires;
        let division = state.division.take().filter(is_current);
        let division = division.unwrap_or_else(|| cluster.with_view(|view| state.divide(view)));
        let entry = |quota: &DividedQuota| quota_shares::Entry {
            holder: Some(quota.holder.clone()),
            limits: Some(quota.limits),
            reads: quota.reads.as_ref().map(|shares| shares.of(node)),
            writes: quota.writes.as_ref().map(|shares| shares.of(node)),
            stored_bytes: quota.stored_bytes,
        };
        let Division { catalog_version, quotas, .. } = state.division.insert(division);
        Some(QuotaShares { catalog_version: *catalog_version, entries: quotas.iter().map(entry).collect() })
    }

    /// Every quota, with its use.
    pub fn describe(&self, cluster: &ClusterState) -> Vec<v1::Quota> {
        let mut state = self.0.lock();
        cluster.with_view(|view| {
            let (mut demands, mut stored) = (state.demands_by_holder(view), StoredBytes::new(view));
            let total =
                |rates: Vec<(NodeId, Rate)>| rates.iter().fold(0.0, |sum, (_, rate)| sum + rate.rows_per_second);
            let describe = |(holder, limits): (QuotaHolder, QuotaLimits)| {
                let (Demands { reads, writes }, bytes) =
                    (demands.remove(&holder).unwrap_or_default(), stored.of(&holder));
                v1::Quota {
                    holder: Some(holder),
                    limits: Some(limits),
                    reads: total(reads),
                    writes: total(writes),
                    bytes,
                }
            };
            all(view.catalog).map(describe).collect()
        })
    }
}

impl State {
    /// Also forgets the servers that are down.
    fn demands_by_holder(&mut self, view: ClusterView) -> HashMap<QuotaHolder, Demands> {
        self.demands.retain(|node, _| view.map.is_up(*node, view.now));
        let mut by_holder = HashMap::<_, Demands>::new();
        for (&node, report) in &self.demands {
            for entry in &report.entries {
                let demands = by_holder.entry(entry.holder.clone().unwrap_or_default()).or_default();
                demands.reads.extend(entry.reads.map(|rate| (node, rate)));
                demands.writes.extend(entry.writes.map(|rate| (node, rate)));
            }
        }
        by_holder
    }

    fn divide(&mut self, view: ClusterView) -> Division {
        let (mut demands, mut stored) = (self.demands_by_holder(view), StoredBytes::new(view));
        let servers = view.map.up_servers(view.now).len();
        let divide = |(holder, limits): (QuotaHolder, QuotaLimits)| {
            let Demands { reads, writes } = demands.remove(&holder).unwrap_or_default();
            DividedQuota {
                reads: limits.reads.map(|limit| Shares::divide(limit, servers, reads.into_iter())),
                writes: limits.writes.map(|limit| Shares::divide(limit, servers, writes.into_iter())),
                stored_bytes: limits.bytes.map_or(0, |_| stored.of(&holder)),
                holder,
                limits,
            }
        };
        let quotas = all(view.catalog).map(divide).collect();
        // This holds the lock that heartbeats need, so it gets at most 5% of the time.
        let expires = Instant::now() + DIVISION_LIFETIME.max(20 * view.now.elapsed());
        Division { catalog_version: view.catalog.version, expires, quotas }
    }
}
