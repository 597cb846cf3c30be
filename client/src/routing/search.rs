//! The retry policy: one call's search for the server that will take it.
//!
//! The search goes in rounds. A round asks each candidate once, without delay, and those that a redirect named
//! first. A short pause lies between rounds.

use std::sync::Arc;
use std::time::Duration;

use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep_until};
use terrace_proto::v1::error::Redirect;

use crate::net::{Failure, Server, Servers};
use crate::{Error, ErrorKind, Result};

/// How long the first attempt may take. It doubles whenever an attempt has used most of it.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_millis(1500);
/// A patience that the deadline does not cut short.
pub(super) const UNLIMITED: Duration = Duration::from_hours(365 * 24);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Ends a round that redirects would keep alive.
const ROUND_ATTEMPTS: usize = 32;
/// No round starts this close to the deadline: cut short, it would only turn a clear failure into a doubt.
const SHORTEST_ROUND: Duration = Duration::from_millis(50);

pub(super) struct Search {
    pub deadline: Instant,
    patience: Duration,
    /// The time that a round needs: more, once a server has been slow to refuse.
    shortest_round: Duration,
    rounds: u32,
    attempts: usize,
    tried: Vec<Arc<Server>>,
    hints: Vec<Arc<Server>>,
    cause: Option<(Weight, String)>,
}

/// How much a failure tells a person about what is wrong.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Weight {
    Redirect,
    Transport,
    Stated,
}

impl Search {
    pub fn new(deadline: Instant, patience: Duration) -> Self {
        let (tried, hints) = Default::default();
        Self { deadline, patience, shortest_round: SHORTEST_ROUND, rounds: 0, attempts: 0, tried, hints, cause: None }
    }

    /// The next server to ask, or `None` at the end of a round.
    pub fn next<'a>(&'a self, candidates: impl Iterator<Item = &'a Arc<Server>> + Clone) -> Option<Arc<Server>> {
        let now = Instant::now();
        if self.attempts >= ROUND_ATTEMPTS || now >= self.deadline {
            return None;
        }
        let untried = |server: &&Arc<Server>| !self.tried.iter().any(|tried| Arc::ptr_eq(tried, server));
        let sound = candidates.clone().filter(|server| !server.is_suspect());
        let mut all = self.hints.iter().chain(sound).chain(candidates).filter(untried);
        // Its peers name a server that hangs until they have another leader, and going there would cost each call that
        // believes them a whole attempt.
        let best = all.clone().find(|server| !server.is_hung(FIRST_PATIENCE));
        best.or_else(|| all.next().filter(|_| self.tried.is_empty())).cloned()
    }

    /// How long an attempt that starts `now` may take.
    pub fn allowance(&self, now: Instant) -> Duration {
        if self.patience == UNLIMITED { UNLIMITED } else { self.patience.min(self.deadline.duration_since(now)) }
    }

    /// Takes in a failed attempt. Returns the error if no retry can help.
    pub fn failed(&mut self, server: Arc<Server>, started: Instant, failure: Failure, servers: &Servers) -> Result<()> {
        let address = &server.address;
        let (weight, cause) = match failure {
            Failure::Broken { cause, .. } => (Weight::Transport, format!("cannot reach {address}: {cause}")),
            Failure::Silent { .. } => (Weight::Transport, format!("{address} does not answer")),
            Failure::Refused(mut error) => {
                let redirect = error.redirect.take();
                let error = Error::from(error);
                if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
                    return Err(error);
                }
                if error.kind() == ErrorKind::Unavailable && redirect.is_none() {
                    self.shortest_round = self.shortest_round.max(started.elapsed().min(FIRST_PATIENCE));
                }
                if let Some(Redirect::NotLeader(to)) = &redirect {
                    self.hints = to.addresses.iter().take(ROUND_ATTEMPTS).map(|address| servers.get(address)).collect();
                }
                (if redirect.is_some() { Weight::Redirect } else { Weight::Stated }, format!("{address}: {error}"))
            }
        };
        self.blame(weight, cause);
        if started.elapsed() >= self.patience * 3 / 4 {
            self.patience = self.patience.saturating_mul(2).min(Duration::from_secs(3600));
        }
        self.attempts += 1;
        self.tried.push(server);
        Ok(())
    }

    /// Notes a reason to go on that is no failed attempt.
    pub fn unsatisfied(&mut self, cause: String) {
        self.blame(Weight::Stated, cause);
    }

    fn blame(&mut self, weight: Weight, cause: String) {
        if self.cause.as_ref().is_none_or(|(known, _)| weight >= *known) {
            self.cause = Some((weight, cause));
        }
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
        let longest = Duration::from_millis(2 << self.rounds.min(8)).min(LONGEST_PAUSE);
        let resume = Instant::now() + longest.mul_f64(0.5 + (random_id() % 512) as f64 / 1024.0);
        if resume + self.shortest_round > self.deadline {
            let cause = self.cause.as_ref().map_or("no time was left to send the request", |(_, cause)| cause);
            return Err(Error::unavailable(format!("timed out: {cause}")));
        }
        sleep_until(resume).await;
        self.rounds += 1;
        self.attempts = 0;
        self.tried.clear();
        Ok(())
    }
}
