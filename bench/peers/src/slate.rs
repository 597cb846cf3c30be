//! SlateDB as a store under test: embedded, with one copy, and with durable writes.

use std::fmt;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use slatedb::config::{ObjectStoreCacheOptions, ScanOptions};
use slatedb::db_cache::foyer::{FoyerCache, FoyerCacheOptions};
use slatedb::object_store::aws::AmazonS3Builder;
use slatedb::{Db, DbIterator, WriteBatch};
use tempfile::TempDir;
use terrace_bench::cluster::Result;
use terrace_bench::store::s3::S3Model;
use terrace_bench::store::{Peer, Scannable};
use terrace_bench::workload::{Records, Store};
use terrace_client::{Bytes, Error, Mutation, Row};

/// The caches of three region servers together, since each of those caches a third of the rows.
const CACHE_MIB: f64 = 48.0;
/// As for one region server, which has the writes of all regions in its memtables.
const MEMTABLES_MIB: f64 = 64.0;
/// The size of one memtable. SlateDB needs it to be below the size of all.
const MEMTABLE_MIB: f64 = 32.0;
/// As for one region server, which has the fast levels of all regions on its disk.
const DISK_CACHE_MIB: f64 = 100.0;
/// The hot rows are scattered, so the default of 4 MiB would cache almost nothing of use.
const DISK_CACHE_PART_BYTES: usize = 16 << 10;
/// SlateDB's own compactor reads with this size and concurrency.
const READ_AHEAD_BYTES: usize = 2 << 20;
const CONCURRENT_READ_AHEADS: usize = 4;
/// The rows of a short scan fit in this much of each run.
const SHORT_READ_AHEAD_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Setup {
    pub has_disk_cache: bool,
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.has_disk_cache { "Disk cache" } else { "No disk cache" })
    }
}

#[derive(Clone)]
pub struct Slate {
    db: Db,
    _disk_cache: Arc<TempDir>,
}

impl Peer for Setup {
    type Table = Slate;

    async fn open(&self, model: &S3Model, scale: f64) -> Result<Slate> {
        let bytes = |mib: f64| (mib * scale * f64::from(1 << 20)) as usize;
        let mut s3 = AmazonS3Builder::new().with_bucket_name("bench").with_allow_http(true);
        for (name, value) in model.variables() {
            s3 = s3.with_config(name.to_lowercase().parse()?, value);
        }
        let disk_cache = TempDir::new()?;
        let settings = slatedb::Settings {
            l0_sst_size_bytes: bytes(MEMTABLE_MIB),
            max_unflushed_bytes: bytes(MEMTABLES_MIB),
            object_store_cache_options: ObjectStoreCacheOptions {
                root_folder: self.has_disk_cache.then(|| disk_cache.path().to_owned()),
                max_cache_size_bytes: Some(bytes(DISK_CACHE_MIB)),
                part_size_bytes: DISK_CACHE_PART_BYTES,
                ..ObjectStoreCacheOptions::default()
            },
            ..slatedb::Settings::default()
        };
        // Blocks, indexes and filters share one cache, which served more of the hotspot than any fixed split that was tried.
        // It has one shard, because the few large indexes would fill several unevenly.
        let cache = FoyerCache::new_with_opts(FoyerCacheOptions { max_capacity: bytes(CACHE_MIB) as u64, shards: 1 });
        let builder = Db::builder("slate", Arc::new(s3.build()?)).with_settings(settings);
        let db = builder.with_db_cache(Arc::new(cache), 0).build().await?;
        Ok(Slate { db, _disk_cache: Arc::new(disk_cache) })
    }

    async fn close(&self, table: &Slate) -> Result {
        Ok(table.db.close().await?)
    }
}

fn failed(cause: slatedb::Error) -> Error {
    Error::unavailable(format!("SlateDB: {cause}"))
}

impl Store for Slate {
    async fn get(&self, key: &str) -> terrace_client::Result<Option<Row>> {
        let value = self.db.get(key).await.map_err(failed)?;
        Ok(value.map(|value| Records::plain_row(Bytes::copy_from_slice(key.as_bytes()), value)))
    }

    async fn scan(&self, start: &str, limit: u64) -> terrace_client::Result<Vec<Row>> {
        self.rows_from(start, Some(limit)).try_collect().await
    }

    async fn write(&self, mutation: Mutation) -> terrace_client::Result<()> {
        self.write_batch(vec![mutation]).await
    }

    async fn write_batch(&self, mutations: Vec<Mutation>) -> terrace_client::Result<()> {
        let mut batch = WriteBatch::new();
        for mutation in &mutations {
            batch.put(mutation.row(), Records::plain_value(mutation));
        }
        self.db.write(batch).await.map_err(failed)?.await_durable().await.map_err(failed)
    }
}

impl Scannable for Slate {
    fn rows_from(&self, start: &str, limit: Option<u64>) -> impl Stream<Item = terrace_client::Result<Row>> {
        let options = match limit {
            Some(_) => ScanOptions::new().with_read_ahead_bytes(SHORT_READ_AHEAD_BYTES),
            None => {
                ScanOptions::new().with_read_ahead_bytes(READ_AHEAD_BYTES).with_max_fetch_tasks(CONCURRENT_READ_AHEADS)
            }
        };
        let open = async move {
            match start {
                "" => self.db.scan_with_options(.., &options).await,
                _ => self.db.scan_with_options(start.as_bytes().., &options).await,
            }
        };
        let rows = stream::once(open).map_ok(|cursor| stream::try_unfold(cursor, next_row)).try_flatten();
        rows.map_err(failed).take(limit.map_or(usize::MAX, |limit| limit as usize))
    }
}

async fn next_row(mut cursor: DbIterator) -> Result<Option<(Row, DbIterator)>, slatedb::Error> {
    Ok(cursor.next().await?.map(|entry| (Records::plain_row(entry.key, entry.value), cursor)))
}
