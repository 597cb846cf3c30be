//! The calls that create, change and delete tables and families.

use terrace_client::{Alter, Attributes, Bytes, Client, NewTable, TableInfo};
use terrace_common::ClusterVersion;
use terrace_common::text::quote;

use super::{descriptors, namespaces};
use crate::hbase::names::{family_name, split_table_name};
use crate::hbase::namespaces::{SYSTEM_NAMESPACE, keep};
use crate::hbase::tables::{self, StateError};
use crate::rpc::exception::{Exception, TABLE_NOT_ENABLED};
use crate::rpc::pb;

const TABLE_NOT_DISABLED: &str = "org.apache.hadoop.hbase.TableNotDisabledException";
const INVALID_FAMILY_OPERATION: &str = "org.apache.hadoop.hbase.InvalidFamilyOperationException";

impl From<StateError> for Exception {
    fn from(error: StateError) -> Self {
        match error {
            StateError::NotDisabled(error) => Self::new(TABLE_NOT_DISABLED, error.message()),
            StateError::NotEnabled(error) => Self::new(TABLE_NOT_ENABLED, error.message()),
            StateError::Other(error) => error.into(),
        }
    }
}

/// The name of a table that clients may change.
pub fn user_table(name: String) -> Result<String, Exception> {
    if split_table_name(&name).0 == SYSTEM_NAMESPACE {
        return Err(Exception::refused(format!("table {} is in the namespace of system tables", quote(name))));
    }
    Ok(name)
}

pub async fn create(client: &Client, request: pb::CreateTableRequest) -> Result<(), Exception> {
    let schema = request.table_schema;
    let name = user_table(schema.table_name.clone().unwrap_or_default().to_name()?)?;
    namespaces::require(client, split_table_name(&name).0).await?;
    let mut attributes = Attributes::from([descriptors::table_settings(&schema)?]);
    let mut table = request.split_keys.iter().fold(NewTable::new(name), NewTable::split);
    for family in &schema.column_families {
        let (family, attribute) = descriptors::family(family, None)?;
        table = table.family(family);
        attributes.extend([attribute]);
    }
    attributes.retain(|_, value| !value.is_empty());
    client.create_table(table.attributes(if_kept(client, attributes).await?)).await?;
    Ok(())
}

/// A cluster that is being upgraded cannot keep attributes yet. They have no effect, so the change goes ahead.
async fn if_kept(client: &Client, attributes: Attributes) -> Result<Attributes, Exception> {
    Ok(if client.cluster_version().await? >= ClusterVersion::V2 { attributes } else { Attributes::new() })
}

pub async fn delete(client: &Client, request: pb::TableRequest) -> Result<(), Exception> {
    let name = user_table(request.table_name.to_name()?)?;
    tables::delete(client, &name).await?;
    // The gateway's token may have the right to the table, and not to its namespace.
    if let Err(error) = keep(client, split_table_name(&name).0).await {
        tracing::debug!("the namespace of table {} may end with its last table: {error}", quote(&name));
    }
    Ok(())
}

pub async fn set_enabled(client: &Client, request: pb::TableRequest, enabled: bool) -> Result<(), Exception> {
    Ok(tables::set_enabled(client, &user_table(request.table_name.to_name()?)?, enabled).await?)
}

/// As in HBase, an empty and enabled table takes the place of the disabled one.
pub async fn truncate(client: &Client, request: pb::TruncateTableRequest) -> Result<(), Exception> {
    let name = user_table(request.table_name.to_name()?)?;
    let old = tables::describe_disabled(client, &name, "truncating it").await?;
    let mut table = NewTable::new(&name).replicas(old.replicas).attributes(old.attributes).replace();
    table = old.families.into_iter().fold(table, NewTable::family);
    table = old.row_groups.into_iter().fold(table, NewTable::row_groups);
    if old.descending {
        table = table.descending();
    }
    if request.preserve_splits() {
        let regions = client.table(&name).regions().await?;
        table = regions.into_iter().skip(1).map(|region| region.range.start).fold(table, NewTable::split);
    }
    client.create_table(table).await?;
    Ok(())
}

/// A family that the descriptor lacks is dropped, with its data.
pub async fn modify(client: &Client, request: pb::ModifyTableRequest) -> Result<(), Exception> {
    let (table, schema) = (describe(client, &request.table_name).await?, request.table_schema);
    let is_kept = |name: &&String| schema.column_families.iter().any(|family| family.name == **name);
    let dropped: Vec<_> = table.families.iter().map(|family| &family.name).filter(|name| !is_kept(name)).collect();
    let attributes = Attributes::from([descriptors::table_settings(&schema)?]);
    alter(client, &table, &schema.column_families, &dropped, attributes).await
}

pub async fn add_family(client: &Client, request: pb::ColumnRequest) -> Result<(), Exception> {
    let (table, family) = (describe(client, &request.table_name).await?, request.column_families);
    if table.family(&family_name(&family.name)?).is_some() {
        return Err(invalid_operation(&table, "already has the family", &family.name));
    }
    alter(client, &table, &[family], &[], Attributes::new()).await
}

pub async fn modify_family(client: &Client, request: pb::ColumnRequest) -> Result<(), Exception> {
    let (table, family) = (describe(client, &request.table_name).await?, request.column_families);
    existing_family(&table, &family.name)?;
    alter(client, &table, &[family], &[], Attributes::new()).await
}

pub async fn delete_family(client: &Client, request: pb::DeleteColumnRequest) -> Result<(), Exception> {
    let table = describe(client, &request.table_name).await?;
    let name = existing_family(&table, &request.column_name)?;
    if table.families.len() == 1 {
        return Err(invalid_operation(&table, "cannot do without its only family", &request.column_name));
    }
    alter(client, &table, &[], &[&name], Attributes::new()).await
}

async fn describe(client: &Client, name: &pb::TableName) -> Result<TableInfo, Exception> {
    Ok(client.describe_table(user_table(name.to_name()?)?).await?)
}

fn existing_family(table: &TableInfo, name: &[u8]) -> Result<String, Exception> {
    let family = table.family(&family_name(name)?).ok_or_else(|| invalid_operation(table, "has no family", name))?;
    Ok(family.name.clone())
}

fn invalid_operation(table: &TableInfo, problem: &str, family: &[u8]) -> Exception {
    Exception::new(INVALID_FAMILY_OPERATION, format!("table {} {problem} {}", quote(&table.name), quote(family)))
}

async fn alter(
    client: &Client,
    table: &TableInfo,
    set: &[pb::ColumnFamilySchema],
    dropped: &[&String],
    mut attributes: Attributes,
) -> Result<(), Exception> {
    let mut alter = Alter::new();
    for family in set {
        let (family, attribute) = descriptors::family(family, Some(table))?;
        alter = alter.set_family(family);
        attributes.extend([attribute]);
    }
    for name in dropped {
        alter = alter.drop_family(*name);
        attributes.insert(descriptors::family_attribute(name), Bytes::new());
    }
    client.alter_table(&table.name, alter.attributes(if_kept(client, attributes).await?)).await?;
    Ok(())
}

pub async fn state(client: &Client, request: pb::TableRequest) -> Result<pb::GetTableStateResponse, Exception> {
    let enabled = client.describe_table(request.table_name.to_name()?).await?.enabled;
    let state = if enabled { pb::table_state::State::Enabled } else { pb::table_state::State::Disabled };
    Ok(pb::GetTableStateResponse { table_state: pb::TableState { state: state.into() } })
}

/// A change has reached every region by the time that its call returns.
pub async fn alter_status(
    client: &Client,
    request: pb::TableRequest,
) -> Result<pb::GetSchemaAlterStatusResponse, Exception> {
    let regions = client.table(request.table_name.to_name()?).regions().await?;
    Ok(pb::GetSchemaAlterStatusResponse { yet_to_update_regions: Some(0), total_regions: Some(regions.len() as u32) })
}
