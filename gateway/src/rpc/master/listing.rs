//! The calls that list tables and their descriptors.

use std::task::Poll;

use prost::Message;
use terrace_client::{Client, Comparator, ErrorKind};
use terrace_common::filter::{JavaRegex, Pattern, Progress};
use terrace_common::limits;

use super::{descriptors, namespaces};
use crate::hbase::names::split_table_name;
use crate::hbase::namespaces::{full_name, user_tables};
use crate::rpc::call::Call;
use crate::rpc::exception::Exception;
use crate::rpc::pb;

/// A pattern is compiled without a pause, in memory that grows with its length. This has room for a list of names.
const MAX_PATTERN_BYTES: usize = 4 << 10;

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
    let Some(regex) = regex else { return Ok(names) };
    limits::check_size("the pattern", regex.len(), MAX_PATTERN_BYTES)?;
    let pattern = Comparator::JavaRegex(JavaRegex::new(format!(r"\A(?:{regex})\z"))).compile()?;
    let mut matched = Vec::new();
    for name in names {
        if finds(&pattern, &name).await? || finds(&pattern, &full_name(&name)).await? {
            matched.push(name);
        }
    }
    Ok(matched)
}

/// Lets other calls run whenever a long search can pause.
async fn finds(pattern: &Pattern, name: &str) -> Result<bool, Exception> {
    let mut progress = Progress::default();
    loop {
        if let Poll::Ready(found) = pattern.poll_match(name.as_bytes(), &mut progress, |_| true) {
            progress.check()?;
            return Ok(found);
        }
        tokio::task::yield_now().await;
    }
}
