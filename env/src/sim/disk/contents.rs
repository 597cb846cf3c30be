//! A file's bytes, and what it takes to undo the writes that are not durable yet.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;

/// The unit that a power loss keeps or loses whole.
const SECTOR: usize = 512;

/// The durable bytes of some sectors, by number. Each is as if padded with zeros.
type OldSectors = BTreeMap<usize, Vec<u8>>;

#[derive(Debug, Default, Clone)]
pub(super) struct Contents {
    bytes: Vec<u8>,
    synced_len: usize,
    /// The sectors that have changed since the last sync.
    dirty: OldSectors,
    /// The sectors that a failed sync has given up on. Later syncs skip them, unless they are written again.
    abandoned: OldSectors,
    /// Space that has been allocated without being written.
    pub reserved: u64,
}

impl Contents {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn allocated(&self) -> u64 {
        self.reserved.max(self.bytes.len() as u64)
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let range = offset..offset + bytes.len();
        self.mark_dirty(range.clone());
        if offset >= self.bytes.len() {
            self.bytes.resize(offset, 0);
            self.bytes.extend_from_slice(bytes);
        } else {
            self.resize(self.bytes.len().max(range.end));
            self.bytes[range].copy_from_slice(bytes);
        }
    }

    pub fn set_len(&mut self, len: usize) {
        self.mark_dirty(len..self.bytes.len());
        self.resize(len);
    }

    /// `Vec::resize` fills byte by byte in a debug build.
    fn resize(&mut self, len: usize) {
        self.bytes.truncate(len);
        self.bytes.extend_from_slice(&vec![0; len - self.bytes.len()]);
    }

    fn mark_dirty(&mut self, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        for sector in range.start / SECTOR..range.end.div_ceil(SECTOR) {
            self.dirty.entry(sector).or_insert_with(|| {
                let current = || self.bytes[sector_range(sector, self.bytes.len())].to_vec();
                self.abandoned.remove(&sector).unwrap_or_else(current)
            });
        }
    }

    pub fn sync(&mut self) {
        self.dirty.clear();
        self.synced_len = self.bytes.len();
    }

    pub fn fail_sync(&mut self) {
        self.abandoned.append(&mut self.dirty);
    }

    /// Damages the medium, so no sync is needed. The file must not be empty.
    pub fn flip_bit(&mut self, offset: u64) {
        let at = (offset % self.bytes.len() as u64) as usize;
        self.bytes[at] ^= 0x10;
    }

    /// The file as a copy of it would be, once that has been synced.
    pub fn copy(&self) -> Self {
        Self { bytes: self.bytes.clone(), synced_len: self.bytes.len(), reserved: self.reserved, ..Self::default() }
    }

    /// Keeps or loses each dirty sector at random. The length ends up anywhere from the synced one to the current one.
    pub fn lose_power(&mut self, random: &mut SmallRng) {
        let (synced, current) = (self.synced_len, self.bytes.len());
        let between = random.random_range(synced.min(current)..=synced.max(current));
        let len = [synced, current, between][random.random_range(0..3)];
        self.resize(len);
        for (sector, old) in std::mem::take(&mut self.dirty) {
            // Where the file was cut short, there are no new bytes to keep.
            let first_lost = if random.random() { current } else { 0 };
            self.revert(sector, old, first_lost);
        }
        for (sector, old) in std::mem::take(&mut self.abandoned) {
            self.revert(sector, old, 0);
        }
        self.synced_len = len;
    }

    /// Puts back the old bytes of a sector, but for those before the file's offset `from`.
    fn revert(&mut self, sector: usize, mut old: Vec<u8>, from: usize) {
        let range = sector_range(sector, self.bytes.len());
        let start = from.clamp(range.start, range.end);
        old.resize(range.len(), 0);
        self.bytes[start..range.end].copy_from_slice(&old[start - range.start..]);
    }
}

/// The part of a sector that lies within a file of `len` bytes.
fn sector_range(sector: usize, len: usize) -> Range<usize> {
    len.min(sector * SECTOR)..len.min((sector + 1) * SECTOR)
}
