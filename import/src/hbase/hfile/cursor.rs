//! Walks over the cells of a file.

use terrace_common::{Error, ErrorKind, Result};

use super::block::{self, Block, damaged};
use super::cell::Cell;
use super::codec::Codec;
use super::encoding::{CellDecoder, CellFormat};
use super::stream::Stream;

pub(in crate::hbase) struct Cursor {
    stream: Stream,
    codec: Codec,
    decoder: CellDecoder,
    block_offset: u64,
    cells_read: u64,
    /// How many cells the trailer says there are, if the cursor began at the start.
    expected_cells: Option<u64>,
}

impl Cursor {
    pub(super) fn new(stream: Stream, codec: Codec, format: CellFormat, expected_cells: Option<u64>) -> Self {
        Self { stream, codec, decoder: CellDecoder::new(format), block_offset: 0, cells_read: 0, expected_cells }
    }

    /// Only after [`Self::advance`] has returned true.
    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        self.decoder.cell()
    }

    /// How far the file has been read.
    pub fn offset(&self) -> u64 {
        self.stream.offset()
    }

    /// Moves to the next cell. Returns false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        while self.decoder.is_at_block_end() {
            if self.stream.is_at_end() {
                return self.check_count().map(|()| false);
            }
            self.read_block()?;
        }
        self.decoder.advance().map_err(|_| damaged(self.block_offset, "a cell is malformed"))?;
        self.cells_read += 1;
        Ok(true)
    }

    fn read_block(&mut self) -> Result<()> {
        let block = Block::read(&mut self.stream)?;
        let is_encoded = match block.header.magic {
            block::DATA => false,
            block::ENCODED_DATA => true,
            block::LEAF_INDEX | block::INTERMEDIATE_INDEX | block::BLOOM_CHUNK | block::META => return Ok(()),
            _ => return Err(block.unexpected()),
        };
        self.block_offset = block.offset;
        self.decoder.start_block(block.contents(self.codec)?, is_encoded).map_err(|error| match error.kind() {
            ErrorKind::Corrupt => damaged(block.offset, error),
            _ => error,
        })
    }

    fn check_count(&self) -> Result<()> {
        match self.expected_cells.filter(|expected| *expected != self.cells_read) {
            Some(expected) => {
                Err(Error::corrupt(format!("it has {} cells, and its trailer says {expected}", self.cells_read)))
            }
            None => Ok(()),
        }
    }
}
