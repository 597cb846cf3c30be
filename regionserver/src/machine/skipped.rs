//! Tells the leader which writes of an entry were not applied, so that it does not acknowledge them.
//!
//! The leader checks a write's id before it proposes the write. Another call of the same session can still get
//! into the log between that check and the entry.

use bytes::Bytes;

/// Positions in the entry's list of writes. They are the reply to the entry, which is neither stored nor sent.
#[derive(Debug, Default)]
pub(crate) struct Skipped(Vec<u8>);

impl Skipped {
    pub(super) fn push(&mut self, position: usize) {
        self.0.extend(position.to_ne_bytes());
    }

    pub(super) fn into_reply(self) -> Bytes {
        self.0.into()
    }

    pub fn from_reply(reply: Bytes) -> Self {
        Self(reply.into())
    }

    pub fn contains(&self, position: usize) -> bool {
        self.0.as_chunks().0.contains(&position.to_ne_bytes())
    }
}
