//! The calls about namespaces.

use terrace_client::{Attributes, Client, Error, ErrorKind};
use terrace_common::text::quote;

use crate::hbase::namespaces::{is_built_in, list};
use crate::rpc::exception::Exception;
use crate::rpc::pb;

const NAMESPACE_EXISTS: &str = "org.apache.hadoop.hbase.NamespaceExistException";
const NAMESPACE_NOT_FOUND: &str = "org.apache.hadoop.hbase.NamespaceNotFoundException";
const CONSTRAINT: &str = "org.apache.hadoop.hbase.constraint.ConstraintException";

pub async fn require(client: &Client, name: &str) -> Result<(), Exception> {
    if is_built_in(name) || list(client).await?.contains_key(name) { Ok(()) } else { Err(not_found(name)) }
}

pub async fn describe(client: &Client, request: pb::NamespaceName) -> Result<pb::OneNamespace, Exception> {
    let name = request.namespace_name;
    let namespace = list(client).await?.remove_entry(&name).ok_or_else(|| not_found(&name))?;
    Ok(pb::OneNamespace { namespace_descriptor: encode(namespace) })
}

pub async fn descriptors(client: &Client) -> Result<pb::ListNamespaceDescriptorsResponse, Exception> {
    Ok(pb::ListNamespaceDescriptorsResponse {
        namespace_descriptor: list(client).await?.into_iter().map(encode).collect(),
    })
}

pub async fn names(client: &Client) -> Result<pb::ListNamespacesResponse, Exception> {
    Ok(pb::ListNamespacesResponse { namespace_name: list(client).await?.into_keys().collect() })
}

pub async fn create(client: &Client, request: pb::OneNamespace) -> Result<(), Exception> {
    let (name, attributes) = decode(request.namespace_descriptor)?;
    if is_built_in(&name) {
        return Err(Exception::new(NAMESPACE_EXISTS, format!("namespace {} already exists", quote(name))));
    }
    client.create_namespace(&name, attributes).await.map_err(exception)
}

pub async fn modify(client: &Client, request: pb::OneNamespace) -> Result<(), Exception> {
    let (name, attributes) = decode(request.namespace_descriptor)?;
    match client.alter_namespace(&name, attributes.clone()).await {
        // The catalog has a built-in namespace only once it has been given settings.
        Err(error) if error.kind() == ErrorKind::NotFound && is_built_in(&name) => {
            client.create_namespace(&name, attributes).await
        }
        altered => altered,
    }
    .map_err(exception)
}

pub async fn delete(client: &Client, request: pb::NamespaceName) -> Result<(), Exception> {
    let name = request.namespace_name;
    if is_built_in(&name) {
        return Err(Exception::new(CONSTRAINT, format!("namespace {} is built in", quote(name))));
    }
    client.drop_namespace(&name).await.map_err(exception)
}

fn encode((name, attributes): (String, Attributes)) -> pb::NamespaceDescriptor {
    let setting = |(name, value): (String, terrace_client::Bytes)| pb::NameStringPair {
        name,
        value: String::from_utf8_lossy(&value).into_owned(),
    };
    pb::NamespaceDescriptor { name: name.into(), configuration: attributes.into_iter().map(setting).collect() }
}

fn decode(descriptor: pb::NamespaceDescriptor) -> Result<(String, Attributes), Exception> {
    let name = String::from_utf8(descriptor.name.to_vec())
        .map_err(|_| Exception::new(CONSTRAINT, format!("namespace name {} is not UTF-8", quote(&descriptor.name))))?;
    Ok((name, descriptor.configuration.into_iter().map(|setting| (setting.name, setting.value.into())).collect()))
}

fn not_found(name: &str) -> Exception {
    Exception::new(NAMESPACE_NOT_FOUND, format!("there is no namespace {}", quote(name)))
}

fn exception(error: Error) -> Exception {
    match error.kind() {
        ErrorKind::NotFound => Exception::new(NAMESPACE_NOT_FOUND, error.message()),
        ErrorKind::AlreadyExists => Exception::new(NAMESPACE_EXISTS, error.message()),
        ErrorKind::Invalid => Exception::new(CONSTRAINT, error.message()),
        _ => error.into(),
    }
}
