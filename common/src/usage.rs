//! What is asked of the object store, and what that costs.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use crate::TableId;

/// A twelfth of a year, which is the month of cloud price lists.
const MONTH: Duration = Duration::from_hours(730);
/// The "GB" of cloud price lists.
const GIB: f64 = (1 << 30) as f64;

/// Requests to the object store, in the classes that S3 bills, and the bytes that they moved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StoreTraffic {
    /// `GET` and `HEAD`.
    pub reads: u64,
    /// `PUT`, and the start, each part and the completion of a multipart upload.
    pub writes: u64,
    /// One for each page of a listing.
    pub lists: u64,
    /// A bulk delete counts once, and so does aborting an upload.
    pub deletes: u64,
    /// The payload of the writes.
    pub uploaded_bytes: u64,
    /// The payload of the reads.
    pub downloaded_bytes: u64,
}

/// Traffic by the table whose objects it was for. `None` is the cluster's own overhead.
pub type TrafficByTable = BTreeMap<Option<TableId>, StoreTraffic>;

impl AddAssign for StoreTraffic {
    fn add_assign(&mut self, other: Self) {
        self.reads = self.reads.saturating_add(other.reads);
        self.writes = self.writes.saturating_add(other.writes);
        self.lists = self.lists.saturating_add(other.lists);
        self.deletes = self.deletes.saturating_add(other.deletes);
        self.uploaded_bytes = self.uploaded_bytes.saturating_add(other.uploaded_bytes);
        self.downloaded_bytes = self.downloaded_bytes.saturating_add(other.downloaded_bytes);
    }
}

/// What something keeps in the object store, and its traffic during some period.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StoreUsage {
    /// The size of its objects.
    pub stored_bytes: u64,
    /// Its requests during the period.
    pub traffic: StoreTraffic,
}

impl AddAssign for StoreUsage {
    fn add_assign(&mut self, other: Self) {
        self.stored_bytes = self.stored_bytes.saturating_add(other.stored_bytes);
        self.traffic += other.traffic;
    }
}

/// An object store's prices. The default is S3 Standard in `us-east-1`, for servers in the same region.
#[derive(Debug, Clone, PartialEq)]
pub struct Prices {
    /// The name of the unit that the prices are in. It is only shown.
    pub currency: String,
    /// For keeping a GiB for a month.
    pub storage_per_gib_month: f64,
    /// For 1,000 [reads](StoreTraffic::reads).
    pub reads_per_1000: f64,
    /// For 1,000 [writes](StoreTraffic::writes).
    pub writes_per_1000: f64,
    /// For 1,000 [pages of listings](StoreTraffic::lists).
    pub lists_per_1000: f64,
    /// For 1,000 [deletes](StoreTraffic::deletes).
    pub deletes_per_1000: f64,
    /// For sending a GiB to the store.
    pub upload_per_gib: f64,
    /// For reading a GiB from the store.
    pub download_per_gib: f64,
}

impl Default for Prices {
    fn default() -> Self {
        Self {
            currency: "USD".into(),
            storage_per_gib_month: 0.023,
            reads_per_1000: 0.0004,
            writes_per_1000: 0.005,
            lists_per_1000: 0.005,
            deletes_per_1000: 0.0,
            upload_per_gib: 0.0,
            download_per_gib: 0.0,
        }
    }
}

/// The price of a month, in the [currency](Prices::currency) of the prices.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct MonthlyCost {
    /// For the stored bytes.
    pub storage: f64,
    /// For the requests.
    pub requests: f64,
    /// For the uploaded and downloaded bytes.
    pub transfer: f64,
}

impl MonthlyCost {
    /// The sum of the three parts.
    pub fn total(&self) -> f64 {
        self.storage + self.requests + self.transfer
    }
}

impl Prices {
    /// What a month of 730 hours costs if the stored bytes stay, and traffic goes on at the rate that it had in `period`.
    pub fn monthly_cost(&self, StoreUsage { stored_bytes, traffic }: StoreUsage, period: Duration) -> MonthlyCost {
        let periods = if period.is_zero() { 0.0 } else { MONTH.div_duration_f64(period) };
        let per_1000 = traffic.reads as f64 * self.reads_per_1000
            + traffic.writes as f64 * self.writes_per_1000
            + traffic.lists as f64 * self.lists_per_1000
            + traffic.deletes as f64 * self.deletes_per_1000;
        let per_gib = traffic.uploaded_bytes as f64 * self.upload_per_gib
            + traffic.downloaded_bytes as f64 * self.download_per_gib;
        MonthlyCost {
            storage: stored_bytes as f64 / GIB * self.storage_per_gib_month,
            requests: per_1000 / 1000.0 * periods,
            transfer: per_gib / GIB * periods,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_is_scaled_to_a_month_and_storage_is_not() {
        let traffic = StoreTraffic {
            reads: 10_000,
            writes: 2000,
            lists: 1000,
            deletes: 4000,
            uploaded_bytes: 1 << 30,
            downloaded_bytes: 2 << 30,
        };
        let usage = StoreUsage { stored_bytes: 1000 << 30, traffic };
        let cents = |prices: &Prices, period| {
            let MonthlyCost { storage, requests, transfer } = prices.monthly_cost(usage, period);
            [storage, requests, transfer].map(|cost| (100.0 * cost).round() as u64)
        };
        let hour = Duration::from_hours(1);
        assert_eq!(cents(&Prices::default(), hour), [2300, 730 * (4 + 10 + 5) / 10, 0]);
        assert_eq!(cents(&Prices::default(), Duration::ZERO), [2300, 0, 0]);
        let dearer =
            Prices { deletes_per_1000: 0.01, upload_per_gib: 0.02, download_per_gib: 0.09, ..Prices::default() };
        assert_eq!(cents(&dearer, hour), [2300, 730 * (4 + 10 + 5 + 40) / 10, 730 * (2 + 18)]);
    }
}
