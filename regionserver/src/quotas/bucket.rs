//! A token bucket for one server's share of a rate, in rows.
//!
//! A call is admitted whenever the bucket holds one row, and may leave it in debt. So a large call cannot be starved by
//! small ones, and the rate still holds over time.

use std::time::Duration;

use terrace_env::time::Instant;
use terrace_proto::cluster::quota_demands::Rate;

/// A full bucket holds this many seconds of its share.
const BURST_SECONDS: f64 = 1.0;
/// A call that can be cut short gets at least this many seconds of the share, its *slice*. A smaller slice takes more
/// round trips, and a larger one makes other callers wait longer.
const SLICE_SECONDS: f64 = 0.1;
/// No caller is told to wait longer, because the share may have grown by then.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// The bucket counts as throttled for this long after a refusal. It outlasts [`MAX_WAIT`], during which a caller that
/// has been refused is silent.
const THROTTLED_FOR: Duration = Duration::from_millis(1500);
/// The reported rate averages over about this long, which is three heartbeats.
const AVERAGING_SECONDS: f64 = 1.5;
/// A lower rate is reported as no demand at all.
const MIN_RATE: f64 = 0.05;

pub(super) struct Bucket {
    /// Rows a second. Without a share, the bucket only measures.
    share: Option<f64>,
    balance: f64,
    refilled: Instant,
    /// When all the callers that have been told to wait will have been served.
    queue_end: Instant,
    throttled_until: Instant,
    /// The rows since `measured`, and the average rate before it.
    rows: f64,
    measured: Instant,
    rows_per_second: f64,
}

fn capacity(share: f64) -> f64 {
    if share > 0.0 { (share * BURST_SECONDS).max(1.0) } else { 0.0 }
}

impl Bucket {
    pub fn new(now: Instant) -> Self {
        Self {
            share: None,
            balance: 0.0,
            refilled: now,
            queue_end: now,
            throttled_until: now,
            rows: 0.0,
            measured: now,
            rows_per_second: 0.0,
        }
    }

    /// A first share starts full. A later one keeps the debt.
    pub fn set_share(&mut self, share: Option<f64>, now: Instant) {
        self.refill(now);
        let full = share.map_or(0.0, capacity);
        self.balance = if self.share.is_some() && share.is_some() { self.balance.min(full) } else { full };
        self.share = share;
    }

    fn refill(&mut self, now: Instant) {
        if let Some(share) = self.share {
            let earned = share * now.duration_since(self.refilled).as_secs_f64();
            self.balance = (self.balance + earned).min(capacity(share));
        }
        self.refilled = self.refilled.max(now);
    }

    pub fn slice(&self) -> u64 {
        self.share.map_or(u64::MAX, |share| ((share * SLICE_SECONDS) as u64).max(1))
    }

    /// How many rows a call may have now. With 0 it must wait.
    pub fn allowance(&mut self, now: Instant) -> u64 {
        self.refill(now);
        if self.share.is_some() && self.balance < 1.0 { 0 } else { self.slice().max(self.balance as u64) }
    }

    /// A negative number gives rows back.
    pub fn take(&mut self, rows: f64) {
        self.balance -= rows;
        self.rows += rows;
    }

    /// Tells a caller that wants `rows` how long to wait. Successive callers get successive turns, so that they neither
    /// return together nor lose their turns to one that has just been served.
    pub fn next_turn(&mut self, rows: u64, now: Instant) -> Duration {
        let share = self.share.unwrap_or(f64::INFINITY);
        let time_for =
            |rows: f64| Duration::try_from_secs_f64(rows.max(0.0) / share).map_or(MAX_WAIT, |it| it.min(MAX_WAIT));
        let wait = time_for(1.0 - self.balance).max(self.queue_end.duration_since(now)).min(MAX_WAIT);
        self.queue_end = now + wait + time_for(rows.min(self.slice()) as f64);
        self.throttled_until = now + THROTTLED_FOR;
        wait
    }

    /// What to report to the master, unless the bucket is idle.
    pub fn demand(&mut self, now: Instant) -> Option<Rate> {
        self.refill(now);
        let seconds = now.duration_since(std::mem::replace(&mut self.measured, now)).as_secs_f64();
        let rows = std::mem::take(&mut self.rows) + AVERAGING_SECONDS * self.rows_per_second;
        self.rows_per_second = (rows / (seconds + AVERAGING_SECONDS)).max(0.0);
        let is_throttled = self.share.is_some() && (now < self.throttled_until || self.balance < 0.0);
        let rate = Rate { rows_per_second: self.rows_per_second, is_throttled };
        (is_throttled || self.rows_per_second >= MIN_RATE).then_some(rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bucket(share: f64) -> (Bucket, Instant) {
        let now = Instant::now();
        let mut bucket = Bucket::new(now);
        bucket.set_share(Some(share), now);
        (bucket, now)
    }

    #[test]
    fn callers_that_obey_their_waits_share_the_rate_evenly_and_do_not_spin() {
        let (mut bucket, start) = bucket(100.0);
        let (mut due, mut served, mut refusals) = ([start; 20], [0u32; 20], 0);
        loop {
            let (caller, now) = due.into_iter().enumerate().min_by_key(|(_, at)| *at).unwrap();
            if now > start + Duration::from_secs(60) {
                break;
            }
            let mut pause = Duration::from_millis(1);
            if bucket.allowance(now) > 0 {
                bucket.take(1.0);
                served[caller] += 1;
            } else {
                pause += bucket.next_turn(1, now);
                refusals += 1;
            }
            due[caller] = now + pause;
        }
        let total: u32 = served.iter().sum();
        assert!((6000..=6100).contains(&total) && refusals < 2 * total, "{total} served, {refusals} refused");
        assert!(served.iter().all(|rows| *rows > total / 40), "{served:?}");
    }

    #[test]
    fn a_debt_outlasts_a_new_share_and_asks_for_a_larger_one() {
        let (mut bucket, start) = bucket(10.0);
        let after = |seconds| start + Duration::from_secs(seconds);
        assert_eq!(bucket.allowance(after(100)), 10);
        bucket.take(1010.0);
        assert!(bucket.demand(after(100)).unwrap().is_throttled);
        bucket.set_share(Some(100.0), after(100));
        assert_eq!([109, 111].map(|seconds| bucket.allowance(after(seconds))), [0, 100]);
        assert_eq!(bucket.demand(after(100_000)), None);
    }

    #[test]
    fn a_share_of_nothing_admits_nothing_and_a_tiny_one_admits_something() {
        for (share, allowance) in [(0.0, 0), (0.01, 1)] {
            let (mut bucket, start) = bucket(share);
            bucket.take(1.0);
            assert_eq!(bucket.next_turn(1, start), MAX_WAIT);
            assert_eq!(bucket.allowance(start + Duration::from_secs(1000)), allowance);
        }
    }
}
