//! Gets and scans. The view is taken after the barrier, and the route is checked against that view.

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_common::{Cell, Epoch, Error, ErrorKind, Select, limits};
use terrace_engine::{PageRequest, View};
use terrace_env::is_planted;
use terrace_proto::v1;

use super::{Answer, Replica, check_enabled};
use crate::room::{Lease, Room, SMALL_ROW_BYTES};

/// How many rows of one get wait for the disk or the store at once. Its reply has room for as many again.
const PARALLEL_ROWS: usize = 8;
/// Larger rows are returned one at a time.
const BATCHED_ROW_BYTES: usize = 1 << 20;
/// The sizes that a row is tried at, after the [small](SMALL_ROW_BYTES) one.
const LARGE_ROW_BYTES: [usize; 3] = [BATCHED_ROW_BYTES, 16 << 20, limits::GET_BYTES];

/// A get under way.
struct Gathered {
    results: Vec<v1::get_reply::Result>,
    bytes: usize,
}

impl Replica {
    pub async fn get(&self, epoch: Epoch, get: v1::Get, room: &Room, lease: &mut Lease) -> Answer<v1::GetReply> {
        let select = Select::try_from(get.select.unwrap_or_default())?;
        let mut gathered = Gathered { results: Vec::with_capacity(get.rows.len().min(1024)), bytes: 0 };
        let (mut rows, mut row_bytes, mut larger) = (&get.rows[..], SMALL_ROW_BYTES, LARGE_ROW_BYTES.into_iter());
        while !self.read_rows(epoch, &select, rows, row_bytes, &mut gathered).await?
            && gathered.bytes <= PARALLEL_ROWS * SMALL_ROW_BYTES
            && let Some(next) = larger.next()
        {
            let rest = &get.rows[gathered.results.len()..];
            (rows, row_bytes) = (if next <= BATCHED_ROW_BYTES { rest } else { &rest[..1] }, next);
            // With no view in hand, which would keep flushed memtables in memory.
            Box::pin(room.renew(lease, row_bytes * rows.len().min(2 * PARALLEL_ROWS))).await;
        }
        Ok(v1::GetReply { results: gathered.results })
    }

    /// Reads rows until the reply is full. Returns false if it stops at one that needs more than `row_bytes`.
    async fn read_rows(
        &self,
        epoch: Epoch,
        select: &Select,
        rows: &[Bytes],
        row_bytes: usize,
        gathered: &mut Gathered,
    ) -> Answer<bool> {
        let view = self.fresh_view(select).await?;
        self.check_route(epoch, rows.iter().all(|row| row.is_empty() || view.range().contains(row)))?;
        check_enabled(&view)?;
        let reader = &view.reader(select, self.read_time()?)?;
        let read = |at: usize| async move {
            limits::check_row_key(&rows[at])?;
            match reader.get_within(&rows[at], row_bytes).await {
                Err(error) => Err(Box::pin(self.doubt_damage(error)).await),
                Ok(cells) => Ok(cells.inspect(|_| self.traffic.record(&rows[at]))),
            }
        };
        // Gives what to return, once the reply ends.
        let mut add = |result: Result<Option<Vec<Cell>>, Error>| match result.transpose() {
            None => Ok(Some(false)),
            Some(Err(error)) if error.kind() == ErrorKind::Unavailable => Err(error),
            Some(result) => {
                gathered.bytes += result.iter().flatten().map(Cell::size).sum::<usize>() + Cell::OVERHEAD_BYTES;
                gathered.results.push(result.into());
                Ok((gathered.bytes >= PARALLEL_ROWS * row_bytes).then_some(true))
            }
        };
        if rows.len() == 1 {
            return Ok(add(read(0).await)?.unwrap_or(true));
        }
        let mut results = stream::iter(0..rows.len()).map(read).buffered(PARALLEL_ROWS);
        while let Some(result) = results.next().await {
            if let Some(fits) = add(result)? {
                return Ok(fits);
            }
        }
        Ok(true)
    }

    pub async fn scan(&self, epoch: Epoch, scan: v1::Scan) -> Answer<v1::ScanReply> {
        let request = PageRequest {
            range: terrace_proto::key_range(&scan.range),
            reverse: scan.reverse,
            select: scan.select.unwrap_or_default().try_into()?,
            resume: scan.resume.unwrap_or_default().into(),
            max_rows: scan.max_rows,
            count_only: scan.count_only,
        };
        let view = self.fresh_view(&request.select).await?;
        let (wanted, own) = (&request.range, view.range());
        let begins_here = match request.reverse {
            true => wanted.ends_after(&own.start) && (own.end.is_empty() || !wanted.ends_after(&own.end)),
            false => own.contains(&wanted.start),
        };
        self.check_route(epoch, begins_here)?;
        check_enabled(&view)?;
        let page = match view.scan(&request, self.read_time()?).await {
            Ok(page) => page,
            Err(error) => return Err(self.doubt_damage(error).await.into()),
        };
        self.traffic.record(page.rows.first().map_or(&wanted.start, |row| &row.key));
        Ok(page.into())
    }

    pub async fn estimate(&self, epoch: Epoch, estimate: v1::Estimate) -> Answer<v1::EstimateReply> {
        let view = self.fresh_view(&Select::new()).await?;
        self.check_route(epoch, true)?;
        let found = view.estimate(&terrace_proto::key_range(&estimate.range)).await?;
        Ok(v1::EstimateReply { rows: found.rows, bytes: found.bytes })
    }

    /// A follower that is far behind, or a leader that was replaced while it stalled, may miss a file that has rightly
    /// been collected. Only a replica that still leads can tell.
    async fn doubt_damage(&self, error: Error) -> Error {
        let is_doubtful = error.kind() == ErrorKind::Corrupt && self.group.read_barrier().await.is_err();
        if is_doubtful { Error::unavailable(error.message()) } else { error }
    }

    pub(super) async fn fresh_view(&self, select: &Select) -> Answer<View> {
        let barrier = match select.max_staleness {
            Some(bound) => self.group.stale_barrier(bound).await,
            None if is_planted("stale-read") => Ok(()),
            None if self.group.leading().is_none() => return Err(self.not_leader()),
            None => self.group.read_barrier().await,
        };
        barrier.map(|()| self.view()).map_err(|error| self.redirect(error))
    }
}
