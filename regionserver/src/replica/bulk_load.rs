//! The leader's side of a bulk load.
//!
//! The client uploads files under names that the leader has reserved. The leader adopts the files only while it still
//! holds those reservations, and only in the term that made them. So the master's file collector, which asks the leader
//! for the files in use, sees such files just as it sees those of a running compaction.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_budget::Account;
use terrace_common::{Epoch, Error};
use terrace_engine::Reservation;
use terrace_env::crash_point;
use terrace_env::task::OwnedTask;
use terrace_env::time::sleep;
use terrace_proto::cluster::region_command::Action;
use terrace_proto::{cluster, v1};
use terrace_raft::Term;
use terrace_store::{FileId, Manifest};

use super::peer::{CallResult, Peer, check_enabled, check_not_standby};
use super::reshape::Reshaper;
use crate::quotas::Charge;

/// How long a client has for its upload. The files of an abandoned load cannot be collected until then.
const RESERVATION_TIMEOUT: Duration = Duration::from_mins(30);
/// Bounds the memory that loads take in one region. At this limit, those whose clients have gone give way to new ones.
const MAX_RESERVATIONS: usize = 1024;
/// With more runs in level 0, a load waits for compactions. That keeps loads from reaching the 12 runs at which the
/// region's writes are paced.
const MAX_LEVEL0_RUNS: usize = 8;
const LEVEL0_POLL_INTERVAL: Duration = Duration::from_millis(100);

type Reservations = Mutex<BTreeMap<FileId, (Arc<Load>, Arc<Reservation>)>>;

/// What the reservations of one call share.
struct Load {
    term: Term,
    /// A client may finish a load on another connection, so the end of this one only makes the load likely abandoned.
    connection: Account,
    /// Releases the reservations at their timeout. It is aborted once they are all gone.
    _timer: OwnedTask<()>,
}

pub(crate) struct BulkLoader {
    peer: Arc<Peer>,
    reshaper: Arc<Reshaper>,
    reservations: Arc<Reservations>,
}

impl BulkLoader {
    pub(super) fn new(peer: Arc<Peer>, reshaper: Arc<Reshaper>) -> Self {
        Self { peer, reshaper, reservations: Arc::default() }
    }

    /// Reserves file names, and tells the client what it needs to write the files.
    pub fn begin(&self, epoch: Epoch, begin: v1::BeginLoad, connection: &Account) -> CallResult<v1::LoadTicket> {
        let peer = &self.peer;
        let (preconditions, view) = (peer.preconditions()?, peer.view());
        peer.check_route(epoch, true)?;
        check_enabled(&view)?;
        check_not_standby(&view)?;
        let mut reservations = self.reservations.lock();
        if reservations.len() + begin.files as usize > MAX_RESERVATIONS {
            reservations.retain(|_, (load, _)| load.term == preconditions.term && !load.connection.is_closed());
        }
        if reservations.len() + begin.files as usize > MAX_RESERVATIONS {
            let message = format!("region {} has too many bulk loads under way", peer.id());
            return Err(Error::unavailable(message).into());
        }
        let reserved: Vec<_> = (0..begin.files).map(|_| peer.machine.region.reserve_file()).collect();
        let ids: Vec<_> = reserved.iter().map(|reservation| reservation.id).collect();
        let files = ids.iter().map(ToString::to_string).collect();
        let all = Arc::downgrade(&self.reservations);
        let timer = OwnedTask::spawn(async move {
            sleep(RESERVATION_TIMEOUT).await;
            if let Some(reservations) = all.upgrade() {
                release(&reservations, ids);
            }
            Ok(())
        });
        let load = Arc::new(Load { term: preconditions.term, connection: connection.clone(), _timer: timer });
        reservations.extend(reserved.into_iter().map(|file| (file.id, (load.clone(), Arc::new(file)))));
        Ok(v1::LoadTicket {
            store: peer.server.engine.store().to_string(),
            cluster_id: peer.server.cluster.0,
            schema: terrace_proto::encode_stored(&cluster::Schema::from(&**view.schema())),
            clock_ms: peer.time.for_write()?,
            files,
            cluster_version: peer.server.node.cluster_version().0,
        })
    }

    /// Checks the uploaded files, and adopts them. If a reservation has lapsed, the reply says that nothing was
    /// adopted. Under a quota, this first waits until the rows have been paid for.
    pub async fn finish(
        &self,
        epoch: Epoch,
        finish: v1::FinishLoad,
        charge: Option<&mut Charge>,
    ) -> CallResult<v1::FinishLoadReply> {
        let peer = &self.peer;
        let preconditions = peer.preconditions()?;
        peer.check_route(epoch, preconditions.epoch == epoch)?;
        check_enabled(&peer.view())?;
        check_not_standby(&peer.view())?;
        let files = Manifest::parse(&finish.files).map_err(|error| Error::invalid(error.message()))?;
        // Holding the reservations keeps the files in use, even if they time out during this call.
        let Some(held) = files.files().map(|id| self.hold(id, preconditions.term)).collect::<Option<Vec<_>>>() else {
            return Ok(v1::FinishLoadReply { adopted: false });
        };
        // Otherwise a later put could get an older timestamp than the loaded cells.
        if finish.clock_ms > peer.time.for_write()? {
            return Err(Error::unavailable(format!("the clock of region {} is behind the import's", peer.id())).into());
        }
        if let Some(charge) = charge {
            let (rows, bytes) = size(&files);
            charge.pay_for_load(rows, bytes, || peer.preconditions().is_ok_and(|now| now == preconditions)).await?;
        }
        while peer.view().level0_runs() > MAX_LEVEL0_RUNS && peer.is_leader() {
            sleep(LEVEL0_POLL_INTERVAL).await;
        }
        let files = peer.view().check_load(files, peer.time.for_write()?).await?;
        crash_point("load", "checked").await;
        let adopted = self.reshaper.flush_and_propose(preconditions, Action::Load(files.encode_to_vec().into())).await;
        adopted.map_err(|error| peer.with_redirect(error))?;
        release(&self.reservations, held.iter().map(|reservation| reservation.id));
        Ok(v1::FinishLoadReply { adopted: true })
    }

    /// The reservation of a file, if it was made in `term`.
    fn hold(&self, id: FileId, term: Term) -> Option<Arc<Reservation>> {
        let reservations = self.reservations.lock();
        let (load, reservation) = reservations.get(&id)?;
        (load.term == term).then(|| reservation.clone())
    }
}

/// The rows and bytes of a load. A row is in the files of each of its families, so the largest family counts.
fn size(files: &Manifest) -> (u64, u64) {
    let rows = files.trees.iter().map(|tree| tree.files().map(|it| it.share_of(it.rows)).fold(0, u64::saturating_add));
    let bytes = files.trees.iter().flat_map(|tree| tree.files()).map(|it| it.live_bytes);
    (rows.max().unwrap_or(0), bytes.fold(0, u64::saturating_add))
}

fn release(reservations: &Reservations, ids: impl IntoIterator<Item = FileId>) {
    let mut reservations = reservations.lock();
    for id in ids {
        reservations.remove(&id);
    }
}
