//! Adapts a [`GroupLog`] to openraft's storage traits.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};

use super::group_log::GroupLog;
use crate::consensus::{Entry, LogId, TypeConfig, Vote};

/// How much is read at a time, to be sent or applied. It bounds the memory of a follower that catches up, and of a
/// replay.
const BATCH_BYTES: u64 = 1 << 20;

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(index) => *index,
        Bound::Excluded(index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(index) => index.saturating_add(1),
        Bound::Excluded(index) => *index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<TypeConfig> for GroupLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(half_open(range), u64::MAX).await.map_err(io::Error::other)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(start..end, BATCH_BYTES).await.map_err(io::Error::other)?;
        // A replication stream that openraft has already replaced may still ask for entries that have since been
        // purged.
        Ok(if entries.first().is_some_and(|first| first.log_id.index == start) { entries } else { Vec::new() })
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let batches = stream::try_unfold((self, half_open(range)), |(log, range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let entries = log.limited_get_log_entries(range.start, range.end).await?;
            if entries.is_empty() {
                // Ending early would tell openraft that it had applied the rest.
                return if log.exists() { Ok(None) } else { Err(io::Error::other("the replica has been removed")) };
            }
            let rest = range.start + entries.len() as u64..range.end;
            Ok(Some((stream::iter(entries.into_iter().map(Ok)), (log, rest))))
        });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl RaftLogStorage<TypeConfig> for GroupLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<TypeConfig>> {
        Ok(LogState { last_purged_log_id: self.purged(), last_log_id: self.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write_vote(*vote).await.map_err(io::Error::other)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<TypeConfig>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let durable = |outcome: terrace_common::Result<()>| callback.io_completed(outcome.map_err(io::Error::other));
        GroupLog::append(self, entries, Box::new(durable)).await.map_err(io::Error::other)
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.truncate_from(last.next_index()).map_err(io::Error::other)
    }

    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        self.purge_through(id).map_err(io::Error::other)
    }
}
