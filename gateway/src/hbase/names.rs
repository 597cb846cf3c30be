//! HBase's names of tables and families, and its timestamps.

use terrace_client::{Error, Result};
use terrace_common::text::quote;

/// The namespace of a table whose name has no colon.
pub const DEFAULT_NAMESPACE: &str = "default";
/// The table in which clients look regions up. The gateway makes its rows up.
pub const META_TABLE: &str = "hbase:meta";

/// Strips HBase's `default:` namespace. Any other namespace stays as a part of the table's name.
pub fn table_name(name: &[u8]) -> Result<String> {
    let name = utf8(name.strip_prefix(b"default:").unwrap_or(name), "table")?;
    terrace_common::check_table_name(&name).map(|()| name)
}

/// The namespace of a table, and its name within that.
pub fn split_table_name(name: &str) -> (&str, &str) {
    name.split_once(':').unwrap_or((DEFAULT_NAMESPACE, name))
}

/// Whether HBase's clients can name this table of Terrace's. The Java client throws at a list that has any other.
pub fn is_hbase_table_name(name: &str) -> bool {
    let (namespace, table) = split_table_name(name);
    // Java checks UTF-16 units, and takes half of a surrogate pair for no letter.
    name.chars().all(|letter| letter.len_utf16() == 1)
        && !namespace.contains(['-', '.'])
        && !table.is_empty()
        && !table.starts_with(['-', '.'])
        && !table.contains(':')
        && ![namespace, table].contains(&"zookeeper")
        // To a client, `default:t` is the table `t`.
        && !name.starts_with("default:")
}

/// HBase's clusters have a UUID, and replication refuses any other id. Terrace's id has 16 hexadecimal digits.
pub fn cluster_uuid(cluster_id: &str) -> String {
    let id = u64::from_str_radix(cluster_id, 16).unwrap_or_default();
    format!("{:08x}-{:04x}-{:04x}-0000-000000000000", id >> 32, (id >> 16) & 0xffff, id & 0xffff)
}

pub fn family_name(name: &[u8]) -> Result<String> {
    utf8(name, "family")
}

fn utf8(name: &[u8], what: &str) -> Result<String> {
    String::from_utf8(name.to_vec()).map_err(|_| Error::invalid(format!("{what} name {} is not UTF-8", quote(name))))
}

/// `None` for HBase's `LATEST_TIMESTAMP`.
pub fn timestamp(given: i64) -> Result<Option<u64>> {
    match given {
        ..0 => Err(Error::invalid(format!("timestamp {given} is negative"))),
        i64::MAX => Ok(None),
        _ => Ok(Some(given as u64)),
    }
}
