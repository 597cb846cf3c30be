//! Dispatches a call to its service.

use std::sync::Arc;

use terrace_budget::RequestMemory;

use super::admin::AdminService;
use super::call::{Answer, Call};
use super::data::ClientService;
use super::identity::Identity;
use super::master::MasterService;
use super::replication::ReplicationSink;
use super::wire::ServiceName;

/// The state of all services, which a gateway's connections share.
pub struct Services {
    pub identity: Arc<Identity>,
    pub client: ClientService,
    master: MasterService,
    admin: AdminService,
    replication: ReplicationSink,
}

impl Services {
    pub fn new(identity: Arc<Identity>, memory: RequestMemory) -> Self {
        Self {
            identity,
            client: ClientService::new(memory),
            master: MasterService::default(),
            admin: AdminService::default(),
            replication: ReplicationSink::default(),
        }
    }

    pub async fn answer(&self, service: ServiceName, call: Call<'_>) -> Answer {
        match (service, call.method) {
            (ServiceName::Client, _) => self.client.answer(call).await,
            // Boxed, so that these do not enlarge the future of every get and put.
            (ServiceName::ClientMeta, _) => Box::pin(self.identity.answer(call)).await,
            (ServiceName::Master, _) => Box::pin(self.master.answer(call)).await,
            (ServiceName::Admin, "ReplicateWALEntry") => Box::pin(self.replication.answer(call)).await,
            (ServiceName::Admin, _) => Box::pin(self.admin.answer(call)).await,
        }
    }
}
