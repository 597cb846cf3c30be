//! What clients are told about the cluster: its id, and that this gateway is its master and its only region server.
//!
//! So gateways need not know of each other. A client whose gateway dies asks the next address in its list, which names
//! itself in turn.

use std::net::SocketAddr;

use terrace_client::{Client, Result};
use tokio::sync::OnceCell;

use super::call::{Answer, Call, Reply};
use super::pb;
use crate::hbase::names::{META_TABLE, cluster_uuid};

/// HBase tells the runs of a server apart by their start times. To its clients, a restarted gateway is as good as before.
const START_CODE: u64 = 1;

/// Where clients reach the RPC port.
#[derive(Debug, Clone)]
pub struct Address {
    /// Without a host, each client is told the IP address at which it has reached the gateway.
    pub host: Option<String>,
    pub port: u16,
}

pub struct Identity {
    address: Address,
    client: Client,
    cluster_id: OnceCell<String>,
}

impl Identity {
    pub fn new(address: Address, client: Client) -> Self {
        Self { address, client, cluster_id: OnceCell::new() }
    }

    /// The gateway's name for a client that has connected to the address `local`.
    pub fn server(&self, local: SocketAddr) -> pb::ServerName {
        let host_name = self.address.host.clone().unwrap_or_else(|| local.ip().to_canonical().to_string());
        pb::ServerName { host_name, port: Some(self.address.port.into()), start_code: Some(START_CODE) }
    }

    pub async fn cluster_id(&self) -> Result<String> {
        let ask = async || self.client.status().await.map(|status| cluster_uuid(&status.cluster_id));
        self.cluster_id.get_or_try_init(ask).await.cloned()
    }

    /// `ClientMetaService`, which newer clients use in place of ZooKeeper.
    pub(super) async fn answer(&self, call: Call<'_>) -> Answer {
        let server = call.server.clone();
        Ok(match call.method {
            "GetClusterId" => Reply::new(&pb::GetClusterIdResponse { cluster_id: Some(self.cluster_id().await?) }),
            "GetActiveMaster" => Reply::new(&pb::GetActiveMasterResponse { server_name: Some(server) }),
            // A client refreshes its list of addresses with these two. It keeps the list that it was given if they
            // fail, and with an answer it would forget the other gateways.
            "GetMasters" | "GetBootstrapNodes" => return Err(call.not_served()),
            "GetMetaRegionLocations" => {
                let region_info = pb::RegionInfo {
                    region_id: 1,
                    table_name: pb::TableName::from_name(META_TABLE),
                    ..Default::default()
                };
                let location = pb::RegionLocation { region_info, server_name: Some(server), seq_num: 0 };
                Reply::new(&pb::GetMetaRegionLocationsResponse { meta_locations: vec![location] })
            }
            _ => return Err(call.not_served()),
        })
    }
}
