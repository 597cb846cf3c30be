//! Tells the two parts of a split how large they are.
//!
//! Clipping takes a file's keys to be evenly spread. If they are not, one part would seem to have all the bytes, and
//! be split again and again. So the leader measures the files that the key runs through, and the split says so.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::Result;

use super::{FileEntry, Manifest};
use crate::View;

const WHOLE: u32 = 1 << 16;

impl View {
    /// For the files with rows on both sides of `key`, by the low half of their ids: the share that lies below it.
    pub async fn shares_below(&self, key: &[u8]) -> Result<BTreeMap<u64, u32>> {
        let mut shares = BTreeMap::new();
        for file in self.0.trees.iter().flat_map(|tree| &tree.runs).filter_map(|run| run.find(key)) {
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

impl Manifest {
    /// Divides the entries that [`View::shares_below`] has measured at `key`. The rows stay the same.
    pub fn cut(&mut self, key: &Bytes, shares: &BTreeMap<u64, u32>) {
        for run in self.trees.iter_mut().flat_map(|tree| &mut tree.runs) {
            let at = run.files.partition_point(|file| file.end <= key);
            let Some(file) = run.files.get_mut(at).filter(|file| file.start < key) else { continue };
            let Some(&share) = shares.get(&file.random_low) else { continue };
            // One byte less, so that both count as clipped.
            let bytes = file.live_bytes.saturating_sub(1);
            let below = (u128::from(bytes) * u128::from(share.min(WHOLE)) / u128::from(WHOLE)) as u64;
            let upper = FileEntry { start: key.clone(), live_bytes: bytes - below, ..file.clone() };
            (file.end, file.live_bytes) = (key.clone(), below);
            run.files.insert(at + 1, upper);
        }
    }
}
