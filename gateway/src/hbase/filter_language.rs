//! Reads the filter language with HBase's meaning.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use terrace_client::{Client, Filter, Result};
use terrace_common::ClusterVersion;

#[derive(Default)]
pub struct FilterParser {
    /// Whether the cluster has been seen at version 2, which it never leaves.
    is_upgraded: AtomicBool,
}

impl FilterParser {
    /// Gives regular expressions Java's meaning. Before cluster version 2 some servers may know only Rust's, so patterns
    /// keep that. Compiling one can take long, and is left to the region server and its CPU budget.
    pub async fn parse(&self, client: &Client, text: &[u8]) -> Result<Filter> {
        let with_java_patterns = Filter::parse_with_java_patterns(text)?;
        if !self.is_upgraded.load(Relaxed) {
            let with_rust_patterns = Filter::parse_uncompiled(text)?;
            if with_rust_patterns == with_java_patterns || client.cluster_version().await? < ClusterVersion::V2 {
                return Ok(with_rust_patterns);
            }
            self.is_upgraded.store(true, Relaxed);
        }
        Ok(with_java_patterns)
    }
}
