//! `MasterService`: the calls that HBase's `Admin` sends to the master.
//!
//! HBase starts a *procedure* for a change, returns its id, and the client then asks until it has finished. A gateway
//! completes the change before it answers, and gives every procedure the same id. So it has nothing to remember, and any
//! other gateway can say that the procedure has finished.

mod cluster;
mod descriptors;
mod listing;
mod namespaces;
mod regions;
mod snapshots;
mod tables;

use super::call::{Answer, Call, Reply};
use super::exception::Exception;
use super::pb;
use super::pb::get_procedure_result_response::State;

const FINISHED_PROCEDURE: u64 = 1;
/// How long a client goes on asking whether a flush or a snapshot is done. Its first question gets a yes.
const EXPECTED_TIMEOUT_MS: i64 = 60_000;

#[derive(Default)]
pub struct MasterService {}

impl MasterService {
    pub async fn answer(&self, call: Call<'_>) -> Answer {
        let client = call.client;
        let flag = |value| Reply::new(&pb::Flag { value });
        let expected_timeout = |()| Reply::new(&pb::ExpectedTimeout { expected_timeout: EXPECTED_TIMEOUT_MS });
        Ok(match call.method {
            "getProcedureResult" => {
                let is_known = call.request::<pb::ProcedureId>()?.proc_id == FINISHED_PROCEDURE;
                let state = if is_known { State::Finished } else { State::NotFound };
                Reply::new(&pb::GetProcedureResultResponse { state: state.into() })
            }

            "GetTableNames" => Reply::new(&listing::names(client, call.request()?).await?),
            "GetTableDescriptors" => Reply::new(&listing::descriptors(&call, call.request()?).await?),
            "ListTableNamesByNamespace" => {
                let namespace = Some(call.request::<pb::NamespaceName>()?.namespace_name);
                Reply::new(&listing::names(client, pb::GetTableNamesRequest { namespace, regex: None }).await?)
            }
            "ListTableDescriptorsByNamespace" => {
                let namespace = Some(call.request::<pb::NamespaceName>()?.namespace_name);
                let request = pb::GetTableDescriptorsRequest { namespace, ..Default::default() };
                Reply::new(&listing::descriptors(&call, request).await?)
            }
            "GetTableState" => Reply::new(&tables::state(client, call.request()?).await?),
            "GetSchemaAlterStatus" => Reply::new(&tables::alter_status(client, call.request()?).await?),

            "GetNamespaceDescriptor" => Reply::new(&namespaces::describe(client, call.request()?).await?),
            "ListNamespaceDescriptors" => Reply::new(&namespaces::descriptors(client).await?),
            "ListNamespaces" => Reply::new(&namespaces::names(client).await?),

            "ExecProcedure" => regions::flush(client, call.request()?).await.map(expected_timeout)?,
            "IsProcedureDone" => regions::flushed_table(call.request()?).map(|_| flag(true))?,

            "Snapshot" => snapshots::take(client, call.request()?).await.map(expected_timeout)?,
            "IsSnapshotDone" => snapshots::require(client, call.request()?).await.map(|()| flag(true))?,
            "GetCompletedSnapshots" => Reply::new(&snapshots::list(client).await?),
            "DeleteSnapshot" => snapshots::delete(client, call.request()?).await.map(|()| Reply::default())?,

            "IsMasterRunning" => flag(true),
            "IsMasterInMaintenanceMode" => flag(false),
            "GetClusterStatus" => Reply::new(&cluster::status(&call, call.request()?).await?),
            "getSecurityCapabilities" => Reply::new(&cluster::security_capabilities()),
            // Terrace's balancer runs all the time, unless it is off.
            "IsBalancerEnabled" | "Balance" => flag(cluster::is_balancer_on(client).await?),
            "SetBalancerRunning" => flag(cluster::switch_balancer(client, call.request::<pb::Flag>()?.value).await?),

            _ => {
                run_procedure(&call).await?;
                Reply::new(&pb::ProcedureId { proc_id: FINISHED_PROCEDURE })
            }
        })
    }
}

async fn run_procedure(call: &Call<'_>) -> Result<(), Exception> {
    let client = call.client;
    match call.method {
        "CreateTable" => tables::create(client, call.request()?).await,
        "DeleteTable" => tables::delete(client, call.request()?).await,
        "EnableTable" => tables::set_enabled(client, call.request()?, true).await,
        "DisableTable" => tables::set_enabled(client, call.request()?, false).await,
        "truncateTable" => tables::truncate(client, call.request()?).await,
        "ModifyTable" => tables::modify(client, call.request()?).await,
        "AddColumn" => tables::add_family(client, call.request()?).await,
        "ModifyColumn" => tables::modify_family(client, call.request()?).await,
        "DeleteColumn" => tables::delete_family(client, call.request()?).await,
        "CreateNamespace" => namespaces::create(client, call.request()?).await,
        "ModifyNamespace" => namespaces::modify(client, call.request()?).await,
        "DeleteNamespace" => namespaces::delete(client, call.request()?).await,
        "SplitRegion" => regions::split(client, call.request()?).await,
        "MergeTableRegions" => regions::merge(client, call.request()?).await,
        "RestoreSnapshot" => snapshots::restore(client, call.request()?).await,
        _ => Err(call.not_served()),
    }
}
