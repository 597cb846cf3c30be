//! The calls that go to every region of a range.

use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use terrace_common::{check_table_name, limits};
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::{Table, misfit};
use crate::routing::{Purpose, Target};
use crate::{Error, ErrorKind, Estimate, KeyRange, RegionInfo, Result};

/// How many regions are worked on at once.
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
        // Regions remember which keys an id has deleted, so no change of their borders has any deleted twice.
        let mut session = self.client.shared.sessions.take();
        let id = session.next_id();
        self.walk(range, Purpose::Write, |left| {
            // A disabled table accepts only the range of all keys.
            let range = if everything { KeyRange::all() } else { left.clone() };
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
        self.walk(KeyRange::all(), Purpose::Upkeep, |_| Request::Flush(v1::Flush {})).await
    }

    /// Flushes, then merges the files of each family in each region into one sorted run.
    ///
    /// The timeout bounds the search for each region's leader, and not the work.
    pub async fn compact(&self) -> Result<()> {
        self.walk(KeyRange::all(), Purpose::Upkeep, |_| Request::Compact(v1::Compact {})).await
    }

    /// About how many rows and bytes `range` holds. It reads indexes and no data, so it takes moments at any size.
    pub async fn estimate(&self, range: KeyRange) -> Result<Estimate> {
        let measure = |share| async move {
            let (mut rest, mut replies) = (Some::<KeyRange>(share), Vec::new());
            while let Some(left) = rest {
                let request = Request::Estimate(v1::Estimate { range: Some(left.clone().into()) });
                let mut errand = self.errand(Purpose::Read, Instant::now());
                let (region, Response::Estimate(reply)) = errand.deliver(Target::Key(&left.start), request).await?
                else {
                    return Err(misfit(Purpose::Read));
                };
                replies.push(reply);
                rest = after(left, &region.range);
            }
            Ok(replies)
        };
        let replies =
            futures::stream::iter(self.shares(range).await?).map(measure).buffer_unordered(CONCURRENT_REGIONS);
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

    /// Has every key of `range` covered by a call that succeeded. `request` is given the keys still to cover.
    async fn walk(&self, range: KeyRange, purpose: Purpose, request: impl Fn(&KeyRange) -> Request) -> Result<()> {
        let shares = self.shares(range).await?;
        // After a failure no further share starts, and those under way finish, so that the error is exact.
        let progress = Mutex::new(Progress::default());
        let work = |share| self.walk_share(share, purpose, &request, &progress);
        futures::stream::iter(shares).for_each_concurrent(CONCURRENT_REGIONS, work).await;
        match progress.into_inner() {
            Progress { error: None, .. } => Ok(()),
            Progress { error: Some(error), changed } if changed && error.kind() != ErrorKind::OutcomeUnknown => {
                Err(Error::new(ErrorKind::OutcomeUnknown, format!("only some of the rows may be deleted: {error}")))
            }
            Progress { error: Some(error), .. } => Err(error),
        }
    }

    /// `range`, cut where the regions are thought to end.
    async fn shares(&self, range: KeyRange) -> Result<Vec<KeyRange>> {
        let mut shares = Vec::new();
        let mut rest = Some(range).filter(|range| !range.is_empty());
        while let Some(range) = rest {
            let region = self.routes.find(Target::Key(&range.start), self.client.read_deadline(Instant::now())).await?;
            shares.extend(range.intersect(&region.range));
            rest = after(range, &region.range);
        }
        Ok(shares)
    }

    /// Covers what was one region's share of the range, and may be several regions' by now.
    async fn walk_share(
        &self,
        share: KeyRange,
        purpose: Purpose,
        request: &impl Fn(&KeyRange) -> Request,
        progress: &Mutex<Progress>,
    ) {
        let mut rest = Some(share);
        while let Some(left) = rest.take().filter(|_| progress.lock().error.is_none()) {
            let mut errand = self.errand(purpose, Instant::now());
            let delivered = errand.deliver(Target::Key(&left.start), request(&left)).await;
            let mut progress = progress.lock();
            progress.changed |= purpose == Purpose::Write && (delivered.is_ok() || !errand.doubted().is_empty());
            match delivered {
                Ok((region, Response::Done(_))) => rest = after(left, &region.range),
                Ok(_) => progress.error = Some(misfit(purpose)),
                Err(error) => progress.error = Some(errand.verdict(&left.start, &error)),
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
