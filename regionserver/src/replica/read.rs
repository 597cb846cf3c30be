//! Gets and scans. The view is taken after the barrier, and the route is checked against that view.

use futures::{StreamExt, stream};
use terrace_common::env::is_planted;
use terrace_common::{Cell, Epoch, Error, ErrorKind, Select, limits};
use terrace_engine::{PageRequest, View};
use terrace_proto::v1;

use super::{Answer, Replica, check_enabled};

/// A get's reply takes no further row once it has this many bytes.
const REPLY_BYTES: usize = 8 << 20;
/// How many rows of one get wait for the disk or the store at once.
const PARALLEL_ROWS: usize = 8;

impl Replica {
    pub async fn get(&self, epoch: Epoch, get: v1::Get) -> Answer<v1::GetReply> {
        let select = Select::try_from(get.select.unwrap_or_default())?;
        let view = self.fresh_view(&select).await?;
        self.check_route(epoch, get.rows.iter().all(|row| row.is_empty() || view.range().contains(row)))?;
        check_enabled(&view)?;
        let reader = &view.reader(&select, self.machine.signals.now_ms())?;
        let mut reply = v1::GetReply { results: Vec::with_capacity(get.rows.len().min(1024)) };
        let single = get.rows.len() == 1;
        let reads = get.rows.into_iter().map(|row| async move {
            limits::check_row_key(&row)?;
            self.traffic.record(&row);
            reader.get(&row).await.map_err(|error| self.doubt_damage(error))
        });
        let mut bytes = 0;
        // Says whether there is room for more.
        let mut add = |result: Result<Vec<Cell>, Error>| match result {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            result => {
                bytes += result.iter().flatten().map(Cell::size).sum::<usize>() + Cell::OVERHEAD_BYTES;
                reply.results.push(result.into());
                Ok(bytes < REPLY_BYTES)
            }
        };
        if single {
            for read in reads {
                add(read.await)?;
            }
        } else {
            let mut results = stream::iter(reads).buffered(PARALLEL_ROWS);
            while let Some(result) = results.next().await
                && add(result)?
            {}
        }
        Ok(reply)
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
        let page = view.scan(&request, self.machine.signals.now_ms()).await;
        let page = page.map_err(|error| self.doubt_damage(error))?;
        self.traffic.record(page.rows.first().map_or(&wanted.start, |row| &row.key));
        Ok(page.into())
    }

    pub async fn estimate(&self, epoch: Epoch, estimate: v1::Estimate) -> Answer<v1::EstimateReply> {
        let view = self.fresh_view(&Select::new()).await?;
        self.check_route(epoch, true)?;
        let found = view.estimate(&terrace_proto::key_range(&estimate.range)).await?;
        Ok(v1::EstimateReply { rows: found.rows, bytes: found.bytes })
    }

    /// A follower that is far behind may miss a file that has rightly been collected. Only the leader can tell.
    fn doubt_damage(&self, error: Error) -> Error {
        let is_follower = error.kind() == ErrorKind::Corrupt && self.group.leading().is_none();
        if is_follower { Error::unavailable(error.message()) } else { error }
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
