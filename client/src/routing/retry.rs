//! The retry policy: which server one call tries next, how long it waits, and when it gives up.
//!
//! Attempts go in *rounds*. A round tries each candidate server once, without delay, beginning with those that a
//! redirect named. Rounds are separated by a pause that grows, with jitter.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::Backoff;
use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep_until};
use terrace_proto::v1::error::Redirect;

use crate::net::{Failure, Server, Servers};
use crate::{Error, ErrorKind, Result};

/// The first attempt's timeout, which doubles whenever an attempt has used three quarters of it. A shorter one would
/// leave a hung leader sooner, and would resend more calls to a server that is only slow.
pub(super) const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
/// Stands for an attempt that has no timeout, and that may also run past the call's deadline.
pub(super) const NO_ATTEMPT_TIMEOUT: Duration = Duration::from_hours(365 * 24);
/// Keeps the doubling from overflowing in a call whose deadline is far off.
const MAX_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3600);
/// Short, because most retries follow a split or a transfer of leadership that has already finished.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
/// The most that a call lags behind the end of an election. A shorter pause would add load to a failing cluster.
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// Ends a round that redirects would otherwise prolong for ever. It is far more than a region has replicas.
const MAX_ROUND_ATTEMPTS: usize = 32;
/// No round starts this close to the deadline. An attempt that the deadline cut short would turn a write's clear
/// failure into an unknown outcome.
const MIN_ROUND_TIME: Duration = Duration::from_millis(50);
/// The longest that a quota's hint makes a call wait. Servers ask for less.
const MAX_QUOTA_WAIT: Duration = Duration::from_secs(5);
/// Replaces [`MIN_ROUND_TIME`] once a quota has refused the call. Such a call often waits until its deadline, and its
/// last attempt may be admitted, so that attempt needs the time of a slow write.
const MIN_THROTTLED_ROUND_TIME: Duration = Duration::from_millis(250);

pub(super) struct RetryState {
    pub deadline: Instant,
    attempt_timeout: Duration,
    /// Starts at [`MIN_ROUND_TIME`], and rises to the time that a server has taken to refuse the call.
    min_round_time: Duration,
    pauses: Backoff,
    /// How many attempts this round has made.
    attempts: usize,
    /// The servers that this round has tried.
    tried: Vec<Arc<Server>>,
    /// The servers that the latest redirect named.
    hints: Vec<Arc<Server>>,
    /// How long to wait before the next round, if a quota has ended this one.
    quota_wait: Option<Duration>,
    /// What to report at the deadline: the latest failure of the highest rank.
    cause: Option<(CauseRank, String)>,
}

/// How much a failure tells a person about what is wrong, from least to most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum CauseRank {
    Redirect,
    Unreachable,
    /// A reason that a server or this client gave in words.
    Stated,
}

impl RetryState {
    pub fn new(deadline: Instant, attempt_timeout: Duration) -> Self {
        Self {
            deadline,
            attempt_timeout,
            min_round_time: MIN_ROUND_TIME,
            pauses: Backoff::new(FIRST_PAUSE, MAX_PAUSE),
            attempts: 0,
            tried: Vec::new(),
            hints: Vec::new(),
            quota_wait: None,
            cause: None,
        }
    }

    /// The next server to ask, or `None` at the end of a round.
    pub fn next<'a>(&'a self, candidates: impl Iterator<Item = &'a Arc<Server>> + Clone) -> Option<Arc<Server>> {
        let now = Instant::now();
        if self.attempts >= MAX_ROUND_ATTEMPTS || self.is_throttled() || now >= self.deadline {
            return None;
        }
        let untried = |server: &&Arc<Server>| !self.tried.iter().any(|tried| Arc::ptr_eq(tried, server));
        let healthy = candidates.clone().filter(|server| !server.is_suspect());
        let mut all = self.hints.iter().chain(healthy).chain(candidates).filter(untried);
        // Followers keep redirecting to a hung leader until they elect another, and each call that followed them would
        // lose a whole attempt. So a hung server is chosen only if the round has no other.
        let best = all.clone().find(|server| !server.is_hung(FIRST_ATTEMPT_TIMEOUT));
        best.or_else(|| all.next().filter(|_| self.tried.is_empty())).cloned()
    }

    /// How long an attempt that starts `now` may take.
    pub fn time_for_attempt(&self, now: Instant) -> Duration {
        if self.attempt_timeout == NO_ATTEMPT_TIMEOUT {
            NO_ATTEMPT_TIMEOUT
        } else {
            self.attempt_timeout.min(self.deadline.duration_since(now))
        }
    }

    /// Records a failed attempt. Returns the error if no retry can help.
    pub fn failed(&mut self, server: Arc<Server>, started: Instant, failure: Failure, servers: &Servers) -> Result<()> {
        let address = &server.address;
        let (rank, cause) = match failure {
            Failure::Transport { cause, .. } => (CauseRank::Unreachable, format!("cannot reach {address}: {cause}")),
            Failure::TimedOut { .. } => (CauseRank::Unreachable, format!("{address} does not answer")),
            Failure::Refused(mut error) => {
                let redirect = error.redirect.take();
                let error = Error::from(error);
                if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
                    return Err(error);
                }
                if error.kind() == ErrorKind::Unavailable && redirect.is_none() {
                    self.min_round_time = self.min_round_time.max(started.elapsed().min(FIRST_ATTEMPT_TIMEOUT));
                }
                if let Some(wait) = error.quota_wait() {
                    self.quota_wait = Some(wait.min(MAX_QUOTA_WAIT));
                    self.min_round_time = self.min_round_time.max(MIN_THROTTLED_ROUND_TIME);
                }
                if let Some(Redirect::NotLeader(to)) = &redirect {
                    self.hints =
                        to.addresses.iter().take(MAX_ROUND_ATTEMPTS).map(|address| servers.get(address)).collect();
                }
                (
                    if redirect.is_some() { CauseRank::Redirect } else { CauseRank::Stated },
                    format!("{address}: {error}"),
                )
            }
        };
        self.record_cause(rank, cause);
        if started.elapsed() >= self.attempt_timeout * 3 / 4 {
            self.attempt_timeout = self.attempt_timeout.saturating_mul(2).min(MAX_ATTEMPT_TIMEOUT);
        }
        self.attempts += 1;
        self.tried.push(server);
        Ok(())
    }

    /// Records why the call must wait although no attempt has failed.
    pub fn record_obstacle(&mut self, cause: String) {
        self.record_cause(CauseRank::Stated, cause);
    }

    fn record_cause(&mut self, rank: CauseRank, cause: String) {
        if self.cause.as_ref().is_none_or(|(known, _)| rank >= *known) {
            self.cause = Some((rank, cause));
        }
    }

    /// Whether a quota has refused this round's last attempt. The route was right then, and no other server need be asked.
    pub fn is_throttled(&self) -> bool {
        self.quota_wait.is_some()
    }

    /// The servers that the latest redirect named.
    pub fn hints(&self) -> &[Arc<Server>] {
        &self.hints
    }

    /// The call now goes to another region, so the servers that were asked are worth asking again.
    pub fn rerouted(&mut self) {
        self.tried.clear();
        self.hints.clear();
    }

    /// Waits for the next round, or gives up if there is no time for one.
    pub async fn pause(&mut self) -> Result<()> {
        // Between half the delay and all of it, so that calls which failed together do not retry together.
        let jitter = 0.5 + (random_id() % 512) as f64 / 1024.0;
        let now = Instant::now();
        // A long hint does not end a call that has time for another attempt.
        let quota_wait = self.quota_wait.take().unwrap_or_default().min(self.deadline.duration_since(now) / 2);
        let resume = now + self.pauses.next_delay().mul_f64(jitter).max(quota_wait);
        if resume + self.min_round_time > self.deadline {
            let cause = self.cause.as_ref().map_or("no time was left to send the request", |(_, cause)| cause);
            return Err(Error::unavailable(format!("timed out: {cause}")));
        }
        sleep_until(resume).await;
        self.attempts = 0;
        self.tried.clear();
        Ok(())
    }
}
