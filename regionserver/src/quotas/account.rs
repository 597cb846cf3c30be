//! One quota, as one server enforces it.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::Error;
use terrace_env::time::Instant;
use terrace_proto::cluster::{quota_demands, quota_shares};
use terrace_proto::v1::{QuotaHolder, QuotaLimits};

use super::bucket::Bucket;

/// The stored bytes that a master reports include a write after at most about this long: the heartbeat that reports
/// it, and then the one whose reply brings the sum.
const REPORT_LAG: Duration = Duration::from_millis(1200);

/// Which of a quota's rates a call counts against.
#[derive(Clone, Copy)]
pub(super) enum Flow {
    Reads,
    Writes,
}

pub(super) struct Account {
    holder: QuotaHolder,
    state: Mutex<State>,
}

struct State {
    limits: QuotaLimits,
    /// By [`Flow`].
    buckets: [Bucket; 2],
    /// As the master last reported them.
    stored_bytes: u64,
    /// What this server has admitted since `period_start`, and in the period before. `stored_bytes` may lack both. A
    /// period ends only with a master's reply, so the limit holds while the masters are down too.
    recent_bytes: [u64; 2],
    period_start: Instant,
}

impl Account {
    /// It limits nothing until it is updated.
    pub fn new(holder: QuotaHolder, now: Instant) -> Self {
        let buckets = [Bucket::new(now), Bucket::new(now)];
        let state =
            State { limits: QuotaLimits::default(), buckets, stored_bytes: 0, recent_bytes: [0; 2], period_start: now };
        Self { holder, state: Mutex::new(state) }
    }

    pub fn update(&self, entry: &quota_shares::Entry, now: Instant) {
        let mut state = self.state.lock();
        state.limits = entry.limits.unwrap_or_default();
        state.buckets[Flow::Reads as usize].set_share(entry.reads, now);
        state.buckets[Flow::Writes as usize].set_share(entry.writes, now);
        state.stored_bytes = entry.stored_bytes;
        if now.duration_since(state.period_start) >= REPORT_LAG {
            state.recent_bytes = [0, state.recent_bytes[0]];
            state.period_start = now;
        }
    }

    /// `None` if the quota is idle here.
    pub fn demand(&self, now: Instant) -> Option<quota_demands::Entry> {
        let [reads, writes] = self.state.lock().buckets.each_mut().map(|bucket| bucket.demand(now));
        (reads.is_some() || writes.is_some()).then(|| quota_demands::Entry {
            holder: Some(self.holder.clone()),
            reads,
            writes,
        })
    }

    pub fn with_bucket<T>(&self, flow: Flow, work: impl FnOnce(&mut Bucket) -> T) -> T {
        work(&mut self.state.lock().buckets[flow as usize])
    }

    pub fn rate_limit(&self, flow: Flow) -> Option<u64> {
        let limits = self.state.lock().limits;
        match flow {
            Flow::Reads => limits.reads,
            Flow::Writes => limits.writes,
        }
    }

    /// How many more bytes may be stored.
    pub fn room(&self) -> u64 {
        let State { limits, stored_bytes, recent_bytes: [current, previous], .. } = *self.state.lock();
        limits
            .bytes
            .map_or(u64::MAX, |limit| [stored_bytes, current, previous].into_iter().fold(limit, u64::saturating_sub))
    }

    /// A negative number takes back a write that has failed.
    pub fn add_bytes(&self, bytes: i64) {
        let current = &mut self.state.lock().recent_bytes[0];
        *current = current.saturating_add_signed(bytes);
    }

    /// The refusal of a call that wants `rows`.
    pub fn too_fast(&self, flow: Flow, rows: u64, now: Instant) -> Error {
        let wait = self.with_bucket(flow, |bucket| bucket.next_turn(rows, now));
        let what = match flow {
            Flow::Reads => "reads",
            Flow::Writes => "writes",
        };
        let limit = self.rate_limit(flow).unwrap_or_default();
        Error::over_quota(format!("{} is over its quota of {limit} {what} a second", self.holder), wait)
    }

    pub fn no_room(&self) -> Error {
        self.holder.no_room(self.state.lock().limits.bytes.unwrap_or_default())
    }
}
