//! The calls of a bulk load. They carry the engine's formats, so they are for `terrace import` alone.

use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, misfit};
use crate::routing::{Purpose, Target};
use crate::{KeyRange, Result};

#[doc(hidden)]
impl Table {
    /// Reserves names for so many files in the region that holds `key`, whose range it returns too.
    pub async fn begin_load(&self, key: &[u8], files: u32) -> Result<(KeyRange, v1::LoadTicket)> {
        let mut errand = self.errand(Purpose::Read, Instant::now());
        match errand.deliver(Target::Key(key), Request::BeginLoad(v1::BeginLoad { files })).await? {
            (region, Response::LoadTicket(ticket)) => Ok((region.range.clone(), ticket)),
            _ => Err(misfit(Purpose::Read)),
        }
    }

    /// The range of the region that holds `key`, if it has adopted its part of the files. If it has not, they have to
    /// be uploaded again under new names.
    pub async fn finish_load(&self, key: &[u8], finish: v1::FinishLoad) -> Result<Option<KeyRange>> {
        let mut errand = self.errand(Purpose::Upkeep, Instant::now());
        match errand.deliver(Target::Key(key), Request::FinishLoad(finish)).await? {
            (region, Response::FinishLoad(reply)) => Ok(reply.adopted.then(|| region.range.clone())),
            _ => Err(misfit(Purpose::Write)),
        }
    }
}
