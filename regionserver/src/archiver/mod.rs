//! Uploads the changes of this server's regions to the log archive: one object at a time, for all of them.
//!
//! The [`uploader`] works in *rounds*, of which each uploads at most one object. [`Archiver`] is what the replicas see
//! of it: they can hurry the next round, wait for it, and ask whether the archive has room for a write.
//!
//! After each round, writes get an *allowance* of bytes until the next. It keeps the unarchived changes within the Raft
//! log's budget while the store is down, and it slows writers that are faster than the uploads.

pub(crate) mod uploader;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::time::Instant;
use terrace_telemetry::metrics::Exposition;
use tokio::sync::{Notify, oneshot};

/// The manual promises that a write is in the store within this time.
const MAX_LAG: Duration = Duration::from_secs(10);
/// An upload that takes this long makes the server test the store. That leaves time to hand the leaderships over, and
/// for the new leaders to upload, within [`MAX_LAG`].
const STALL_TIME: Duration = Duration::from_millis(1500);

pub(crate) struct Archiver {
    hurried: Notify,
    /// Each is told the outcome of the next round that begins.
    waiters: Mutex<Vec<oneshot::Sender<Result<()>>>>,
    allowance: AtomicU64,
    /// The bytes that writes have asked for since the allowance was set.
    requested: AtomicU64,
    allowance_set: Notify,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The unarchived changes that are this server's to upload, as last counted, and when it applied the oldest.
    backlog_bytes: u64,
    backlog_since: Option<Instant>,
    uploading_since: Option<Instant>,
    last_uploaded: Option<Instant>,
    /// Why the last round failed, if it did.
    failure: Option<Error>,
    objects: u64,
    object_bytes: u64,
    failed_rounds: u64,
}

impl Progress {
    fn lag(&self) -> Duration {
        self.backlog_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Archiver {
    pub fn new() -> Self {
        Self {
            hurried: Notify::new(),
            waiters: Mutex::default(),
            allowance: AtomicU64::new(u64::MAX),
            requested: AtomicU64::new(0),
            allowance_set: Notify::new(),
            progress: Mutex::default(),
        }
    }

    /// Makes the next round begin early.
    pub fn hurry(&self) {
        self.hurried.notify_one();
    }

    /// Returns the outcome of a round that begins after this call. A large backlog takes several.
    pub async fn upload_now(&self) -> Result<()> {
        let (sender, outcome) = oneshot::channel();
        self.waiters.lock().push(sender);
        self.hurry();
        outcome.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
    }

    /// Whether the allowance has room for a write. The write that takes it past half hurries the next round.
    pub fn try_admit(&self, bytes: usize) -> bool {
        let (before, allowance) = (self.requested.fetch_add(bytes as u64, Relaxed), self.allowance.load(Relaxed));
        if (before..before + bytes as u64).contains(&(allowance / 2)) {
            self.hurry();
        }
        before < allowance
    }

    /// Waits until the allowance has room for a write.
    pub async fn admit(&self, bytes: usize) {
        loop {
            let allowance_set = self.allowance_set.notified();
            if self.try_admit(bytes) {
                return;
            }
            allowance_set.await;
        }
    }

    fn set_allowance(&self, bytes: u64) {
        self.allowance.store(bytes, Relaxed);
        self.requested.store(0, Relaxed);
        self.allowance_set.notify_waiters();
    }

    /// Whether uploads fail or stall, which is a reason to test the store.
    pub fn is_in_doubt(&self) -> bool {
        let progress = self.progress.lock();
        progress.failure.is_some() || progress.uploading_since.is_some_and(|since| since.elapsed() >= STALL_TIME)
    }

    pub fn has_uploaded_since(&self, since: Instant) -> bool {
        self.progress.lock().last_uploaded.is_some_and(|at| at > since)
    }

    /// The rest of a sentence that begins with the server's name. Empty unless the archive is behind.
    pub fn problem(&self) -> String {
        let progress = self.progress.lock();
        if progress.lag() < MAX_LAG {
            return String::new();
        }
        let cause = progress.failure.as_ref().map_or_else(|| "the store is too slow".to_owned(), ToString::to_string);
        format!("is {} s behind with the log archive: {cause}", progress.lag().as_secs())
    }

    pub fn expose(&self, page: &mut Exposition) {
        let progress = self.progress.lock();
        page.gauge("archive_lag_seconds", "The age of the oldest change that this server has yet to archive")
            .value(progress.lag().as_secs_f64());
        page.gauge("archive_backlog_bytes", "The size of the changes that this server has yet to archive")
            .value(progress.backlog_bytes);
        page.counter("archive_uploads", "Objects that this server has added to the log archive")
            .value(progress.objects);
        page.counter("archive_uploaded_bytes", "The size of those objects").value(progress.object_bytes);
        page.counter("archive_failures", "Uploads to the log archive that failed or took too long")
            .value(progress.failed_rounds);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn writes_hurry_the_upload_at_half_of_the_allowance_and_wait_at_its_end() {
        let archiver = Archiver::new();
        let is_hurried = || archiver.hurried.notified().now_or_never().is_some();
        archiver.set_allowance(100);
        assert!(archiver.try_admit(40) && !is_hurried());
        assert!(archiver.try_admit(40) && is_hurried());
        assert!(archiver.try_admit(1000), "no write is too large to be admitted");

        let mut waiting = pin!(archiver.admit(1));
        assert!(waiting.as_mut().now_or_never().is_none());
        archiver.set_allowance(0);
        assert!(waiting.as_mut().now_or_never().is_none());
        archiver.set_allowance(1);
        assert!(waiting.now_or_never().is_some());
    }
}
