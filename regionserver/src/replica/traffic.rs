//! Measures a region's load, for the balancer and for splitting by load.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::time::Instant;

/// Only a sampled row takes a lock and a copy. The number is prime, so that the samples do not always hit the same
/// position in clients' batches.
const SAMPLE_EVERY: u64 = 61;
/// Enough to find a median key roughly, in little memory. They cover the last 7,808 rows.
const SAMPLES: usize = 128;
/// A longer window gives a steadier rate, but shows a new hot spot later.
const RATE_WINDOW: Duration = Duration::from_secs(2);
/// Half the lowest load at which the master splits a region, so that a region whose load is rising has good samples by
/// then. A lower rate would have more regions do extra reads for samples that are never used.
const BUSY_ROWS_PER_SECOND: u64 = 250;

/// How many rows a region serves, and a sample of the latest row keys.
#[derive(Debug, Default)]
pub(super) struct Traffic {
    rows: AtomicU64,
    samples: Mutex<Vec<Bytes>>,
    window: Mutex<Option<Window>>,
}

#[derive(Debug)]
struct Window {
    started: Instant,
    rows_at_start: u64,
    /// Of the window before this one.
    rows_per_second: u64,
}

impl Traffic {
    pub fn record(&self, row: &[u8]) {
        if let Some(slot) = self.count_row() {
            self.sample(slot, row);
        }
    }

    /// The first half of [`Self::record`], for a caller whose key is costly to find. If the row is to be sampled, it
    /// returns the slot to pass to [`Self::sample`].
    pub fn count_row(&self) -> Option<usize> {
        let count = self.rows.fetch_add(1, Relaxed);
        count.is_multiple_of(SAMPLE_EVERY).then_some((count / SAMPLE_EVERY) as usize % SAMPLES)
    }

    pub fn sample(&self, slot: usize, row: &[u8]) {
        let (mut samples, row) = (self.samples.lock(), Bytes::copy_from_slice(row));
        match samples.get_mut(slot) {
            Some(oldest) => *oldest = row,
            None => samples.push(row),
        }
    }

    /// Whether the region is busy enough that its samples may soon choose a split key.
    pub fn is_busy(&self) -> bool {
        self.rows_per_second() >= BUSY_ROWS_PER_SECOND
    }

    pub fn rows_per_second(&self) -> u64 {
        let (mut window, rows) = (self.window.lock(), self.rows.load(Relaxed));
        let window = window.get_or_insert(Window { started: Instant::now(), rows_at_start: rows, rows_per_second: 0 });
        let elapsed = window.started.elapsed();
        if elapsed >= RATE_WINDOW {
            let rows_per_second = (rows.saturating_sub(window.rows_at_start) as f64 / elapsed.as_secs_f64()) as u64;
            *window = Window { started: Instant::now(), rows_at_start: rows, rows_per_second };
        }
        window.rows_per_second
    }

    /// The key that divides the latest traffic most evenly, unless one side would get under a quarter. `place` gives
    /// the key at which a sample counts, if it does.
    pub fn middle_key(&self, place: impl Fn(&Bytes) -> Option<Bytes>) -> Option<Bytes> {
        let mut samples: Vec<_> = self.samples.lock().iter().filter_map(place).collect();
        samples.sort();
        let half = samples.len() / 2;
        let boundaries = (1..samples.len()).filter(|&at| samples[at - 1] < samples[at]);
        boundaries
            .min_by_key(|at| at.abs_diff(half))
            .filter(|at| at.abs_diff(half) <= half / 2)
            .map(|at| samples[at].clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_is_halved_unless_it_is_on_one_row() {
        let traffic = Traffic::default();
        (0..20_000u32).for_each(|n| traffic.record(&[200 + (n % 10) as u8]));
        assert_eq!(traffic.middle_key(|key| Some(key.clone())).unwrap(), [205][..]);
        (0..20_000u32).for_each(|n| traffic.record(if n % 10 == 0 { b"cold" } else { b"hot" }));
        assert_eq!(traffic.middle_key(|key| Some(key.clone())), None);
    }
}
