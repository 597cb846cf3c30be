//! The calls about the cluster as a whole. To its clients, a gateway is the master and the only region server.

use terrace_client::{Client, ErrorKind};

use crate::hbase::names::cluster_uuid;
use crate::rpc::call::Call;
use crate::rpc::exception::Exception;
use crate::rpc::pb::cluster_status::{LiveServerInfo, ServerLoad, Version};
use crate::rpc::pb::security_capabilities_response::Capability;
use crate::rpc::region_lookup::FoundRegion;
use crate::rpc::{pb, region_lookup};

/// The release that the gateway is tested against. Tools choose their calls by it.
const HBASE_VERSION: &str = "2.2.7";
const BALANCER_SETTING: &str = "balance.enabled";
/// The values of HBase's `Option` for the parts of a status that take work.
const LIVE_SERVERS: u32 = 2;
const BALANCER_ON: u32 = 8;

pub async fn status(
    call: &Call<'_>,
    request: pb::GetClusterStatusRequest,
) -> Result<pb::GetClusterStatusResponse, Exception> {
    let wants = |part| request.options.is_empty() || request.options.contains(&part);
    let mut status = pb::ClusterStatus {
        hbase_version: Some(Version { version: HBASE_VERSION.to_owned() }),
        cluster_id: Some(pb::ClusterId { cluster_id: cluster_uuid(&call.client.status().await?.cluster_id) }),
        master: Some(call.server.clone()),
        servers_name: vec![call.server.clone()],
        ..Default::default()
    };
    if wants(LIVE_SERVERS) {
        let region_loads = region_lookup::online(call.client).await?.iter().map(FoundRegion::load).collect();
        // The nearest that the gateway has to a heap. Tools divide by it.
        let max_heap_mb = Some((call.budget.limit() >> 20) as u32);
        status.live_servers.push(LiveServerInfo {
            server: call.server.clone(),
            server_load: ServerLoad { max_heap_mb, region_loads },
        });
    }
    if wants(BALANCER_ON) {
        status.balancer_on = match is_balancer_on(call.client).await {
            // A token for some tables may not read the cluster's settings.
            Err(error) if error.kind() == ErrorKind::Denied => None,
            is_on => Some(is_on?),
        };
    }
    Ok(pb::GetClusterStatusResponse { cluster_status: status })
}

pub fn security_capabilities() -> pb::SecurityCapabilitiesResponse {
    pb::SecurityCapabilitiesResponse { capabilities: vec![Capability::SimpleAuthentication.into()] }
}

pub async fn is_balancer_on(client: &Client) -> terrace_client::Result<bool> {
    let settings = client.settings().await?;
    Ok(settings.get(BALANCER_SETTING).is_none_or(|setting| setting.values.iter().all(|it| it.value != "false")))
}

/// Returns whether it was on.
pub async fn switch_balancer(client: &Client, on: bool) -> terrace_client::Result<bool> {
    let was_on = is_balancer_on(client).await?;
    if on != was_on {
        client.set_settings([(BALANCER_SETTING, on.to_string())]).await?;
    }
    Ok(was_on)
}
