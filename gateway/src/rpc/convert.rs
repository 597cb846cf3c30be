//! Converts the messages that all services share.

use terrace_client::{Bytes, Result};

use super::pb;
use crate::hbase::names::{split_table_name, table_name};
use crate::hbase::regions::Region;

impl pb::TableName {
    pub fn from_name(name: &str) -> Self {
        let (namespace, qualifier) = split_table_name(name);
        Self { namespace: namespace.to_owned().into(), qualifier: qualifier.to_owned().into() }
    }

    /// The name of the table in Terrace.
    pub fn to_name(&self) -> Result<String> {
        if self.namespace.is_empty() {
            return table_name(&self.qualifier);
        }
        table_name(&[&self.namespace[..], &self.qualifier].join(&b':'))
    }
}

impl From<&Region> for pb::RegionInfo {
    fn from(region: &Region) -> Self {
        Self {
            region_id: region.id,
            table_name: pb::TableName::from_name(&region.table),
            start_key: Some(region.range.start.clone()),
            end_key: Some(region.range.end.clone()),
            offline: Some(false),
            split: Some(false),
            replica_id: Some(0),
        }
    }
}

/// `HOST,PORT,START_CODE`, as in ZooKeeper and in `hbase:meta`.
impl std::fmt::Display for pb::ServerName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{},{},{}", self.host_name, self.port(), self.start_code())
    }
}

/// A message as HBase stores it in a cell or in ZooKeeper.
pub fn with_magic(message: &impl prost::Message) -> Bytes {
    [b"PBUF", &message.encode_to_vec()[..]].concat().into()
}
