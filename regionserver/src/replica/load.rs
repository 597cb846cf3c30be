//! The leader's side of a bulk load.
//!
//! The client uploads under names that the leader has reserved, and the leader adopts them only while it still holds
//! those reservations, in the same term. So the collector's fence covers such files as it does a job's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_common::{Epoch, Error};
use terrace_engine::Reservation;
use terrace_env::time::sleep;
use terrace_proto::cluster::region_command::Action;
use terrace_proto::{cluster, v1};
use terrace_raft::{Term, crash_point};
use terrace_store::{FileId, Manifest};

use super::{Answer, Replica, check_enabled};

/// How long a client has for its upload.
const RESERVATION_TIME: Duration = Duration::from_mins(30);
const MOST_RESERVATIONS: usize = 1024;
/// With more runs in level 0, a load waits for compactions.
const MOST_LEVEL0_RUNS: usize = 8;
const PAUSE: Duration = Duration::from_millis(100);

pub(super) type Reservations = Mutex<HashMap<FileId, (Term, Arc<Reservation>)>>;

impl Replica {
    pub fn begin_load(self: &Arc<Self>, epoch: Epoch, begin: v1::BeginLoad) -> Answer<v1::LoadTicket> {
        let (stamp, view) = (self.stamp()?, self.view());
        self.check_route(epoch, true)?;
        check_enabled(&view)?;
        let mut reserved = self.reservations.lock();
        if reserved.len() + begin.files as usize > MOST_RESERVATIONS {
            let message = format!("region {} has too many bulk loads under way", self.id());
            return Err(Error::unavailable(message).into());
        }
        let reservations: Vec<_> = (0..begin.files).map(|_| view.reserve()).collect();
        let ids: Vec<_> = reservations.iter().map(|reservation| reservation.id).collect();
        reserved.extend(reservations.into_iter().map(|it| (it.id, (stamp.term, Arc::new(it)))));
        let files = ids.iter().map(ToString::to_string).collect();
        if !ids.is_empty() {
            let replica = Arc::downgrade(self);
            self.host.spawn(async move {
                sleep(RESERVATION_TIME).await;
                replica.upgrade().inspect(|replica| replica.release(ids.into_iter()));
            });
        }
        Ok(v1::LoadTicket {
            store: self.host.engine.store().to_string(),
            cluster_id: self.host.cluster.0,
            schema: terrace_proto::store(&cluster::Schema::from(&**view.schema())),
            clock_ms: self.write_time()?,
            files,
        })
    }

    pub async fn finish_load(&self, epoch: Epoch, finish: v1::FinishLoad) -> Answer<v1::FinishLoadReply> {
        let stamp = self.stamp()?;
        self.check_route(epoch, stamp.epoch == epoch)?;
        check_enabled(&self.view())?;
        let load = Manifest::parse(&finish.files).map_err(|error| Error::invalid(error.message()))?;
        let hold =
            |id| self.reservations.lock().get(&id).filter(|(term, _)| *term == stamp.term).map(|(_, it)| it.clone());
        let Some(held) = load.files().map(hold).collect::<Option<Vec<_>>>() else {
            return Ok(v1::FinishLoadReply { adopted: false });
        };
        // Or a put that follows could get a timestamp beneath the loaded cells.
        if finish.clock_ms > self.write_time()? {
            return Err(Error::unavailable(format!("the clock of region {} is behind the import's", self.id())).into());
        }
        while self.view().level0_runs() > MOST_LEVEL0_RUNS && self.group.leading().is_some() {
            sleep(PAUSE).await;
        }
        let load = self.view().check_load(load, self.write_time()?).await?;
        crash_point("load", "checked").await;
        let adopted = self.propose_flushed(stamp, Action::Load(load.encode_to_vec().into())).await;
        adopted.map_err(|error| self.redirect(error))?;
        self.release(held.iter().map(|reservation| reservation.id));
        Ok(v1::FinishLoadReply { adopted: true })
    }

    fn release(&self, ids: impl Iterator<Item = FileId>) {
        let mut reserved = self.reservations.lock();
        ids.for_each(|id| drop(reserved.remove(&id)));
    }
}
