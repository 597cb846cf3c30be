//! The calls that go to every region of a range.

use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use terrace_common::{check_table_name, limits};
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, unexpected_reply};
use crate::routing::{CallKind, Target};
use crate::{Error, ErrorKind, Estimate, KeyRange, RegionInfo, Result};

/// How many regions one call works on at once. More would finish sooner, and would start more flushes or compactions
/// beside the cluster's ordinary load.
const CONCURRENT_REGIONS: usize = 8;

/// Whole ranges and regions.
impl Table {
    /// Deletes every row in `range`, at a cost that does not grow with their number.
    ///
    /// It is atomic in each region, and not across them. If it fails with some regions done, the error is
    /// [`OutcomeUnknown`](ErrorKind::OutcomeUnknown); call it again to finish.
    pub async fn delete_range(&self, range: KeyRange) -> Result<()> {
        for key in [&range.start, &range.end] {
            // One byte more lets a range end just after the longest key.
            limits::check_size("the range's key", key.len().saturating_sub(1), limits::ROW_KEY_BYTES)?;
        }
        let everything = range == KeyRange::all();
        // Regions remember which keys each id has deleted. So even across a split or a merge, a retry never deletes a
        // row that was written after the first attempt.
        let mut session = self.client.shared.sessions.take();
        let id = session.next_id();
        self.send_to_all(range, CallKind::Write, |remaining| {
            // A disabled table accepts only the range of all keys.
            let range = if everything { KeyRange::all() } else { remaining.clone() };
            Request::DeleteRange(v1::DeleteRange { id: Some(id.clone()), range: Some(range.into()) })
        })
        .await
    }

    /// Deletes every row, and keeps the families and regions. It works on a disabled table too.
    pub async fn truncate(&self) -> Result<()> {
        self.delete_range(KeyRange::all()).await
    }

    /// Writes what the table holds in memory to files in the shared store. Writes are durable without it.
    ///
    /// The timeout bounds the search for each region's leader, and not the work.
    pub async fn flush(&self) -> Result<()> {
        self.flush_range(KeyRange::all()).await
    }

    /// Flushes the regions that overlap `range`.
    #[doc(hidden)]
    pub async fn flush_range(&self, range: KeyRange) -> Result<()> {
        self.send_to_all(range, CallKind::Maintenance, |_| Request::Flush(v1::Flush {})).await
    }

    /// Flushes, then merges the files of each family in each region into one sorted run.
    ///
    /// The timeout bounds the search for each region's leader, and not the work.
    pub async fn compact(&self) -> Result<()> {
        self.compact_range(KeyRange::all()).await
    }

    /// Compacts the regions that overlap `range`.
    #[doc(hidden)]
    pub async fn compact_range(&self, range: KeyRange) -> Result<()> {
        self.send_to_all(range, CallKind::Maintenance, |_| Request::Compact(v1::Compact {})).await
    }

    /// About how many rows and bytes `range` holds. It reads indexes and no data, so it takes moments at any size.
    pub async fn estimate(&self, range: KeyRange) -> Result<Estimate> {
        let measure = |subrange| async move {
            let (mut rest, mut replies) = (Some::<KeyRange>(subrange), Vec::new());
            while let Some(remaining) = rest {
                let request = Request::Estimate(v1::Estimate { range: Some(remaining.clone().into()) });
                let mut region_request = self.region_request(CallKind::Read, Instant::now());
                let (region, Response::Estimate(reply)) =
                    region_request.deliver(Target::Key(&remaining.start), request).await?
                else {
                    return Err(unexpected_reply(CallKind::Read));
                };
                replies.push(reply);
                rest = after(remaining, &region.range);
            }
            Ok(replies)
        };
        let replies =
            futures::stream::iter(self.split_by_region(range).await?).map(measure).buffer_unordered(CONCURRENT_REGIONS);
        let mut total = Estimate::default();
        for reply in replies.try_concat().await? {
            (total.rows, total.bytes) =
                (total.rows.saturating_add(reply.rows), total.bytes.saturating_add(reply.bytes));
        }
        Ok(total)
    }

    /// The table's regions, in order of key.
    pub async fn regions(&self) -> Result<Vec<RegionInfo>> {
        check_table_name(self.name())?;
        let mut regions: Vec<RegionInfo> = Vec::new();
        let mut rest = KeyRange::all();
        loop {
            let page = self.routes.fetch(rest.clone(), false, self.client.read_deadline(Instant::now())).await?;
            regions.extend(page.into_iter().map(RegionInfo::decode));
            match regions.last() {
                Some(last) if last.range.end > rest.start => rest.start = last.range.end.clone(),
                _ => return Ok(regions),
            }
        }
    }

    /// The first regions that overlap `range`, or with `reverse` the last: as many as a master lists at once.
    #[doc(hidden)]
    pub async fn regions_page(&self, range: KeyRange, reverse: bool) -> Result<Vec<RegionInfo>> {
        let page = self.routes.fetch(range, reverse, self.client.read_deadline(Instant::now())).await?;
        Ok(page.into_iter().map(RegionInfo::decode).collect())
    }

    /// Sends calls until every key of `range` is covered by one that succeeded. `request` builds the call for the keys
    /// still to cover.
    async fn send_to_all(&self, range: KeyRange, kind: CallKind, request: impl Fn(&KeyRange) -> Request) -> Result<()> {
        let subranges = self.split_by_region(range).await?;
        // After a failure no further subrange starts, and those in progress finish, so the error can say whether
        // anything changed.
        let progress = Mutex::new(Progress::default());
        let work = |subrange| self.send_to_subrange(subrange, kind, &request, &progress);
        futures::stream::iter(subranges).for_each_concurrent(CONCURRENT_REGIONS, work).await;
        match progress.into_inner() {
            Progress { error: None, .. } => Ok(()),
            Progress { error: Some(error), changed } if changed && error.kind() != ErrorKind::OutcomeUnknown => {
                Err(Error::new(ErrorKind::OutcomeUnknown, format!("only some of the rows may be deleted: {error}")))
            }
            Progress { error: Some(error), .. } => Err(error),
        }
    }

    /// `range`, cut at the borders of the cached regions.
    async fn split_by_region(&self, range: KeyRange) -> Result<Vec<KeyRange>> {
        let mut subranges = Vec::new();
        let mut rest = Some(range).filter(|range| !range.is_empty());
        while let Some(range) = rest {
            let region = self.routes.find(Target::Key(&range.start), self.client.read_deadline(Instant::now())).await?;
            subranges.extend(range.intersect(&region.range));
            rest = after(range, &region.range);
        }
        Ok(subranges)
    }

    /// Covers a subrange that belonged to one region when it was cut, and may belong to several by now.
    async fn send_to_subrange(
        &self,
        subrange: KeyRange,
        kind: CallKind,
        request: &impl Fn(&KeyRange) -> Request,
        progress: &Mutex<Progress>,
    ) {
        let mut rest = Some(subrange);
        while let Some(remaining) = rest.take().filter(|_| progress.lock().error.is_none()) {
            let mut region_request = self.region_request(kind, Instant::now());
            let delivered = region_request.deliver(Target::Key(&remaining.start), request(&remaining)).await;
            let mut progress = progress.lock();
            progress.changed |=
                kind == CallKind::Write && (delivered.is_ok() || !region_request.in_doubt_ranges().is_empty());
            match delivered {
                Ok((region, Response::Done(_))) => rest = after(remaining, &region.range),
                Ok(_) => progress.error = Some(unexpected_reply(kind)),
                Err(error) => progress.error = Some(region_request.write_error(&remaining.start, &error)),
            }
        }
    }
}

#[derive(Default)]
struct Progress {
    /// Whether any rows may have been deleted.
    changed: bool,
    error: Option<Error>,
}

/// The keys of `range` that lie past the end of `done`.
fn after(range: KeyRange, done: &KeyRange) -> Option<KeyRange> {
    (!done.end.is_empty() && range.ends_after(&done.end)).then(|| KeyRange { start: done.end.clone(), end: range.end })
}
