//! Attributes are named values that the catalog keeps with a table or a namespace, and does not interpret. Gateways keep
//! in them what HBase's descriptors have and Terrace's schemas lack.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{ClusterVersion, Result, limits};
use terrace_proto::cluster::Catalog;

use crate::catalog;

/// Every change to a table rewrites its attributes. This is room for every HBase setting on a hundred families.
const MAX_TABLE_BYTES: usize = 64 << 10;
/// What an attribute takes in a message, besides its name and value.
const OVERHEAD_BYTES: usize = 8;

pub(super) fn check_size(attributes: &BTreeMap<String, Bytes>, limit: usize) -> Result<()> {
    let bytes = attributes.iter().map(|(name, value)| name.len() + value.len() + OVERHEAD_BYTES).sum();
    limits::check_size("the list of attributes", bytes, limit)
}

pub(crate) fn check_for_table(catalog: &Catalog, attributes: &BTreeMap<String, Bytes>) -> Result<()> {
    if !attributes.is_empty() {
        catalog::cluster_version(catalog).require(ClusterVersion::V2, "a table with attributes")?;
    }
    check_size(attributes, MAX_TABLE_BYTES)
}
