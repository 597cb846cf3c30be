//! Gathers the figures of `terrace usage`.
//!
//! Only the store knows what it holds, with snapshots, garbage and shared files. So the stored bytes come from a
//! listing, which is made only when someone asks, and less often the larger the store is.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::KeyRange;
use terrace_env::time::{Instant, timeout};
use terrace_proto::v1;
use terrace_store::Store;
use tokio::sync::{Notify, watch};

use super::state::ClusterState;
use crate::catalog;
use crate::stats::ClusterStats;
use crate::usage::{self, Storage};

/// How long a listing is reused, for each full thousand objects, which S3 lists in one request. However often someone
/// asks, the listings of a large store then cost about a dollar a month.
const REUSE_PER_1000_OBJECTS: Duration = Duration::from_secs(10);
/// The web page asks every two seconds, so it reuses even a small store's listing for this long.
const MIN_PAGE_REUSE: Duration = Duration::from_mins(1);
/// How long a command waits for a listing. That is enough for tens of thousands of objects in S3.
const LISTING_WAIT: Duration = Duration::from_secs(3);

pub(crate) struct UsageReporter {
    store: Store,
    state: Arc<ClusterState>,
    stats: Arc<Mutex<ClusterStats>>,
    listings: watch::Sender<Listings>,
    listing_wanted: Notify,
}

#[derive(Default)]
struct Listings {
    storage: Storage,
    /// When the latest listing that has ended began, whether or not it succeeded.
    attempted: Option<Instant>,
    /// How many objects the latest complete listing found.
    objects: u64,
}

impl Listings {
    /// Whether the latest listing is too old for someone who asks at `asked`.
    fn is_due(&self, asked: Instant, min_reuse: Duration) -> bool {
        let thousands = u32::try_from(self.objects / 1000).unwrap_or(u32::MAX);
        self.attempted.is_none_or(|attempted| asked > attempted + min_reuse.max(REUSE_PER_1000_OBJECTS * thousands))
    }
}

impl UsageReporter {
    pub(super) fn new(store: Store, state: Arc<ClusterState>, stats: Arc<Mutex<ClusterStats>>) -> Self {
        Self { store, state, stats, listings: watch::Sender::default(), listing_wanted: Notify::new() }
    }

    /// Lists the store if that is due, and waits a short while for the result.
    pub async fn refresh_listing(&self) {
        let (asked, mut listings) = (Instant::now(), self.listings.subscribe());
        self.request_listing(Duration::ZERO);
        timeout(LISTING_WAIT, listings.wait_for(|listings| !listings.is_due(asked, Duration::ZERO))).await.ok();
    }

    /// As [`Self::report`], and starts a listing for a later call if that is due.
    pub fn report_for_page(&self) -> v1::Usage {
        self.request_listing(MIN_PAGE_REUSE);
        self.report()
    }

    fn request_listing(&self, min_reuse: Duration) {
        if self.listings.borrow().is_due(Instant::now(), min_reuse) {
            self.listing_wanted.notify_one();
        }
    }

    pub fn report(&self) -> v1::Usage {
        self.record_own_traffic();
        let catalog = self.state.catalog();
        let live_bytes = self.state.with_view(|view| {
            let live = catalog.tables.values().map(catalog::table_id).map(|table| {
                let regions = view.map.overlapping(table, &KeyRange::all());
                (table, regions.map(|region| region.fast_bytes + region.slow_bytes).sum())
            });
            live.collect()
        });
        let traffic = self.stats.lock().traffic.totals(Instant::now());
        usage::report(&catalog, &live_bytes, traffic, &self.listings.borrow().storage, self.state.prices())
    }

    /// Adds this master's own requests to the history.
    pub(super) fn record_own_traffic(&self) {
        let (traffic, age) = self.store.take_traffic();
        self.stats.lock().traffic.add(traffic, age, Instant::now());
    }

    pub(super) async fn listing_loop(self: Arc<Self>) {
        loop {
            self.listing_wanted.notified().await;
            let started = Instant::now();
            // The request may have come during the previous listing.
            if !self.listings.borrow().is_due(started, Duration::ZERO) {
                continue;
            }
            let listed = self.store.stored_bytes().await;
            self.listings.send_modify(|listings| {
                listings.attempted = Some(started);
                match listed {
                    Ok(listed) => {
                        listings.objects = listed.objects;
                        listings.storage = Storage { listing: Some((started, listed.by_table)), failure: None };
                    }
                    Err(error) => listings.storage.failure = Some(error.to_string()),
                }
            });
        }
    }
}
