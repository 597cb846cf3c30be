//! Reads a whole table file, around every cache, and checks each byte of it against a checksum.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::disk::File;
use terrace_env::task::blocking;

use super::{Block, BlockHandle, FOOTER_BYTES, decode_block, decode_footer, envelope};
use crate::{FileId, Store};

const WINDOW_BYTES: u64 = 8 << 20;

/// Damage is [`Corrupt`](terrace_common::ErrorKind::Corrupt), and so is a disk that cannot read the file.
pub async fn check_local(file: &Arc<dyn File>, size: u64) -> Result<()> {
    let read = |range: Range<u64>| {
        let (file, len) = (file.clone(), (range.end - range.start) as usize);
        blocking(move || file.read_at(range.start, len).map_err(|cause| Error::corrupt(cause.to_string())))
    };
    Walk::new(size, read).check().await
}

/// Damage is [`Corrupt`](terrace_common::ErrorKind::Corrupt), and a store that fails is not.
pub async fn check_stored(store: &Store, id: FileId, size: u64) -> Result<()> {
    Walk::new(size, |range| Store::in_background(store.read(id, range))).check().await
}

/// How much of a file [`Store::find_damage`] looks at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileCheck {
    /// The file is present and long enough, and its footer and top index are intact.
    Quick,
    /// Every byte that a reader can reach is intact.
    Full,
    /// As `Full`, and no bytes follow the footer. Readers would never see those, but a faithful copy has none.
    Exact,
}

impl Store {
    /// Says what is wrong with a table file that should have `size` bytes, if anything. An error means that the store
    /// has failed, and says nothing about the file.
    pub async fn find_damage(&self, id: FileId, size: u64, check: FileCheck) -> Result<Option<String>> {
        let Some(stored) = self.file_size(id).await? else { return Ok(Some("it is missing".to_owned())) };
        if stored < size || stored > size && check == FileCheck::Exact {
            return Ok(Some(format!("it has {stored} bytes instead of {size}")));
        }
        let walk = Walk::new(size, |range| Self::in_background(self.read(id, range)));
        let checked = if check == FileCheck::Quick { walk.check_top_index().await } else { walk.check().await };
        match checked {
            Ok(()) => Ok(None),
            Err(damage) if damage.kind() == ErrorKind::Corrupt => Ok(Some(damage.message().to_owned())),
            Err(error) => Err(error.context(format_args!("table file {id}"))),
        }
    }
}

struct Walk<R> {
    size: u64,
    read: R,
    /// Every byte before this has been checked.
    next: u64,
    /// The last large read, with its offset.
    window: (u64, Bytes),
}

impl<R: Fn(Range<u64>) -> F, F: Future<Output = Result<Bytes>>> Walk<R> {
    fn new(size: u64, read: R) -> Self {
        Self { size, read, next: 0, window: Default::default() }
    }

    /// Reads only the footer and the top index, which must end where the footer starts.
    async fn check_top_index(self) -> Result<()> {
        let offset = self.size.saturating_sub(FOOTER_BYTES);
        let top = decode_footer(&(self.read)(offset..self.size).await?)?;
        if top.len == 0 || top.end() != offset {
            return Err(Error::corrupt("its top index is out of place"));
        }
        children(&decode_block(&(self.read)(top.offset..offset).await?, top)?).map(drop)
    }

    async fn check(mut self) -> Result<()> {
        let offset = self.size.saturating_sub(FOOTER_BYTES);
        let footer = BlockHandle { offset, len: self.size - offset };
        let top = decode_footer(&self.bytes(footer).await?)?;
        for partition in children(&decode_block(&self.bytes(top).await?, top)?)? {
            for block in children(&decode_block(&self.bytes(partition).await?, partition)?)? {
                envelope::check(&self.bytes(block).await?, block.offset)?;
                self.pass(block)?;
            }
            self.pass(partition)?;
        }
        self.pass(top).and_then(|()| self.pass(footer))
    }

    fn pass(&mut self, checked: BlockHandle) -> Result<()> {
        let offset = std::mem::replace(&mut self.next, checked.end());
        if offset == checked.offset { Ok(()) } else { Err(Error::corrupt(format!("no block is at offset {offset}"))) }
    }

    async fn bytes(&mut self, handle: BlockHandle) -> Result<Bytes> {
        if handle.offset < self.next || handle.end() > self.size {
            return Err(Error::corrupt(format!("the block at offset {} is out of place", handle.offset)));
        }
        if handle.end() > self.window.0 + self.window.1.len() as u64 {
            let end = self.size.min(self.next + WINDOW_BYTES);
            if handle.end() > end {
                return (self.read)(handle.offset..handle.end()).await;
            }
            self.window = (self.next, (self.read)(self.next..end).await?);
        }
        let start = (handle.offset - self.window.0) as usize;
        Ok(self.window.1.slice(start..start + handle.len as usize))
    }
}

fn children(index: &Block) -> Result<Vec<BlockHandle>> {
    (0..index.len()).map(|at| Ok(BlockHandle::parse(index.record(at)?.body)?)).collect()
}
