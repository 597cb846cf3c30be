//! One call as a service sees it, and its reply.

use std::time::Duration;

use bytes::{Buf, Bytes};
use prost::Message;
use terrace_budget::RequestMemory;
use terrace_client::Client;
use terrace_common::text::quote;

use super::cells::CellReader;
use super::exception::Exception;
use super::pb;
use crate::memory::CallMemory;

pub struct Call<'a> {
    pub client: &'a Client,
    /// The name under which the caller knows this gateway. It is the master, and the server of every region.
    pub server: &'a pb::ServerName,
    pub method: &'a str,
    /// The encoded request.
    pub param: Bytes,
    /// The cells that came beside the request.
    pub cells: CellReader,
    /// Whether the caller takes cells in a block, and not inside the response.
    pub has_cell_blocks: bool,
    /// Whether the caller is HBase's own client, of version 2 or later.
    pub is_version_2: bool,
    /// How long the caller waits for the reply, if it has said so.
    pub timeout: Option<Duration>,
    /// Covers the request. Grow it before building a large reply.
    pub memory: &'a CallMemory,
    /// What all calls take their memory from.
    pub budget: &'a RequestMemory,
}

impl Call<'_> {
    pub fn request<M: Message + Default>(&self) -> Result<M, Exception> {
        self.decode(self.param.clone())
    }

    /// For a request that outlives its call. It shares no memory with the call's frame, which can then be freed.
    pub fn copied_request<M: Message + Default>(&self) -> Result<M, Exception> {
        self.decode(&self.param[..])
    }

    fn decode<M: Message + Default>(&self, param: impl Buf) -> Result<M, Exception> {
        M::decode(param)
            .map_err(|cause| Exception::refused(format!("the request of {} is malformed: {cause}", quote(self.method))))
    }

    /// The exception for a method that the gateway does not have.
    pub fn not_served(&self) -> Exception {
        Exception::refused(format!("Terrace does not serve HBase's call {}", quote(self.method)))
    }
}

/// An encoded response, and the cell block that goes with it.
#[derive(Default)]
pub struct Reply {
    pub message: Vec<u8>,
    pub cells: Vec<u8>,
}

impl Reply {
    pub fn new(response: &impl Message) -> Self {
        Self { message: response.encode_to_vec(), cells: Vec::new() }
    }
}

pub type Answer = Result<Reply, Exception>;
