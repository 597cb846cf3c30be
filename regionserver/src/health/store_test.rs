//! Tests whether this server can write to the store, when there is a reason to ask.
//!
//! Every server reads the store every 3 s. That misses a store that refuses only writes, and takes up to 9 s to give up
//! on one that is silent, by when a busy server's memtables are full.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::time::{Instant, sleep, timeout};
use terrace_store::{Purpose, layout};

use crate::context::ServerContext;

/// How soon a test follows a flush or an upload to the archive that fails or stalls.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The pause after a test. Each is a request that the store bills, and a long flush is a reason for one throughout.
const PAUSE: Duration = Duration::from_secs(1);
/// Far above the time of a small write to a service that works. A shorter one would hand leaderships over sooner, and
/// more often in vain.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(4);
/// A write to a directory is synced, which can take a busy hard disk seconds.
const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct StoreTest {
    /// Held during a test.
    turn: tokio::sync::Mutex<()>,
    /// When the latest test began, and its outcome.
    latest: Mutex<Option<(Instant, Result<()>)>>,
}

impl StoreTest {
    /// Tests the store while flushes or the archive are in doubt, and after a failure until a test passes. Never returns.
    pub async fn run(&self, server: &ServerContext) {
        let flushes = &server.scheduler.flushes;
        loop {
            if server.engine.store().failure().is_some() {
                flushes.record_store_test(Instant::now(), false);
            } else if flushes.is_in_doubt() || server.archiver.is_in_doubt() || self.failure().is_some() {
                self.test(server).await.ok();
                sleep(PAUSE).await;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.latest.lock().as_ref().and_then(|(_, outcome)| outcome.clone().err())
    }

    /// Returns the outcome of a test that began after this call. Callers that wait together share one.
    pub async fn test(&self, server: &ServerContext) -> Result<()> {
        let asked = Instant::now();
        let _turn = self.turn.lock().await;
        if let Some((_, outcome)) = self.latest.lock().as_ref().filter(|(started, _)| *started > asked) {
            return outcome.clone();
        }
        let store = server.engine.store().with_purpose(Purpose::Metadata).urgent();
        let (name, started) = (layout::probe(&server.node.id().to_string()), Instant::now());
        let limit = if store.is_directory() { DIRECTORY_TIMEOUT } else { REMOTE_TIMEOUT };
        let outcome = match timeout(limit, store.put_document(&name, b"probe")).await {
            Ok(outcome) => outcome,
            // The store is only busy: the write may have queued behind reads, or shared the network with uploads.
            Err(_) if server.scheduler.flushes.has_succeeded_since(started) => Ok(()),
            Err(_) if server.archiver.has_uploaded_since(started) => Ok(()),
            Err(_) => Err(Error::unavailable(format!("the store {store} took no write in {} s", limit.as_secs()))),
        };
        server.scheduler.flushes.record_store_test(started, outcome.is_ok());
        *self.latest.lock() = Some((started, outcome.clone()));
        if outcome.is_ok() {
            // Only masters need to delete, so a failure of this says nothing about the server.
            timeout(limit, store.delete(&name)).await.ok();
        }
        outcome
    }
}
