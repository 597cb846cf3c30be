use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::time::Instant;

/// Prime, so that it falls in step with no batch size.
const SAMPLE_EVERY: u64 = 61;
const SAMPLES: usize = 128;
const RATE_WINDOW: Duration = Duration::from_secs(2);

/// How many rows a region serves, and a sample of the latest.
#[derive(Debug, Default)]
pub(super) struct Traffic {
    rows: AtomicU64,
    samples: Mutex<Vec<Bytes>>,
    /// When the current window began, the count then, and the rate in the window before.
    window: Mutex<Option<(Instant, u64, u64)>>,
}

impl Traffic {
    pub fn record(&self, row: &[u8]) {
        let count = self.rows.fetch_add(1, Relaxed);
        if count.is_multiple_of(SAMPLE_EVERY) {
            let (mut samples, row) = (self.samples.lock(), Bytes::copy_from_slice(row));
            match samples.get_mut((count / SAMPLE_EVERY) as usize % SAMPLES) {
                Some(oldest) => *oldest = row,
                None => samples.push(row),
            }
        }
    }

    pub fn rows_per_second(&self) -> u64 {
        let (mut window, rows) = (self.window.lock(), self.rows.load(Relaxed));
        let (since, before, rate) = window.get_or_insert((Instant::now(), rows, 0));
        if since.elapsed() >= RATE_WINDOW {
            *rate = (rows.saturating_sub(*before) as f64 / since.elapsed().as_secs_f64()) as u64;
            (*since, *before) = (Instant::now(), rows);
        }
        *rate
    }

    /// The key that divides the latest traffic most evenly, unless one side would get under a quarter.
    pub fn middle_key(&self, wanted: impl Fn(&[u8]) -> bool) -> Option<Bytes> {
        let mut samples: Vec<_> = self.samples.lock().iter().filter(|key| wanted(key)).cloned().collect();
        samples.sort();
        let half = samples.len() / 2;
        let borders = (1..samples.len()).filter(|&at| samples[at - 1] < samples[at]);
        borders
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
        assert_eq!(traffic.middle_key(|_| true).unwrap(), [205][..]);
        (0..20_000u32).for_each(|n| traffic.record(if n % 10 == 0 { b"cold" } else { b"hot" }));
        assert_eq!(traffic.middle_key(|_| true), None);
    }
}
