//! Reads the changes for one request of a replay.

use std::collections::VecDeque;

use futures::future::BoxFuture;
use terrace_common::{Result, TableId};
use terrace_proto::cluster::replay_progress::{Empty, Gap, Stop};
use terrace_proto::cluster::{Chunk, RegionDescriptor, ReplayProgress, ReplayRequest};

use crate::plan::{PageEnd, Position};
use crate::reader::Archive;
use crate::replay::Replayer;

/// How much of the archive is read at a time, before compression.
const PAGE_BYTES: usize = 4 << 20;
/// One request reads this many pages at most, which takes some seconds. A request that fails is repeated from its start.
const MAX_PAGES: usize = 32;

/// Yields a request's changes, and moves its descriptor past them. The caller updates the schema and the manifest.
#[derive(Debug)]
pub struct ReplayStep<'a> {
    archive: &'a Archive,
    table: TableId,
    until_ms: u64,
    pub descriptor: RegionDescriptor,
    chunks: VecDeque<Chunk>,
    pages: usize,
    /// What follows `chunks`, unless that is another page.
    stop: Option<Stop>,
}

impl<'a> ReplayStep<'a> {
    pub fn new(archive: &'a Archive, request: ReplayRequest) -> Self {
        Self {
            archive,
            table: TableId(request.table_id),
            until_ms: request.until_ms.unwrap_or(u64::MAX),
            descriptor: request.descriptor.unwrap_or_default(),
            chunks: VecDeque::new(),
            pages: 0,
            stop: None,
        }
    }

    /// The next changes, of which there is at least one. They may include writes to keys outside the descriptor's range.
    pub async fn next(&mut self) -> Result<Option<Chunk>> {
        while self.chunks.is_empty() && self.stop.is_none() {
            self.read_page().await?;
        }
        let Some(mut chunk) = self.chunks.pop_front() else { return Ok(None) };
        if let Some(too_late) = chunk.records.iter().position(|record| record.committed_ms > self.until_ms) {
            chunk.records.truncate(too_late);
            self.chunks.clear();
            self.stop = Some(Stop::Time(Empty {}));
        }
        let Some(last) = chunk.records.last() else { return Ok(None) };
        self.descriptor.sequence = last.sequence;
        self.descriptor.changed_ms = last.committed_ms;
        let times = chunk.records.iter().map(|record| record.committed_ms);
        self.descriptor.clock_ms = times.fold(self.descriptor.clock_ms, u64::max);
        Ok(Some(chunk))
    }

    /// For when [`Self::next`] has returned `None`.
    pub fn finish(self) -> ReplayProgress {
        ReplayProgress { descriptor: Some(self.descriptor), stop: self.stop }
    }

    async fn read_page(&mut self) -> Result<()> {
        let page = self.archive.read(self.table, &Position::of(&self.descriptor), PAGE_BYTES).await?;
        self.pages += 1;
        self.chunks = page.chunks.into();
        self.stop = match page.end {
            PageEnd::More => (self.pages >= MAX_PAGES).then_some(Stop::Paused(Empty {})),
            PageEnd::Head => Some(Stop::Head(Empty {})),
            PageEnd::Divides(key) => Some(Stop::Divides(key)),
            PageEnd::Gap { next_ms, is_new_line } => Some(Stop::Gap(Gap { next_ms, is_new_line })),
            PageEnd::Damaged(object) => Some(Stop::Damaged(object)),
        };
        Ok(())
    }
}

/// Reads and checks the changes, and writes nothing. Its descriptors say how far a replay would get, and keep their old
/// manifests, so they are fit only for a report.
#[derive(Debug)]
pub struct DryRun(pub Archive);

impl Replayer for DryRun {
    fn replay(&self, request: ReplayRequest) -> BoxFuture<'_, Result<ReplayProgress>> {
        Box::pin(async move {
            let mut step = ReplayStep::new(&self.0, request);
            while step.next().await?.is_some() {}
            Ok(step.finish())
        })
    }
}
