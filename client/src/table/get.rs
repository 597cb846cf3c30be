//! Gets of one row and of many.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use prost::Message;
use terrace_common::limits;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::batch::{Item, Lane, Results};
use super::{Table, read_kind, unexpected_reply};
use crate::routing::{CallKind, Target};
use crate::{Cell, Error, ErrorKind, Result, Row, Select};

/// The limit on the replies to one multi-row get, and how much of it they have used.
struct ReplyQuota {
    max_bytes: usize,
    used_bytes: AtomicUsize,
}

/// Reads of rows by key. They see every write that was acknowledged before they began, unless
/// [`Select::max_staleness`] allows otherwise.
impl Table {
    /// The newest version of every column of a row, or `None` if there is no such row.
    pub async fn get(&self, row: impl AsRef<[u8]>) -> Result<Option<Row>> {
        self.get_one(checked_key(row)?, None, CallKind::Read).await
    }

    /// The chosen cells of a row, or `None` if it has none of them.
    pub async fn get_with(&self, row: impl AsRef<[u8]>, select: &Select) -> Result<Option<Row>> {
        select.validate()?;
        self.get_one(checked_key(row)?, Some(select.into()), read_kind(select)).await
    }

    async fn get_one(&self, key: Bytes, select: Option<v1::Select>, kind: CallKind) -> Result<Option<Row>> {
        let request = Request::Get(v1::Get { rows: vec![key.clone()], select });
        match self.region_request(kind, Instant::now()).deliver(Target::Key(&key), request).await? {
            (_, Response::Get(mut reply)) if reply.results.len() == 1 => decode(key, reply.results.remove(0)),
            _ => Err(unexpected_reply(kind)),
        }
    }

    /// Reads any number of rows, and returns the result for each, in order. Each row is read at its own
    /// moment. But up to 1,024 rows of one [row group](crate::RowGroups), with under 1 MiB of cells, are of one instant.
    pub async fn get_many(
        &self,
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
        select: &Select,
    ) -> Vec<Result<Option<Row>>> {
        self.get_many_within(rows, select, usize::MAX).await
    }

    /// Like [`get_many`](Self::get_many), but once the replies exceed `max_bytes`, the rows that have not been
    /// requested yet fail.
    #[doc(hidden)]
    pub async fn get_many_within(
        &self,
        rows: impl IntoIterator<Item = impl AsRef<[u8]>>,
        select: &Select,
        max_bytes: usize,
    ) -> Vec<Result<Option<Row>>> {
        let valid = select.validate();
        let keys = rows.into_iter().map(|row| valid.clone().and_then(|()| checked_key(row))).collect();
        let (results, quota) = (Results::new(), ReplyQuota { max_bytes, used_bytes: 0.into() });
        self.run_batch(keys, &results, |lane| self.get_lane(lane, select, &results, &quota)).await;
        results.finish()
    }

    async fn get_lane(
        &self,
        mut lane: Lane<Bytes>,
        select: &Select,
        results: &Results<Option<Row>>,
        quota: &ReplyQuota,
    ) {
        while let Some(mut remaining) = lane.next_call() {
            while !remaining.is_empty() {
                let Err(error) = self.get_some(&mut remaining, select, results, quota).await else { continue };
                remaining.drain(..).for_each(|(position, _)| results.fail(position, error.clone()));
                if error.kind() == ErrorKind::Unavailable {
                    return lane.positions().for_each(|position| results.fail(position, error.clone()));
                }
            }
        }
    }

    /// Reads the first row of `remaining`, and as many others as fit in the same reply, and removes them from
    /// `remaining`.
    async fn get_some(
        &self,
        remaining: &mut Vec<(usize, Bytes)>,
        select: &Select,
        results: &Results<Option<Row>>,
        quota: &ReplyQuota,
    ) -> Result<()> {
        if quota.used_bytes.load(Relaxed) > quota.max_bytes {
            return Err(Error::invalid(format!("the rows are past {} MiB: ask for fewer", quota.max_bytes >> 20)));
        }
        let kind = read_kind(select);
        let mut region_request = self.region_request(kind, results.last_progress());
        loop {
            let (region, server) = region_request.route(Target::Key(&remaining[0].1)).await?;
            let rows: Vec<_> =
                remaining.iter().map(|(_, key)| key).filter(|key| region.range.contains(key)).cloned().collect();
            let asked = rows.len();
            let request = Some(Request::Get(v1::Get { rows, select: Some(select.into()) }));
            match region_request.attempt(&region, server, &mut v1::Call { request, ..Default::default() }).await? {
                None if region_request.is_throttled() => {
                    region_request.extend(self.client.read_deadline(results.last_progress()));
                }
                None => {}
                Some(Response::Get(reply)) if (1..=asked).contains(&reply.results.len()) => {
                    quota.used_bytes.fetch_add(reply.encoded_len(), Relaxed);
                    let answered = remaining.extract_if(.., |(_, key)| region.range.contains(key));
                    let paired = reply.results.into_iter().zip(answered);
                    results.answer(paired.map(|(result, (position, key))| (position, decode(key, result))));
                    return Ok(());
                }
                Some(_) => return Err(unexpected_reply(kind)),
            }
        }
    }
}

fn checked_key(row: impl AsRef<[u8]>) -> Result<Bytes> {
    limits::check_row_key(row.as_ref()).map(|()| Bytes::copy_from_slice(row.as_ref()))
}

fn decode(key: Bytes, result: v1::get_reply::Result) -> Result<Option<Row>> {
    let cells = Result::<Vec<Cell>>::from(result)?;
    Ok((!cells.is_empty()).then(|| Row::new(key, cells)))
}

impl Item for Bytes {
    fn row(&self) -> &[u8] {
        self
    }

    fn bytes(&self) -> usize {
        self.len()
    }
}
