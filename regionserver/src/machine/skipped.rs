//! Tells the leader which writes of an entry were not applied, so that it does not acknowledge them.
//!
//! The leader checks a write's id before it proposes the write. Another call of the same session can still get
//! into the log between that check and the entry.

use bytes::Bytes;

/// Indexes into the entry's list of writes. They are passed as the entry's reply, which never leaves the process, so
/// they are in native byte order.
#[derive(Debug, Default)]
pub(crate) struct SkippedWrites(Vec<u8>);

impl SkippedWrites {
    pub(super) fn push(&mut self, index: usize) {
        self.0.extend(index.to_ne_bytes());
    }

    pub(super) fn into_reply(self) -> Bytes {
        self.0.into()
    }

    pub fn from_reply(reply: Bytes) -> Self {
        Self(reply.into())
    }

    pub fn contains(&self, index: usize) -> bool {
        self.0.as_chunks().0.contains(&index.to_ne_bytes())
    }
}
