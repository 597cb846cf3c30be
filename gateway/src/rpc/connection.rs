//! One client's connection. Its calls run concurrently, and each is answered as soon as it is done.
//!
//! A Java process sends all its calls over one connection. One task reads them, carries them out and writes the replies,
//! so a call crosses no thread here, and the replies that are ready together leave in one write.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Buf;
use futures::{TryStreamExt, stream};
use terrace_budget::{Account, RequestMemory, Transfer};
use terrace_client::Client;
use terrace_env::net::Stream;
use terrace_env::time::{Instant, timeout};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio_util::sync::CancellationToken;

use super::call::{Answer, Call, Reply};
use super::cells::CellReader;
use super::exception::Exception;
use super::identity::Identity;
use super::pb;
use super::reader::{End, Reader};
use super::self_wakes::absorb_self_wakes;
use super::services::Services;
use super::wire::{self, NO_CALL, Peer, Preamble, Request};
use crate::listener::Protocol;
use crate::memory::CallMemory;
use crate::meter::Meter;
use crate::socket::{CLOSE_TIMEOUT, close_with, send};

/// The most calls of one connection that have been read and not answered. Further ones wait in the socket. An
/// `AsyncTable` needs a few hundred in flight to fill the batches to the servers.
const MAX_CALLS: usize = 512;
/// Parts of replies up to this size are gathered into one write. Copying a larger one would cost more than a write.
const GATHER_BYTES: usize = 32 << 10;
/// The most fields in a request. This is room for a batch of 400,000 puts.
const MAX_FIELDS: usize = 1 << 21;

/// The port of the native RPC.
pub struct Rpc {
    client: Client,
    services: Services,
    meter: Arc<Meter>,
    budget: RequestMemory,
}

/// What a call holds from its first byte until its reply has been sent.
struct Admission<'a> {
    memory: CallMemory,
    _permit: SemaphorePermit<'a>,
}

type Outgoing<'a> = ([Vec<u8>; 3], Admission<'a>);

impl Protocol for Rpc {
    const NAME: &'static str = "native HBase";

    fn connections(&self) -> &AtomicU64 {
        &self.meter.native_connections
    }

    async fn serve(&self, socket: Stream, account: Account, shutdown: &CancellationToken) -> Result<(), String> {
        let local = socket.local_addr().map_err(|cause| format!("cannot find its address: {cause}"))?;
        let (input, mut output) = tokio::io::split(socket);
        let mut reader = Reader::new(input, account.transfer());
        let end = match shutdown.run_until_cancelled(self.handshake(&mut reader)).await {
            None => return Ok(()),
            Some(Ok(peer)) => {
                let connection = Connection { rpc: self, peer, server: self.services.identity.server(local), account };
                connection.answer_calls(&mut reader, &mut output, shutdown).await?
            }
            Some(Err(end)) => end,
        };
        let (outcome, last_reply) = match end {
            End::Left => return Ok(()),
            End::Answered(reply) => (Ok(()), reply),
            End::Failed(cause, reply) => (Err(cause), reply),
        };
        close_with(reader.into_socket().unsplit(output), &last_reply).await;
        outcome
    }

    async fn refuse(&self, socket: Stream, account: Account, problem: &str) {
        let mut reader = Reader::new(socket, account.transfer());
        let end = async {
            match self.handshake(&mut reader).await {
                Ok(_) => reader.refuse_call(problem).await,
                Err(end) => end,
            }
        };
        if let Ok(End::Answered(reply) | End::Failed(_, reply)) = timeout(CLOSE_TIMEOUT, end).await {
            close_with(reader.into_socket(), &reply).await;
        }
    }

    fn close_idle_scanners(&self) {
        self.services.client.close_idle_scanners();
    }
}

impl Rpc {
    pub fn new(client: Client, identity: Arc<Identity>, meter: Arc<Meter>, budget: RequestMemory) -> Self {
        Self { client, services: Services::new(identity, budget.clone()), meter, budget }
    }

    async fn handshake(&self, reader: &mut Reader<impl tokio::io::AsyncRead + Unpin>) -> Result<Peer, End> {
        match Preamble::decode(&reader.array().await?) {
            Preamble::Calls => reader.connection_header().await,
            Preamble::Refused(cause, reply) => Err(End::Failed(cause.into(), reply)),
            Preamble::ClusterId => {
                let cluster_id = self.services.identity.cluster_id().await.map_err(Exception::from);
                let answer = cluster_id.map(|cluster_id| Reply::new(&pb::GetConnectionRegistryResponse { cluster_id }));
                Err(End::Answered(wire::encode_reply(NO_CALL, answer).concat()))
            }
        }
    }
}

struct Connection<'a> {
    rpc: &'a Rpc,
    peer: Peer,
    server: pb::ServerName,
    account: Account,
}

impl Connection<'_> {
    /// If the client leaves, its calls are abandoned. If the connection ends for another reason, those that have been
    /// read are answered first.
    async fn answer_calls(
        &self,
        reader: &mut Reader<ReadHalf<Stream>>,
        output: &mut WriteHalf<Stream>,
        shutdown: &CancellationToken,
    ) -> Result<End, String> {
        let permits = &Semaphore::new(MAX_CALLS);
        let (replies, outbox) = mpsc::unbounded_channel();
        let mut end = End::Left;
        let calls = stream::try_unfold((reader, &mut end), |(reader, end)| async move {
            match self.next_call(reader, permits, shutdown).await {
                Ok(call) => Ok(call.map(|call| (call, (reader, end)))),
                Err(End::Left) => Err(None),
                Err(failed) => {
                    *end = failed;
                    Ok(None)
                }
            }
        });
        let work = async move {
            let replies = &replies;
            let run = |(request, admission): (Request, _)| async move {
                // The writer ends first only by failing, which ends this too.
                replies.send(self.run(request, admission).await).ok();
                Ok(())
            };
            calls.try_for_each_concurrent(None, run).await
        };
        let write = async { write_replies(output, &self.account.transfer(), outbox).await.map_err(Some) };
        // The writer comes first. Otherwise a busy connection's calls would use up each of the task's turns, and the
        // client would idle until all of them were done.
        let finished = absorb_self_wakes(futures::future::try_join(write, work)).await;
        match finished {
            Err(Some(problem)) => Err(problem),
            _ => Ok(end),
        }
    }

    /// `None` after `shutdown`.
    async fn next_call<'p>(
        &self,
        reader: &mut Reader<ReadHalf<Stream>>,
        permits: &'p Semaphore,
        shutdown: &CancellationToken,
    ) -> Result<Option<(Request, Admission<'p>)>, End> {
        if shutdown.run_until_cancelled(reader.await_input()).await.transpose()?.is_none() {
            return Ok(None);
        }
        let is_alone = permits.available_permits() == MAX_CALLS;
        let Ok(permit) = permits.acquire().await else { return Ok(None) };
        let memory = if is_alone { CallMemory::new(&self.account) } else { CallMemory::beside_others(&self.account) };
        let request = reader.call(&memory).await?;
        Ok(Some((request, Admission { memory, _permit: permit })))
    }

    async fn run<'p>(&self, request: Request, admission: Admission<'p>) -> Outgoing<'p> {
        let (started, Request { header, param, cells }) = (Instant::now(), request);
        let call = Call {
            client: &self.rpc.client,
            server: &self.server,
            method: header.method_name(),
            param,
            cells: CellReader::new(cells),
            has_cell_blocks: self.peer.has_cell_blocks,
            is_version_2: self.peer.is_version_2,
            timeout: header.timeout.filter(|ms| *ms > 0).map(|ms| Duration::from_millis(ms.into())),
            memory: &admission.memory,
            budget: &self.rpc.budget,
        };
        let answer = self.answer(call).await;
        self.rpc.meter.record_native_call(header.method_name(), started.elapsed(), answer.is_err());
        let parts = wire::encode_reply(header.call_id(), answer);
        admission.memory.set(parts.iter().map(Vec::capacity).sum());
        (parts, admission)
    }

    async fn answer(&self, call: Call<'_>) -> Answer {
        let fields = wire::count_fields(&call.param);
        if fields > MAX_FIELDS {
            return Err(Exception::refused(format!("the request has over {MAX_FIELDS} fields: send smaller batches")));
        }
        call.memory.grow_by(fields * wire::FIELD_BYTES).await?;
        self.rpc.services.answer(self.peer.service, call).await
    }
}

async fn write_replies(
    output: &mut WriteHalf<Stream>,
    transfer: &Transfer,
    mut outbox: mpsc::UnboundedReceiver<Outgoing<'_>>,
) -> Result<(), String> {
    let (mut ready, mut gathered) = (Vec::new(), Vec::new());
    while outbox.recv_many(&mut ready, MAX_CALLS).await > 0 {
        for (parts, _admission) in ready.drain(..) {
            for part in &parts {
                if gathered.len() + part.len() > GATHER_BYTES {
                    // One vectored write, so that the client is not woken for a reply's header alone.
                    send(output, transfer, gathered.as_slice().chain(part.as_slice())).await?;
                    gathered.clear();
                } else {
                    gathered.extend_from_slice(part);
                }
            }
        }
        send(output, transfer, gathered.as_slice()).await?;
        gathered.clear();
    }
    Ok(())
}
