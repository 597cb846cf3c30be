use bytes::Bytes;

use crate::table::{Handle, Table};

/// A table's serial, and a block's offset and length.
const POINTER_BYTES: usize = 24;

/// The blocks in which a row's fragments begin: at least all that a get has to read. They hold for as long as all
/// their files are in the tree.
#[derive(Debug, Clone)]
pub(crate) struct Pointers<B = Bytes>(pub(super) B);

impl Pointers<Vec<u8>> {
    pub fn new<'a>(blocks: impl IntoIterator<Item = (&'a Table, Handle)>) -> Self {
        let words = blocks.into_iter().flat_map(|(table, handle)| [table.serial, handle.offset, handle.len]);
        Self(words.flat_map(u64::to_le_bytes).collect())
    }
}

impl<B: AsRef<[u8]>> Pointers<B> {
    /// Each with the serial of its table.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, Handle)> {
        self.0.as_ref().as_chunks::<POINTER_BYTES>().0.iter().map(|pointer| {
            let word = |at: usize| u64::from_le_bytes(pointer.as_chunks().0[at]);
            (word(0), Handle { offset: word(1), len: word(2) })
        })
    }

    pub fn block_in(&self, table: &Table) -> Option<Handle> {
        self.iter().find(|(serial, _)| *serial == table.serial).map(|(_, handle)| handle)
    }
}
