//! The type that implements all of the master's gRPC services, and how a call finds the active master.

use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_common::{ClusterId, Error, ErrorKind, Result};
use terrace_proto::status;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::active::ActiveMaster;
use crate::context::MasterContext;

pub(super) type RpcResult<T> = Result<Response<T>, Status>;

pub(super) struct Service(pub Arc<MasterContext>);

impl Service {
    /// `None` until this master belongs to a cluster.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.0.replica.get().map(|(_, machine)| machine.cluster())
    }

    /// The active master, or a redirect. This master may have been deposed without knowing it yet.
    pub fn active(&self) -> Result<Arc<ActiveMaster>, Status> {
        self.0.active.lock().clone().ok_or_else(|| status(self.0.not_leader()))
    }

    /// Like [`Self::active`], but confirms the leadership with a quorum, so that the catalog is current.
    pub fn confirm_leadership(&self) -> BoxFuture<'_, Result<Arc<ActiveMaster>, Status>> {
        Box::pin(async {
            let active = self.active()?;
            active.group.read_barrier().await.map_err(|_| status(self.0.not_leader()))?;
            Ok(active)
        })
    }
}

/// Runs a call, and cancels it if the term `ended` first.
pub(super) async fn run_while_leading<T>(ended: CancellationToken, call: BoxFuture<'_, Result<T>>) -> RpcResult<T> {
    match ended.run_until_cancelled_owned(call).await {
        Some(Ok(response)) => Ok(Response::new(response)),
        Some(Err(error)) => Err(status(error)),
        None => Err(deposed()),
    }
}

fn deposed() -> Status {
    status(Error::new(ErrorKind::OutcomeUnknown, "the leading master changed before the call was done"))
}
