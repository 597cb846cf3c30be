//! The settings of families, and the states of tables.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_client::{Client, Compression, Error, ErrorKind, Result};
use terrace_common::text::quote;
use tokio::task::JoinHandle;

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

pub async fn delete(client: &Client, name: &str) -> Result<()> {
    if client.describe_table(name).await?.enabled {
        return Err(denied(name, "is enabled: disable it before deleting it"));
    }
    client.drop_table(name).await
}

/// As in HBase, a table that is in that state already is an error. The change is made all the same, since an
/// earlier one may have been cut short before it reached every region.
pub async fn set_enabled(client: &Client, name: &str, enabled: bool) -> Result<()> {
    let was_enabled = client.describe_table(name).await?.enabled;
    if enabled {
        client.enable_table(name).await?
    } else {
        client.disable_table(name).await?
    };
    match (was_enabled, enabled) {
        (true, true) => Err(denied(name, "is already enabled")),
        (false, false) => Err(denied(name, "is already disabled")),
        _ => Ok(()),
    }
}

fn denied(table: &str, problem: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("table {} {problem}", quote(table)))
}

/// The compactions that this gateway has started, at most one for each table. They run in the background, because
/// HBase's `compact` returns without waiting, and its clients set their timeouts to match.
#[derive(Default)]
pub struct Compactions(Mutex<HashMap<String, JoinHandle<()>>>);

impl Compactions {
    pub async fn start(&self, client: &Client, name: &str) -> Result<()> {
        if !client.describe_table(name).await?.enabled {
            return Err(denied(name, "is disabled"));
        }
        let table = client.table(name);
        let compact = async move {
            if let Err(error) = table.compact().await {
                tracing::warn!("cannot compact table {}: {error}", quote(table.name()));
            }
        };
        let mut running = self.0.lock();
        running.retain(|_, task| !task.is_finished());
        running.entry(name.to_owned()).or_insert_with(|| tokio::spawn(compact));
        Ok(())
    }
}

impl Drop for Compactions {
    fn drop(&mut self) {
        self.0.get_mut().values().for_each(JoinHandle::abort);
    }
}
