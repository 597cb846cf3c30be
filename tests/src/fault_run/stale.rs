//! Puts a server back on an old copy of its data directory.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::context::RunContext;
use super::time::poll_until;
use crate::{Server, WAIT_TIMEOUT, files_in};

/// A copy is certain to be recognised only if the server has written a second or more after it, and has told its peers.
const MIN_AGE: Duration = Duration::from_millis(1500);
/// A master writes only when the catalog changes, which the operators make it do every second or two.
const WRITE_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct OldCopy {
    pub server: Arc<Server>,
    path: PathBuf,
    /// How many stale logs the server had set aside before.
    stale_logs: usize,
}

impl OldCopy {
    /// The caller keeps other faults, and the supervisor, away from the server.
    pub fn take(server: &Arc<Server>, stop_first: bool) -> Self {
        // A stalled process gives the copy that a snapshot of its volume would.
        let is_stalled = !stop_first && server.pid().is_some() && server.exit_status().is_none();
        if is_stalled {
            server.set_stalled(true)
        } else {
            server.kill()
        }
        let path = server.data.with_extension("copy");
        fs::remove_dir_all(&path).ok();
        for file in files_in(&server.data) {
            let copy = path.join(file.strip_prefix(&server.data).unwrap());
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            // A call that was under way when the process stalled may yet remove a file.
            assert!(fs::copy(&file, copy).is_ok() || !file.exists(), "cannot copy {}", file.display());
        }
        let stale_logs = count_stale_logs(server);
        if is_stalled {
            server.set_stalled(false)
        } else {
            server.spawn()
        }
        Self { server: server.clone(), path, stale_logs }
    }

    /// Waits until the copy is out of date. Returns false if the server writes nothing.
    pub async fn age(&self) -> bool {
        let log = || files_in(self.server.data.join("log")).pop().and_then(|segment| fs::read(segment).ok());
        let is_serving = || fs::read_to_string(self.server.data.with_extension("out")).unwrap().contains("serving on");
        poll_until(WAIT_TIMEOUT, is_serving).await;
        sleep(MIN_AGE).await;
        let before = log();
        let has_written = poll_until(WRITE_TIMEOUT, || log() != before).await;
        sleep(MIN_AGE).await;
        has_written
    }

    /// Leaves the server to be started by the supervisor.
    pub fn put_back(&self) {
        self.server.kill();
        fs::remove_dir_all(&self.server.data).and_then(|()| fs::rename(&self.path, &self.server.data)).unwrap();
    }

    /// Fails the run unless the server sets aside the Raft log of the copy that has been put back.
    pub async fn expect_set_aside(&self, context: &RunContext) {
        let is_set_aside = || count_stale_logs(&self.server) > self.stale_logs;
        if !self.path.exists() && !poll_until(WAIT_TIMEOUT, || is_set_aside() || context.has_failed()).await {
            context.fail(format!("{} goes on with an old copy of its data directory", self.server.address));
        }
    }
}

fn count_stale_logs(server: &Server) -> usize {
    let entries = fs::read_dir(&server.data).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("stale-log-")).count()
}
