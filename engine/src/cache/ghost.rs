//! Ghost lists, as in ARC and 2Q: the keys that a cache has recently evicted or refused, without their values.

/// A list's clock counts added bytes, and this many ticks make its window. With 16 bits for a tick, a stale slot looks
/// recent again for one window in every 256.
const WINDOW_TICKS: u16 = 256;

/// Remembers the keys of the last `window_bytes` of entries, in four bytes for each.
///
/// It is approximate: keys that fall on the same slot displace each other, and one lookup in 65,536 is a false
/// positive.
#[derive(Debug, Default)]
pub(super) struct GhostList {
    /// The high half of a slot is the key's fingerprint, which is never 0. The low half is the tick at which it was
    /// added.
    slots: Box<[u32]>,
    tick_bytes: u64,
    added_bytes: u64,
}

impl GhostList {
    /// With no slots, it remembers nothing.
    pub fn new(window_bytes: usize, slots: usize) -> Self {
        let tick_bytes = (window_bytes as u64).div_ceil(WINDOW_TICKS.into()).max(1);
        Self { slots: vec![0; slots].into(), tick_bytes, added_bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.slots)
    }

    pub fn add(&mut self, hash: u64, bytes: usize) {
        // An entry is dated by its middle byte. Otherwise a window would hold more bytes of large entries than of small
        // ones.
        self.added_bytes += bytes as u64 / 2;
        if let Some((slot, fingerprint, now)) = self.locate(hash) {
            *slot = fingerprint << 16 | u32::from(now);
        }
        self.added_bytes += bytes.div_ceil(2) as u64;
    }

    /// Forgets a key, and says whether it was within the window.
    pub fn take(&mut self, hash: u64) -> bool {
        let known = self.locate(hash).filter(|(slot, fingerprint, _)| **slot >> 16 == *fingerprint);
        known.is_some_and(|(slot, _, now)| now.wrapping_sub(std::mem::take(slot) as u16) <= WINDOW_TICKS)
    }

    fn locate(&mut self, hash: u64) -> Option<(&mut u32, u32, u16)> {
        // The hash's top bits have chosen the shard, so the low ones choose the slot.
        let at = (u64::from(hash as u32) * self.slots.len() as u64) >> 32;
        let slot = self.slots.get_mut(at as usize)?;
        Some((slot, u32::from((hash >> 32) as u16).max(1), (self.added_bytes / self.tick_bytes) as u16))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::mix;

    #[test]
    fn a_key_is_known_once_and_only_within_the_window() {
        let mut ghost = GhostList::new(2560, 1 << 16);
        (1..=40).for_each(|key| ghost.add(mix(key), 100));
        let known: Vec<_> = (1..=50).filter(|&key| ghost.take(mix(key))).collect();
        assert_eq!(known, Vec::from_iter(15..=40));
        assert!(!ghost.take(mix(40)));
    }
}
