//! Rebuilding a region that has lost most of its replicas.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use terrace_env::random::random_id;
use terrace_proto::v1;
use terrace_proto::v1::salvage_region_response::Source;

use super::upgrade::too_old;
use crate::{Client, Error, ErrorKind, KeyRange, Result};

/// What a region has been, or would be, rebuilt from, and what may be lost.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvage {
    /// The region's id, which it keeps.
    pub region: u64,
    /// Its table.
    pub table: String,
    /// Its keys.
    pub range: KeyRange,
    /// Where its rows come from.
    pub source: SalvageSource,
    /// Writes after this time may be lost. `None` if any write may be.
    pub complete_until: Option<SystemTime>,
    /// The keys of files that are missing from the store. Rows there may be lost or out of date, whatever their age.
    pub lost_ranges: Vec<KeyRange>,
    /// What else an operator should know, in words: what was skipped, and which servers may have more.
    pub notes: Vec<String>,
}

/// Where the rows of a [`Salvage`] come from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SalvageSource {
    /// A replica that is still running.
    Replica {
        /// Its server's address.
        server: String,
    },
    /// A Raft log that a server has set aside as damaged or stale.
    SetAsideLog {
        /// The server's address.
        server: String,
        /// The log's name in that server's data directory.
        name: String,
    },
    /// A checkpoint, which has the writes that had been flushed.
    Checkpoint {
        /// Its name in the store.
        name: String,
    },
    /// No replica, log or checkpoint is left. The region starts empty, or from its snapshot if its table was still
    /// being restored.
    Founding,
    /// The call was retried, and found that an earlier attempt had done the work.
    EarlierAttempt,
}

impl Salvage {
    fn decode(response: v1::SalvageRegionResponse) -> Self {
        let (server, name) = (response.source_server.clone(), response.source_name.clone());
        let source = match response.source() {
            Source::Replica => SalvageSource::Replica { server },
            Source::SetAsideLog => SalvageSource::SetAsideLog { server, name },
            Source::Checkpoint => SalvageSource::Checkpoint { name },
            Source::Founding => SalvageSource::Founding,
            Source::EarlierAttempt => SalvageSource::EarlierAttempt,
        };
        let until_ms = Some(response.complete_until_ms).filter(|ms| *ms > 0);
        Self {
            region: response.region_id,
            table: response.table,
            range: terrace_proto::key_range(&response.range),
            source,
            complete_until: until_ms.and_then(|ms| UNIX_EPOCH.checked_add(Duration::from_millis(ms))),
            lost_ranges: response.lost_ranges.into_iter().map(KeyRange::from).collect(),
            notes: response.notes,
        }
    }
}

impl Client {
    /// Says what [`salvage_region`](Self::salvage_region) would do now, and changes nothing.
    pub async fn plan_salvage(&self, region: u64) -> Result<Salvage> {
        self.salvage(region, false, 0).await.map_err(|error| match error.kind() {
            ErrorKind::OutcomeUnknown => Error::unavailable(error.message()),
            _ => error,
        })
    }

    /// Rebuilds a region that has lost most of its replicas, from the best one that is left or else from its last
    /// checkpoint. Writes that only the lost replicas had are gone for good, even if their servers return.
    ///
    /// It returns once the region has a leader. The master then adds the other replicas. Fails with
    /// [`Invalid`](ErrorKind::Invalid) if the region has a leader, or most of its replicas are up.
    pub async fn salvage_region(&self, region: u64) -> Result<Salvage> {
        self.salvage(region, true, 0).await
    }

    /// Like [`salvage_region`](Self::salvage_region), but fails with [`Invalid`](ErrorKind::Invalid) if the region would
    /// now lose later writes than `plan` says, for example because its survivor has gone down.
    pub async fn salvage_as_planned(&self, plan: &Salvage) -> Result<Salvage> {
        let since_epoch = plan.complete_until.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        self.salvage(plan.region, true, since_epoch.unwrap_or_default().as_millis() as u64).await
    }

    async fn salvage(&self, region_id: u64, apply: bool, min_complete_until_ms: u64) -> Result<Salvage> {
        let request = v1::SalvageRegionRequest { request_id: random_id(), region_id, apply, min_complete_until_ms };
        self.run_operation(request, |mut master, request| async move {
            master.salvage_region(request).await.map_err(too_old)
        })
        .await
        .map(Salvage::decode)
    }
}
