//! Repairs a region's clock that is in the future.
//!
//! A reset first sets the clock back, and then moves back the timestamps that lie between the new time and the old one.
//! Otherwise new writes would get older timestamps than those cells, and be hidden by them. The region takes no
//! client's writes between the two steps. That state is replicated, so a new leader continues the reset.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{ClusterVersion, Filter, Result, Row, Select, text};
use terrace_engine::PageRequest;
use terrace_engine::scheduler::RegionScheduler;
use terrace_proto::cluster::region_command::{Action, Empty, Part, Write, Writes};

use super::barrier::WriteBarrier;
use super::peer::{Peer, Preconditions};
use super::reshape::Reshaper;
use super::sequencer::{ENTRY_BYTES, one_off_write_id};

pub(crate) struct ClockReset {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    barrier: WriteBarrier,
    reshaper: Arc<Reshaper>,
}

impl ClockReset {
    pub(super) fn new(
        peer: Arc<Peer>,
        scheduler: Arc<RegionScheduler<Peer>>,
        barrier: WriteBarrier,
        reshaper: Arc<Reshaper>,
    ) -> Self {
        Self { peer, scheduler, barrier, reshaper }
    }

    /// Sets the clock back, if it is in the future. The leader's [task](Self::run) does the rest.
    pub async fn begin(&self, preconditions: Preconditions) -> Result<()> {
        let peer = &self.peer;
        peer.server.node.cluster_version().require(ClusterVersion::V2, "resetting a region's clock")?;
        // Every command that carries the old time is proposed under one of these three locks, and so precedes the reset
        // in the log. The barrier comes before the flush lock, as it does for reshaping.
        let _no_compactions = self.scheduler.pause_compactions().await;
        let _no_writes = self.barrier.pause_writes().await;
        let _no_flushes = self.scheduler.pause_flushes().await;
        let now_ms = peer.time.server_time()?;
        if peer.time.future_clock_ms().is_some() {
            let proposal = peer.submit(preconditions, now_ms, Action::BeginClockReset(Empty {})).await;
            proposal.await?;
        }
        Ok(())
    }

    /// A leader's task: finishes each reset that has begun. Never returns.
    pub(super) async fn run(&self) {
        loop {
            if self.peer.machine.meta().is_resetting_clock() {
                self.scheduler.retry_forever("reset the clock of", || Box::pin(self.finish())).await;
            }
            self.peer.machine.clock.wait_until_set().await;
        }
    }

    async fn finish(&self) -> Result<()> {
        let peer = &self.peer;
        let preconditions = peer.preconditions()?;
        // A region that has been restored from a checkpoint of an unfinished reset has the old clock again.
        self.begin(preconditions).await?;
        let (now_ms, until_ms) = (peer.time.for_write()?, peer.machine.meta().reset_from_ms);
        if now_ms < until_ms {
            let mut request = PageRequest {
                range: peer.view().range().clone(),
                reverse: false,
                select: Select::new().time_range(now_ms + 1..=until_ms).filter(Filter::parse("KeyOnlyFilter()")?),
                resume: Default::default(),
                max_rows: 0,
                count_only: false,
                is_unhurried: false,
            };
            loop {
                let page = peer.view().scan(&request, now_ms).await?;
                self.backdate(preconditions, &page.rows, now_ms, until_ms).await?;
                let Some(rest) = page.rest else { break };
                request.range = rest;
                request.resume = page.resume;
            }
        }
        self.reshaper.flush_and_propose(preconditions, Action::EndClockReset(Empty {})).await
    }

    /// Rewrites the columns that `rows` name, so that none has a timestamp after `now_ms` and up to `until_ms`.
    async fn backdate(&self, preconditions: Preconditions, rows: &[Row], now_ms: u64, until_ms: u64) -> Result<()> {
        let (mut deltas, mut bytes) = (Vec::new(), 0);
        for row in rows {
            for cell in &row.cells {
                let view = self.peer.view();
                let delta =
                    view.write_evaluator().backdate(&row.key, &cell.family, &cell.qualifier, now_ms, until_ms).await?;
                drop(view);
                // Trying again would keep the region from taking writes for good.
                let Some(delta) = delta else {
                    let (key, column) = (text::quote(&row.key), text::quote(&cell.qualifier));
                    tracing::warn!(
                        "column {column} of family {} in row {key} of region {} is too large to rewrite, so it keeps its \
                         timestamps from the future, which hide later puts: delete it, or put with higher timestamps",
                        text::quote(&*cell.family),
                        self.peer.id()
                    );
                    continue;
                };
                bytes += delta.0.len();
                deltas.push(delta.0);
                if bytes >= ENTRY_BYTES {
                    self.propose_deltas(preconditions, std::mem::take(&mut deltas), std::mem::take(&mut bytes)).await?;
                }
            }
        }
        self.propose_deltas(preconditions, deltas, bytes).await
    }

    async fn propose_deltas(&self, preconditions: Preconditions, deltas: Vec<Bytes>, bytes: usize) -> Result<()> {
        if deltas.is_empty() {
            return Ok(());
        }
        self.scheduler.admit_write(bytes, Duration::MAX).await?;
        let parts = (0..).zip(deltas).map(|(part, delta)| Part { part, delta, ..Part::default() }).collect();
        let write = Write { id: Some(one_off_write_id()), parts, ..Write::default() };
        self.peer.propose(preconditions, Action::Writes(Writes { writes: vec![write] })).await
    }
}
