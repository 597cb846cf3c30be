//! The calls that only the HBase gateway needs. They are no part of the client's public API.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::{ClusterVersion, check_table_name};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;

use crate::{Client, KeyRange, Result};

type Operations = v1::operations_client::OperationsClient<crate::net::Channel>;

/// Named values that the cluster keeps with a table or a namespace, and does not interpret.
pub type Attributes = BTreeMap<String, Bytes>;

#[doc(hidden)]
impl Client {
    /// At most [`ClusterVersion::NEWEST`]. That answer is remembered, since a version never falls, and since a status
    /// makes the master poll every server and probe the store.
    pub async fn cluster_version(&self) -> Result<ClusterVersion> {
        if !self.shared.is_upgraded.load(Relaxed) {
            let version = ClusterVersion::decode(self.status().await?.cluster_version);
            if version < ClusterVersion::NEWEST {
                return Ok(version);
            }
            self.shared.is_upgraded.store(true, Relaxed);
        }
        Ok(ClusterVersion::NEWEST)
    }

    /// Tells a table from earlier ones of the same name. It always asks a master, since cached routes may be theirs.
    pub async fn table_id(&self, table: &str) -> Result<u64> {
        check_table_name(table)?;
        let range = Some(KeyRange::only([0]).into());
        let request = &v1::ListRegionsRequest { table: table.to_owned(), range, reverse: false };
        let rpc = |mut admin: super::Admin| async move { admin.list_regions(request.clone()).await };
        Ok(self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?.table_id)
    }

    /// Those that have been created, and those that tables' names imply. It needs cluster version 2.
    pub async fn list_namespaces(&self) -> Result<BTreeMap<String, Attributes>> {
        let rpc = |mut master: Operations| async move { master.list_namespaces(v1::ListNamespacesRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.namespaces.into_iter().map(|namespace| (namespace.name, namespace.attributes)).collect())
    }

    pub async fn create_namespace(&self, name: &str, attributes: Attributes) -> Result<()> {
        self.set_namespace(name, attributes, true).await
    }

    /// Replaces all its attributes.
    pub async fn alter_namespace(&self, name: &str, attributes: Attributes) -> Result<()> {
        self.set_namespace(name, attributes, false).await
    }

    async fn set_namespace(&self, name: &str, attributes: Attributes, create: bool) -> Result<()> {
        self.cluster_version().await?.require(ClusterVersion::V2, "a namespace")?;
        let namespace = Some(v1::Namespace { name: name.to_owned(), attributes });
        let request = v1::SetNamespaceRequest { request_id: random_id(), namespace, create };
        self.run_operation(request, |mut master, request| async move { master.set_namespace(request).await })
            .await
            .map(drop)
    }

    /// Fails with `Invalid` while a table is in it.
    pub async fn drop_namespace(&self, name: &str) -> Result<()> {
        self.cluster_version().await?.require(ClusterVersion::V2, "a namespace")?;
        let request = v1::DropNamespaceRequest { request_id: random_id(), name: name.to_owned() };
        self.run_operation(request, |mut master, request| async move { master.drop_namespace(request).await })
            .await
            .map(drop)
    }

    /// Splits one of a table's regions in the middle.
    pub async fn split_region(&self, table: &str, region_id: u64) -> Result<()> {
        check_table_name(table)?;
        // A master of the release before would split all the table's regions.
        self.cluster_version().await?.require(ClusterVersion::V2, "splitting one region in the middle")?;
        let newest_region_id = self.table(table).regions().await?.iter().map(|region| region.id).max().unwrap_or(0);
        let request = v1::SplitRegionsRequest {
            request_id: random_id(),
            table: table.to_owned(),
            at: None,
            newest_region_id,
            region_id,
        };
        self.run_operation(request, |mut master, request| async move { master.split_regions(request).await })
            .await
            .map(drop)
    }
}
