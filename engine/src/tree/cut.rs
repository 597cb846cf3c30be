//! Finds the key for a split, and tells its two parts how large they are.
//!
//! Clipping takes a file's keys to be evenly spread. If they are not, one part would seem to have all the bytes, and
//! be split again and again. So the leader measures the files that the key runs through, and the split says so.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Filter, Result, Select};
use terrace_store::manifest::WHOLE;

use super::Tree;
use crate::{PageRequest, View};

impl View {
    /// A key inside the range with about half of the flushed bytes on either side, if there is such a key.
    #[deprecated(note = "use size_estimator().middle_key")]
    pub async fn middle_key(&self, now_ms: u64) -> Result<Option<Bytes>> {
        let mut samples = Vec::new();
        for file in self.0.trees.iter().flat_map(|tree| &tree.runs).flat_map(|run| &run.0) {
            let keys = file.table.sample_keys(32).await?;
            let weight = file.table.size / keys.len().max(1) as u64;
            // A file's first index key is cut short, and may lie before all its rows.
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
        // There are too few blocks to choose from, and so few rows.
        let select = Select::new().filter(Filter::FirstKeyOnly.and(Filter::KeyOnly { length_as_value: false }));
        let rows = self.scan(&PageRequest { select, ..PageRequest::default() }, now_ms).await?.rows;
        Ok(rows.get(rows.len() / 2).filter(|_| rows.len() > 1).map(|row| Bytes::copy_from_slice(&row.key)))
    }

    /// For the files with rows on both sides of `key`, by the low half of their ids: the share that lies below it.
    #[deprecated(note = "use size_estimator().shares_below")]
    pub async fn shares_below(&self, key: &[u8]) -> Result<BTreeMap<u64, u32>> {
        let mut shares = BTreeMap::new();
        for file in self.0.trees.iter().flat_map(Tree::all_runs).filter_map(|run| run.find(key)) {
            let mut samples = file.table.sample_keys(32).await?;
            samples.retain(|sample| file.keys.contains(sample));
            // The stretch that the key is in counts half for each side.
            let below = samples.iter().filter(|sample| sample[..] < *key).count() as u64;
            let share = (2 * below).saturating_sub(1).max(1) * u64::from(WHOLE) / (2 * samples.len().max(1) as u64);
            shares.insert(file.table.id.random as u64, share as u32);
        }
        Ok(shares)
    }
}
