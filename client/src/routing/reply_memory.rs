//! Lets a gateway reserve the memory for rows before it fetches them.
//!
//! A reply's size is unknown until a server has read its rows. So a call names the length that has been reserved, and a
//! server whose reply is longer sends only its length. The call is then sent again with that much reserved. A server
//! that does not know the limit sends the rows anyway, and they are counted afterwards.

use futures::future::BoxFuture;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;
use terrace_proto::{MAX_REPLY_BYTES, v1};

use crate::Result;

/// What is reserved at first for each row of a get, and the bounds on that for one call. More would make fewer rows be
/// read twice, but admit fewer calls at once. A scan's page takes the upper bound.
const ROW_BYTES: usize = 16 << 10;
const MIN_REPLY_BYTES: usize = 256 << 10;
const MAX_FIRST_REPLY_BYTES: usize = 2 << 20;

/// Memory that several calls may draw on at once.
pub trait ReplyMemory: Send + Sync {
    /// Waits for `bytes` more. They count as reserved even if this fails or is cancelled.
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, Result<()>>;
    /// Replaces `reserved` bytes with the `used` bytes of a reply.
    fn settle(&self, reserved: usize, used: usize);
}

/// The memory for one call's reply. Dropping it gives back what no reply has used.
pub(super) struct Allowance<'a> {
    memory: &'a dyn ReplyMemory,
    wanted: usize,
    reserved: usize,
}

impl<'a> Allowance<'a> {
    /// `None` for a call that returns no rows.
    pub fn for_call(memory: &'a dyn ReplyMemory, call: &v1::Call) -> Option<Self> {
        let wanted = match call.request.as_ref()? {
            Request::Get(get) => (ROW_BYTES * get.rows.len()).clamp(MIN_REPLY_BYTES, MAX_FIRST_REPLY_BYTES),
            Request::Scan(_) => MAX_FIRST_REPLY_BYTES,
            _ => return None,
        };
        // An earlier attempt may have found out more.
        Some(Self { memory, wanted: wanted.max(call.max_reply_bytes as usize), reserved: 0 })
    }

    /// Returns the length that the reply may have.
    pub async fn reserve(&mut self) -> Result<u64> {
        self.reserved = self.wanted;
        self.memory.reserve(self.wanted).await.map(|()| self.wanted as u64)
    }

    /// Gives the memory back, so that none is held during the wait for more. The margin is for a row that is growing.
    pub fn raise_to(&mut self, bytes: u64) {
        self.memory.settle(std::mem::take(&mut self.reserved), 0);
        let bytes = bytes.min(MAX_REPLY_BYTES as u64) as usize;
        self.wanted = bytes + bytes / 8;
    }

    pub fn keep(&mut self, response: &Response) {
        self.memory.settle(std::mem::take(&mut self.reserved), response.encoded_len());
    }
}

impl Drop for Allowance<'_> {
    fn drop(&mut self) {
        self.memory.settle(self.reserved, 0);
    }
}
