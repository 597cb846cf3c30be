//! The handlers for HBase's namespaces. The table `ns:t` is in the namespace `ns`. A namespace exists if the catalog
//! records it or if a table is in it, so no table needs one to be created first.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_common::{ClusterVersion, Error, ErrorKind, Result, check_table_name, text};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::Catalog;
use terrace_proto::v1;

use super::attributes;
use crate::active::ActiveMaster;
use crate::catalog;

/// With the two limits, the list of all namespaces fits into a reply of 4 MiB.
const MAX_NAMESPACES: usize = 1024;
const MAX_ATTRIBUTE_BYTES: usize = 2 << 10;

pub(super) async fn set(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::SetNamespaceRequest,
) -> Result<v1::SetNamespaceResponse> {
    let namespace = request.namespace.unwrap_or_default();
    check(&caller, &namespace.name)?;
    attributes::check_size(&namespace.attributes, MAX_ATTRIBUTE_BYTES)?;
    let edit = |catalog: &mut Catalog| {
        catalog::cluster_version(catalog).require(ClusterVersion::V2, "a namespace")?;
        let name = &namespace.name;
        match (request.create, catalog.namespaces.contains_key(name) || first_table(catalog, name).is_some()) {
            (true, true) => {
                return Err(Error::new(
                    ErrorKind::AlreadyExists,
                    format!("namespace {} already exists", text::quote(name)),
                ));
            }
            (false, false) => return Err(no_namespace(name)),
            _ => {}
        }
        catalog.namespaces.insert(name.clone(), namespace);
        if catalog.namespaces.len() > MAX_NAMESPACES {
            return Err(Error::invalid(format!("a cluster may have at most {MAX_NAMESPACES} namespaces")));
        }
        Ok(())
    };
    active.writer.edit_once(request.request_id, edit).await.map(|()| v1::SetNamespaceResponse {})
}

pub(super) async fn drop(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::DropNamespaceRequest,
) -> Result<v1::DropNamespaceResponse> {
    let name = &request.name;
    check(&caller, name)?;
    let edit = |catalog: &mut Catalog| {
        if let Some(table) = first_table(catalog, name) {
            let (name, table) = (text::quote(name), text::quote(table));
            return Err(Error::invalid(format!("namespace {name} still has tables, such as {table}")));
        }
        catalog.namespaces.remove(name).map(|_| ()).ok_or_else(|| no_namespace(name))
    };
    active.writer.edit_once(request.request_id, edit).await.map(|()| v1::DropNamespaceResponse {})
}

/// A caller sees the namespaces in which it has a right to any table, whether or not that table exists.
pub(super) async fn list(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListNamespacesResponse> {
    let catalog = active.state.catalog();
    let implied = catalog.tables.keys().filter_map(|table| table.split_once(':'));
    let mut all: BTreeMap<_, _> = implied
        .map(|(name, _)| (name.to_owned(), v1::Namespace { name: name.to_owned(), ..Default::default() }))
        .collect();
    all.extend(catalog.namespaces.clone());
    let has_grant_within = |prefix: &str| match &caller {
        Caller::Token(token) => token.grants.iter().any(|grant| grant.tables.starts_with(prefix)),
        Caller::Trusted => true,
    };
    let may_see = |name: &str| caller.may(Right::Read, &format!("{name}:*")) || has_grant_within(&format!("{name}:"));
    Ok(v1::ListNamespacesResponse { namespaces: all.into_values().filter(|it| may_see(&it.name)).collect() })
}

/// Changing a namespace needs the right to administer every table that could be in it.
fn check(caller: &Caller, name: &str) -> Result<()> {
    caller.require(Right::Admin, &format!("{name}:*"))?;
    if name.contains(':') {
        return Err(Error::invalid(format!("the namespace {} has a colon in its name", text::quote(name))));
    }
    check_table_name(name).map_err(|error| error.context("a namespace is named like a table"))
}

fn first_table<'a>(catalog: &'a Catalog, namespace: &str) -> Option<&'a String> {
    let prefix = format!("{namespace}:");
    catalog.tables.range(prefix.clone()..).next().map(|(name, _)| name).filter(|name| name.starts_with(&prefix))
}

fn no_namespace(name: &str) -> Error {
    Error::not_found(format!("there is no namespace {}", text::quote(name)))
}
