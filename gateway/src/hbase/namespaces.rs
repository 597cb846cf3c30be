//! Namespaces, and the tables that HBase's clients see in them. The cluster's catalog holds both.

use std::collections::BTreeMap;

use terrace_client::{Attributes, Client, ErrorKind, Result, TableInfo};
use terrace_common::ClusterVersion;

use super::names::{DEFAULT_NAMESPACE, is_hbase_table_name, split_table_name};

/// The namespace of HBase's own tables, and of those that Terrace keeps for imports.
pub const SYSTEM_NAMESPACE: &str = "hbase";

/// Whether the namespace exists in every cluster.
pub fn is_built_in(namespace: &str) -> bool {
    [DEFAULT_NAMESPACE, SYSTEM_NAMESPACE].contains(&namespace)
}

/// During an upgrade from a release without namespaces, only the built-in ones and those that have tables exist.
pub async fn list(client: &Client) -> Result<BTreeMap<String, Attributes>> {
    let mut all = if client.cluster_version().await? >= ClusterVersion::V2 {
        client.list_namespaces().await?
    } else {
        let tables = client.list_tables().await?;
        tables.iter().map(|table| (split_table_name(&table.name).0.to_owned(), Attributes::new())).collect()
    };
    for name in [DEFAULT_NAMESPACE, SYSTEM_NAMESPACE] {
        all.entry(name.to_owned()).or_default();
    }
    Ok(all)
}

/// Called once a table has been deleted. If only that table implied its namespace, this creates the namespace, so that it
/// outlives its tables as in HBase. Creating changes nothing in one that exists, so nobody's settings are overwritten.
pub async fn keep(client: &Client, namespace: &str) -> Result<()> {
    if is_built_in(namespace) {
        return Ok(());
    }
    match client.create_namespace(namespace, Attributes::new()).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        created => created,
    }
}

/// The tables that clients can name, but for the system's. They are in HBase's order: by `NAMESPACE:NAME`, also for the
/// default namespace.
pub async fn user_tables(client: &Client) -> Result<Vec<TableInfo>> {
    let mut tables = client.list_tables().await?;
    tables.retain(|table| is_hbase_table_name(&table.name) && split_table_name(&table.name).0 != SYSTEM_NAMESPACE);
    tables.sort_by_cached_key(|table| full_name(&table.name));
    Ok(tables)
}

/// A table's name with its namespace, even if that is the default one.
pub fn full_name(table: &str) -> String {
    let (namespace, name) = split_table_name(table);
    format!("{namespace}:{name}")
}
