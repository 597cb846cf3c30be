//! The task that gathers the regions' unarchived changes into objects, and uploads them.
//!
//! A round that fails keeps nothing: the next one reads the Raft log again. So an object may reach the store although
//! its round has failed, and its changes are then there twice. Readers drop duplicates by their sequences.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_archive::ObjectBuilder;
use terrace_common::{Error, RegionId, Result};
use terrace_env::crash_point;
use terrace_env::task::blocking;
use terrace_env::time::{Instant, sleep_until, timeout, timeout_at};
use terrace_proto::cluster::Chunk;
use terrace_store::Purpose;
use terrace_telemetry::event;

use super::MAX_LAG;
use crate::host::Host;
use crate::machine::Backlog;
use crate::replica::Replica;

/// The time between the starts of two rounds. Each costs a PUT, and a recovery loses what the last has not taken.
const INTERVAL: Duration = Duration::from_secs(1);
/// The same for hurried rounds. It lets the regions of one table's flush or restore share an object.
const MIN_INTERVAL: Duration = Duration::from_millis(50);
/// The changes of one object are in memory twice, so they are limited to this share of the memtables' budget, and to
/// these sizes. The upper one takes S3 about a quarter of a second, which limits a server's writes to about 60 MiB/s.
const OBJECT_SHARE_DIVISOR: u64 = 8;
const MIN_OBJECT_BYTES: u64 = 1 << 20;
const MAX_OBJECT_BYTES: u64 = 16 << 20;
/// An upload is begun anew after this long, plus its size at the rate below, so that one lost request does not make the
/// archive late. The limit doubles with each failure in a row, since the store may just be slow.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(4);
const MIN_BYTES_PER_SECOND: u64 = 4 << 20;
const MAX_TIMEOUT_DOUBLINGS: u32 = 5;
/// A follower uploads changes of this age if its region has no leader. Any election is over sooner, unless the region
/// has lost its quorum, and the follower may then have the only copy.
const LEADERLESS_TIME: Duration = Duration::from_secs(4);
/// While objects are full, writes are slowed so that the backlog takes about this long to upload.
const TARGET_LAG: Duration = Duration::from_secs(4);

/// A replica whose backlog is this server's to upload.
type Pending = (Arc<Replica>, Backlog);

#[derive(Default)]
struct Round {
    /// The size of the backlogs that it has uploaded, and whether they had more.
    taken_bytes: u64,
    is_full: bool,
}

struct Uploader {
    host: Arc<Host>,
    failures_in_a_row: u32,
    /// When the oldest change was applied, while the archive is behind.
    behind_since: Option<Instant>,
    /// The regions that the last object had no room for, each with the number of objects in a row that had none.
    passed_over: BTreeMap<RegionId, u32>,
}

/// Never returns.
pub(crate) async fn run(host: Arc<Host>) {
    let archiver = &host.server.archiver;
    let mut uploader =
        Uploader { host: host.clone(), failures_in_a_row: 0, behind_since: None, passed_over: BTreeMap::new() };
    loop {
        let started = Instant::now();
        let waiters = std::mem::take(&mut *archiver.waiters.lock());
        let outcome = uploader.run_round().await;
        for waiter in waiters {
            waiter.send(outcome.as_ref().map(drop).map_err(Error::clone)).ok();
        }
        match outcome {
            Ok(Round { is_full: true, .. }) => {}
            Ok(_) => {
                timeout_at(started + INTERVAL, archiver.hurried.notified()).await.ok();
                sleep_until(started + MIN_INTERVAL).await;
            }
            Err(_) => sleep_until(started + INTERVAL).await,
        }
    }
}

impl Uploader {
    async fn run_round(&mut self) -> Result<Round> {
        let (started, pending) = (Instant::now(), self.count_backlogs());
        let outcome = if pending.is_empty() { Ok(Round::default()) } else { self.upload(pending).await };
        self.finish_round(&outcome, started.elapsed());
        outcome
    }

    /// The backlogs that are this server's to upload, the smallest first.
    fn count_backlogs(&self) -> Vec<Pending> {
        let server = &self.host.server;
        let mut pending = Vec::new();
        for replica in self.host.replicas() {
            let Some(backlog) = replica.peer.machine.tidy_changes() else { continue };
            let is_orphaned = || {
                (backlog.since.elapsed() >= LEADERLESS_TIME || server.is_leaving())
                    && replica.peer.group.status().borrow().leader.is_none()
            };
            if replica.peer.is_leader() || is_orphaned() {
                pending.push((replica, backlog));
            }
        }
        pending.sort_by_key(|(replica, backlog)| (backlog.bytes, replica.peer.id()));
        let mut progress = server.archiver.progress.lock();
        progress.backlog_bytes = pending.iter().map(|(_, backlog)| backlog.bytes).sum();
        progress.backlog_since = pending.iter().map(|(_, backlog)| backlog.since).min();
        pending
    }

    /// Uploads one object. If the backlogs do not all fit, the large ones get equal shares of what the small ones leave.
    async fn upload(&mut self, mut pending: Vec<Pending>) -> Result<Round> {
        // Those that have been passed over go first, or small backlogs that keep returning could shut a large one out.
        let passed_over = std::mem::take(&mut self.passed_over);
        let waited = |replica: &Replica| passed_over.get(&replica.peer.id()).copied().unwrap_or(0);
        pending.sort_by_key(|(replica, _)| Reverse(waited(replica)));
        let limit = self.host.server.engine.memtable_limit() / OBJECT_SHARE_DIVISOR;
        let limit = limit.clamp(MIN_OBJECT_BYTES, MAX_OBJECT_BYTES);
        let (mut round, mut chunks, mut reached) = (Round::default(), Vec::new(), Vec::new());
        let mut read_bytes = 0;
        for (position, (replica, backlog)) in pending.iter().enumerate() {
            // A share is exceeded by up to one entry, so the shares alone do not limit the object.
            if read_bytes >= limit {
                round.is_full = true;
                self.passed_over = pending[position..].iter().map(|(it, _)| (it.peer.id(), waited(it) + 1)).collect();
                break;
            }
            let share = (limit - read_bytes) / (pending.len() - position) as u64;
            // The log lacks them only if the replica has just been removed, or has been sent a snapshot.
            let Some(read) = replica.changes.read_live(backlog.after, share as usize).await? else { continue };
            let Some(last) = read.last().and_then(|chunk| chunk.records.last()) else { continue };
            if !replica.peer.is_leader() {
                terrace_env::rare_state("a replica without a leader archives its changes");
            }
            reached.push((replica, last.sequence));
            round.is_full |= backlog.bytes > share;
            read_bytes += replica.peer.machine.changes(|log| log.bytes_between(backlog.after, last.sequence));
            chunks.extend(read);
        }
        if !chunks.is_empty() {
            self.put(chunks).await?;
        }
        for (replica, sequence) in reached {
            replica.peer.machine.set_archived(sequence);
        }
        Ok(Round { taken_bytes: read_bytes, ..round })
    }

    async fn put(&self, chunks: Vec<Chunk>) -> Result<()> {
        let server = &self.host.server;
        let (cluster, progress) = (server.cluster, &server.archiver.progress);
        let build = move || {
            let mut builder = ObjectBuilder::default();
            chunks.into_iter().try_for_each(|chunk| builder.push(chunk))?;
            builder.finish(cluster)
        };
        let Some(new) = blocking(build).await? else { return Ok(()) };
        let bytes = new.object.size;
        let limit = (UPLOAD_TIMEOUT + Duration::from_millis(1000 * bytes / MIN_BYTES_PER_SECOND))
            * (1 << self.failures_in_a_row.min(MAX_TIMEOUT_DOUBLINGS));
        // Urgent, so that the request does not queue behind flushes and compactions.
        let store = server.engine.store().with_purpose(Purpose::Archive).urgent();
        crash_point("archive", "uploading").await;
        progress.lock().uploading_since = Some(Instant::now());
        let outcome = timeout(limit, new.upload(&store)).await;
        progress.lock().uploading_since = None;
        outcome
            .map_err(|_| Error::unavailable(format!("the store {store} took no write in {} s", limit.as_secs())))??;
        crash_point("archive", "uploaded").await;
        let mut progress = progress.lock();
        progress.last_uploaded = Some(Instant::now());
        progress.objects += 1;
        progress.object_bytes += bytes;
        Ok(())
    }

    /// Records the outcome of a round, and sets the writes' allowance.
    fn finish_round(&mut self, outcome: &Result<Round>, took: Duration) {
        let server = &self.host.server;
        if !matches!(outcome, Ok(Round { taken_bytes: 0, .. })) {
            self.count_backlogs();
        }
        let (lag, backlog_bytes, backlog_since) = {
            let mut progress = server.archiver.progress.lock();
            progress.failure = outcome.as_ref().err().cloned();
            progress.failed_rounds += u64::from(outcome.is_err());
            (progress.lag(), progress.backlog_bytes, progress.backlog_since)
        };
        // A smaller limit would stop writes, in an outage of the store, while the memtables still have room.
        let room = server.node.log_bytes().max(server.engine.memtable_limit()).saturating_sub(backlog_bytes);
        server.archiver.set_allowance(match outcome {
            Ok(Round { taken_bytes, is_full: true }) => room.min(paced_allowance(*taken_bytes, took, backlog_bytes)),
            _ => room,
        });

        self.failures_in_a_row = if outcome.is_ok() { 0 } else { self.failures_in_a_row.saturating_add(1) };
        if let Err(error) = outcome
            && self.failures_in_a_row.is_power_of_two()
        {
            tracing::warn!("cannot archive the log, and will keep trying: {error}");
        }
        match self.behind_since {
            None if lag >= MAX_LAG => {
                self.behind_since = backlog_since;
                event!(Archive, bytes = backlog_bytes, duration = lag, change = "behind");
            }
            Some(since) if lag < TARGET_LAG => {
                self.behind_since = None;
                event!(Archive, bytes = backlog_bytes, duration = since.elapsed(), change = "caught_up");
            }
            _ => {}
        }
    }
}

/// What may be written until the next round ends, after a full one. A backlog that is too large, as after an outage, shrinks
/// while writes get half the rate of the uploads.
fn paced_allowance(taken_bytes: u64, took: Duration, backlog_bytes: u64) -> u64 {
    let target_bytes = (taken_bytes as f64 * TARGET_LAG.div_duration_f64(took)) as u64;
    target_bytes.saturating_sub(backlog_bytes).max(taken_bytes / 2)
}
