//! Enforces this server's share of each quota.
//!
//! Heartbeats report the demand here, and their replies bring the shares. The last shares stay in force while the
//! masters are down, and a copy in the data directory keeps them over a restart.

mod account;
mod bucket;
mod charge;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use terrace_common::{Epoch, Result};
use terrace_env::disk::Disk;
use terrace_env::time::{Instant, timeout};
use terrace_proto::access::Caller;
use terrace_proto::cluster::{QuotaDemands, QuotaShares, quota_shares};
use terrace_proto::v1;
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::quota_holder::Kind;
use tokio::sync::Notify;

use crate::machine::{WriteId, WriteRecord};
use crate::replica::{Peer, Replica};
use crate::stored_copy::StoredCopy;
use account::Account;
pub(crate) use charge::Charge;

const FILE: &str = "quotas";
/// Shares and stored bytes change with every heartbeat under load, and each copy costs two syncs. So the copy follows
/// them only this often. It follows a change of the limits at once.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Quotas {
    /// All that a call reads in a cluster without quotas.
    has_any: AtomicBool,
    known: ArcSwap<Known>,
    file: StoredCopy,
    limits_changed: Notify,
}

#[derive(Default)]
struct Known {
    shares: QuotaShares,
    tables: BTreeMap<String, Arc<Account>>,
    tokens: BTreeMap<String, Arc<Account>>,
}

impl Quotas {
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Self {
        let file = StoredCopy { disk, dir: dir.to_owned(), name: FILE };
        let shares = file.read().unwrap_or_else(|error| {
            tracing::warn!("{error}; no quota is enforced until a master has answered");
            QuotaShares::default()
        });
        let quotas = Self { has_any: false.into(), known: ArcSwap::default(), file, limits_changed: Notify::new() };
        quotas.update(shares);
        quotas
    }

    /// Charges a call to the quotas of its table and its token, and may shorten it. `None` if there are no such quotas.
    #[inline]
    pub fn admit(&self, replica: &Replica, caller: &Caller, call: &mut v1::Call) -> Result<Option<Charge>> {
        if self.has_any.load(Relaxed) { self.charge(replica, caller, call) } else { Ok(None) }
    }

    fn charge(&self, replica: &Replica, caller: &Caller, call: &mut v1::Call) -> Result<Option<Charge>> {
        let known = self.known.load();
        let token = caller.token_name().and_then(|name| known.tokens.get(name));
        let Some(mut charge) = Charge::new([known.tables.get(&replica.table).cloned(), token.cloned()]) else {
            return Ok(None);
        };
        // A call that has come to the wrong server gets its redirect, and adds nothing to the demand here.
        let peer = &replica.peer;
        if !(peer.is_leader() || may_be_stale(call)) || peer.check_route(Epoch(call.epoch), true).is_err() {
            return Ok(None);
        }
        let earlier = match &call.request {
            Some(
                Call::Write(v1::Write { id, .. })
                | Call::DeleteRange(v1::DeleteRange { id, .. })
                | Call::Commit(v1::Commit { id, .. }),
            ) => earlier_attempts(peer, id.as_ref()),
            _ => None,
        };
        // A transaction is decided as a whole.
        let is_decided =
            matches!(call.request, Some(Call::Commit(_))) && earlier.as_ref().is_some_and(|it| !it.is_empty());
        let is_applied =
            |part| is_decided || earlier.as_ref().is_some_and(|it| it.has_deleted() || it.result(part).is_some());
        charge.may_cut_read = !replica.reads.is_of_one_group(call);
        charge.admit(call, is_applied, Instant::now()).map(|()| Some(charge))
    }

    /// What the next heartbeat reports.
    pub fn demands(&self) -> QuotaDemands {
        let (known, now) = (self.known.load(), Instant::now());
        let accounts = known.tables.values().chain(known.tokens.values());
        QuotaDemands { entries: accounts.filter_map(|account| account.demand(now)).collect() }
    }

    /// Takes the shares from the reply to a heartbeat. Returns whether any limit has changed.
    pub fn update(&self, shares: QuotaShares) -> bool {
        let (old, now) = (self.known.load_full(), Instant::now());
        // A master that has been deposed, and does not know it yet, has an older catalog.
        if shares.catalog_version < old.shares.catalog_version {
            return false;
        }
        let (mut unlisted, mut new) = ([old.tables.clone(), old.tokens.clone()], Known::default());
        for entry in &shares.entries {
            let holder = entry.holder.clone().unwrap_or_default();
            let (from, to) = match holder.kind() {
                Kind::Table => (&mut unlisted[0], &mut new.tables),
                Kind::Token => (&mut unlisted[1], &mut new.tokens),
                Kind::Unspecified => continue,
            };
            let account = from.remove(&holder.name).unwrap_or_else(|| Arc::new(Account::new(holder.clone(), now)));
            account.update(entry, now);
            to.insert(holder.name, account);
        }
        // A bulk load may still be waiting on a quota that has been removed.
        unlisted.iter().flat_map(BTreeMap::values).for_each(|it| it.update(&quota_shares::Entry::default(), now));
        let has_changed = !limits(&shares).eq(limits(&old.shares));
        self.has_any.store(!shares.entries.is_empty(), Relaxed);
        self.known.store(Arc::new(Known { shares, ..new }));
        if has_changed {
            self.limits_changed.notify_one();
        }
        has_changed
    }

    /// Keeps the copy in the data directory current. It is a task of its own, so that a slow disk delays no heartbeat.
    /// A server that has never had a quota writes no file.
    pub fn save_loop(self: Arc<Self>) -> impl Future<Output = ()> {
        let mut saved = self.known.load_full();
        async move {
            loop {
                timeout(SAVE_INTERVAL, self.limits_changed.notified()).await.ok();
                let current = self.known.load_full();
                if current.shares.entries == saved.shares.entries {
                    continue;
                }
                match self.file.write(terrace_proto::encode_stored(&current.shares)).await {
                    Ok(()) => saved = current,
                    Err(error) => {
                        tracing::warn!("{error}; after a restart, this server will need a master to enforce quotas")
                    }
                }
            }
        }
    }
}

fn limits(shares: &QuotaShares) -> impl Iterator<Item = (&Option<v1::QuotaHolder>, Option<v1::QuotaLimits>)> {
    shares.entries.iter().map(|entry| (&entry.holder, entry.limits))
}

/// Whether a follower may answer the call.
fn may_be_stale(call: &v1::Call) -> bool {
    match &call.request {
        Some(Call::Get(v1::Get { select, .. }) | Call::Scan(v1::Scan { select, .. })) => {
            select.as_ref().is_some_and(|select| select.max_staleness_ms.is_some())
        }
        _ => false,
    }
}

/// What the region remembers of earlier attempts at a write. A bad id counts as new here, and is refused later.
fn earlier_attempts(peer: &Peer, id: Option<&v1::WriteId>) -> Option<WriteRecord> {
    peer.machine.lookup_write(WriteId::new(id).ok()?).ok()
}
