//! The times that a replica reads, writes and compacts by, and the repair of a region's clock that is in the future.
//!
//! A region's clock is replicated, and is at least every timestamp that the region has assigned. Only commands move it.
//!
//! A repair first sets the clock back, and then moves back the timestamps that lie between the two times: otherwise new
//! writes would land beneath them, unseen. The region takes no client's writes in between. That state is replicated, so
//! a new leader goes on with the repair.

use terrace_common::{ClusterVersion, Error, Filter, Result, Row, Select};
use terrace_engine::PageRequest;
use terrace_env::clock::MAX_SKEW_MS;
use terrace_env::random::random_id;
use terrace_proto::cluster::region_command::{Action, Empty, Part, Write, Writes};
use terrace_proto::v1;

use bytes::Bytes;
use std::time::Duration;

use super::sequencer::ENTRY_BYTES;
use super::{Replica, Stamp};

/// A region's clock counts as wrong from this far ahead of its leader's. It may have been set by another server, and two
/// servers that each agree with a third are at most this far apart.
const MAX_LEAD_MS: u64 = 2 * MAX_SKEW_MS;

impl Replica {
    /// The time as of which a read expires cells. While the server's time is disputed, that is the region's clock.
    pub(super) fn read_time(&self) -> Result<u64> {
        match self.host.node.clock().now_ms() {
            Some(now_ms) => Ok(now_ms.max(self.machine.signals.clock_ms())),
            None if self.host.node.clock().is_unchecked() => Err(self.unknown_time()),
            None => Ok(self.machine.signals.clock_ms()),
        }
    }

    /// The timestamp for a write. It never falls within a region.
    pub(super) fn write_time(&self) -> Result<u64> {
        Ok(self.machine.signals.advance_clock(self.server_time()?))
    }

    /// The time as of which a flush or a compaction drops cells for good. It ignores a region's clock that is ahead, so
    /// that a repair of the clock brings back what only seemed to have expired. A server whose time no other has confirmed
    /// goes no further than the region's clock.
    pub(super) fn job_time(&self) -> u64 {
        let clock = self.host.node.clock();
        clock.confirmed_ms().unwrap_or_else(|| clock.guess_ms().min(self.machine.signals.clock_ms()))
    }

    fn server_time(&self) -> Result<u64> {
        self.host.node.clock().now_ms().ok_or_else(|| self.unknown_time())
    }

    fn unknown_time(&self) -> Error {
        let address = self.host.node.address();
        Error::unavailable(format!(
            "{address} has yet to agree on the time with the other servers: see 'terrace status'"
        ))
    }

    /// The region's clock, if it is far ahead of the server's time.
    pub(super) fn future_clock_ms(&self) -> Option<u64> {
        let now_ms = self.host.node.clock().now_ms()?;
        Some(self.machine.signals.clock_ms()).filter(|clock_ms| *clock_ms > now_ms + MAX_LEAD_MS)
    }

    /// Refuses a client's write while the clock is being repaired. The caller holds the write barrier.
    pub(super) fn check_no_clock_reset(&self) -> Result<()> {
        match self.machine.head().reset_from_ms {
            0 => Ok(()),
            _ => Err(Error::unavailable(format!("region {} is having its clock reset", self.id()))),
        }
    }

    /// Sets the clock back, if it is in the future.
    pub async fn begin_clock_reset(&self, stamp: Stamp) -> Result<()> {
        self.host.node.cluster_version().require(ClusterVersion::V2, "resetting a region's clock")?;
        // Every command that carries the old time is proposed under one of these three locks, and so precedes the reset in the log.
        let _compacting = self.compacting.lock().await;
        let _gate = self.gate.write().await;
        let _flushing = self.flushing.lock().await;
        let now_ms = self.server_time()?;
        if self.future_clock_ms().is_some() {
            self.submit(stamp, now_ms, Action::BeginClockReset(Empty {})).await.await?;
        }
        Ok(())
    }

    /// A leader's task.
    pub(super) async fn keep_finishing_clock_resets(&self) {
        loop {
            if self.machine.head().reset_from_ms != 0 {
                self.persist("reset the clock of", || Box::pin(self.finish_clock_reset())).await;
            }
            self.machine.signals.clock_reset.notified().await;
        }
    }

    async fn finish_clock_reset(&self) -> Result<()> {
        let stamp = self.stamp()?;
        // A region that is restored from a checkpoint of this state has the old clock again.
        self.begin_clock_reset(stamp).await?;
        let (now_ms, until_ms) = (self.write_time()?, self.machine.head().reset_from_ms);
        if now_ms < until_ms {
            let mut request = PageRequest {
                range: self.view().range().clone(),
                reverse: false,
                select: Select::new().time_range(now_ms + 1..=until_ms).filter(Filter::parse("KeyOnlyFilter()")?),
                resume: Default::default(),
                max_rows: 0,
                count_only: false,
            };
            loop {
                let page = self.view().scan(&request, now_ms).await?;
                self.backdate(stamp, &page.rows, now_ms, until_ms).await?;
                let Some(rest) = page.rest else { break };
                request.range = rest;
                request.resume = page.resume;
            }
        }
        self.propose_flushed(stamp, Action::EndClockReset(Empty {})).await
    }

    async fn backdate(&self, stamp: Stamp, rows: &[Row], now_ms: u64, until_ms: u64) -> Result<()> {
        let (mut deltas, mut bytes) = (Vec::new(), 0);
        for row in rows {
            for cell in &row.cells {
                let delta = self.view().backdate(&row.key, &cell.family, &cell.qualifier, now_ms, until_ms).await?;
                bytes += delta.0.len();
                deltas.push(delta.0);
                if bytes >= ENTRY_BYTES {
                    self.propose_deltas(stamp, std::mem::take(&mut deltas), std::mem::take(&mut bytes)).await?;
                }
            }
        }
        self.propose_deltas(stamp, deltas, bytes).await
    }

    async fn propose_deltas(&self, stamp: Stamp, deltas: Vec<Bytes>, bytes: usize) -> Result<()> {
        if deltas.is_empty() {
            return Ok(());
        }
        self.admit(bytes, Duration::MAX).await?;
        let id = v1::WriteId { session: random_id().to_le_bytes().repeat(2).into(), sequence: 1 };
        let parts = (0..).zip(deltas).map(|(part, delta)| Part { part, delta, ..Part::default() }).collect();
        self.propose(stamp, Action::Writes(Writes { writes: vec![Write { id: Some(id), parts }] })).await
    }
}
