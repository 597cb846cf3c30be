//! The gRPC services. Each call finds the office, and ends with it.

mod coordination;
mod regions;
mod servers;
mod snapshots;
mod status;
mod tables;

use std::sync::Arc;

use terrace_common::{Error, ErrorKind, Result};
use terrace_proto::cluster::coordination_server::CoordinationServer;
use terrace_proto::v1::admin_server::{Admin, AdminServer};
use terrace_proto::v1::operations_server::{Operations, OperationsServer};
use terrace_proto::{MAX_REQUEST_BYTES, status, v1};
use tonic::service::RoutesBuilder;
use tonic::{Request, Response, Status};

use crate::Shared;
use crate::office::Office;

pub(crate) fn add(routes: &mut RoutesBuilder, shared: &Arc<Shared>) {
    let service = || Service(shared.clone());
    routes.add_service(AdminServer::new(service()));
    routes.add_service(OperationsServer::new(service()));
    routes.add_service(CoordinationServer::new(service()).max_decoding_message_size(MAX_REQUEST_BYTES));
}

struct Service(Arc<Shared>);

type Answer<T> = Result<Response<T>, Status>;

impl Service {
    fn office(&self) -> Result<Arc<Office>, Status> {
        self.0.office.lock().clone().ok_or_else(|| status(self.0.not_leader()))
    }

    /// Runs a call on a master that has made sure that it leads.
    async fn lead<T, F: Future<Output = Result<T>>>(&self, call: impl FnOnce(Arc<Office>) -> F) -> Answer<T> {
        let office = self.office()?;
        office.group.read_barrier().await.map_err(|_| status(self.0.not_leader()))?;
        let deposed = || Error::new(ErrorKind::OutcomeUnknown, "the leading master changed before the call was done");
        let result = office.ended.clone().run_until_cancelled_owned(call(office)).await;
        result.unwrap_or_else(|| Err(deposed())).map(Response::new).map_err(status)
    }
}

/// Implements a service whose every call goes to a function of the office and the request.
macro_rules! serve {
    ($service:ident { $($call:ident($request:ident) -> $response:ident = $handler:expr;)+ }) => {
        #[tonic::async_trait]
        impl $service for Service {
            $(async fn $call(&self, request: Request<v1::$request>) -> Answer<v1::$response> {
                self.lead(|office| ($handler)(self, office, request.into_inner())).await
            })+
        }
    };
}

serve!(Admin {
    status(StatusRequest) -> StatusResponse = |service: &Service, office, _| status::status(office, service.0.masters());
    create_table(CreateTableRequest) -> Table = |_, office, request| tables::create(office, request);
    alter_table(AlterTableRequest) -> Table = |_, office, request| tables::alter(office, request);
    drop_table(DropTableRequest) -> DropTableResponse = |_, office, request| tables::drop(office, request);
    describe_table(DescribeTableRequest) -> Table = |_, office, request| tables::describe(office, request);
    list_tables(ListTablesRequest) -> ListTablesResponse = |_, office, _| tables::list(office);
    list_regions(ListRegionsRequest) -> ListRegionsResponse = |_, office, request| regions::list(office, request);
    list_servers(ListServersRequest) -> ListServersResponse = |_, office, _| servers::list(office);
});

serve!(Operations {
    split_regions(SplitRegionsRequest) -> SplitRegionsResponse = |_, office, request| regions::split(office, request);
    merge_regions(MergeRegionsRequest) -> MergeRegionsResponse = |_, office, request| regions::merge(office, request);
    move_region(MoveRegionRequest) -> MoveRegionResponse = |_, office, request| regions::relocate(office, request);
    drain_server(DrainServerRequest) -> DrainServerResponse = |_, office, request| servers::drain(office, request);
    remove_server(RemoveServerRequest) -> RemoveServerResponse =
        |service: &Service, office, request| servers::remove(office, service.0.node.clone(), request);
    create_snapshot(CreateSnapshotRequest) -> Snapshot = |_, office, request| snapshots::create(office, request);
    list_snapshots(ListSnapshotsRequest) -> ListSnapshotsResponse = |_, office, _| snapshots::list(office);
    restore_snapshot(RestoreSnapshotRequest) -> RestoreSnapshotResponse = |_, office, request| snapshots::restore(office, request);
    export_snapshot(ExportSnapshotRequest) -> Snapshot = |_, office, request| snapshots::export(office, request);
    delete_snapshot(DeleteSnapshotRequest) -> DeleteSnapshotResponse = |_, office, request| snapshots::delete(office, request);
});
