//! Reads the filter language with HBase's meaning.

use terrace_client::{Client, Filter, Result};
use terrace_common::ClusterVersion;

/// Gives regular expressions Java's meaning. Before cluster version 2 some servers may know only Rust's, so patterns
/// keep that. Compiling one can take long, and is left to the region server and its CPU budget.
pub async fn parse(client: &Client, text: &[u8]) -> Result<Filter> {
    let with_java_patterns = Filter::parse_with_java_patterns(text)?;
    let with_rust_patterns = Filter::parse_uncompiled(text)?;
    // Asking for the version is slow until the cluster has been upgraded, so a filter without patterns does not.
    if with_rust_patterns == with_java_patterns || client.cluster_version().await? < ClusterVersion::V2 {
        return Ok(with_rust_patterns);
    }
    Ok(with_java_patterns)
}
