//! A region's [`ExpiryBounds`], including the writes in its memtables.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_store::Manifest;
use terrace_store::manifest::ExpiryBounds;

use crate::hash::hash_row;

/// Shared by the versions of one cache epoch. The calls that change it come one at a time.
#[derive(Debug)]
pub(crate) struct ExpiryTracker {
    bounds: Mutex<ExpiryBounds>,
    /// The highest of `bounds`, so that most puts take no lock.
    highest: AtomicU64,
    /// [`Manifest::max_expiring_timestamp`]. It never falls, since every replica must refuse the same bulk loads.
    highest_ever: AtomicU64,
}

impl ExpiryTracker {
    pub fn new(manifest: &Manifest) -> Self {
        let bounds = manifest.expiry_bounds();
        Self {
            highest: bounds.highest().into(),
            bounds: Mutex::new(bounds),
            highest_ever: manifest.max_expiring_timestamp.into(),
        }
    }

    /// Whether `row` may have an expiring version above `timestamp`.
    pub fn may_have_later(&self, row: &[u8], timestamp: u64) -> bool {
        timestamp < self.highest.load(Relaxed) && timestamp < self.bounds.lock().of_row(hash_row(row))
    }

    /// Notes an expiring version.
    pub fn raise(&self, row: &[u8], timestamp: u64) {
        self.bounds.lock().raise(hash_row(row), timestamp);
        self.highest.fetch_max(timestamp, Relaxed);
        self.highest_ever.fetch_max(timestamp, Relaxed);
    }

    /// See [`ExpiryBounds::lower`].
    pub fn lower(&self, job_ms: u64, highest_stored: u64) {
        let mut bounds = self.bounds.lock();
        bounds.lower(job_ms, highest_stored);
        self.highest.store(bounds.highest(), Relaxed);
    }

    /// Updates a manifest. Cluster version 1 stores no bounds for rows, so it passes false for `with_bounds`.
    pub fn save(&self, manifest: &mut Manifest, with_bounds: bool) {
        let bounds = self.bounds.lock().clone();
        manifest.max_expiring_timestamp = self.highest_ever.load(Relaxed);
        manifest.expiry = (with_bounds && manifest.max_expiring_timestamp > 0).then_some(bounds);
    }
}
