//! Puts rows into a reply: in its cell block, or inside its message for a client that has no codec.

use prost::Message;
use terrace_client::{Bytes, Cell, Row};
use terrace_common::text::quote;

use crate::memory::CallMemory;
use crate::rpc::call::{Call, Reply};
use crate::rpc::cells::{self, CellType};
use crate::rpc::exception::Exception;
use crate::rpc::pb;

/// The most cells in one reply, by size. Every cell repeats its row's key, so this is above the limit on a row.
pub const MAX_REPLY_BYTES: usize = 512 << 20;
const ROW_TOO_BIG: &str = "org.apache.hadoop.hbase.regionserver.RowTooBigException";

pub struct Results<'a> {
    /// `None` if the cells go inside the message.
    block: Option<Vec<u8>>,
    bytes: usize,
    memory: &'a CallMemory,
}

impl<'a> Results<'a> {
    pub fn new(call: &Call<'a>) -> Self {
        Self { block: call.has_cell_blocks.then(Vec::new), bytes: 0, memory: call.memory }
    }

    /// The size of the cells so far, as a block has them.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Lets the block take `bytes` more without being moved.
    pub async fn make_room(&mut self, bytes: usize) -> Result<(), Exception> {
        if let Some(block) = self.block.as_mut().filter(|block| block.capacity() - block.len() < bytes) {
            // Growing by half at least keeps the copies few.
            let growth = bytes.max(block.capacity() / 2);
            self.memory.grow_by(growth).await?;
            block.reserve_exact(block.capacity() - block.len() + growth);
        }
        Ok(())
    }

    /// Adds a row's cells to `result`, and reserves their memory first. A failure adds nothing.
    pub async fn extend(&mut self, result: &mut pb::RowResult, key: &Bytes, cells: &[Cell]) -> Result<(), Exception> {
        let bytes: usize = cells.iter().map(|cell| cells::encoded_len(key, cell)).sum();
        if self.bytes + bytes > MAX_REPLY_BYTES {
            let (key, limit) = (quote(key), MAX_REPLY_BYTES >> 20);
            let message = format!("row {key} takes the reply past {limit} MiB: scan it with a batch size");
            return Err(Exception::new(ROW_TOO_BIG, message));
        }
        self.make_room(bytes).await?;
        if let Some(block) = &mut self.block {
            cells.iter().for_each(|cell| cells::write(block, key, cell));
            *result.associated_cell_count.get_or_insert(0) += cells.len() as i32;
        } else {
            self.memory.grow_by(bytes + cells.len() * size_of::<pb::Cell>()).await?;
            result.cell.extend(cells.iter().map(|cell| pb::Cell {
                row: Some(key.clone()),
                family: Some(Bytes::copy_from_slice(cell.family.as_bytes())),
                qualifier: Some(cell.qualifier.clone()),
                timestamp: Some(cell.timestamp),
                cell_type: Some(CellType::Put as u32),
                value: Some(cell.value.clone()),
            }));
        }
        self.bytes += bytes;
        Ok(())
    }

    /// The result for a row, which is empty if there is none.
    pub async fn add(&mut self, row: Option<&Row>) -> Result<pb::RowResult, Exception> {
        let mut result = pb::RowResult::default();
        if let Some(row) = row {
            self.extend(&mut result, &row.key, &row.cells).await?;
        }
        Ok(result)
    }

    pub fn has_block(&self) -> bool {
        self.block.is_some()
    }

    /// `response` must have the results in the order in which they were added.
    pub fn finish(self, response: &impl Message) -> Reply {
        Reply { message: response.encode_to_vec(), cells: self.block.unwrap_or_default() }
    }
}
