//! RocksDB as a store under test: Bloom filters, LZ4, direct I/O and no log.

use std::fmt;
use std::fs;
use std::path::Path;

use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, DBPath, Options, WaitForCompactOptions, WriteOptions};
use tempfile::TempDir;
use terrace_bench::cluster::Result;
use terrace_bench::workload::{Records, Store};
use terrace_client::{Bytes, Error, Mutation, Row};
use terrace_engine::Budgets;

#[derive(Clone, Copy)]
pub struct Setup {
    pub block_kib: usize,
    /// A row cache gets half of the cache budget.
    pub has_row_cache: bool,
}

impl Setup {
    pub fn all(block_kibs: impl Iterator<Item = usize>) -> Vec<Self> {
        block_kibs.flat_map(|block_kib| [false, true].map(|has_row_cache| Self { block_kib, has_row_cache })).collect()
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} KiB blocks{}", self.block_kib, if self.has_row_cache { ", row cache" } else { "" })
    }
}

pub struct Rocks {
    db: DB,
    unlogged: WriteOptions,
    /// The block cache, and the row cache if there is one.
    caches: Vec<Cache>,
    budgets: Budgets,
    is_tiered: bool,
    /// Has the files of the fast disk under `fast`, and those of the slow one under `store`.
    pub dir: TempDir,
}

impl Rocks {
    /// With tiers, the levels that `budgets.fast` has room for are on the fast disk, and the others on the slow one.
    pub fn create(setup: Setup, budgets: Budgets, is_tiered: bool) -> Result<Self> {
        Self::open(TempDir::new()?, setup, budgets, is_tiered)
    }

    fn open(dir: TempDir, setup: Setup, budgets: Budgets, is_tiered: bool) -> Result<Self> {
        let count = 1 + usize::from(setup.has_row_cache);
        let caches: Vec<_> = (0..count).map(|_| Cache::new_lru_cache(budgets.cache as usize / count)).collect();
        let mut table = BlockBasedOptions::default();
        table.set_block_size(setup.block_kib << 10);
        table.set_bloom_filter(10.0, false);
        table.set_block_cache(&caches[0]);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        caches.get(1).inspect(|cache| options.set_row_cache(cache));
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_use_direct_reads(true);
        options.set_use_direct_io_for_flush_and_compaction(true);
        options.set_write_buffer_size(budgets.memtables as usize / 4);
        options.set_max_write_buffer_number(4);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        options.increase_parallelism(std::thread::available_parallelism()?.get().max(4) as i32);
        let [fast, slow] = ["fast", "store"].map(|name| dir.path().join(name));
        if is_tiered {
            // RocksDB assumes that level 0 is as large as level 1, and level 2 is ten times that. So with a base of
            // a twelfth, those three levels just fit on the fast disk.
            options.set_db_paths(&[DBPath::new(&fast, budgets.fast)?, DBPath::new(&slow, u64::MAX)?]);
            options.set_level_compaction_dynamic_level_bytes(false);
            options.set_max_bytes_for_level_base(budgets.fast / 12);
            options.set_target_file_size_base(budgets.fast / 64);
            options.set_target_file_size_multiplier(3);
        }
        let mut unlogged = WriteOptions::new();
        unlogged.disable_wal(true);
        Ok(Self { db: DB::open(&options, fast)?, unlogged, caches, budgets, is_tiered, dir })
    }

    /// Opens a copy of this database, with empty caches. It must have been [settled](Self::settle).
    pub fn copy(&self, setup: Setup, budgets: Budgets) -> Result<Self> {
        let dir = TempDir::new()?;
        for name in ["fast", "store"] {
            copy_files(&self.dir.path().join(name), &dir.path().join(name))?;
        }
        let mut copy = Self::open(dir, setup, budgets, self.is_tiered)?;
        copy.settle()?;
        Ok(copy)
    }

    /// Flushes, waits for the compactions, and shrinks the caches by the size of the indexes and filters. With tiers
    /// those alone exceed the budget, so there RocksDB is not charged for them.
    pub fn settle(&mut self) -> Result {
        self.db.flush()?;
        self.db.wait_for_compact(&WaitForCompactOptions::default())?;
        let charged = if self.is_tiered { 0 } else { self.index_bytes()? };
        let each = self.budgets.cache.saturating_sub(charged) as usize / self.caches.len();
        self.caches.iter_mut().for_each(|cache| cache.set_capacity(each));
        Ok(())
    }

    pub fn index_bytes(&self) -> Result<u64> {
        Ok(self.db.property_int_value(rocksdb::properties::ESTIMATE_TABLE_READERS_MEM)?.unwrap_or(0))
    }
}

/// SSTs never change, and so are only linked.
fn copy_files(from: &Path, to: &Path) -> Result {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        match source.extension().is_some_and(|extension| extension == "sst") {
            true => fs::hard_link(source, target)?,
            false => drop(fs::copy(source, target)?),
        }
    }
    Ok(())
}

fn failed(cause: rocksdb::Error) -> Error {
    Error::unavailable(format!("RocksDB: {cause}"))
}

impl Store for Rocks {
    const BLOCKS: bool = true;

    async fn get(&self, key: &str) -> terrace_client::Result<Option<Row>> {
        let value = self.db.get_pinned(key).map_err(failed)?;
        Ok(value
            .map(|value| Records::plain_row(Bytes::copy_from_slice(key.as_bytes()), Bytes::copy_from_slice(&value))))
    }

    async fn scan(&self, start: &str, limit: u64) -> terrace_client::Result<Vec<Row>> {
        let (mut cursor, mut rows) = (self.db.raw_iterator(), Vec::new());
        cursor.seek(start);
        while let Some((key, value)) = cursor.item() {
            rows.push(Records::plain_row(Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
            if rows.len() as u64 == limit {
                break;
            }
            cursor.next();
        }
        cursor.status().map(|()| rows).map_err(failed)
    }

    async fn write(&self, mutation: Mutation) -> terrace_client::Result<()> {
        self.db.put_opt(mutation.row(), Records::plain_value(&mutation), &self.unlogged).map_err(failed)
    }
}
