//! What all operators share: when they act, and what an error may mean.

use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_client::{Client, ErrorKind, Family, NewTable, Restore, Result};
use terrace_env::sim::{now, random_source};
use terrace_env::time::sleep;

use crate::run::Context;
use crate::trace;

/// Short enough that some calls give up during a fault, with their outcome unknown.
const CALL_TIMEOUT: Duration = Duration::from_secs(8);
/// An operator acts up to one of these times after a fault is announced: so that the fault interrupts its call, or so that
/// the call meets the fault.
const DELAYS: [Duration; 3] = [Duration::from_millis(10), Duration::from_millis(50), Duration::from_secs(3)];
/// Once faults are over, a call must succeed within this time.
const SETTLE_TIMEOUT: Duration = Duration::from_mins(3);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Fewer would not survive the faults.
pub(super) const USUAL_REPLICAS: u32 = 3;
pub(super) const BACKUP_STORE: &str = "sim://backups";
/// The servers that are up may be too few for a table.
pub(super) const TOO_FEW_SERVERS: &str = "need as many region servers";

/// What is known of a call.
#[derive(Debug)]
pub(super) enum Outcome<T> {
    Done(T),
    /// It has changed nothing.
    Refused,
    /// It may have taken effect, or may yet.
    Unknown,
}

impl<T> Outcome<T> {
    pub fn done(self) -> Option<T> {
        if let Self::Done(value) = self { Some(value) } else { None }
    }
}

pub(super) struct Operator {
    pub context: Arc<Context>,
    pub client: Client,
    pub random: SmallRng,
}

impl Operator {
    pub fn new(context: &Arc<Context>, client: &Client, name: &str) -> Self {
        let random = random_source(&format!("operator of {name}"));
        Self { context: context.clone(), client: client.with_timeout(CALL_TIMEOUT), random }
    }

    /// A table with the family `f`, and as many replicas as the faults require.
    pub fn new_table(&self, name: &str) -> NewTable {
        NewTable::new(name).family(Family::new("f")).replicas(self.replicas())
    }

    pub fn restore_backup(&self, backup: &str, table: &str) -> Restore {
        Restore::new(backup, table).from_store(BACKUP_STORE).replicas(self.replicas())
    }

    fn replicas(&self) -> u32 {
        USUAL_REPLICAS.min(self.context.plan.region_servers as u32)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.choose(&mut self.random).cloned()
    }

    /// This seed's part of `actions`. An action that is listed twice is drawn twice as often.
    pub fn draw_actions<T: Copy>(&mut self, actions: &[T]) -> Vec<T> {
        actions.iter().copied().filter(|_| self.random.random_ratio(2, 3)).collect()
    }

    /// Waits until it is time to act, which is at about this share of the faults. Returns false once the run has stopped.
    pub async fn next_turn(&mut self, share: f64) -> bool {
        while self.context.is_running() {
            self.context.next_fault().await;
            if self.random.random_bool(share) {
                let longest = self.pick(&DELAYS).unwrap();
                let delay = self.random.random_range(Duration::ZERO..longest);
                self.context.stop.run_until_cancelled(sleep(delay)).await;
                break;
            }
        }
        self.context.is_running()
    }

    /// Makes a call, of which `kind` names the counter. Any call may fail as retryable. Any other error fails the run, unless
    /// it contains one of the phrases in `races`.
    pub async fn call<T>(
        &self,
        kind: &str,
        subject: &str,
        races: &[&str],
        call: impl Future<Output = Result<T>>,
    ) -> Outcome<T> {
        trace::record(format_args!("{kind}: {subject}"));
        let error = match call.await {
            Ok(value) => {
                trace::record(format_args!("{kind} is done: {subject}"));
                self.context.count(&format!("operator: {kind}"));
                return Outcome::Done(value);
            }
            Err(error) => error,
        };
        trace::record(format_args!("{kind} has failed: {subject}: {:?}: {error}", error.kind()));
        match error.kind() {
            ErrorKind::OutcomeUnknown => Outcome::Unknown,
            ErrorKind::Unavailable => Outcome::Refused,
            _ if races.iter().any(|race| error.message().contains(race)) => Outcome::Refused,
            kind => panic!("no fault or race explains this error of {subject}: {kind:?}: {error}"),
        }
    }

    /// Repeats a call until it succeeds, or fails with one of the phrases in `finished`, which makes the result `None`.
    pub async fn insist<T, F>(&self, what: &str, finished: &[&str], call: impl Fn() -> F) -> Option<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut calm_since = now();
        loop {
            let error = match call().await {
                Ok(value) => return Some(value),
                Err(error) if finished.iter().any(|phrase| error.message().contains(phrase)) => return None,
                Err(error) => error,
            };
            if self.context.is_running() {
                calm_since = now();
            }
            let is_retryable = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown);
            assert!(is_retryable && now() - calm_since < SETTLE_TIMEOUT, "cannot {what}: {:?}: {error}", error.kind());
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Drops a table that may not exist.
    pub async fn ensure_dropped(&self, table: &str) {
        self.insist(&format!("drop {table}"), &[NO_TABLE], || self.client.drop_table(table)).await;
    }

    /// Purges a table that may not exist.
    pub async fn ensure_purged(&self, table: &str) {
        self.insist(&format!("purge {table}"), &[NO_TABLE], || self.client.purge_table(table)).await;
    }

    /// Deletes a snapshot that may not exist.
    pub async fn ensure_deleted(&self, snapshot: &str) {
        self.insist(&format!("delete {snapshot}"), &[NO_SNAPSHOT], || self.client.delete_snapshot(snapshot)).await;
    }
}

pub(super) const NO_TABLE: &str = "there is no table";
pub(super) const NO_SNAPSHOT: &str = "there is no snapshot";
pub(super) const NEEDS_VERSION_2: &str = "cluster version 2";
