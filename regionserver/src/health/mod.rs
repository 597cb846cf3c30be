//! Finds out whether this server is *sick*: it runs and answers, but would harm the regions that depend on it.
//!
//! A sick server lets others win elections, [hands over](crate::handover) its leaderships, and tells the master and
//! its regions' leaders, which may [leave it behind](crate::replica::Followers). `docs/reliability.md` describes the whole.

mod sickness;
mod store_test;

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::time::{Instant, sleep};
use terrace_telemetry::metrics::Exposition;

use crate::context::ServerContext;
use sickness::{Cause, Change, Sickness, Symptom};
use store_test::StoreTest;

/// A check reads only flags in memory, so it can be frequent.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Health {
    sickness: Mutex<Sickness>,
    store_test: StoreTest,
}

impl Health {
    /// Never returns.
    pub async fn run(&self, server: &ServerContext) {
        tokio::join!(self.check_loop(server), self.store_test.run(server));
    }

    async fn check_loop(&self, server: &ServerContext) {
        loop {
            server.engine.set_disk_full(server.node.is_disk_full());
            let change = self.sickness.lock().observe(self.symptom(server), Instant::now());
            if let Some(change) = change {
                server.node.set_sick(self.is_sick());
                server.scheduler.set_sick(self.is_sick());
                server.wake_heartbeat();
                log_change(change);
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// A full disk or a lost store makes flushes fail too, so those come first.
    fn symptom(&self, server: &ServerContext) -> Option<Symptom> {
        let (cause, description) = if server.node.is_disk_full() {
            (Cause::FullDisk, "has a full disk".to_owned())
        } else if let Some(error) = self.store_failure(server) {
            (Cause::Store, format!("cannot use the store: {error}"))
        } else if let Some(error) = server.scheduler.flushes.failure() {
            (Cause::Flush, format!("cannot flush: {error}"))
        } else if let Some(error) = server.engine.disk_failure() {
            (Cause::Flush, format!("cannot flush or compact to its disk: {error}"))
        } else if server.node.is_disk_slow() {
            (Cause::SlowDisk, "has a slow disk: every sync of its Raft log takes over 200 ms".to_owned())
        } else {
            return None;
        };
        Some(Symptom { cause, description })
    }

    /// Why the server cannot read the store, or cannot write to it.
    pub fn store_failure(&self, server: &ServerContext) -> Option<Error> {
        server.engine.store().failure().or_else(|| self.store_test.failure())
    }

    /// Also true during the probation that follows a sickness.
    pub fn is_sick(&self) -> bool {
        self.sickness.lock().cause().is_some()
    }

    /// Whether the server is sick, and not only on probation.
    pub fn has_symptom(&self) -> bool {
        self.sickness.lock().has_symptom()
    }

    /// The rest of a sentence that begins with the server's name. Empty if it is well.
    pub fn describe(&self) -> String {
        self.sickness.lock().describe()
    }

    /// Answers a sick server that would hand leaderships to this one. The store is tested anew, since in an outage of
    /// the store that server may only be the first to have noticed.
    pub async fn check_fit_to_lead(&self, server: &ServerContext) -> Result<()> {
        if self.is_sick() || server.is_leaving() || server.node.clock().problem().is_some() {
            return Err(Error::unavailable(format!("{} should lead nothing", server.node.address())));
        }
        self.store_test.test(server).await.map_err(|error| Error::unavailable(error.message()))
    }

    pub fn expose(&self, page: &mut Exposition) {
        let present = self.sickness.lock().cause();
        let mut gauge = page.gauge("sick", "Whether this server hands its leaderships over, by cause");
        for cause in Cause::ALL {
            gauge.series(&[("cause", cause.name())], u8::from(present == Some(cause)));
        }
    }
}

fn log_change(change: Change) {
    match change {
        Change::Began(Symptom { cause, description }) => {
            tracing::warn!("this server {description}, so it leads only the regions that no healthy server can");
            terrace_telemetry::event!(Sickness, duration = Duration::ZERO, change = "began", cause = cause.name());
        }
        Change::Ended { cause, lasted } => {
            terrace_telemetry::event!(Sickness, duration = lasted, change = "ended", cause = cause.name());
        }
    }
}
