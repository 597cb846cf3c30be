//! Puts a server back on an old copy of its data directory.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::Rng;
use terrace_env::disk::Disk;
use terrace_env::sim::{SimDisk, sleep};

use super::processes;
use super::strike::{AMBUSH_TIME, Strike, wait_until};
use crate::run::fault::InForce;
use crate::run::{Context, FaultKind};
use crate::{DATA_DIRECTORY, LOG_DIRECTORY, Server, WAIT_TIMEOUT, trace, until};

/// A copy is certain to be recognised once the store knows of a later write, which takes up to 3 s.
const MIN_AGE: Duration = Duration::from_millis(3500);
/// An empty frame follows the last write to a log within this time. A copy that lacks only that frame is not out of date.
const TRAILER_TIME: Duration = Duration::from_millis(300);

pub(super) struct OldCopy<'a> {
    pub fault_number: usize,
    context: &'a Context,
    server: Arc<Server>,
    disk: SimDisk,
    /// The logs that the copy has set aside already.
    stale_logs: BTreeSet<String>,
    in_force: Mutex<Option<InForce<'a>>>,
}

impl<'a> OldCopy<'a> {
    /// Returns once the copy is out of date, or `None` if the server writes nothing. No fault may be in force meanwhile.
    pub async fn take(strike: &mut Strike<'a>) -> Option<Self> {
        let (context, server) = (strike.context, strike.victim.clone());
        let hold = strike.supervisor.hold(&server);
        if strike.random.random() {
            processes::stop(strike).await;
        }
        let (disk, stale_logs) = (server.copy_disk(), stale_logs(&server));
        drop(hold);
        wait_until(WAIT_TIMEOUT, || server.is_serving()).await.then_some(())?;
        sleep(TRAILER_TIME).await;
        let before = newest_segment(&server);
        context.fault_is_near.notify_waiters();
        wait_until(AMBUSH_TIME, || newest_segment(&server) != before).await.then_some(())?;
        sleep(MIN_AGE).await;
        Some(Self { fault_number: strike.number, context, server, disk, stale_logs, in_force: Mutex::default() })
    }

    pub fn put_back(&self) {
        let Self { fault_number, server, .. } = self;
        trace::heading(format_args!("fault {fault_number}, StaleDirectory at {:?}: the copy is put back", server.host));
        *self.in_force.lock() = Some(self.context.faults.begin(FaultKind::StaleDirectory, &server.host));
        server.kill();
        server.restore_disk(&self.disk);
    }

    pub async fn expect_set_aside(&self) {
        let is_member = || self.context.cluster.all().iter().any(|server| server.host == self.server.host);
        let is_done = async || !stale_logs(&self.server).is_subset(&self.stale_logs) || !is_member();
        until(&format!("a stale log to be set aside on {:?}", self.server.host), is_done).await;
    }
}

fn stale_logs(server: &Server) -> BTreeSet<String> {
    let files = server.host.disk().files().files_under(DATA_DIRECTORY);
    let directories = files.iter().filter_map(|file| file.parent()?.file_name()?.to_str());
    directories.filter(|name| name.starts_with("stale-log-")).map(str::to_owned).collect()
}

fn newest_segment(server: &Server) -> Option<Bytes> {
    let files = server.host.disk().files();
    files.read(&files.files_under(LOG_DIRECTORY).pop()?).ok()
}
