//! Sends a stream's calls, and turns their replies into events.
//!
//! Each call is a task, so that it goes on while the caller is busy. A reply moves its lane only when the caller has taken
//! all earlier events. The lanes therefore never stand beyond the events of the latest reply, and one copy of them serves
//! for the tokens of all those events.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use terrace_common::check_table_name;
use terrace_env::task::OwnedTask;
use terrace_env::time::{Instant, sleep};
use terrace_proto::v1::call::Request;
use terrace_proto::v1::operations_client::OperationsClient;
use terrace_proto::v1::reply::Response;
use terrace_proto::{key_range, v1};

use super::lanes::{KnownRegion, Lanes};
use super::token::{Cursor, Place};
use super::{Change, ChangeEvent, ChangeQuery, ChangeToken};
use crate::admin::too_old;
use crate::net::Channel;
use crate::routing::{CallKind, Target};
use crate::table::unexpected_reply;
use crate::{ErrorKind, Result, Table};

/// The least time between two progress events. It is just below the wait of a call, so an idle table gives one a second.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(900);
/// A call that gave up this long before the caller asked for more is sent again. The outage may be over.
const STALE_FAILURE_AGE: Duration = Duration::from_secs(1);

/// A lane that is up to date lets changes gather for this long after a reply. On a busy region it would otherwise make a
/// call, with a read barrier, for nearly every log entry. It adds at most this much to a change's delay.
const GATHER_TIME: Duration = Duration::from_millis(5);

/// How one lane's call ended.
struct Answer {
    start: Bytes,
    reply: Result<v1::ReadChangesReply>,
    at: Instant,
}

pub(super) struct Reader {
    table: Table,
    cluster_id: u64,
    table_id: u64,
    lanes: Lanes,
    calls: FuturesUnordered<OwnedTask<Answer>>,
    /// The events of one reply.
    ready: VecDeque<Change>,
    /// The watermark and the time of the last progress event.
    last_progress: (u64, Instant),
    has_ended: bool,
}

impl Reader {
    /// Asks the master for a cursor, and finds the stream's start. The first event is then ready.
    pub async fn open(table: Table, query: ChangeQuery) -> Result<Self> {
        check_table_name(table.name())?;
        let ChangeQuery { start, range, follow } = query;
        let request =
            &v1::StartChangesRequest { table: table.name().into(), range: range.map(Into::into), from: start };
        let deadline = table.client.read_deadline(Instant::now());
        let started = table.client.shared.masters.query(deadline, |mut master: OperationsClient<Channel>| async move {
            master.start_changes(request.clone()).await.map_err(too_old)
        });
        let v1::ChangeCursor { cluster_id, table_id, positions } = started.await?;
        table.routes.forget_earlier_table(table_id);
        let mut reader = Self {
            table,
            cluster_id,
            table_id,
            lanes: Lanes::new(positions, follow).ok_or_else(|| unexpected_reply(CallKind::Read))?,
            calls: FuturesUnordered::new(),
            ready: VecDeque::new(),
            last_progress: (0, Instant::now()),
            has_ended: false,
        };
        reader.send_calls();
        while reader.lanes.is_seeking() {
            reader.receive().await?;
        }
        reader.push_progress();
        Ok(reader)
    }

    pub fn pop(&mut self) -> Option<Change> {
        self.ready.pop_front()
    }

    /// Waits for one more reply, which may have no events. Returns false at the end of the stream.
    pub async fn fill(&mut self) -> Result<bool> {
        if self.has_ended {
            return Ok(false);
        }
        self.receive().await?;
        self.has_ended = self.calls.is_empty();
        let (watermark_ms, at) = self.last_progress;
        if self.has_ended || at.elapsed() >= PROGRESS_INTERVAL && self.lanes.watermark_ms() > watermark_ms {
            self.push_progress();
        }
        Ok(true)
    }

    /// Takes the next reply, if any call is under way, and sends the calls that follow from it.
    async fn receive(&mut self) -> Result<()> {
        let asked = Instant::now();
        let Some(answer) = self.calls.next().await else { return Ok(()) };
        let Answer { start, reply, at } = answer?;
        match reply {
            Ok(reply) => self.push_changes(&start, reply)?,
            Err(error) if error.kind() == ErrorKind::Unavailable && at + STALE_FAILURE_AGE < asked => {
                self.lanes.release(&start);
            }
            Err(error) => return Err(error),
        }
        self.send_calls();
        Ok(())
    }

    fn push_changes(&mut self, start: &[u8], reply: v1::ReadChangesReply) -> Result<()> {
        // The reply's watermark holds only after its last change.
        let watermark_ms = self.lanes.watermark_ms();
        let lane = self.lanes.advance(start, &reply).ok_or_else(|| unexpected_reply(CallKind::Read))?;
        if reply.changes.is_empty() {
            return Ok(());
        }
        let cursor = self.cursor(watermark_ms);
        for v1::Change { sequence, index, committed_ms, event } in reply.changes {
            let token = ChangeToken::new(cursor.clone(), Some((lane, Place { sequence, index })));
            self.ready.push_back(Change { token, committed_ms, event: ChangeEvent::decode(event)? });
        }
        Ok(())
    }

    fn push_progress(&mut self) {
        let watermark_ms = self.lanes.watermark_ms();
        let token = ChangeToken::new(self.cursor(watermark_ms), None);
        self.ready.push_back(Change { token, committed_ms: watermark_ms, event: ChangeEvent::Progress });
        self.last_progress = (watermark_ms, Instant::now());
    }

    fn cursor(&self, watermark_ms: u64) -> Arc<Cursor> {
        let (spans, end) = self.lanes.spans();
        Arc::new(Cursor { cluster_id: self.cluster_id, table_id: self.table_id, watermark_ms, spans, end })
    }

    fn send_calls(&mut self) {
        let routes = &self.table.routes;
        let region_of = |key: &[u8]| {
            let region = routes.cached(Target::Key(key))?;
            Some(KnownRegion { id: region.id, epoch: region.epoch, end: region.range.end.clone() })
        };
        for call in self.lanes.next_calls(region_of) {
            let call = v1::ReadChanges { table_id: self.table_id, ..call };
            self.calls.push(OwnedTask::spawn(send(self.table.clone(), call)));
        }
    }
}

async fn send(table: Table, call: v1::ReadChanges) -> Result<Answer> {
    let start = call.position.as_ref().map(|position| key_range(&position.range).start).unwrap_or_default();
    if call.wait_ms > 0 {
        sleep(GATHER_TIME).await;
    }
    let deliver = async {
        let mut request = table.region_request(CallKind::Read, Instant::now());
        match request.deliver(Target::Key(&start), Request::ReadChanges(call)).await? {
            (_, Response::ReadChanges(reply)) => Ok(reply),
            _ => Err(unexpected_reply(CallKind::Read)),
        }
    };
    let reply = deliver.await;
    Ok(Answer { start, reply, at: Instant::now() })
}
