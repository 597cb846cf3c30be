//! A stream's cursor as a short text.
//!
//! ```text
//! token = "c1" | base64url(cluster id: u64 | table id: varint | watermark: varint | end: field | span... | CRC-32C: u32)
//! span  = shared << 1 | has_index: varint | rest of the first key: field | difference: varint | [index: varint]
//! ```
//!
//! A span is a key range that has one position. It begins with `shared` bytes of the previous span's first key, and ends
//! where the next begins. Its sequence is the zigzag-encoded difference from the previous span's. Neighbours with the same
//! position share a span. So a region costs about three bytes beside what sets its first key apart, and nothing if it has
//! had no change of its own.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, crc32c, put_field, put_varint};
use terrace_common::{limits, text};
use terrace_proto::v1;

use crate::{Error, KeyRange, Result};

/// Names the format. It begins with a letter, so that a token is never taken for a moment or an option.
const PREFIX: &str = "c1";
/// Bounds what a token's keys take once their shared bytes have been copied. A master accepts no longer request.
const MAX_KEY_BYTES: usize = 4 << 20;

/// A place in a table's [changes](crate::Table::changes). It is cheap to clone. Store it with `to_string`, and get it back
/// with `parse`.
#[derive(Clone)]
pub struct ChangeToken {
    /// Shared by the tokens of one reply's changes.
    cursor: Arc<Cursor>,
    /// A span by its index, and the place that it has instead of the cursor's.
    moved: Option<(usize, Place)>,
}

#[derive(Debug)]
pub(super) struct Cursor {
    pub cluster_id: u64,
    pub table_id: u64,
    pub watermark_ms: u64,
    /// Each span's first key and place, in order. There is at least one.
    pub spans: Vec<(Bytes, Place)>,
    /// Where the last span ends.
    pub end: Bytes,
}

/// The log records up to `sequence` have been read, and the first `index` items of the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub sequence: u64,
    pub index: u32,
}

impl ChangeToken {
    /// Every write that was acknowledged before this time, in milliseconds since 1970, lies before the token. The
    /// difference from the present is a reader's lag.
    pub fn watermark_ms(&self) -> u64 {
        self.cursor.watermark_ms
    }

    pub(super) fn new(cursor: Arc<Cursor>, moved: Option<(usize, Place)>) -> Self {
        Self { cursor, moved }
    }

    pub(super) fn to_cursor(&self) -> v1::ChangeCursor {
        let Cursor { cluster_id, table_id, watermark_ms, ref end, .. } = *self.cursor;
        let ends = self.spans().skip(1).map(|(start, _)| start).chain([end]);
        let positions = self.spans().zip(ends).map(|((start, Place { sequence, index }), end)| v1::ChangePosition {
            range: Some(KeyRange { start: start.clone(), end: end.clone() }.into()),
            sequence,
            index,
            watermark_ms,
            skip_before_ms: 0,
        });
        v1::ChangeCursor { cluster_id, table_id, positions: positions.collect() }
    }

    /// Leaves out the spans that have the place of the one before them.
    fn spans(&self) -> impl Iterator<Item = (&Bytes, Place)> {
        let mut previous = None;
        self.cursor.spans.iter().enumerate().filter_map(move |(at, (start, place))| {
            let place = self.moved.filter(|(moved, _)| *moved == at).map_or(*place, |(_, place)| place);
            (previous.replace(place) != Some(place)).then_some((start, place))
        })
    }

    fn encode(&self) -> Vec<u8> {
        let cursor = &self.cursor;
        let mut out = Vec::with_capacity(32 + 8 * cursor.spans.len());
        out.extend(cursor.cluster_id.to_le_bytes());
        put_varint(&mut out, cursor.table_id);
        put_varint(&mut out, cursor.watermark_ms);
        put_field(&mut out, &cursor.end);
        let (mut previous_key, mut previous_sequence) = (&[][..], 0);
        for (key, place) in self.spans() {
            let shared = key.iter().zip(previous_key).take_while(|(a, b)| a == b).count();
            put_varint(&mut out, (shared as u64) << 1 | u64::from(place.index > 0));
            put_field(&mut out, &key[shared..]);
            let difference = place.sequence.wrapping_sub(previous_sequence) as i64;
            put_varint(&mut out, (difference << 1 ^ difference >> 63) as u64);
            if place.index > 0 {
                put_varint(&mut out, place.index.into());
            }
            (previous_key, previous_sequence) = (key, place.sequence);
        }
        let checksum = crc32c(&out);
        out.extend(checksum.to_le_bytes());
        out
    }
}

fn decode(bytes: &[u8]) -> Result<Cursor, Malformed> {
    let (body, _) =
        bytes.split_last_chunk().filter(|(body, sum)| crc32c(body) == u32::from_le_bytes(**sum)).ok_or(Malformed)?;
    let mut reader = Reader(body);
    let (cluster_id, table_id, watermark_ms) = (reader.u64()?, reader.varint()?, reader.varint()?);
    let end = Bytes::copy_from_slice(reader.field()?);
    let (mut spans, mut key, mut sequence, mut key_bytes) = (Vec::new(), Vec::new(), 0u64, 0);
    while spans.is_empty() || !reader.is_empty() {
        let header = reader.varint()?;
        key.truncate(usize::try_from(header >> 1).map_err(|_| Malformed)?);
        key.extend(reader.field()?);
        key_bytes += key.len();
        if key.len() > limits::ROW_KEY_BYTES + 1 || key_bytes > MAX_KEY_BYTES {
            return Err(Malformed);
        }
        let zigzag = reader.varint()?;
        sequence = sequence.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg());
        let index = if header & 1 == 1 { reader.varint()?.try_into().map_err(|_| Malformed)? } else { 0 };
        spans.push((Bytes::copy_from_slice(&key), Place { sequence, index }));
    }
    Ok(Cursor { cluster_id, table_id, watermark_ms, spans, end })
}

impl FromStr for ChangeToken {
    type Err = Error;

    fn from_str(token: &str) -> Result<Self> {
        let refuse = |cause: &str| Error::invalid(format!("{} {cause}", text::quote(token)));
        let Some(encoded) = token.trim().strip_prefix(PREFIX) else {
            return Err(refuse(match token.as_bytes() {
                [b'c', b'2'..=b'9', ..] => "is a token of a later release of Terrace: upgrade the client",
                _ => "is no token of a change stream",
            }));
        };
        let cursor = URL_SAFE_NO_PAD.decode(encoded).ok().and_then(|bytes| decode(&bytes).ok());
        let cursor = cursor.ok_or_else(|| refuse("is a damaged token: it has been changed or cut short"))?;
        Ok(Self::new(Arc::new(cursor), None))
    }
}

impl fmt::Display for ChangeToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(self.encode()))
    }
}

impl fmt::Debug for ChangeToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChangeToken({self})")
    }
}

impl PartialEq for ChangeToken {
    fn eq(&self, other: &Self) -> bool {
        self.encode() == other.encode()
    }
}

impl Eq for ChangeToken {}

#[cfg(test)]
mod tests {
    use super::*;

    fn token(spans: impl IntoIterator<Item = (String, u64)>, moved: Option<(usize, Place)>) -> ChangeToken {
        let spans = spans.into_iter().map(|(key, sequence)| (key.into(), Place { sequence, index: 0 })).collect();
        let cursor = Cursor { cluster_id: u64::MAX, table_id: 7, watermark_ms: 1 << 41, spans, end: "z".into() };
        ChangeToken::new(Arc::new(cursor), moved)
    }

    #[test]
    fn a_token_gives_back_its_positions_with_equal_neighbours_joined() {
        let spans = [("", 9), ("ab", 9), ("abc", 9), ("abd", u64::MAX), ("b", 0)].map(|(key, at)| (key.into(), at));
        let parsed: ChangeToken = token(spans, Some((2, Place { sequence: 9, index: 4 }))).to_string().parse().unwrap();
        let describe = |it: &v1::ChangePosition| (terrace_proto::key_range(&it.range), it.sequence, it.index);
        assert_eq!(
            Vec::from_iter(parsed.to_cursor().positions.iter().map(describe)),
            [("", "abc", 9, 0), ("abc", "abd", 9, 4), ("abd", "b", u64::MAX, 0), ("b", "z", 0, 0)]
                .map(|(start, end, sequence, index)| (KeyRange::new(start, end), sequence, index))
        );
        assert_eq!(parsed.watermark_ms(), 1 << 41);
    }

    #[test]
    fn a_region_costs_a_few_characters_and_nothing_if_it_has_had_no_change() {
        let key = |region: u64| format!("customer#{region:04}");
        let busy = token((0..300).map(|region| (key(region), 1_000_000 + region * 7919 % 5000)), None);
        assert!(busy.to_string().len() < 300 * 7, "{busy}");
        assert!(token((0..300).map(|region| (key(region), 0)), None).to_string().len() < 60);
    }

    #[test]
    fn a_token_that_was_changed_or_cut_short_is_refused() {
        let good = token([("a".into(), 1), ("b".into(), 2)], None).to_string();
        for at in PREFIX.len()..good.len() {
            let other = if &good[at..=at] == "A" { "B" } else { "A" };
            for bad in [good[..at].to_owned(), [&good[..at], other, &good[at + 1..]].concat()] {
                assert!(bad.parse::<ChangeToken>().unwrap_err().message().contains("damaged"), "{bad}");
            }
        }
        assert!("c2AAAA".parse::<ChangeToken>().unwrap_err().message().contains("later release"));
        assert!("".parse::<ChangeToken>().unwrap_err().message().contains("no token"));
    }
}
