//! The `terrace.v1.Data` service: batches of calls in, batches of replies out.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use prost::Message;
use terrace_common::{Epoch, Error, ErrorKind, RegionId, limits};
use terrace_env::task::BatchYield;
use terrace_env::time::Instant;
use terrace_proto::access::{Caller, Credential, Right};
use terrace_proto::v1::call::Request as Call;
use terrace_proto::v1::data_server::{Data, DataServer};
use terrace_proto::v1::reply::Response as Reply;
use terrace_proto::{MAX_REQUEST_BYTES, status, v1};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tonic::{Request, Response, Status, Streaming};

use crate::RegionServer;
use crate::connections::{CONNECTION_BYTES, Connections, Stream};
use crate::host::Host;
use crate::keyring::Keyring;
use crate::meter::{Kind, Meter};
use crate::replica::Answer;
use crate::room::{Lease, Room, SMALL_ROW_BYTES};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// What a call counts for beside its own bytes. A scan's or a multi-get's reply is large.
const CALL_BYTES: usize = 16 << 10;
const BULK_READ_BYTES: usize = 2 << 20;
/// A message takes no further reply once it has this many bytes.
const MESSAGE_BYTES: usize = 1 << 20;
/// How many calls share a task. Small enough that a large message is spread over the cores.
const CALLS_PER_TASK: usize = 64;

pub(crate) fn service(server: &RegionServer) -> DataServer<impl Data + use<>> {
    let RegionServer { host, keyring, meter, .. } = server.clone();
    DataServer::new(Service { host, keyring, meter, connections: Arc::new(Connections::new()) })
        .max_decoding_message_size(MAX_REQUEST_BYTES)
}

#[derive(Clone)]
struct Service {
    host: Arc<Host>,
    keyring: Arc<Keyring>,
    meter: Arc<Meter>,
    connections: Arc<Connections>,
}

/// What the calls of one task share.
struct Batch {
    host: Arc<Host>,
    meter: Arc<Meter>,
    caller: Result<Caller, Error>,
    arrived: Instant,
    large_rows: Room,
}

/// A reply keeps its call's share of the connection's bytes until it is sent, which bounds the queue.
type Outbox = mpsc::UnboundedSender<Result<(v1::Reply, Share), Status>>;
type Share = (OwnedSemaphorePermit, Lease);

#[tonic::async_trait]
impl Data for Service {
    type ExchangeStream = BoxStream<'static, Result<v1::Replies, Status>>;

    async fn exchange(&self, request: Request<Streaming<v1::Calls>>) -> Result<Response<Self::ExchangeStream>, Status> {
        let credential = Credential::of(&request).map_err(status)?;
        self.keyring.caller(credential).map_err(status)?;
        let stream = self.connections.add_stream(request.remote_addr()).map_err(status)?;
        let (outbox, replies) = mpsc::unbounded_channel();
        self.host.spawn(self.clone().receive(credential, stream.clone(), request.into_inner(), outbox));
        // The replies hold the connection's bytes for as long as they are not taken, also after the last call has come.
        let batches = stream::unfold((replies, stream), async |(mut replies, stream)| {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            let mut next = Some(replies.recv().await?);
            BatchYield::wait().await;
            while let Some(reply) = next {
                let (reply, _sent) = match reply {
                    Ok(reply) => reply,
                    Err(status) => return Some((Err(status), (replies, stream))),
                };
                bytes += reply.encoded_len();
                batch.push(reply);
                next = (bytes < MESSAGE_BYTES).then(|| replies.try_recv().ok()).flatten();
            }
            Some((Ok(v1::Replies { replies: batch }), (replies, stream)))
        });
        Ok(Response::new(batches.boxed()))
    }
}

impl Service {
    async fn receive(
        self,
        credential: Credential,
        stream: Arc<Stream>,
        mut messages: Streaming<v1::Calls>,
        outbox: Outbox,
    ) {
        loop {
            let mut calls = match messages.message().await {
                Ok(Some(message)) => message.calls.into_iter().map(|call| (call.encoded_len(), call)).peekable(),
                Ok(None) => return,
                Err(status) => return drop(outbox.send(Err(status))),
            };
            let arrived = Instant::now();
            while calls.peek().is_some() {
                let (mut group, mut total) = (Vec::new(), 0);
                while let Some((bytes, call)) = calls.next_if(|(bytes, call)| {
                    group.len() < CALLS_PER_TASK && total + cost(*bytes, call) <= CONNECTION_BYTES
                }) {
                    total += cost(bytes, &call);
                    group.push((bytes, call));
                }
                let Some([mut share, mut node_share]) = stream.connection.room_for_calls(total).await else { return };
                // Looked up for each group, so that revoking a token reaches the streams that are open.
                let batch = Arc::new(Batch {
                    host: self.host.clone(),
                    meter: self.meter.clone(),
                    caller: self.keyring.caller(credential),
                    arrived,
                    large_rows: stream.connection.large_rows.clone(),
                });
                let running = group.into_iter().filter_map(|(bytes, call)| {
                    let (share, node_share) = (share.split(cost(bytes, &call))?, node_share.split(cost(bytes, &call))?);
                    let batch = batch.clone();
                    Some(async move {
                        let mut lease = Lease::default();
                        let reply = answer(&batch, call, bytes, &mut lease).await;
                        drop(node_share);
                        (reply, (share, lease))
                    })
                });
                tokio::spawn(run(running.collect(), outbox.clone()));
            }
        }
    }
}

/// Drives calls until all have been answered, or their client has gone.
async fn run(mut calls: FuturesUnordered<impl Future<Output = (v1::Reply, Share)>>, outbox: Outbox) {
    let answer_all = async {
        while let Some(reply) = calls.next().await {
            outbox.send(Ok(reply)).ok();
        }
    };
    tokio::select! {
        biased;
        () = answer_all => {}
        () = outbox.closed() => {}
    }
}

fn cost(bytes: usize, call: &v1::Call) -> usize {
    let reply = match &call.request {
        Some(Call::Scan(_)) => BULK_READ_BYTES,
        Some(Call::Get(get)) => BULK_READ_BYTES.min(SMALL_ROW_BYTES * get.rows.len().max(1)),
        _ => CALL_BYTES,
    };
    (bytes + reply).min(CONNECTION_BYTES)
}

async fn answer(batch: &Batch, call: v1::Call, bytes: usize, lease: &mut Lease) -> v1::Reply {
    let (id, region, kind) = (call.id, call.region_id, Kind::of(&call));
    let limit = match (call.timeout_ms, &call.request) {
        (0, Some(Call::Flush(_) | Call::Compact(_) | Call::FinishLoad(_))) => Duration::MAX,
        (0, _) => DEFAULT_TIMEOUT,
        (ms, _) => Duration::from_millis(ms.into()),
    };
    let writes = matches!(call.request, Some(Call::Write(_) | Call::DeleteRange(_)));
    let response =
        terrace_env::time::timeout(limit, dispatch(batch, call, bytes, limit, lease)).await.unwrap_or_else(|_| {
            let kind = if writes { ErrorKind::OutcomeUnknown } else { ErrorKind::Unavailable };
            Err(Error::new(kind, format!("region {region} did not answer in time")).into())
        });
    let response = response.unwrap_or_else(Reply::Error);
    batch.meter.record(&batch.host, kind, RegionId(region), &response, batch.arrived.elapsed());
    v1::Reply { id, response: Some(response) }
}

fn right_for(call: &v1::Call) -> Right {
    match call.request {
        Some(Call::Get(_) | Call::Scan(_) | Call::Explain(_) | Call::Estimate(_)) => Right::Read,
        Some(Call::Write(_) | Call::DeleteRange(_) | Call::BeginLoad(_) | Call::FinishLoad(_)) => Right::Write,
        _ => Right::Admin,
    }
}

async fn dispatch(batch: &Batch, call: v1::Call, bytes: usize, limit: Duration, lease: &mut Lease) -> Answer<Reply> {
    let (host, caller) = (&batch.host, batch.caller.as_ref().map_err(Error::clone)?);
    let (id, epoch, done) = (RegionId(call.region_id), Epoch(call.epoch), |()| Reply::Done(v1::Done {}));
    let Some(replica) = host.replica(id) else {
        return Err(v1::Error::stale_region(
            format!("{} has no replica of region {id}", host.node.address()),
            Vec::new(),
        ));
    };
    caller.require(right_for(&call), &replica.table)?;
    // The rarer calls are boxed, so that their size is not paid for by gets and writes.
    match call.request {
        Some(Call::Get(get)) => replica.get(epoch, get, &batch.large_rows, lease).await.map(Reply::Get),
        Some(Call::Write(write)) => replica.write(epoch, write, bytes, limit).await.map(Reply::Write),
        Some(Call::Scan(scan)) => Box::pin(replica.scan(epoch, scan)).await.map(Reply::Scan),
        Some(Call::DeleteRange(delete)) => Box::pin(replica.delete_range(epoch, delete)).await.map(done),
        Some(Call::Explain(explain)) => {
            // It reads its row once, whatever the size.
            batch.large_rows.renew(lease, limits::GET_BYTES).await;
            Box::pin(replica.explain(epoch, explain)).await.map(Reply::Explain)
        }
        Some(Call::Flush(_)) => Box::pin(replica.settle(epoch, false)).await.map(done),
        Some(Call::Compact(_)) => Box::pin(replica.settle(epoch, true)).await.map(done),
        Some(Call::Estimate(estimate)) => Box::pin(replica.estimate(epoch, estimate)).await.map(Reply::Estimate),
        Some(Call::BeginLoad(begin)) => replica.begin_load(epoch, begin).map(Reply::LoadTicket),
        Some(Call::FinishLoad(finish)) => Box::pin(replica.finish_load(epoch, finish)).await.map(Reply::FinishLoad),
        None => Err(Error::invalid("this server does not know the call").into()),
    }
}
