//! The public gRPC services: the right that each call needs, and its handler. Every call is authorized and audited here.

use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_common::Result;
use terrace_proto::access::{self, Caller, Credential, EVERYTHING, Right};
use terrace_proto::v1;
use terrace_proto::v1::admin_server::Admin;
use terrace_proto::v1::history_server::History;
use terrace_proto::v1::operations_server::Operations;
use terrace_proto::v1::quotas_server::Quotas;
use terrace_proto::v1::standbys_server::Standbys;
use terrace_proto::v1::tokens_server::Tokens;
use terrace_telemetry::audit::Auditor;
use tonic::Request;

use super::audit::Audited;
use super::service::{RpcResult, Service, run_while_leading};
use super::{
    backups, clocks, history, namespaces, quotas, regions, schedules, servers, settings, snapshots, status, tables,
    tokens, upgrade, usage,
};
use crate::active::ActiveMaster;
use crate::context::MasterContext;
use crate::standby;

/// Who has made a public call, and to which master.
struct Call {
    caller: Caller,
    master: Arc<MasterContext>,
}

/// The right that a request needs, and the table that it needs it on. With `None` any token will do, and the handler
/// omits or refuses what the caller may not have.
type RequiredRight<R> = fn(&R) -> Option<(Right, &str)>;

fn read(table: &str) -> Option<(Right, &str)> {
    Some((Right::Read, table))
}

fn admin(table: &str) -> Option<(Right, &str)> {
    Some((Right::Admin, table))
}

/// Finds the caller's token in the catalog, and checks that it grants the `required` right.
fn authorize(
    active: &ActiveMaster,
    credential: Credential,
    auditor: &mut Auditor,
    required: Option<(Right, &str)>,
) -> Result<Caller> {
    let caller = Caller::among(credential, active.state.catalog().tokens.values())?;
    auditor.name_token(caller.token_name());
    let caller = caller.unexpired(active.node.clock())?;
    if let Some((right, table)) = required {
        caller.require(right, table)?;
    }
    Ok(caller)
}

/// Runs a call, and writes its audit line if it is administrative or is refused.
async fn audit<R: Audited, T>(
    auditor: Auditor,
    name: &'static str,
    object: String,
    call: BoxFuture<'_, Result<T>>,
) -> Result<T> {
    if !R::IS_ADMINISTRATIVE {
        return call.await.inspect_err(|error| auditor.log_refusal(name, || object, error));
    }
    let line = auditor.begin(name, object);
    let result = call.await;
    line.finish(result.as_ref().err());
    result
}

/// Implements a service. Each line gives a call, its [`RequiredRight`], and its handler, which is a function of the
/// [`Call`], the active master and the request. The token is looked up after the master has confirmed its leadership,
/// so a revoked token is never accepted.
macro_rules! serve {
    ($service:ident { $($call:ident($request:ident) -> $response:ident, $required_right:expr => $handler:expr;)+ }) => {
        #[tonic::async_trait]
        impl $service for Service {
            $(async fn $call(&self, request: Request<v1::$request>) -> RpcResult<v1::$response> {
                let credential = Credential::of(&request).map_err(terrace_proto::status)?;
                let (_, mut extensions, request) = request.into_parts();
                let bypassed = || terrace_proto::status(access::denied("the call has no auditor"));
                let mut auditor = extensions.remove::<Auditor>().ok_or_else(bypassed)?;
                let active = self.confirm_leadership().await?;
                let ended = active.ended.clone();
                let required_right: RequiredRight<v1::$request> = $required_right;
                let caller = authorize(&active, credential, &mut auditor, required_right(&request));
                let (name, object) = (stringify!($request).trim_end_matches("Request"), request.object());
                let call = Box::pin(async move {
                    ($handler)(Call { caller: caller?, master: self.0.clone() }, active, request).await
                });
                run_while_leading(ended, Box::pin(audit::<v1::$request, _>(auditor, name, object, call))).await
            })+
        }
    };
}

serve!(Admin {
    status(StatusRequest) -> StatusResponse, |_| None
        => |call: Call, active, _| status::status(active, call.master.masters(), call.caller);
    create_table(CreateTableRequest) -> Table, |it| admin(&it.name)
        => |_, active, request| tables::create(active, request);
    alter_table(AlterTableRequest) -> Table, |it| admin(&it.name)
        => |_, active, request| tables::alter(active, request);
    drop_table(DropTableRequest) -> DropTableResponse, |it| admin(&it.name)
        => |_, active, request| tables::drop(active, request);
    // A client asks for the table without a name when it connects, which is no refusal to audit.
    describe_table(DescribeTableRequest) -> Table, |it| read(&it.name).filter(|_| !it.name.is_empty())
        => |_, active, request| tables::describe(active, request);
    list_tables(ListTablesRequest) -> ListTablesResponse, |_| None
        => |call: Call, active, _| tables::list(active, call.caller);
    list_regions(ListRegionsRequest) -> ListRegionsResponse, |it| read(&it.table)
        => |_, active, request| regions::list(active, request);
    list_servers(ListServersRequest) -> ListServersResponse, |_| None
        => |_, active, _| servers::list(active);
});

serve!(Operations {
    split_regions(SplitRegionsRequest) -> SplitRegionsResponse, |it| admin(&it.table)
        => |_, active, request| regions::split(active, request);
    merge_regions(MergeRegionsRequest) -> MergeRegionsResponse, |_| admin(EVERYTHING)
        => |_, active, request| regions::merge(active, request);
    move_region(MoveRegionRequest) -> MoveRegionResponse, |_| admin(EVERYTHING)
        => |_, active, request| regions::move_region(active, request);
    verify_region(VerifyRegionRequest) -> VerifyRegionResponse, |it| admin(&it.table)
        => |_, active, request| regions::verify(active, request);
    salvage_region(SalvageRegionRequest) -> SalvageRegionResponse, |_| admin(EVERYTHING)
        => |_, active, request| regions::salvage(active, request);
    drain_server(DrainServerRequest) -> DrainServerResponse, |_| admin(EVERYTHING)
        => |_, active, request| servers::drain(active, request);
    remove_server(RemoveServerRequest) -> RemoveServerResponse, |_| admin(EVERYTHING)
        => |_, active, request| servers::remove(active, request);
    create_snapshot(CreateSnapshotRequest) -> Snapshot, |it| admin(&it.table)
        => |_, active, request| snapshots::create(active, request);
    list_snapshots(ListSnapshotsRequest) -> ListSnapshotsResponse, |_| None
        => |call: Call, active, _| snapshots::list(active, call.caller);
    // Restoring from a URL needs every right, since the URL is opened with the master's own access to files and stores.
    restore_snapshot(RestoreSnapshotRequest) -> RestoreSnapshotResponse,
        |it| admin(if it.from.is_empty() { &it.new_table } else { EVERYTHING })
        => |call: Call, active, request| snapshots::restore(active, call.caller, request);
    export_snapshot(ExportSnapshotRequest) -> Snapshot, |_| admin(EVERYTHING)
        => |_, active, request| snapshots::export(active, request);
    delete_snapshot(DeleteSnapshotRequest) -> DeleteSnapshotResponse, |_| None
        => |call: Call, active, request| snapshots::delete(active, call.caller, request);
    start_changes(StartChangesRequest) -> ChangeCursor, |it| read(&it.table)
        => |_, active, request| super::changes::start(active, request);
    set_schedule(SetScheduleRequest) -> Schedule, |it| admin(if it.to.is_empty() { &it.table } else { EVERYTHING })
        => |_, active, request| schedules::set(active, request);
    remove_schedule(RemoveScheduleRequest) -> RemoveScheduleResponse,
        |it| admin(if it.to.is_empty() { &it.table } else { EVERYTHING })
        => |_, active, request| schedules::remove(active, request);
    list_schedules(ListSchedulesRequest) -> ListSchedulesResponse, |_| None
        => |call: Call, active, _| schedules::list(active, call.caller);
    list_backups(ListBackupsRequest) -> ListBackupsResponse, |_| admin(EVERYTHING)
        => |_, active, request| backups::list(active, request);
    verify_backup(VerifyBackupRequest) -> VerifyBackupResponse, |_| admin(EVERYTHING)
        => |_, active, request| backups::verify(active, request);
    delete_backup(DeleteBackupRequest) -> FreedFiles, |_| admin(EVERYTHING)
        => |_, active, request| backups::delete(active, request);
    clean_backups(CleanBackupsRequest) -> FreedFiles, |_| admin(EVERYTHING)
        => |_, active, request| backups::clean(active, request);
    describe_upgrade(DescribeUpgradeRequest) -> Upgrade, |_| None
        => |_, active, _| upgrade::describe(active);
    finish_upgrade(FinishUpgradeRequest) -> Upgrade, |_| admin(EVERYTHING)
        => |_, active, _| upgrade::finish(active);
    describe_settings(DescribeSettingsRequest) -> Settings, |_| read(EVERYTHING)
        => |_, active, _| settings::describe(active);
    change_settings(ChangeSettingsRequest) -> Settings, |_| admin(EVERYTHING)
        => |_, active, request| settings::change(active, request);
    accept_clock(AcceptClockRequest) -> AcceptClockResponse, |_| admin(EVERYTHING)
        => |_, active, request| clocks::accept(active, request);
    reset_clocks(ResetClocksRequest) -> ResetClocksResponse, |it| admin(&it.table)
        => |_, active, request| clocks::reset(active, request);
    describe_usage(DescribeUsageRequest) -> Usage, |_| read(EVERYTHING)
        => |_, active, _| usage::describe(active);
    set_namespace(SetNamespaceRequest) -> SetNamespaceResponse, |_| None
        => |call: Call, active, request| namespaces::set(active, call.caller, request);
    drop_namespace(DropNamespaceRequest) -> DropNamespaceResponse, |_| None
        => |call: Call, active, request| namespaces::drop(active, call.caller, request);
    list_namespaces(ListNamespacesRequest) -> ListNamespacesResponse, |_| None
        => |call: Call, active, _| namespaces::list(active, call.caller);
});

// The first three involve a second name, whose right the handler checks.
serve!(History {
    restore_table(RestoreTableRequest) -> Table, |it| admin(&it.new_table)
        => |call: Call, active, request| history::restore(active, call.caller, request);
    undrop_table(UndropTableRequest) -> Table, |it| admin(&it.table)
        => |call: Call, active, request| history::undrop(active, call.caller, request);
    rename_table(RenameTableRequest) -> Table, |it| admin(&it.table)
        => |call: Call, active, request| history::rename(active, call.caller, request);
    purge_table(PurgeTableRequest) -> PurgeTableResponse, |it| admin(&it.table)
        => |_, active, request| history::purge(active, request);
    list_dropped_tables(ListDroppedTablesRequest) -> ListDroppedTablesResponse, |_| None
        => |call: Call, active, _| history::list_dropped(active, call.caller);
});

serve!(Standbys {
    // It needs every right, since the master then connects to an address of the caller's choice.
    create_standby(CreateStandbyRequest) -> CreateStandbyResponse, |_| admin(EVERYTHING)
        => |call: Call, active, request| super::standbys::create(active, call.master.masters(), request);
    list_standbys(ListStandbysRequest) -> ListStandbysResponse, |_| None
        => |call: Call, active, _| super::standbys::list(active, call.caller);
    promote_standby(PromoteStandbyRequest) -> PromoteStandbyResponse, |it| admin(&it.table)
        => |_, active, request| super::standbys::promote(active, request);
    remove_standby(RemoveStandbyRequest) -> RemoveStandbyResponse, |it| admin(&it.table)
        => |_, active, request| super::standbys::remove(active, request);
    accept_standby(AcceptStandbyRequest) -> AcceptStandbyResponse, |it| admin(&it.table)
        => |_, active, request| standby::accept(active, request);
    feed_standby(FeedStandbyRequest) -> FeedStandbyResponse, |it| admin(&it.table)
        => |call: Call, active, request| standby::feed(active, call.caller, request);
});

serve!(Tokens {
    create_token(CreateTokenRequest) -> Token, |_| admin(EVERYTHING)
        => |_, active, request| tokens::create(active, request);
    create_expiring_token(CreateExpiringTokenRequest) -> Token, |_| admin(EVERYTHING)
        => |_, active, request| tokens::create_expiring(active, request);
    revoke_token(RevokeTokenRequest) -> RevokeTokenResponse, |_| admin(EVERYTHING)
        => |_, active, request| tokens::revoke(active, request);
    list_tokens(ListTokensRequest) -> ListTokensResponse, |_| admin(EVERYTHING)
        => |_, active, _| tokens::list(active);
});

// The right to administer one table is not enough, or a table's owner could lift its quota.
serve!(Quotas {
    set_quota(SetQuotaRequest) -> Quota, |_| admin(EVERYTHING)
        => |_, active, request| quotas::set(active, request);
    remove_quota(RemoveQuotaRequest) -> RemoveQuotaResponse, |_| admin(EVERYTHING)
        => |_, active, request| quotas::remove(active, request);
    list_quotas(ListQuotasRequest) -> ListQuotasResponse, |_| admin(EVERYTHING)
        => |_, active, _| quotas::list(active);
});
