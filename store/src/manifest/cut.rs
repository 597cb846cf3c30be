use std::collections::BTreeMap;

use bytes::Bytes;

use super::{FileEntry, Manifest};

pub const FULL_SHARE: u32 = 1 << 16;

impl Manifest {
    /// Divides the entries that the engine has measured at `key`. The rows stay the same.
    pub fn split_entries(&mut self, key: &Bytes, shares: &BTreeMap<u64, u32>) {
        for run in self.trees.iter_mut().flat_map(|tree| &mut tree.runs) {
            let at = run.files.partition_point(|file| file.end <= key);
            let Some(file) = run.files.get_mut(at).filter(|file| file.start < key) else { continue };
            let Some(&share) = shares.get(&file.random_low) else { continue };
            // One byte less, so that both count as clipped.
            let bytes = file.live_bytes.saturating_sub(1);
            let below = (u128::from(bytes) * u128::from(share.min(FULL_SHARE)) / u128::from(FULL_SHARE)) as u64;
            let upper = FileEntry { start: key.clone(), live_bytes: bytes - below, ..file.clone() };
            (file.end, file.live_bytes) = (key.clone(), below);
            run.files.insert(at + 1, upper);
        }
    }
}
