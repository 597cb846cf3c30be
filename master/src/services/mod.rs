//! The gRPC services. Each call finds the office, and ends with it.

mod clocks;
mod coordination;
mod regions;
pub(crate) mod servers;
mod snapshots;
pub(crate) mod status;
mod tables;
mod tokens;
mod upgrade;

use std::sync::Arc;

use terrace_common::{Error, ErrorKind, Result};
use terrace_proto::access::{Caller, Credential, EVERYTHING, Right};
use terrace_proto::cluster::coordination_server::CoordinationServer;
use terrace_proto::v1::admin_server::{Admin, AdminServer};
use terrace_proto::v1::operations_server::{Operations, OperationsServer};
use terrace_proto::v1::tokens_server::{Tokens, TokensServer};
use terrace_proto::{MAX_REQUEST_BYTES, status, v1};
use tonic::service::RoutesBuilder;
use tonic::{Request, Response, Status};

use crate::Shared;
use crate::office::Office;

pub(crate) fn add(routes: &mut RoutesBuilder, shared: &Arc<Shared>) {
    let service = || Service(shared.clone());
    routes.add_service(AdminServer::new(service()));
    routes.add_service(OperationsServer::new(service()));
    routes.add_service(TokensServer::new(service()));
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

/// Who has made a public call, and to which master.
struct Call {
    caller: Caller,
    master: Arc<Shared>,
}

/// The right that a request needs, and to which table. With `None` any token will do, and the handler leaves out
/// or refuses what the caller may not have.
type Need<R> = fn(&R) -> Option<(Right, &str)>;

fn read(table: &str) -> Option<(Right, &str)> {
    Some((Right::Read, table))
}

fn admin(table: &str) -> Option<(Right, &str)> {
    Some((Right::Admin, table))
}

/// Implements a service whose every call states its [`Need`], and goes to a function of the [`Call`], the office and
/// the request. Tokens are looked up after the master has made sure that it leads, so none is out of date.
macro_rules! serve {
    ($service:ident { $($call:ident($request:ident) -> $response:ident, $need:expr => $handler:expr;)+ }) => {
        #[tonic::async_trait]
        impl $service for Service {
            $(async fn $call(&self, request: Request<v1::$request>) -> Answer<v1::$response> {
                let (credential, request) = (Credential::of(&request).map_err(status)?, request.into_inner());
                self.lead(|office| async move {
                    let caller = Caller::among(credential, office.catalog().tokens.values())?;
                    let need: Need<v1::$request> = $need;
                    need(&request).map_or(Ok(()), |(right, table)| caller.require(right, table))?;
                    ($handler)(Call { caller, master: self.0.clone() }, office, request).await
                })
                .await
            })+
        }
    };
}

serve!(Admin {
    status(StatusRequest) -> StatusResponse, |_| None
        => |call: Call, office, _| status::status(office, call.master.masters(), call.caller);
    create_table(CreateTableRequest) -> Table, |it| admin(&it.name)
        => |_, office, request| tables::create(office, request);
    alter_table(AlterTableRequest) -> Table, |it| admin(&it.name)
        => |_, office, request| tables::alter(office, request);
    drop_table(DropTableRequest) -> DropTableResponse, |it| admin(&it.name)
        => |_, office, request| tables::drop(office, request);
    describe_table(DescribeTableRequest) -> Table, |it| read(&it.name)
        => |_, office, request| tables::describe(office, request);
    list_tables(ListTablesRequest) -> ListTablesResponse, |_| None
        => |call: Call, office, _| tables::list(office, call.caller);
    list_regions(ListRegionsRequest) -> ListRegionsResponse, |it| read(&it.table)
        => |_, office, request| regions::list(office, request);
    list_servers(ListServersRequest) -> ListServersResponse, |_| None
        => |_, office, _| servers::list(office);
});

serve!(Operations {
    split_regions(SplitRegionsRequest) -> SplitRegionsResponse, |it| admin(&it.table)
        => |_, office, request| regions::split(office, request);
    merge_regions(MergeRegionsRequest) -> MergeRegionsResponse, |_| admin(EVERYTHING)
        => |_, office, request| regions::merge(office, request);
    move_region(MoveRegionRequest) -> MoveRegionResponse, |_| admin(EVERYTHING)
        => |_, office, request| regions::relocate(office, request);
    verify_region(VerifyRegionRequest) -> VerifyRegionResponse, |it| admin(&it.table)
        => |_, office, request| regions::verify(office, request);
    salvage_region(SalvageRegionRequest) -> SalvageRegionResponse, |_| admin(EVERYTHING)
        => |_, office: Arc<Office>, request| office.salvage(request);
    drain_server(DrainServerRequest) -> DrainServerResponse, |_| admin(EVERYTHING)
        => |_, office, request| servers::drain(office, request);
    remove_server(RemoveServerRequest) -> RemoveServerResponse, |_| admin(EVERYTHING)
        => |call: Call, office, request| servers::remove(office, call.master.node.clone(), request);
    create_snapshot(CreateSnapshotRequest) -> Snapshot, |it| admin(&it.table)
        => |_, office, request| snapshots::create(office, request);
    list_snapshots(ListSnapshotsRequest) -> ListSnapshotsResponse, |_| None
        => |call: Call, office, _| snapshots::list(office, call.caller);
    // A URL is opened with the master's own access to files and stores.
    restore_snapshot(RestoreSnapshotRequest) -> RestoreSnapshotResponse,
        |it| admin(if it.from.is_empty() { &it.new_table } else { EVERYTHING })
        => |call: Call, office, request| snapshots::restore(office, call.caller, request);
    export_snapshot(ExportSnapshotRequest) -> Snapshot, |_| admin(EVERYTHING)
        => |_, office, request| snapshots::export(office, request);
    delete_snapshot(DeleteSnapshotRequest) -> DeleteSnapshotResponse, |_| None
        => |call: Call, office, request| snapshots::delete(office, call.caller, request);
    describe_upgrade(DescribeUpgradeRequest) -> Upgrade, |_| None
        => |_, office, _| upgrade::describe(office);
    finish_upgrade(FinishUpgradeRequest) -> Upgrade, |_| admin(EVERYTHING)
        => |_, office, _| upgrade::finish(office);
    accept_clock(AcceptClockRequest) -> AcceptClockResponse, |_| admin(EVERYTHING)
        => |_, office, request| clocks::accept(office, request);
    reset_clocks(ResetClocksRequest) -> ResetClocksResponse, |it| admin(&it.table)
        => |_, office, request| clocks::reset(office, request);
});

serve!(Tokens {
    create_token(CreateTokenRequest) -> Token, |_| admin(EVERYTHING)
        => |_, office, request| tokens::create(office, request);
    revoke_token(RevokeTokenRequest) -> RevokeTokenResponse, |_| admin(EVERYTHING)
        => |_, office, request| tokens::revoke(office, request);
    list_tokens(ListTokensRequest) -> ListTokensResponse, |_| admin(EVERYTHING)
        => |_, office, _| tokens::list(office);
});
