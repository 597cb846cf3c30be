//! The calls that list tables and their descriptors.

use prost::Message;
use terrace_client::{Client, Comparator, Compare, ErrorKind};

use super::{descriptors, namespaces};
use crate::hbase::names::split_table_name;
use crate::hbase::namespaces::{full_name, user_tables};
use crate::rpc::call::Call;
use crate::rpc::exception::Exception;
use crate::rpc::pb;

pub async fn names(client: &Client, request: pb::GetTableNamesRequest) -> Result<pb::TableNames, Exception> {
    let names = matching(client, request.namespace, request.regex).await?;
    Ok(pb::TableNames { table_names: names.iter().map(|name| pb::TableName::from_name(name)).collect() })
}

/// Leaves out a named table that does not exist. The client turns that into an exception.
pub async fn descriptors(
    call: &Call<'_>,
    request: pb::GetTableDescriptorsRequest,
) -> Result<pb::TableSchemas, Exception> {
    let names = if request.table_names.is_empty() {
        matching(call.client, request.namespace, request.regex).await?
    } else {
        request.table_names.iter().map(pb::TableName::to_name).collect::<Result<_, _>>()?
    };
    let mut table_schema = Vec::new();
    for name in names {
        let schema = match call.client.describe_table(name).await {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            described => descriptors::describe(&described?),
        };
        // Once as a message, and once encoded.
        call.memory.grow_by(2 * schema.encoded_len()).await?;
        table_schema.push(schema);
    }
    Ok(pb::TableSchemas { table_schema })
}

/// `regex` must match a whole name. One in the default namespace may match with or without `default:`.
async fn matching(client: &Client, namespace: Option<String>, regex: Option<String>) -> Result<Vec<String>, Exception> {
    let mut names: Vec<_> = user_tables(client).await?.into_iter().map(|table| table.name).collect();
    if let Some(namespace) = namespace.filter(|namespace| !namespace.is_empty()) {
        namespaces::require(client, &namespace).await?;
        names.retain(|name| split_table_name(name).0 == namespace);
    }
    if let Some(regex) = regex {
        let matcher = Comparator::Regex(format!(r"\A(?:{regex})\z")).matcher(Compare::Equal)?;
        names.retain(|name| matcher.matches(name.as_bytes()) || matcher.matches(full_name(name).as_bytes()));
    }
    Ok(names)
}
