//! Brings regions' descriptors forward by the changes that the archive has after them.
//!
//! Writing changes to SSTs takes an engine, which the masters do not have. So a [`Replayer`] does that, a bounded amount
//! at a time, and this file asks again until every key has come as far as it can.

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use prost::Message;
use terrace_common::{Error, KeyRange, Result};
use terrace_proto::cluster::replay_progress::Stop as Progress;
use terrace_proto::cluster::{RegionDescriptor, ReplayProgress, ReplayRequest};
use terrace_proto::key_range;
use terrace_store::Manifest;

/// How many key ranges are replayed at once. Most of a small replay is spent waiting for the store.
const PARALLEL_REPLAYS: usize = 8;

pub trait Replayer: Sync {
    fn replay(&self, request: ReplayRequest) -> BoxFuture<'_, Result<ReplayProgress>>;
}

/// A key range that has been replayed as far as it can be.
#[derive(Debug, Clone, PartialEq)]
pub struct Replayed {
    pub descriptor: RegionDescriptor,
    pub stop: Stop,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stop {
    /// The archive has no later change.
    Head,
    /// The next change is after the request's time.
    Time,
    /// As [`PageEnd::Gap`](crate::PageEnd::Gap).
    Gap { next_ms: u64, is_new_line: bool },
    /// The object with this name is damaged, and may have the next change.
    Damaged(String),
}

/// Returns descriptors for the same keys as the requests', in key order. A region that has split since its descriptor
/// yields one for each part. Parts stay apart when they are merged again, since they can have different schemas meanwhile.
pub async fn replay_all(replayer: &dyn Replayer, mut waiting: Vec<ReplayRequest>) -> Result<Vec<Replayed>> {
    let (mut running, mut replayed) = (FuturesUnordered::new(), Vec::new());
    loop {
        while running.len() < PARALLEL_REPLAYS
            && let Some(request) = waiting.pop()
        {
            let template = ReplayRequest { descriptor: None, ..request };
            running.push(async move { (template, replayer.replay(request).await) });
        }
        let Some((template, progress)) = running.next().await else { break };
        let ReplayProgress { descriptor: Some(descriptor), stop: Some(stop) } = progress? else {
            return Err(Error::invalid("a server has answered a replay without saying how far it got"));
        };
        let go_on = |descriptor| ReplayRequest { descriptor: Some(descriptor), ..template };
        let stop = match stop {
            Progress::Paused(_) => {
                waiting.push(go_on(descriptor));
                continue;
            }
            Progress::Divides(key) => {
                let KeyRange { start, end } = key_range(&descriptor.range);
                for part in [KeyRange { start, end: key.clone() }, KeyRange { start: key, end }] {
                    waiting.push(go_on(clipped(&descriptor, part)?));
                }
                continue;
            }
            Progress::Head(_) => Stop::Head,
            Progress::Time(_) => Stop::Time,
            Progress::Gap(gap) => Stop::Gap { next_ms: gap.next_ms, is_new_line: gap.is_new_line },
            Progress::Damaged(object) => Stop::Damaged(object),
        };
        replayed.push(Replayed { descriptor, stop });
    }
    replayed.sort_by_key(|part| key_range(&part.descriptor.range).start);
    Ok(replayed)
}

fn clipped(descriptor: &RegionDescriptor, range: KeyRange) -> Result<RegionDescriptor> {
    let mut manifest = Manifest::parse(&descriptor.manifest)?;
    manifest.clip(std::slice::from_ref(&range));
    Ok(RegionDescriptor { range: Some(range.into()), manifest: manifest.encode_to_vec().into(), ..descriptor.clone() })
}
