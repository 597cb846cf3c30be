//! A cell's tags.
//!
//! ```text
//! tag          length of the rest: u16 | type: u8 | bytes
//! compressed   0xff | length: varint | type | bytes, which adds the tag to the block's dictionary
//!              or its position in the dictionary: u16
//! ```

use terrace_common::codec::{Malformed, Reader};
use terrace_common::{Error, Result};

use super::numbers::JavaNumbers;

const VISIBILITY: u8 = 2;
const MOB_REFERENCE: u8 = 5;
const VISIBILITY_AS_TEXT: u8 = 7;
const TTL: u8 = 8;

const NOT_IN_DICTIONARY: u8 = 0xff;
/// As in HBase. In a full dictionary, a new tag takes the position of the one that was least recently used.
const DICTIONARY_ENTRIES: usize = 127;

/// The cell's own time to live, if it has one. Refuses a cell that would be wrong without its tags.
pub(in crate::hbase) fn own_ttl_ms(tags: &[u8]) -> Result<Option<i64>> {
    let (mut reader, mut ttl) = (Reader(tags), None);
    while !reader.is_empty() {
        let length = reader.short()?;
        let mut tag = Reader(reader.take(length)?);
        match tag.byte()? {
            TTL => ttl = ttl.or(Some(tag.long()? as i64)),
            MOB_REFERENCE => return Err(Error::invalid("its value is in a MOB file, which Terrace cannot read")),
            VISIBILITY | VISIBILITY_AS_TEXT => {
                return Err(Error::invalid("it has visibility labels, which Terrace could not enforce"));
            }
            _ => {}
        }
    }
    Ok(ttl)
}

#[derive(Default)]
pub(super) struct TagDictionary {
    /// Each tag, and the `clock` at its last use.
    entries: Vec<(Vec<u8>, u64)>,
    clock: u64,
}

impl TagDictionary {
    /// Adds `length` bytes of tags to `out`, which is empty.
    pub fn decompress(&mut self, reader: &mut Reader, length: usize, out: &mut Vec<u8>) -> Result<(), Malformed> {
        while out.len() < length.min(u16::MAX.into()) {
            let position = match reader.byte()? {
                NOT_IN_DICTIONARY => self.add(reader.field()?),
                high => u16::from_be_bytes([high, reader.byte()?]).into(),
            };
            let (tag, last_use) = self.entries.get_mut(position).ok_or(Malformed)?;
            self.clock += 1;
            *last_use = self.clock;
            out.extend(u16::try_from(tag.len()).map_err(|_| Malformed)?.to_be_bytes());
            out.extend_from_slice(tag);
        }
        if out.len() == length { Ok(()) } else { Err(Malformed) }
    }

    fn add(&mut self, tag: &[u8]) -> usize {
        if self.entries.len() < DICTIONARY_ENTRIES {
            self.entries.push((Vec::new(), 0));
        }
        let position = (0..self.entries.len()).min_by_key(|&position| self.entries[position].1).unwrap_or_default();
        tag.clone_into(&mut self.entries[position].0);
        position
    }
}
