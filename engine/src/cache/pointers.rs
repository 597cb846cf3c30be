//! The value of the pointer cache, which lets a get skip the indexes and Bloom filters.

use bytes::Bytes;
use terrace_store::sst::BlockHandle;

/// One pointer: an SST's serial, and a block's offset and length.
const POINTER_BYTES: usize = 24;

/// The data blocks in which a row's fragments begin. They include all that a get has to read, and stay valid while all
/// their SSTs are in the tree.
#[derive(Debug, Clone)]
pub(crate) struct Pointers<B = Bytes>(pub(super) B);

impl Pointers<Vec<u8>> {
    /// Takes each block with the serial of its SST.
    pub fn new(blocks: impl IntoIterator<Item = (u64, BlockHandle)>) -> Self {
        let words = blocks.into_iter().flat_map(|(serial, handle)| [serial, handle.offset, handle.len]);
        Self(words.flat_map(u64::to_le_bytes).collect())
    }
}

impl<B: AsRef<[u8]>> Pointers<B> {
    /// Each block, with the serial of its SST.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, BlockHandle)> {
        self.0.as_ref().as_chunks::<POINTER_BYTES>().0.iter().map(|pointer| {
            let word = |at: usize| u64::from_le_bytes(pointer.as_chunks().0[at]);
            (word(0), BlockHandle { offset: word(1), len: word(2) })
        })
    }

    pub fn block_in(&self, sst_serial: u64) -> Option<BlockHandle> {
        self.iter().find(|(serial, _)| *serial == sst_serial).map(|(_, handle)| handle)
    }
}
