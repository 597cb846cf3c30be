//! What the cluster asks of its object store.

use std::time::Duration;

use terrace_proto::v1;

use super::upgrade::too_old;
use crate::{Client, MonthlyCost, Prices, Result, StoreUsage};

/// What the cluster keeps in its object store, and what it has asked of the store lately. Each object and each request
/// counts once: under one of [`Self::tables`], under [`Self::dropped`] or under [`Self::overhead`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// The traffic is that of this long a time, up to now. It is about a day, or less if the leading master is newer.
    pub period: Duration,
    /// How long ago the store was listed for the stored bytes. With `None`, they are the tables' live bytes.
    pub listing_age: Option<Duration>,
    /// Sorted by name.
    pub tables: Vec<TableUsage>,
    /// All dropped tables together. Their files stay until they are collected, or while snapshots have them.
    pub dropped: StoreUsage,
    /// Checkpoints, the marker, and whatever else belongs to no one table.
    pub overhead: StoreUsage,
    /// The leading master's settings. Change them to have [`Self::monthly_cost`] use others.
    pub prices: Prices,
    /// Sentences on what the figures leave out, or how they could mislead.
    pub notes: Vec<String>,
}

/// One table of a [`Usage`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableUsage {
    /// The table's name.
    pub name: String,
    /// The files that the table has written, and the requests for them, also from tables that were restored from its
    /// snapshots. Once a table is dropped, its files count under the first of those tables by name.
    pub usage: StoreUsage,
    /// About how many bytes of files its regions use now, whichever table wrote them.
    pub live_bytes: u64,
}

impl Usage {
    /// The whole cluster's usage.
    pub fn total(&self) -> StoreUsage {
        let mut total = self.overhead;
        total += self.dropped;
        self.tables.iter().for_each(|table| total += table.usage);
        total
    }

    /// What `part`, which is a table's usage or another of this report's, costs in a month at [`Self::prices`].
    pub fn monthly_cost(&self, part: StoreUsage) -> MonthlyCost {
        self.prices.monthly_cost(part, self.period)
    }

    fn decode(usage: v1::Usage) -> Self {
        let part = |usage: Option<v1::StoreUsage>| usage.unwrap_or_default().into();
        let table = |v1::usage::Table { name, usage, live_bytes }| TableUsage { name, usage: part(usage), live_bytes };
        Self {
            period: Duration::from_millis(usage.period_ms),
            listing_age: usage.listing_age_ms.map(Duration::from_millis),
            tables: usage.tables.into_iter().map(table).collect(),
            dropped: part(usage.dropped),
            overhead: part(usage.overhead),
            prices: usage.prices.map(Prices::from).unwrap_or_default(),
            notes: usage.notes,
        }
    }
}

/// The store's bill.
impl Client {
    /// The object store's requests and bytes by table, and their prices. It needs the right to read all tables.
    pub async fn usage(&self) -> Result<Usage> {
        let described = self.run_operation(v1::DescribeUsageRequest {}, |mut master, request| async move {
            master.describe_usage(request).await.map_err(too_old)
        });
        described.await.map(Usage::decode)
    }
}
