//! Estimates sizes from the SSTs' indexes: of a key range, and of the two halves of a split.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Estimate, Filter, KeyRange, Result, Select};
use terrace_store::manifest::FULL_SHARE;
use terrace_store::{Purpose, Store};

use super::context::ReadScope;
use super::scan::{PageRequest, scan_page};
use crate::sst::{BlockLoader, ReadMode, TableCache};
use crate::tree::Tree;

/// How many keys are sampled from each SST, at least. More would place a split more exactly, but read more index
/// partitions.
const SAMPLES_PER_SST: usize = 32;

/// Estimates the sizes of key ranges, and chooses split keys.
#[derive(Debug, Clone, Copy)]
pub struct SizeEstimator<'a> {
    scope: ReadScope<'a>,
    table_cache: &'a TableCache,
}

impl<'a> SizeEstimator<'a> {
    pub(crate) fn new(scope: ReadScope<'a>, table_cache: &'a TableCache) -> Self {
        Self { scope, table_cache }
    }

    /// About how much the region holds in a range. It reads two index partitions of each SST that reaches past the
    /// range's ends, and nothing of the others. A row that is in several levels counts once for each.
    pub async fn estimate(self, range: &KeyRange) -> Result<Estimate> {
        let version = self.scope.version;
        let Some(range) = range.intersect(&version.range) else { return Ok(Estimate::default()) };
        let mut total = Estimate::default();
        for tree in &version.manifest.trees {
            let (mut rows, mut tombstones) = (0.0, 0.0);
            for file in tree.runs.iter().filter(|run| !run.is_hot()).flat_map(|run| &run.files) {
                let Some(keys) = file.keys().intersect(&range) else { continue };
                let bytes = if keys == file.keys() && !file.is_clipped() {
                    file.size
                } else {
                    let sst = self.table_cache.get(file.id(), file.size);
                    let mut loader = BlockLoader::new(ReadMode::Lookup(&self.table_cache.io.store));
                    // The range gets its share of the indexes that follow the data blocks.
                    let data_bytes = file.size.saturating_sub(file.tail_bytes).max(1);
                    let share = sst.bytes_in(&keys, &mut loader).await? as f64 / data_bytes as f64;
                    (share.min(1.0) * file.size as f64) as u64
                };
                let share = bytes as f64 / file.size.max(1) as f64;
                rows += share * file.rows as f64;
                tombstones += share * file.tombstones as f64;
                total.bytes += bytes;
            }
            // A tombstone counts twice: it is not a row, and usually hides one.
            total.rows = total.rows.max((rows - 2.0 * tombstones).round() as u64);
        }
        let mut deleted = 0;
        for (rows, tombstones, bytes) in version.memtables().map(|memtable| memtable.measure(&range)) {
            total.rows += rows;
            total.bytes += bytes;
            deleted += tombstones;
        }
        total.rows = total.rows.saturating_sub(deleted);
        Ok(total)
    }

    /// A key inside the range with about half of the flushed bytes on either side, if there is such a key.
    pub async fn middle_key(self, now_ms: u64) -> Result<Option<Bytes>> {
        let (mut samples, store) = (Vec::new(), self.split_store());
        for file in self.scope.version.trees.iter().flat_map(|tree| &tree.runs).flat_map(|run| &run.0) {
            let keys = file.sst.sample_keys(SAMPLES_PER_SST, &store).await?;
            let weight = file.sst.size / keys.len().max(1) as u64;
            // An SST's first index key is shortened, and may sort before all its rows.
            let keys = keys
                .into_iter()
                .enumerate()
                .map(|(at, key)| if at == 0 { key.max(file.keys.start.clone()) } else { key });
            samples.extend(keys.filter(|key| file.keys.contains(key)).map(|key| (key, weight)));
        }
        samples.sort();
        let mut below = samples.iter().map(|(_, weight)| weight).sum::<u64>() / 2;
        let first = samples.first().map(|(key, _)| key.clone());
        let upper =
            samples.into_iter().skip_while(|(_, weight)| below.checked_sub(*weight).map(|left| below = left).is_some());
        if let Some(key) = upper.map(|(key, _)| key).find(|key| Some(key) > first.as_ref()) {
            return Ok(Some(key));
        }
        // There are too few blocks to choose from. So there are few rows, and scanning their keys is cheap.
        let select = Select::new().filter(Filter::FirstKeyOnly.and(Filter::KeyOnly { length_as_value: false }));
        let rows = scan_page(self.scope, &PageRequest { select, ..PageRequest::default() }, now_ms).await?.rows;
        Ok(rows.get(rows.len() / 2).filter(|_| rows.len() > 1).map(|row| Bytes::copy_from_slice(&row.key)))
    }

    /// For each SST with rows on both sides of `key`, the share of it that lies below. The map's keys are the low
    /// halves of the SSTs' random ids.
    ///
    /// Clipping assumes that an SST's keys are evenly spread. If they are not, one half of a split would seem to have
    /// all the bytes, and be split again and again. So the leader measures these shares, and the split command carries
    /// them.
    pub async fn shares_below(self, key: &[u8]) -> Result<BTreeMap<u64, u32>> {
        let (mut shares, store) = (BTreeMap::new(), self.split_store());
        for file in self.scope.version.trees.iter().flat_map(Tree::all_runs).filter_map(|run| run.find(key)) {
            let mut samples = file.sst.sample_keys(SAMPLES_PER_SST, &store).await?;
            samples.retain(|sample| file.keys.contains(sample));
            // The interval between samples that contains the key counts half for each side.
            let below = samples.iter().filter(|sample| sample[..] < *key).count() as u64;
            let share =
                (2 * below).saturating_sub(1).max(1) * u64::from(FULL_SHARE) / (2 * samples.len().max(1) as u64);
            shares.insert(file.sst.id.random as u64, share as u32);
        }
        Ok(shares)
    }

    /// A split's reads are few and small, so they do not queue behind compactions.
    fn split_store(self) -> Store {
        self.table_cache.io.store.with_purpose(Purpose::Metadata).urgent()
    }
}
