//! The leader's side of everything that needs a flushed region.

use std::time::Duration;

use terrace_common::{Epoch, Error, ErrorKind, KeyRange, Result};
use terrace_engine::Goal;
use terrace_env::time::timeout;
use terrace_proto::cluster::region_command::{Action, Split};
use terrace_proto::cluster::step::{self, split::Place};
use terrace_proto::v1;
use terrace_raft::crash_point;

use super::{Answer, Replica, Stamp, check_enabled};
use crate::machine::WriteId;

/// Writes are paused once a flush would be no larger than this, or has been repeated a few times.
const LAST_FLUSH_BYTES: u64 = 1 << 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

impl Replica {
    /// Flushes, pauses writes for one small last flush, and commits `action`.
    pub async fn propose_flushed(&self, stamp: Stamp, action: Action) -> Result<()> {
        self.flush_most(stamp).await?;
        let paused = async {
            let _gate = self.gate.write().await;
            self.flush(stamp).await?;
            let step = match action {
                Action::Split(_) => "split",
                Action::Freeze(_) => "freeze",
                Action::Merge(_) => "merge",
                Action::Alter(_) => "alter",
                Action::Load(_) => "load",
                Action::EndClockReset(_) => "reset-clock",
                _ => "delete-range",
            };
            crash_point(step, "proposing").await;
            self.propose(stamp, action).await
        };
        let slow = || Error::new(ErrorKind::OutcomeUnknown, format!("region {} took too long to flush", self.id()));
        timeout(LONGEST_PAUSE, paused).await.unwrap_or_else(|_| Err(slow()))
    }

    async fn flush_most(&self, stamp: Stamp) -> Result<()> {
        for _ in 0..4 {
            self.flush(stamp).await?;
            if self.view().usage().active_bytes <= LAST_FLUSH_BYTES {
                break;
            }
        }
        Ok(())
    }

    pub async fn split(&self, stamp: Stamp, split: step::Split) -> Result<()> {
        let id = self.id();
        self.flush(stamp).await?;
        let key = match split.place() {
            Place::Key => split.key,
            Place::Size => {
                let key = self.view().middle_key(self.read_time()?).await?;
                key.ok_or_else(|| Error::invalid(format!("region {id} has fewer than two rows")))?
            }
            Place::Load => {
                let range = self.view().range().clone();
                let key = self.traffic.middle_key(|key| range.contains(key));
                key.ok_or_else(|| Error::invalid(format!("no key divides the traffic of region {id}")))?
            }
        };
        let shares_below = self.view().shares_below(&key).await?;
        self.propose_flushed(stamp, Action::Split(Split { key, new_region_id: split.new_region_id, shares_below }))
            .await
    }

    pub async fn delete_range(&self, epoch: Epoch, delete: v1::DeleteRange) -> Answer<()> {
        let id = WriteId::new(delete.id.as_ref())?;
        self.machine.recall(id)?.check_delete()?;
        let stamp = self.stamp()?;
        self.check_route(epoch, stamp.epoch == epoch)?;
        if terrace_proto::key_range(&delete.range) != KeyRange::all() {
            check_enabled(&self.view())?;
        }
        self.propose_flushed(stamp, Action::DeleteRange(delete)).await.map_err(|error| self.redirect(error))?;
        // The entry is skipped if a later write of the session got into the log before it.
        match self.machine.recall(id) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                Err(Error::new(ErrorKind::OutcomeUnknown, error.message()).into())
            }
            _ => Ok(()),
        }
    }

    /// A client's flush, or with `compact` its compaction. Returns once the store's checkpoint shows it.
    pub async fn settle(&self, epoch: Epoch, compact: bool) -> Answer<()> {
        let stamp = self.stamp()?;
        let work = async {
            self.group.read_barrier().await?;
            self.flush(stamp).await?;
            if compact {
                self.compact(stamp, Goal::Full).await?;
            }
            self.checkpoint().await.map(drop)
        };
        self.check_route(epoch, true)?;
        let done = work.await.map_err(|error| self.redirect(error));
        self.host.news.notify_one();
        // After a split, the client has another region to ask.
        self.check_route(epoch, true).and(done)
    }
}
