//! The key of a memtable's map.

use std::cmp::Ordering;

/// The longest key that needs no allocation. With its length and the variant's tag it takes as much room as a `Vec`.
const MAX_INLINE_BYTES: usize = 22;

/// A row key with its first bytes inline, so that a search seldom has to follow a pointer.
#[derive(Debug)]
pub(super) struct Key<'a> {
    /// The first 16 bytes, padded with zeros, which preserves the order of the whole keys.
    head: (u64, u64),
    whole: Whole<'a>,
}

#[derive(Debug)]
enum Whole<'a> {
    Borrowed(&'a [u8]),
    Inline(u8, [u8; MAX_INLINE_BYTES]),
    Boxed(Box<[u8]>),
}

impl<'a> Key<'a> {
    pub fn borrowed(key: &'a [u8]) -> Self {
        Self { head: head(key), whole: Whole::Borrowed(key) }
    }

    pub fn owned(key: &[u8]) -> Self {
        let is_short = key.len() <= MAX_INLINE_BYTES;
        let whole = if is_short { Whole::Inline(key.len() as u8, padded(key)) } else { Whole::Boxed(key.into()) };
        Self { head: head(key), whole }
    }

    pub fn bytes(&self) -> &[u8] {
        match &self.whole {
            Whole::Borrowed(key) => key,
            Whole::Inline(len, key) => &key[..usize::from(*len)],
            Whole::Boxed(key) => key,
        }
    }
}

fn head(key: &[u8]) -> (u64, u64) {
    let head = u128::from_be_bytes(padded(key));
    ((head >> 64) as u64, head as u64)
}

/// The first `N` bytes, padded with zeros.
fn padded<const N: usize>(key: &[u8]) -> [u8; N] {
    let (mut padded, len) = ([0; N], key.len().min(N));
    padded[..len].copy_from_slice(&key[..len]);
    padded
}

impl Ord for Key<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self.bytes().cmp(other.bytes()))
    }
}

impl PartialOrd for Key<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Key<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_every_length_and_form_compare_as_their_bytes_do() {
        let keys: Vec<_> = (0..30).flat_map(|len| [0, 1].map(|last| [vec![0; len], vec![last]].concat())).collect();
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!(Key::owned(a).bytes(), a);
            assert_eq!(Key::owned(a).cmp(&Key::borrowed(b)), a.cmp(b));
        }
    }
}
