//! Dispatches a call to its service.

use super::admin::AdminService;
use super::call::{Answer, Call};
use super::master::MasterService;
use super::replication::ReplicationSink;

/// A connection names one service, and all its calls go to that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceName {
    Master,
    Admin,
}

/// The state of all services, which a gateway's connections share.
#[derive(Default)]
pub struct Services {
    master: MasterService,
    admin: AdminService,
    replication: ReplicationSink,
}

impl Services {
    pub async fn answer(&self, service: ServiceName, call: Call<'_>) -> Answer {
        // Boxed, so that these do not enlarge the future of every get and put.
        match (service, call.method) {
            (ServiceName::Master, _) => Box::pin(self.master.answer(call)).await,
            (ServiceName::Admin, "ReplicateWALEntry") => Box::pin(self.replication.answer(call)).await,
            (ServiceName::Admin, _) => Box::pin(self.admin.answer(call)).await,
        }
    }
}
