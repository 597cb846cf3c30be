//! The calls of a bulk load. They carry the engine's formats, so they are for `terrace import` alone.

use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, unexpected_reply};
use crate::routing::{CallKind, Target};
use crate::{KeyRange, Result};

#[doc(hidden)]
impl Table {
    /// Reserves names for `files` files in the region that holds `key`. Also returns that region's range.
    pub async fn begin_load(&self, key: &[u8], files: u32) -> Result<(KeyRange, v1::LoadTicket)> {
        let mut region_request = self.region_request(CallKind::Read, Instant::now());
        match region_request.deliver(Target::Key(key), Request::BeginLoad(v1::BeginLoad { files })).await? {
            (region, Response::LoadTicket(ticket)) => Ok((region.range.clone(), ticket)),
            _ => Err(unexpected_reply(CallKind::Read)),
        }
    }

    /// Asks the region that holds `key` to adopt its part of the uploaded files, and returns its range. `None` means
    /// that the region refused them, and they must be uploaded again under new names.
    pub async fn finish_load(&self, key: &[u8], finish: v1::FinishLoad) -> Result<Option<KeyRange>> {
        let mut region_request = self.region_request(CallKind::Maintenance, Instant::now());
        match region_request.deliver(Target::Key(key), Request::FinishLoad(finish)).await? {
            (region, Response::FinishLoad(reply)) => Ok(reply.adopted.then(|| region.range.clone())),
            _ => Err(unexpected_reply(CallKind::Write)),
        }
    }
}
