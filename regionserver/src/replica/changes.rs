//! A region's recent changes, read back from its Raft log for the [archiver](crate::archiver) and for streams, and
//! what its leader does to get them archived.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Error, Result};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::region_command::{Action, Empty};
use terrace_proto::cluster::{ChangeRecord, Chunk, Head};
use terrace_raft::Term;

use super::peer::{Peer, Preconditions};
use crate::machine::{Backlog, Content, MarkNeed, Shape, decode_command};

/// A region that has had nothing archived for this long gets a log entry of its own for the mark. Without it, the next
/// leader would upload the last changes again. A region that is written more often carries its marks for nothing.
const QUIET_TIME: Duration = Duration::from_secs(3);
const MARK_RETRY_DELAY: Duration = Duration::from_millis(100);
/// How much of the Raft log is read at once. It bounds what is read in vain, between entries that are changes.
const READ_BYTES: u64 = 4 << 20;
/// A region with a smaller backlog takes writes however far behind its server is, so that one table cannot stop another.
const SPARED_BACKLOG_BYTES: u64 = 64 << 10;
/// As for a write that waits for memtables.
const MAX_WRITE_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Changes {
    peer: Arc<Peer>,
}

impl Changes {
    pub(super) fn new(peer: Arc<Peer>) -> Arc<Self> {
        Arc::new(Self { peer })
    }

    /// The last change that this replica has applied.
    pub fn head(&self) -> Head {
        *self.peer.machine.head.borrow()
    }

    /// Returns once the head is past the sequence `after`. A split or a change of leader does not end the wait.
    pub async fn wait_for_change(&self, after: u64) {
        self.peer.machine.head.subscribe().wait_for(|head| head.sequence > after).await.ok();
    }

    /// The changes of this region's log after the sequence `after`: about `max_bytes` of them, and at least one if there is
    /// any. Each chunk has the keys that the region had at the time.
    ///
    /// `None` if the log no longer has them, or never had. This log's unarchived changes are always there.
    pub async fn read_live(&self, after: u64, max_bytes: usize) -> Result<Option<Vec<Chunk>>> {
        let Some(changes) = self.peer.machine.changes(|log| log.changes_after(after, max_bytes as u64)) else {
            return Ok(None);
        };
        let log_index = |content: &Content| if let Content::Writes { index, .. } = content { *index } else { 0 };
        let end = changes.iter().map(|change| log_index(&change.content)).max().unwrap_or(0) + 1;
        let mut log = LogReader { peer: &self.peer, end, commands: VecDeque::new() };
        let mut chunks: Vec<(Arc<Shape>, Chunk)> = Vec::new();
        for logged in changes {
            let change = match &logged.content {
                Content::Whole(change) => Change::clone(change),
                Content::Writes { index, applied } => {
                    let Some(command) = log.command(*index).await? else { return Ok(None) };
                    let Some(Action::Writes(writes)) = decode_command(command)?.action else {
                        return Err(Error::corrupt(format!("entry {index} of region {} has changed", self.peer.id())));
                    };
                    Change::Writes(applied.select(writes))
                }
            };
            let Head { sequence, committed_ms } = logged.head;
            let record = ChangeRecord { sequence, committed_ms, change: Some(change) };
            match chunks.last_mut().filter(|(shape, _)| Arc::ptr_eq(shape, &logged.shape)) {
                Some((_, chunk)) => chunk.records.push(record),
                None => {
                    let chunk = Chunk { records: vec![record], ..logged.shape.empty_chunk() };
                    chunks.push((logged.shape, chunk));
                }
            }
            // Yield now and then, so that a long backlog does not delay the calls that share this thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(Some(chunks.into_iter().map(|(_, chunk)| chunk).collect()))
    }

    pub fn backlog(&self) -> Option<Backlog> {
        self.peer.machine.changes(|log| log.backlog())
    }

    /// On the leader: returns once this log's changes up to `sequence` are in the store, or an upload has failed. What
    /// precedes the split that created the region is for its parent to archive.
    pub async fn archive_through(&self, sequence: u64) -> Result<()> {
        while self.backlog().is_some_and(|backlog| backlog.after < sequence) {
            self.peer.preconditions()?;
            self.peer.server.archiver.upload_now().await?;
        }
        Ok(())
    }

    /// On the leader: archives every change so far, and lets the replicas store the snapshots that wait for that.
    pub(super) async fn archive_and_mark(&self, term: Term) -> Result<()> {
        self.archive_through(self.head().sequence).await?;
        if self.mark_need() == MarkNeed::Now { self.propose_mark(term).await } else { Ok(()) }
    }

    /// Waits until the archive has room for a write of this size, or refuses the write as retryable.
    pub(super) async fn admit_write(&self, bytes: usize, call_timeout: Duration) -> Result<()> {
        let archiver = &self.peer.server.archiver;
        if archiver.try_admit(bytes) || self.backlog().is_none_or(|backlog| backlog.bytes < SPARED_BACKLOG_BYTES) {
            return Ok(());
        }
        terrace_env::rare_state("a write waits for the archive");
        // Boxed, so that the futures of writes stay small.
        Box::pin(timeout(MAX_WRITE_WAIT.min(call_timeout / 2), archiver.admit(bytes))).await.map_err(|_| {
            let id = self.peer.id();
            Error::unavailable(format!(
                "region {id} is written faster than its log can be archived: see 'terrace status'"
            ))
        })
    }

    /// A leader's task: tells the replicas how far the archive has come, unless other commands do. Never returns.
    pub(super) async fn run(&self, term: Term) {
        let mark_due = &self.peer.machine.mark_due;
        loop {
            let is_due = match self.mark_need() {
                MarkNeed::None => {
                    mark_due.notified().await;
                    false
                }
                MarkNeed::Eventually => timeout(QUIET_TIME, mark_due.notified()).await.is_err(),
                MarkNeed::Now => true,
            };
            if is_due && self.mark_need() != MarkNeed::None && self.propose_mark(term).await.is_err() {
                sleep(MARK_RETRY_DELAY).await;
            }
        }
    }

    fn mark_need(&self) -> MarkNeed {
        self.peer.machine.changes(|log| log.mark_need())
    }

    /// Every command carries the mark, and a fence does nothing else.
    async fn propose_mark(&self, term: Term) -> Result<()> {
        self.peer.propose(Preconditions::term_only(term), Action::Fence(Empty {})).await
    }
}

/// Reads commands of the Raft log in ascending order of index.
struct LogReader<'a> {
    peer: &'a Peer,
    /// No entry from this index on is wanted.
    end: u64,
    commands: VecDeque<(u64, Bytes)>,
}

impl LogReader<'_> {
    /// `None` if the entry has been purged.
    async fn command(&mut self, index: u64) -> Result<Option<Bytes>> {
        while self.commands.pop_front_if(|(earlier, _)| *earlier < index).is_some() {}
        if self.commands.is_empty() {
            self.commands = self.peer.group.read_commands(index..self.end, READ_BYTES).await?.into();
        }
        Ok(self.commands.pop_front_if(|(next, _)| *next == index).map(|(_, command)| command))
    }
}
