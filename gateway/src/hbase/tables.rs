//! The settings of families, and the states of tables.

use std::time::Duration;

use terrace_client::{Client, Compression, Error, ErrorKind, Result, TableInfo};
use terrace_common::text::quote;

/// HBase's `FOREVER`: the time to live of a family that has none.
const FOREVER_SECONDS: i32 = i32::MAX;

/// The codec of Terrace's that is nearest to one of HBase's.
pub fn compression(codec: &[u8]) -> Result<Compression> {
    Ok(match &codec.to_ascii_uppercase()[..] {
        b"NONE" => Compression::None,
        b"LZ4" | b"LZO" | b"SNAPPY" => Compression::Lz4,
        b"ZSTD" | b"GZ" | b"BZIP2" | b"LZMA" | b"BROTLI" => Compression::Zstd,
        _ => return Err(Error::invalid(format!("unknown compression {}: use NONE, LZ4 or ZSTD", quote(codec)))),
    })
}

/// Zero or less means forever.
pub fn ttl(seconds: i32) -> Option<Duration> {
    (1..FOREVER_SECONDS).contains(&seconds).then(|| Duration::from_secs(seconds as u64))
}

pub fn ttl_seconds(ttl: Option<Duration>) -> i32 {
    ttl.and_then(|ttl| ttl.as_millis().div_ceil(1000).try_into().ok()).unwrap_or(FOREVER_SECONDS)
}

/// Why a call that depends on a table's state has failed. The native RPC has an exception for each case.
#[derive(Debug)]
pub enum StateError {
    NotDisabled(Error),
    NotEnabled(Error),
    Other(Error),
}

impl From<Error> for StateError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<StateError> for Error {
    fn from(error: StateError) -> Self {
        let (StateError::NotDisabled(error) | StateError::NotEnabled(error) | StateError::Other(error)) = error;
        error
    }
}

/// Describes a table that must be disabled. `action` completes "disable it before ...".
pub async fn describe_disabled(client: &Client, name: &str, action: &str) -> Result<TableInfo, StateError> {
    let table = client.describe_table(name).await?;
    if table.enabled {
        return Err(StateError::NotDisabled(denied(name, &format!("is enabled: disable it before {action}"))));
    }
    Ok(table)
}

pub async fn require_enabled(client: &Client, name: &str) -> Result<(), StateError> {
    if !client.describe_table(name).await?.enabled {
        return Err(StateError::NotEnabled(denied(name, "is disabled")));
    }
    Ok(())
}

pub async fn delete(client: &Client, name: &str) -> Result<(), StateError> {
    describe_disabled(client, name, "deleting it").await?;
    Ok(client.drop_table(name).await?)
}

/// As in HBase, a table that is in that state already is an error. The change is made all the same, since an
/// earlier one may have been cut short before it reached every region.
pub async fn set_enabled(client: &Client, name: &str, enabled: bool) -> Result<(), StateError> {
    let was_enabled = client.describe_table(name).await?.enabled;
    if enabled {
        client.enable_table(name).await?
    } else {
        client.disable_table(name).await?
    };
    match (was_enabled, enabled) {
        (true, true) => Err(StateError::NotDisabled(denied(name, "is already enabled"))),
        (false, false) => Err(StateError::NotEnabled(denied(name, "is already disabled"))),
        _ => Ok(()),
    }
}

fn denied(table: &str, problem: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("table {} {problem}", quote(table)))
}
