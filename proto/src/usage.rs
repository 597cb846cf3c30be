//! Conversions of the store's traffic and prices.

use std::time::Duration;

use terrace_common::{Prices, StoreTraffic, StoreUsage, TableId, TrafficByTable};

use crate::cluster::TrafficReport;
use crate::cluster::traffic_report::Entry;
use crate::{millis, v1};

/// Converts both ways between a type and the message that has the same name and fields.
macro_rules! same_fields {
    ($name:ident { $($field:ident),+ }) => {
        impl From<$name> for v1::$name {
            fn from($name { $($field),+ }: $name) -> Self {
                Self { $($field),+ }
            }
        }

        impl From<v1::$name> for $name {
            fn from(v1::$name { $($field),+ }: v1::$name) -> Self {
                Self { $($field),+ }
            }
        }
    };
}

same_fields!(StoreTraffic { reads, writes, lists, deletes, uploaded_bytes, downloaded_bytes });
same_fields!(Prices {
    currency,
    storage_per_gib_month,
    reads_per_1000,
    writes_per_1000,
    lists_per_1000,
    deletes_per_1000,
    upload_per_gib,
    download_per_gib
});

impl From<StoreUsage> for v1::StoreUsage {
    fn from(StoreUsage { stored_bytes, traffic }: StoreUsage) -> Self {
        Self { stored_bytes, traffic: Some(traffic.into()) }
    }
}

impl From<v1::StoreUsage> for StoreUsage {
    fn from(v1::StoreUsage { stored_bytes, traffic }: v1::StoreUsage) -> Self {
        Self { stored_bytes, traffic: traffic.unwrap_or_default().into() }
    }
}

impl TrafficReport {
    /// `age` is how long ago the counting of `traffic` began.
    pub fn new(id: u64, traffic: &TrafficByTable, age: Duration) -> Self {
        let entry = |(table, traffic): (&Option<TableId>, &StoreTraffic)| Entry {
            table_id: table.map(|table| table.0),
            traffic: Some((*traffic).into()),
        };
        Self { id, age_ms: millis(age), entries: traffic.iter().map(entry).collect() }
    }

    pub fn traffic(&self) -> TrafficByTable {
        let decode = |entry: &Entry| (entry.table_id.map(TableId), entry.traffic.unwrap_or_default().into());
        self.entries.iter().map(decode).collect()
    }
}
