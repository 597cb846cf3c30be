//! The templates of a `FuzzyRowFilter`, and the next key that fits one.

use bytes::Bytes;
use terrace_common::KeyRange;

/// `None` stands for any byte. The last byte is a fixed one, since a key may end there.
#[derive(Debug)]
pub(super) struct Template(Vec<Option<u8>>);

impl Template {
    pub fn new(bytes: &[Option<u8>]) -> Self {
        Self(bytes[..bytes.iter().rposition(Option::is_some).map_or(0, |last| last + 1)].to_vec())
    }

    /// About what it takes to try a key.
    pub fn cost_ns(&self) -> u64 {
        10 + self.0.len() as u64
    }

    pub fn fits(&self, key: &[u8]) -> bool {
        self.first_mismatch(key).is_none()
    }

    /// From the least to the greatest key that fits.
    pub fn range(&self) -> KeyRange {
        KeyRange { start: self.complete(&[], 0).into(), end: KeyRange::prefix(self.complete(&[], u8::MAX)).end }
    }

    /// The keys from the nearest one that fits, in the scan's direction. That may be `key` itself.
    pub fn keys_from(&self, key: &[u8], reverse: bool) -> Option<KeyRange> {
        let Some(at) = self.first_mismatch(key) else { return Some(KeyRange::all()) };
        let mut head = key[..at.min(key.len())].to_vec();
        let is_past_fixed_byte = (key.get(at).copied() > self.0[at]) != reverse;
        if is_past_fixed_byte {
            // As in an odometer, the last free byte that has not run out takes a step.
            let last = if reverse { 0 } else { u8::MAX };
            let free = (0..head.len()).rfind(|&at| self.0[at].is_none() && head[at] != last)?;
            head.truncate(free + 1);
            head[free] = if reverse { head[free] - 1 } else { head[free] + 1 };
        }
        Some(match reverse {
            true => KeyRange { start: Bytes::new(), end: KeyRange::prefix(self.complete(&head, u8::MAX)).end },
            false => KeyRange { start: self.complete(&head, 0).into(), end: Bytes::new() },
        })
    }

    fn first_mismatch(&self, key: &[u8]) -> Option<usize> {
        self.0.iter().enumerate().position(|(at, fixed)| fixed.is_some() && key.get(at) != fixed.as_ref())
    }

    /// `head`, and then the rest of the template with `free` for its free bytes.
    fn complete(&self, head: &[u8], free: u8) -> Vec<u8> {
        head.iter().copied().chain(self.0[head.len()..].iter().map(|fixed| fixed.unwrap_or(free))).collect()
    }
}

#[test]
fn a_seek_skips_the_key_that_does_not_fit_and_none_that_does() {
    fn words<T: Copy>(letters: &[T], max_len: usize) -> Vec<Vec<T>> {
        let shorter = if max_len == 0 { Vec::new() } else { words(letters, max_len - 1) };
        let longer = shorter.iter().flat_map(|word| letters.iter().map(move |letter| [&word[..], &[*letter]].concat()));
        longer.chain([Vec::new()]).collect()
    }
    let keys = words(&[0, 1, 2, 255], 3);
    for template in words(&[None, Some(0), Some(1), Some(255)], 3).iter().map(|bytes| Template::new(bytes)) {
        let fitting = Vec::from_iter(keys.iter().filter(|key| template.fits(key)));
        assert!(fitting.iter().all(|key| template.range().contains(key)), "{template:?}");
        for (key, reverse) in keys.iter().flat_map(|key| [(key, false), (key, true)]) {
            let left = template.keys_from(key, reverse);
            let is_left = |key: &[u8]| left.as_ref().is_some_and(|left| left.contains(key));
            assert_eq!(is_left(key), template.fits(key), "{template:?} {key:?} {reverse}");
            let mut ahead = fitting.iter().filter(|other| (**other < key) == reverse);
            assert!(ahead.all(|other| is_left(other)), "{template:?} {key:?} {reverse}");
        }
    }
}
