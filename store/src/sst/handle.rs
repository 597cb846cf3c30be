//! Pointers to the blocks of an SST.

use terrace_common::codec::{Malformed, Reader, put_varint};

/// Where a block lies in its SST, envelope included. It is the body of an index record, as two varints.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockHandle {
    pub offset: u64,
    pub len: u64,
}

impl BlockHandle {
    /// Refuses a handle whose [end](Self::end) would overflow.
    #[inline]
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        Self::read(&mut Reader(body))
    }

    #[inline]
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        let (offset, len) = (reader.varint()?, reader.varint()?);
        offset.checked_add(len).map(|_| Self { offset, len }).ok_or(Malformed)
    }

    pub fn encode(self) -> Vec<u8> {
        let mut body = Vec::new();
        put_varint(&mut body, self.offset);
        put_varint(&mut body, self.len);
        body
    }

    #[inline]
    pub fn end(self) -> u64 {
        self.offset + self.len
    }
}
