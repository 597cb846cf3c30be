//! Gets, scans and estimates.
//!
//! Each first waits at Raft's read barrier, then takes a view of the region, and then checks its route against that
//! view. In any other order, a read could miss an acknowledged write or be answered from keys that the region has given
//! up.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_common::{Cell, Epoch, Error, ErrorKind, KeyRange, ScanPage, Select, limits};
use terrace_engine::{PageRequest, View};
use terrace_env::random::random_id;
use terrace_env::time::{Instant, timeout};
use terrace_proto::v1;

use super::explain::encode_step;
use super::group_read;
use super::groups::Groups;
use super::peer::{CallResult, Peer, check_enabled};
use super::traffic::Traffic;
use crate::row_quota::{RowPermit, RowQuota, SMALL_ROW_BYTES};

/// How many rows of one get wait for the disk or the store at once. More would hide more latency, but each needs
/// memory. A reply ends once it has as many bytes as this many rows may take, and the client then asks for the rest.
pub(super) const PARALLEL_ROWS: usize = 8;
/// A larger row is read alone, so that one get never holds memory for many of them.
pub(super) const BATCHED_ROW_BYTES: usize = 1 << 20;
/// The size limits with which a row is read again if it exceeds [`SMALL_ROW_BYTES`]. More steps would reserve less
/// memory in vain, but read a large row more often.
pub(super) const LARGE_ROW_BYTES: [usize; 3] = [BATCHED_ROW_BYTES, 16 << 20, limits::GET_BYTES];
/// A get of many rows with a filter replies with what it has after this long, as a page of a scan does. Otherwise it could
/// miss its deadline at every attempt.
const MAX_FILTER_TIME: Duration = Duration::from_millis(250);
/// How long a sick follower keeps a read waiting for the entries that it lacks, which its leader may be withholding. It
/// is far above a round trip to the leader. The client then asks another replica.
const SICK_FOLLOWER_WAIT: Duration = Duration::from_millis(100);

/// The results of a get so far.
struct PartialReply {
    results: Vec<v1::get_reply::Result>,
    bytes: usize,
}

/// Why a pass over a get's rows has stopped.
#[derive(PartialEq)]
enum Stop {
    /// All rows have been read, or the reply is full.
    Done,
    /// The next row exceeds the size limit of this pass.
    RowTooLarge,
}

pub(crate) struct ReadPath {
    peer: Arc<Peer>,
    groups: Option<Arc<Groups>>,
    traffic: Arc<Traffic>,
}

impl ReadPath {
    pub(super) fn new(peer: Arc<Peer>, groups: Option<Arc<Groups>>, traffic: Arc<Traffic>) -> Self {
        Self { peer, groups, traffic }
    }

    /// Whether a call is a get or a scan of several rows of one row group, which must not be cut short.
    pub fn is_of_one_group(&self, call: &v1::Call) -> bool {
        match &call.request {
            Some(v1::call::Request::Get(get)) => self.group_of_rows(&get.rows).is_some(),
            Some(v1::call::Request::Scan(scan)) => {
                self.groups.is_some() && self.group_of_range(&terrace_proto::key_range(&scan.range)).is_some()
            }
            _ => false,
        }
    }

    /// `None` for a single row too, which is always read at one instant.
    fn group_of_rows<'a>(&'a self, rows: &'a [Bytes]) -> Option<(&'a Groups, &'a [u8])> {
        let (groups, (first, others)) = (self.groups.as_deref()?, rows.split_first()?);
        let group = groups.rule.group_of(first);
        let is_shared = !others.is_empty() && others.iter().all(|row| groups.rule.group_of(row) == group);
        (is_shared && !group.is_empty()).then_some((groups, group))
    }

    fn group_of_range<'a>(&'a self, range: &'a KeyRange) -> Option<(&'a Groups, &'a [u8])> {
        let groups = self.groups.as_deref().filter(|_| !range.is_empty())?;
        Some((groups, groups.rule.group_of_range(range)?))
    }

    /// Reads a prefix of the rows. `permit` holds the memory of large rows until the reply has been sent.
    pub async fn get(
        &self,
        epoch: Epoch,
        get: v1::Get,
        quota: &RowQuota,
        permit: &mut RowPermit,
    ) -> CallResult<v1::GetReply> {
        let select = Select::try_from(get.select.unwrap_or_default())?;
        if let Some((groups, group)) = self.group_of_rows(&get.rows) {
            self.view_after_barrier(&select).await?;
            let read = groups.read(&self.peer, epoch, group);
            let results = Box::pin(group_read::get(&self.peer, read, &get.rows, &select, quota, permit)).await?;
            get.rows[..results.len()].iter().for_each(|row| self.traffic.record(row));
            return Ok(v1::GetReply { results });
        }
        let mut reply = PartialReply { results: Vec::with_capacity(get.rows.len().min(1024)), bytes: 0 };
        let (mut rows, mut row_bytes) = (&get.rows[..], SMALL_ROW_BYTES);
        let mut larger_limits = LARGE_ROW_BYTES.into_iter();
        // A reply that is large already is sent as it is, so that no get waits for memory while it holds much.
        while self.read_rows(epoch, &select, rows, row_bytes, &mut reply).await? == Stop::RowTooLarge
            && reply.bytes <= PARALLEL_ROWS * SMALL_ROW_BYTES
            && let Some(next) = larger_limits.next()
        {
            let rest = &get.rows[reply.results.len()..];
            rows = if next <= BATCHED_ROW_BYTES { rest } else { &rest[..1] };
            row_bytes = next;
            // No view is held during this wait, since a view would keep flushed memtables in memory.
            Box::pin(quota.reacquire(permit, row_bytes * rows.len().min(2 * PARALLEL_ROWS))).await;
        }
        Ok(v1::GetReply { results: reply.results })
    }

    /// Adds rows of up to `row_bytes` each to the reply.
    async fn read_rows(
        &self,
        epoch: Epoch,
        select: &Select,
        rows: &[Bytes],
        row_bytes: usize,
        reply: &mut PartialReply,
    ) -> CallResult<Stop> {
        let view = self.view_after_barrier(select).await?;
        self.peer.check_route(epoch, rows.iter().all(|row| row.is_empty() || view.range().contains(row)))?;
        check_enabled(&view)?;
        let now_ms = self.peer.time.for_read()?;
        let reader = &match select.filter {
            Some(_) => Box::pin(view.prepare_reader(select, now_ms)).await?,
            None => view.reader(select, now_ms)?,
        };
        let read = |index: usize| async move {
            limits::check_row_key(&rows[index])?;
            match reader.get_within(&rows[index], row_bytes).await {
                Err(error) => Err(Box::pin(confirm_corruption(&self.peer, error)).await),
                Ok(cells) => Ok(cells.inspect(|_| self.traffic.record(&rows[index]))),
            }
        };
        // Adds one row's result, and says whether to stop. A retryable error fails the whole call, and any other only
        // its row.
        let mut add = |result: Result<Option<Vec<Cell>>, Error>| match result.transpose() {
            None => Ok(Some(Stop::RowTooLarge)),
            Some(Err(error)) if error.kind() == ErrorKind::Unavailable => Err(error),
            Some(result) => {
                reply.bytes += result.iter().flatten().map(Cell::size).sum::<usize>() + Cell::OVERHEAD_BYTES;
                reply.results.push(result.into());
                Ok((reply.bytes >= PARALLEL_ROWS * row_bytes).then_some(Stop::Done))
            }
        };
        if rows.len() == 1 {
            return Ok(add(read(0).await)?.unwrap_or(Stop::Done));
        }
        let mut results = stream::iter(0..rows.len()).map(read).buffered(PARALLEL_ROWS);
        let started = select.filter.as_ref().map(|_| Instant::now());
        while let Some(result) = results.next().await {
            if let Some(stop) = add(result)? {
                return Ok(stop);
            }
            if started.is_some_and(|started| started.elapsed() >= MAX_FILTER_TIME) {
                break;
            }
        }
        Ok(Stop::Done)
    }

    /// Returns the bytes of a [`v1::ScanReply`].
    pub async fn scan(&self, epoch: Epoch, scan: v1::Scan) -> CallResult<Bytes> {
        let range = terrace_proto::key_range(&scan.range);
        let group = self.group_of_range(&range);
        let request = PageRequest {
            range: range.clone(),
            reverse: scan.reverse,
            select: scan.select.unwrap_or_default().try_into()?,
            resume: scan.resume.unwrap_or_default().into(),
            max_rows: scan.max_rows,
            count_only: scan.count_only,
            is_unhurried: group.is_some(),
        };
        let view = self.view_after_barrier(&request.select).await?;
        let (wanted, own) = (&request.range, view.range());
        let begins_here = if request.reverse {
            wanted.ends_after(&own.start) && (own.end.is_empty() || !wanted.ends_after(&own.end))
        } else {
            own.contains(&wanted.start)
        };
        self.peer.check_route(epoch, begins_here)?;
        check_enabled(&view)?;
        let now_ms = self.peer.time.for_read()?;
        let page = match group {
            Some((groups, group)) => {
                Box::pin(group_read::scan(&self.peer, groups.read(&self.peer, epoch, group), &request)).await?
            }
            None => match view.scan(&request, now_ms).await {
                Ok(page) => page,
                Err(error) => return Err(confirm_corruption(&self.peer, error).await.into()),
            },
        };
        // A page counts as one row, so that one long scan does not make a region hot.
        if let Some(slot) = self.traffic.count_row() {
            let key = Box::pin(self.random_key(&view, &request, &page, now_ms)).await;
            self.traffic.sample(slot, key.as_ref().unwrap_or(&wanted.start));
        }
        Ok(terrace_proto::encode_page(page))
    }

    /// The key of a random row of a page. If pages were sampled by their first keys, scans that all begin at one key
    /// would look like traffic on one row, which no split can divide.
    async fn random_key(&self, view: &View, request: &PageRequest, page: &ScanPage, now_ms: u64) -> Option<Bytes> {
        if !request.count_only {
            let position = random_id().checked_rem(page.rows.len() as u64)?;
            return Some(page.rows[position as usize].key.clone());
        }
        if !self.traffic.is_busy() {
            return None;
        }
        // The page of a count has no keys, so count again up to a random row, and see where that stops. On average this
        // reads half a page, and only for the pages that are sampled.
        let shorter = PageRequest { max_rows: 1 + random_id().checked_rem(page.counted)?, ..request.clone() };
        let rest = view.scan(&shorter, now_ms).await.ok()?.rest?;
        if request.reverse {
            return Some(rest.end);
        }
        // The rest begins at the successor of the last row, which is its key and a zero byte.
        Some(rest.start.slice_ref(rest.start.strip_suffix(&[0]).unwrap_or(&rest.start)))
    }

    pub async fn estimate(&self, epoch: Epoch, estimate: v1::Estimate) -> CallResult<v1::EstimateReply> {
        let view = self.view_after_barrier(&Select::new()).await?;
        self.peer.check_route(epoch, true)?;
        let found = view.size_estimator().estimate(&terrace_proto::key_range(&estimate.range)).await?;
        Ok(v1::EstimateReply { rows: found.rows, bytes: found.bytes })
    }

    /// Reads a row, and says which layers that took and how long.
    pub async fn explain(&self, epoch: Epoch, v1::Explain { row }: v1::Explain) -> CallResult<v1::ExplainReply> {
        limits::check_row_key(&row)?;
        let started = Instant::now();
        let view = self.view_after_barrier(&Select::new()).await?;
        let barrier_ns = started.elapsed().as_nanos() as u64;
        self.peer.check_route(epoch, view.range().contains(&row))?;
        check_enabled(&view)?;
        let explanation = view.explain(&row, self.peer.time.for_read()?).await?;
        Ok(v1::ExplainReply {
            server: self.peer.server.node.address().to_owned(),
            barrier_ns,
            steps: explanation.steps.into_iter().map(encode_step).collect(),
            cells: explanation.cells as u64,
            bytes: explanation.bytes as u64,
        })
    }

    /// A view that has every write acknowledged before the call, or is at most as stale as `select` allows.
    async fn view_after_barrier(&self, select: &Select) -> CallResult<View> {
        let barrier = match select.max_staleness {
            Some(bound) if self.peer.server.scheduler.is_sick() && !self.peer.is_leader() => {
                // Boxed, so that the timer does not enlarge the future of every read.
                let barrier = Box::pin(timeout(SICK_FOLLOWER_WAIT, self.peer.group.stale_barrier(bound)));
                barrier.await.unwrap_or_else(|_| {
                    Err(Error::unavailable(format!("this replica of region {} is sick and behind", self.peer.id())))
                })
            }
            Some(bound) => self.peer.group.stale_barrier(bound).await,
            None if !self.peer.is_leader() => return Err(self.peer.not_leader()),
            None => self.peer.group.read_barrier().await,
        };
        barrier.map(|()| self.peer.view()).map_err(|error| self.peer.with_redirect(error))
    }
}

/// Reports corruption only if this replica still leads, and otherwise makes the error retryable. A follower that is
/// far behind, or a leader that was replaced while it stalled, may need a file that has rightly been collected.
pub(super) async fn confirm_corruption(peer: &Peer, error: Error) -> Error {
    let is_doubtful = error.kind() == ErrorKind::Corrupt && peer.group.read_barrier().await.is_err();
    if is_doubtful { Error::unavailable(error.message()) } else { error }
}
