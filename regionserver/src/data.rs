//! The `terrace.v1.Data` service: batches of calls in, batches of replies out.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use prost::Message;
use terrace_budget::body::{MessageReader, ReplyBody};
use terrace_budget::{Account, RequestMemory, Reservation, SMALL_BYTES, Stage};
use terrace_common::{Epoch, Error, ErrorKind, RegionId, limits};
use terrace_engine::Goal;
use terrace_env::cpu::Lane;
use terrace_env::time::{Instant, timeout};
use terrace_proto::access::{Caller, Credential, Right};
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::reply::Response as Reply;
use terrace_proto::{MAX_REQUEST_BYTES, status, v1};
use terrace_telemetry::audit::Auditor;
use tonic::body::Body;
use tonic::{Request, Status};

use crate::audit::{self, CallAudit};
use crate::cancellations::Cancellations;
use crate::connections::{Connections, Stream};
use crate::exchange::{self, DataService, Exchange, ITEM_BYTES, Inbox, Outbox, Received};
use crate::host::Host;
use crate::keyring::Keyring;
use crate::metrics::{CallKind, CallMetrics};
use crate::replica::{CallResult, Replica};
use crate::row_quota::{RowPermit, RowQuota, SMALL_ROW_BYTES};
use crate::streams;

/// For a call that names no timeout, so that it cannot hold its quota for ever. Flushes, compactions and bulk loads
/// take as long as the region is large, and have no default.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// What a call reserves for its reply and its bookkeeping, on top of its own size.
const CALL_BYTES: usize = 16 << 10;
/// The same for a scan or a get of many rows, whose reply ends at about half of this.
const BULK_READ_BYTES: usize = 2 << 20;
/// A write is in memory three times until it is applied: in its message, as a delta, and as a log entry.
const WRITE_COPIES: usize = 3;
/// How many calls share a task. Sharing saves a spawn for each call, and this is few enough that a large message is
/// still spread over the cores.
const CALLS_PER_TASK: usize = 64;

pub(crate) fn service(
    host: Arc<Host>,
    keyring: Arc<Keyring>,
    metrics: Arc<CallMetrics>,
    memory: RequestMemory,
) -> DataService<Service> {
    DataService(Service { host, keyring, metrics, connections: Arc::new(Connections::new(memory)) })
}

#[derive(Clone)]
pub(crate) struct Service {
    host: Arc<Host>,
    pub keyring: Arc<Keyring>,
    metrics: Arc<CallMetrics>,
    pub connections: Arc<Connections>,
}

/// What the calls of one task share.
pub(crate) struct CallGroup {
    host: Arc<Host>,
    metrics: Arc<CallMetrics>,
    caller: Result<Caller, Error>,
    auditor: Arc<Auditor>,
    arrived: Instant,
    large_rows: RowQuota,
    connection: Account,
    cancellations: Arc<Cancellations>,
}

impl CallGroup {
    /// Runs a call in slices. A read has a `read_id`, and stops once its client has cancelled that. A write has none.
    async fn within_cpu_budget<T>(
        &self,
        replica: &Replica,
        read_id: Option<u64>,
        call: Pin<&mut impl Future<Output = CallResult<T>>>,
    ) -> CallResult<T> {
        let is_cancelled = || read_id.is_some_and(|id| self.cancellations.contains(id));
        let lane = if read_id.is_some() { Lane::Reads } else { Lane::Writes };
        let result = self.host.server.engine.cpu().run(replica.table_id, lane, self.arrived, is_cancelled, call).await;
        result.unwrap_or_else(|| Err(Error::unavailable("the client has cancelled the call").into()))
    }
}

impl Exchange for Service {
    fn exchange(&self, request: Request<Body>) -> Result<ReplyBody, Status> {
        let credential = Credential::of(&request).map_err(status)?;
        let auditor = Arc::new(audit::open_stream(&request, &self.keyring, &self.host).map_err(status)?);
        let stream = self.connections.add_stream(request.local_addr().zip(request.remote_addr())).map_err(status)?;
        let (outbox, replies) = exchange::replies(stream.clone());
        let messages = MessageReader::new(request.into_inner(), MAX_REQUEST_BYTES, stream.account.transfer());
        let inbox = Inbox::new(messages, stream.clone(), outbox.clone());
        self.host.server.spawn(self.clone().receive(credential, auditor, stream, inbox, outbox));
        Ok(replies)
    }
}

impl Service {
    /// The token is looked up for each group, so that its revocation or expiry reaches the streams that are open.
    pub fn group(
        &self,
        credential: Credential,
        auditor: &Arc<Auditor>,
        stream: &Stream,
        arrived: Instant,
    ) -> CallGroup {
        CallGroup {
            host: self.host.clone(),
            metrics: self.metrics.clone(),
            caller: self.keyring.caller(credential).and_then(|it| it.unexpired(self.host.server.node.clock())),
            auditor: auditor.clone(),
            arrived,
            large_rows: RowQuota(stream.account.clone()),
            connection: stream.account.clone(),
            cancellations: stream.cancellations.clone(),
        }
    }

    /// Reads a stream's calls, and runs them in groups, each in its own task once it has its memory.
    async fn receive(
        self,
        credential: Credential,
        auditor: Arc<Auditor>,
        stream: Arc<Stream>,
        mut inbox: Inbox,
        outbox: Outbox,
    ) {
        // The message's reservation is kept until its calls have their own.
        while let Some(Received { message, is_bulk, memory: _message_memory }) = inbox.next().await {
            stream.cancellations.add(&message.cancelled);
            let mut calls = message.calls.into_iter().map(|call| (call.encoded_len(), call)).peekable();
            let arrived = Instant::now();
            while calls.peek().is_some() {
                // A group of small calls stays small, so that it never queues with the large ones.
                let (mut admitted, mut total) = (Vec::new(), 0);
                while let Some((bytes, call)) = calls.next_if(|(bytes, call)| {
                    admitted.is_empty() || admitted.len() < CALLS_PER_TASK && total + cost(*bytes, call) <= SMALL_BYTES
                }) {
                    total += cost(bytes, &call);
                    admitted.push((bytes, call));
                }
                let mut memory = stream.account.reservation(Stage::Call);
                if let Err(refusal) = inbox.reserve(&mut memory, total, is_bulk).await {
                    for (_, call) in admitted {
                        outbox.refuse(call.id, &refusal).await;
                    }
                    continue;
                }
                let group = Arc::new(self.group(credential, &auditor, &stream, arrived));
                let running = admitted.into_iter().map(|(bytes, call)| {
                    let (group, memory) = (group.clone(), memory.split(cost(bytes, &call)));
                    async move {
                        let mut row_permit = RowPermit::default();
                        let reply = answer(&group, call, bytes, &mut row_permit).await;
                        (reply, row_permit.0.unwrap_or(memory))
                    }
                });
                tokio::spawn(run(running.collect(), outbox.clone()));
            }
        }
    }
}

/// Drives calls until all have been answered, or their client has gone.
async fn run(mut calls: FuturesUnordered<impl Future<Output = (v1::Reply, Reservation)>>, outbox: Outbox) {
    let answer_all = async {
        while let Some((reply, memory)) = calls.next().await {
            outbox.send(reply, memory);
        }
    };
    tokio::select! {
        biased;
        () = answer_all => {}
        () = outbox.closed() => {}
    }
}

/// What a call of `bytes` reserves before it runs.
pub(crate) fn cost(bytes: usize, call: &v1::Call) -> usize {
    match &call.request {
        Some(Call::Scan(_)) => bytes + BULK_READ_BYTES,
        Some(Call::Get(get)) => {
            bytes + ITEM_BYTES * get.rows.len() + BULK_READ_BYTES.min(SMALL_ROW_BYTES * get.rows.len().max(1))
        }
        Some(Call::Write(write)) => write_cost(bytes, &write.mutations),
        Some(Call::Commit(v1::Commit { mutations, reads, .. })) => {
            let has_scan = reads.iter().any(|read| matches!(read.keys, Some(v1::commit::read::Keys::Range(_))));
            let rows = if has_scan { BULK_READ_BYTES } else { BULK_READ_BYTES.min(SMALL_ROW_BYTES * reads.len()) };
            write_cost(bytes, mutations) + ITEM_BYTES * reads.len() + rows
        }
        // A reader has one of these waiting for each region. It reserves its page once there is something to read.
        Some(Call::ReadChanges(_)) => bytes + CALL_BYTES / 4,
        _ => bytes + CALL_BYTES,
    }
}

fn write_cost(bytes: usize, mutations: &[v1::Mutation]) -> usize {
    let items: usize = mutations.iter().map(|mutation| 1 + mutation.ops.len()).sum();
    WRITE_COPIES * bytes + ITEM_BYTES * items + CALL_BYTES
}

/// Runs one call within its timeout, and records it in the metrics and the audit log.
pub(crate) async fn answer(group: &CallGroup, call: v1::Call, bytes: usize, row_permit: &mut RowPermit) -> v1::Reply {
    let (id, region, kind) = (call.id, call.region_id, CallKind::of(&call));
    let limit = match (call.timeout_ms, &call.request) {
        (0, Some(Call::Flush(_) | Call::Compact(_) | Call::FinishLoad(_))) => Duration::MAX,
        (0, _) => DEFAULT_TIMEOUT,
        (ms, _) => Duration::from_millis(ms.into()),
    };
    let is_write = kind == CallKind::Write || matches!(call.request, Some(Call::DeleteRange(_)));
    let replica = group.host.replica(RegionId(region));
    let audit = CallAudit::begin(&group.auditor, &call, replica.as_deref());
    let response = timeout(limit, dispatch(group, replica.as_deref(), call, bytes, limit, row_permit))
        .await
        .unwrap_or_else(|_| {
            let kind = if is_write { ErrorKind::OutcomeUnknown } else { ErrorKind::Unavailable };
            Err(Error::new(kind, format!("region {region} did not answer in time")).into())
        });
    audit.finish(response.as_ref().err());
    let response = response.unwrap_or_else(Reply::Error);
    group.metrics.record(replica.as_deref(), kind, RegionId(region), &response, group.arrived.elapsed());
    v1::Reply { id, response: Some(response) }
}

/// Replaces rows that are longer than `max_bytes`, unless that is 0, with their length.
fn within(max_bytes: u64, response: Reply) -> Reply {
    let is_limited = max_bytes > 0 && matches!(response, Reply::Get(_) | Reply::Scan(_));
    let len = if is_limited { response.encoded_len() as u64 } else { 0 };
    if len > max_bytes { Reply::TooLarge(len) } else { response }
}

/// Reads a page. One of large rows is kept only if memory can be had for it at once. Otherwise it is dropped, and read
/// again when there is some, so that no scan waits while it holds more than it has reserved.
async fn scan_page(
    group: &CallGroup,
    replica: &Replica,
    epoch: Epoch,
    scan: v1::Scan,
    permit: &mut RowPermit,
) -> CallResult<Reply> {
    let page = replica.reads.scan(epoch, scan.clone()).await?;
    let bytes = page.len();
    if bytes <= BULK_READ_BYTES || group.large_rows.try_acquire(permit, bytes) {
        return Ok(Reply::Scan(page));
    }
    drop(page);
    group.large_rows.reacquire(permit, bytes).await;
    replica.reads.scan(epoch, scan).await.map(Reply::Scan)
}

fn right_for(call: &v1::Call) -> Right {
    match &call.request {
        Some(Call::Commit(commit)) if commit.mutations.is_empty() => Right::Read,
        Some(Call::Commit(_)) => Right::Write,
        Some(Call::Get(_) | Call::Scan(_) | Call::Explain(_) | Call::Estimate(_) | Call::ReadChanges(_)) => Right::Read,
        Some(Call::Write(_) | Call::DeleteRange(_) | Call::BeginLoad(_) | Call::FinishLoad(_)) => Right::Write,
        _ => Right::Admin,
    }
}

async fn dispatch(
    group: &CallGroup,
    replica: Option<&Replica>,
    mut call: v1::Call,
    bytes: usize,
    limit: Duration,
    row_permit: &mut RowPermit,
) -> CallResult<Reply> {
    let (host, caller) = (&group.host, group.caller.as_ref().map_err(Error::clone)?);
    let (id, epoch, done) = (RegionId(call.region_id), Epoch(call.epoch), |()| Reply::Done(v1::Done {}));
    let Some(replica) = replica else {
        return Err(v1::Error::stale_region(
            format!("{} has no replica of region {id}", host.server.node.address()),
            Vec::new(),
        ));
    };
    caller.require(right_for(&call), &replica.table)?;
    let mut charge = host.server.quotas.admit(replica, caller, &mut call)?;
    // The rarer calls are boxed, so that they do not enlarge the future of every get and write.
    let reply = match call.request {
        Some(Call::Get(get)) => {
            let get = pin!(replica.reads.get(epoch, get, &group.large_rows, row_permit));
            group.within_cpu_budget(replica, Some(call.id), get).await.map(Reply::Get)
        }
        Some(Call::Write(write)) => {
            let write = pin!(replica.writes.write(epoch, write, bytes, limit));
            group.within_cpu_budget(replica, None, write).await.map(Reply::Write)
        }
        Some(Call::Scan(scan)) => {
            let mut scan = Box::pin(scan_page(group, replica, epoch, scan, row_permit));
            group.within_cpu_budget(replica, Some(call.id), scan.as_mut()).await
        }
        Some(Call::Commit(commit)) => {
            let read_id = commit.mutations.is_empty().then_some(call.id);
            let mut commit = Box::pin(replica.transactions.commit(epoch, commit, bytes, limit, &group.large_rows));
            group.within_cpu_budget(replica, read_id, commit.as_mut()).await.map(Reply::Commit)
        }
        Some(Call::DeleteRange(delete)) => Box::pin(replica.reshaper.delete_range(epoch, delete)).await.map(done),
        Some(Call::Explain(explain)) => {
            // A second read would find the row cached, and be explained wrongly. So this takes the largest permit at
            // once.
            group.large_rows.reacquire(row_permit, limits::GET_BYTES).await;
            let mut explain = Box::pin(replica.reads.explain(epoch, explain));
            group.within_cpu_budget(replica, Some(call.id), explain.as_mut()).await.map(Reply::Explain)
        }
        Some(Call::Flush(_)) => Box::pin(replica.flush_and_wait(epoch, None)).await.map(done),
        Some(Call::Compact(_)) => Box::pin(replica.flush_and_wait(epoch, Some(Goal::Full))).await.map(done),
        Some(Call::Estimate(estimate)) => Box::pin(replica.reads.estimate(epoch, estimate)).await.map(Reply::Estimate),
        Some(Call::BeginLoad(begin)) => {
            replica.bulk_loader.begin(epoch, begin, &group.connection).map(Reply::LoadTicket)
        }
        Some(Call::FinishLoad(finish)) => {
            Box::pin(replica.bulk_loader.finish(epoch, finish, charge.as_mut())).await.map(Reply::FinishLoad)
        }
        Some(Call::ReadChanges(read)) => {
            Box::pin(streams::wait(replica, epoch, &read, limit)).await?;
            let mut read = Box::pin(streams::read(replica, epoch, read, &group.large_rows, row_permit));
            group.within_cpu_budget(replica, Some(call.id), read.as_mut()).await.map(Reply::ReadChanges)
        }
        None => Err(Error::invalid("this server does not know the call").into()),
    };
    let reply = reply.map(|reply| within(call.max_reply_bytes, reply));
    if let Some(charge) = charge {
        charge.settle(&reply);
    }
    reply
}
