//! A split-block Bloom filter over row keys: a probe touches one cache line.
//!
//! The filter is a list of 32-byte buckets, each eight little-endian words. A key's hash is its XXH3-64. The hash's
//! high half picks the bucket. Its low half sets one bit in each word, chosen by the top five bits of its product with
//! that word's multiplier. A key prefix is entered like a key, but hashed with the seed 1.

const BUCKET_BYTES: usize = 32;
const MULTIPLIERS: [u32; 8] =
    [0x9e37_79b1, 0x85eb_ca77, 0xc2b2_ae3d, 0x27d4_eb2f, 0x1656_67b1, 0xd3a2_646d, 0xfd70_46c5, 0xb55a_4f09];

pub(super) fn hash_prefix(prefix: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(prefix, 1)
}

/// The size of the filter for this many keys.
pub(super) fn bytes_for(keys: usize, bits_per_key: usize) -> usize {
    (keys * bits_per_key).div_ceil(8).next_multiple_of(BUCKET_BYTES)
}

fn bucket(hash: u64, buckets: usize) -> usize {
    (((hash >> 32) * buckets as u64) >> 32) as usize
}

fn bits(hash: u64) -> [u32; 8] {
    MULTIPLIERS.map(|multiplier| 1 << ((hash as u32).wrapping_mul(multiplier) >> 27))
}

pub(super) fn build(hashes: &[u64], bits_per_key: usize) -> Vec<u8> {
    let mut buckets = vec![[0u32; 8]; bytes_for(hashes.len(), bits_per_key) / BUCKET_BYTES];
    for &hash in hashes {
        let at = bucket(hash, buckets.len());
        buckets[at].iter_mut().zip(bits(hash)).for_each(|(word, bit)| *word |= bit);
    }
    buckets.into_iter().flatten().flat_map(u32::to_le_bytes).collect()
}

/// An empty filter rules nothing out.
pub(super) fn may_contain(filter: &[u8], hash: u64) -> bool {
    let (buckets, _) = filter.as_chunks::<BUCKET_BYTES>();
    buckets.get(bucket(hash, buckets.len())).is_none_or(|bucket| {
        let words = bucket.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        words.zip(bits(hash)).fold(0, |missing, (word, bit)| missing | !word & bit) == 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::hash_row;

    #[test]
    fn every_key_is_found_and_few_others() {
        let hashes: Vec<_> = (0..40_000).map(|i| hash_row(format!("row{i}").as_bytes())).collect();
        let (present, absent) = hashes.split_at(20_000);
        let filter = build(present, 10);
        assert!(present.iter().all(|&hash| may_contain(&filter, hash)));
        let false_positives = absent.iter().filter(|&&hash| may_contain(&filter, hash)).count();
        assert!(false_positives < absent.len() / 50, "{false_positives}");
    }
}
