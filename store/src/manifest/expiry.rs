//! Which puts must read their column first.
//!
//! A version is *expiring* if its write gave it a time to live of its own. A put with a lower timestamp than an
//! expiring version of its column cannot be stored as a delta, because the result would depend on whether a compaction
//! has dropped that version yet. A region therefore keeps an upper bound on each row's expiring timestamps. A bound
//! that is too high costs a read and changes no answer, so replicas need not agree on the bounds.

/// How many rows have a bound of their own. Each takes 20 bytes of the manifest, and a comparison in every write that has
/// a time to live.
const MAX_ROWS: usize = 64;

/// The rows with the highest expiring timestamps have a bound each, and all others share one. So a few timestamps in the
/// future affect only their own rows.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ExpiryBounds {
    #[prost(uint64, tag = "1")]
    shared: u64,
    /// Each is above `shared`.
    #[prost(message, repeated, tag = "2")]
    rows: Vec<RowBound>,
    /// The latest time as of which a flush or a compaction has dropped expired versions.
    #[prost(uint64, tag = "3")]
    latest_job_ms: u64,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct RowBound {
    /// The XXH3-64 of the row's key. Rows that collide share the bound.
    #[prost(fixed64, tag = "1")]
    row_hash: u64,
    #[prost(uint64, tag = "2")]
    timestamp: u64,
}

impl ExpiryBounds {
    /// One bound for all rows.
    pub(super) fn uniform(timestamp: u64) -> Self {
        Self { shared: timestamp, ..Self::default() }
    }

    pub fn of_row(&self, row_hash: u64) -> u64 {
        self.rows.iter().filter(|row| row.row_hash == row_hash).fold(self.shared, |bound, row| bound.max(row.timestamp))
    }

    pub fn highest(&self) -> u64 {
        self.rows.iter().fold(self.shared, |bound, row| bound.max(row.timestamp))
    }

    /// Notes an expiring version.
    pub fn raise(&mut self, row_hash: u64, timestamp: u64) {
        if timestamp <= self.shared {
            return;
        }
        match self.rows.iter_mut().find(|row| row.row_hash == row_hash) {
            Some(row) => row.timestamp = row.timestamp.max(timestamp),
            None => self.rows.push(RowBound { row_hash, timestamp }),
        }
        if self.rows.len() > MAX_ROWS {
            let lowest = self.rows.iter().map(|row| row.timestamp).min();
            self.raise_shared(lowest.unwrap_or(timestamp));
        }
    }

    /// Lowers the bounds after a job that ran as of `job_ms`. No memtable or SST has an expiring version above
    /// `highest_stored` any more.
    ///
    /// No bound falls below the time of a job. A version that a job has dropped as expired may still be in some
    /// replica's row cache, compaction buffer or promotion buffer, where it would hide a put beneath it.
    pub fn lower(&mut self, job_ms: u64, highest_stored: u64) {
        self.latest_job_ms = self.latest_job_ms.max(job_ms);
        let ceiling = highest_stored.max(self.latest_job_ms);
        self.rows.iter_mut().for_each(|row| row.timestamp = row.timestamp.min(ceiling));
        self.shared = self.shared.min(ceiling);
        self.rows.retain(|row| row.timestamp > self.shared);
    }

    /// Adds the bounds of another region's rows.
    pub(super) fn merge(&mut self, other: &Self) {
        self.latest_job_ms = self.latest_job_ms.max(other.latest_job_ms);
        self.raise_shared(other.shared);
        other.rows.iter().for_each(|row| self.raise(row.row_hash, row.timestamp));
    }

    fn raise_shared(&mut self, timestamp: u64) {
        self.shared = self.shared.max(timestamp);
        self.rows.retain(|row| row.timestamp > self.shared);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Manifest;

    #[test]
    fn the_highest_rows_keep_their_own_bounds_and_no_bound_is_too_low() {
        let mut bounds = ExpiryBounds::default();
        bounds.raise(0, 1_000_000);
        (1..=1000).for_each(|row| bounds.raise(row, row));
        assert!((1..=1000).all(|row| (row..=1000).contains(&bounds.of_row(row))));
        assert_eq!((bounds.of_row(0), bounds.rows.len()), (1_000_000, MAX_ROWS));
    }

    #[test]
    fn no_bound_falls_below_the_time_of_an_earlier_job() {
        let mut bounds = ExpiryBounds::default();
        bounds.raise(7, 900);
        bounds.lower(500, 900);
        assert_eq!(bounds.of_row(7), 900);
        bounds.lower(400, 0);
        assert_eq!((bounds.of_row(7), bounds.of_row(8)), (500, 0));
    }

    #[test]
    fn a_merge_keeps_the_bounds_of_both_regions_even_if_one_has_only_its_maximum() {
        let mut bounds = ExpiryBounds::default();
        bounds.raise(7, 900);
        let upper = Manifest { max_expiring_timestamp: 900, expiry: Some(bounds), ..Manifest::default() };
        let mut lower = Manifest { max_expiring_timestamp: 300, ..Manifest::default() };
        lower.append(upper).unwrap();
        assert_eq!([7, 8].map(|row| lower.expiry_bounds().of_row(row)), [900, 300]);
    }
}
