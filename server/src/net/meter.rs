//! The layers that reserve memory for HTTP requests, and for gRPC calls other than data calls.
//!
//! A request reserves a fixed amount before its handler runs, and more for each message before that is read. The reply
//! then counts with its real size until it has been written.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::serve::IncomingStream;
use futures::stream;
use terrace_budget::body::{MessageReader, ReplyBody, message_header};
use terrace_budget::{Account, RequestMemory, Reservation, Stage};
use terrace_proto::{MAX_REQUEST_BYTES, status};
use tokio::sync::Mutex;
use tonic::Status;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use super::HttpListener;

/// The data service reserves its own memory. Calls between nodes reserve none: admitted writes need them to finish, and
/// their senders bound them.
const UNMETERED_SERVICES: [&str; 2] = ["/terrace.v1.Data/", "/terrace.cluster."];
/// Probes have replies of a few bytes, and an overloaded server must not seem dead.
const UNMETERED_PAGES: [&str; 2] = ["/healthz", "/readyz"];
/// These reserve only for a long message. An overloaded server must answer health checks, and tools such as grpcurl
/// leave their stream of reflection idle during their other calls, which must not count as a stall.
const LIGHT_SERVICES: [&str; 2] = ["/grpc.health.", "/grpc.reflection."];
/// Their messages hold one name, and tonic's buffer for any call is larger than this.
const LIGHT_MESSAGE_BYTES: usize = 1 << 10;
/// What a handler reserves, which covers all but lists of thousands of regions.
const HANDLER_BYTES: usize = 256 << 10;
/// tonic's default limit, which all metered calls have but [`FEED_CALL`].
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// A message is in memory here and in tonic, and decoding short keys multiplies its size.
const MESSAGE_COPIES: usize = 8;
/// It carries a standby's files and changes, the largest of which is a whole mutation. Decoding copies none of their bytes.
const FEED_CALL: &str = "/terrace.v1.Standbys/FeedStandby";
const FEED_COPIES: usize = 4;
/// It outlasts the closing of a few stalled connections, and leaves a client time to try again.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);

/// The address of an HTTP request's client.
#[derive(Clone)]
pub(crate) struct HttpPeer(pub SocketAddr);

impl Connected<IncomingStream<'_, HttpListener>> for HttpPeer {
    fn connect_info(stream: IncomingStream<'_, HttpListener>) -> Self {
        Self(*stream.remote_addr())
    }
}

/// The state is the budget and the local port. No page reads its request's body.
pub(crate) async fn meter_http(
    State((memory, port)): State<(RequestMemory, u16)>,
    ConnectInfo(HttpPeer(peer)): ConnectInfo<HttpPeer>,
    request: Request,
    next: Next,
) -> Response {
    if UNMETERED_PAGES.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let account = memory.account_of(port, peer);
    let mut handler = account.reservation(Stage::Admin);
    if let Err(refusal) = handler.grow_within(HANDLER_BYTES, WAIT_TIMEOUT).await {
        return (StatusCode::SERVICE_UNAVAILABLE, format!("{refusal}\n")).into_response();
    }
    let mut response = next.run(request).await;
    if let Some(len) = response.body().size_hint().exact() {
        response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(len.into());
    }
    meter_response(response, account)
}

pub(crate) async fn meter_grpc(State(memory): State<RequestMemory>, request: Request, next: Next) -> Response {
    if UNMETERED_SERVICES.iter().any(|service| request.uri().path().starts_with(service)) {
        return next.run(request).await;
    }
    let extensions = request.extensions();
    let tcp = extensions.get().or_else(|| extensions.get().map(TlsConnectInfo::<TcpConnectInfo>::get_ref));
    let account = match tcp.and_then(|tcp: &TcpConnectInfo| tcp.local_addr.zip(tcp.remote_addr)) {
        Some((local, peer)) => memory.account_of(local.port(), peer),
        None => memory.account(),
    };
    let mut handler = account.reservation(Stage::Admin);
    let is_light = LIGHT_SERVICES.iter().any(|service| request.uri().path().starts_with(service));
    if !is_light && let Err(refusal) = handler.grow_within(HANDLER_BYTES, WAIT_TIMEOUT).await {
        return status(refusal).into_http();
    }
    // The handler drops the body once it has the message, and a streaming one returns while the body lives on.
    let handler = Arc::new(Mutex::new(handler));
    let (max_bytes, copies) = match request.uri().path() {
        FEED_CALL => (MAX_REQUEST_BYTES, FEED_COPIES),
        _ => (MAX_MESSAGE_BYTES, MESSAGE_COPIES),
    };
    let request = request.map(|body| meter_messages(body, max_bytes, copies, &account, handler.clone()));
    meter_response(next.run(request).await, account)
}

/// Passes on each message whole, once `memory` covers so many `copies` of it.
///
/// Once the call holds memory, any wait for its client counts as a stall, even between two messages.
fn meter_messages(
    body: Body,
    max_bytes: usize,
    copies: usize,
    account: &Account,
    memory: Arc<Mutex<Reservation>>,
) -> Body {
    let transfer = account.transfer();
    let reader = MessageReader::new(tonic::body::Body::new(body), max_bytes, transfer.clone());
    Body::from_stream(stream::try_unfold(
        (reader, transfer, memory),
        move |(mut reader, transfer, memory)| async move {
            let holds_memory = memory.lock().await.bytes() > 0;
            let pending = holds_memory.then(|| transfer.pending());
            let Some(len) = reader.next_len().await? else { return Ok::<_, Status>(None) };
            drop(pending);
            if holds_memory || len > LIGHT_MESSAGE_BYTES {
                let bytes = HANDLER_BYTES + copies * len;
                memory.lock().await.grow_within(bytes, WAIT_TIMEOUT).await.map_err(status)?;
            }
            let mut message = message_header(len).to_vec();
            reader.read_to(len, &mut message).await?;
            Ok(Some((message, (reader, transfer, memory))))
        },
    ))
}

fn meter_response(response: Response, account: Account) -> Response {
    // gRPC sends an error in the headers alone, which must then end the stream.
    if response.body().is_end_stream() {
        return response;
    }
    let transfer = account.transfer();
    response.map(|body| {
        let frames = stream::unfold((body, account), async |(mut body, account)| {
            let frame = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await?;
            let reserved = frame.map_err(|cause| Status::from_error(cause.into_inner())).map(|frame| {
                let mut memory = account.reservation(Stage::Admin);
                memory.resize(frame.data_ref().map_or(0, |bytes| bytes.len()));
                (frame, vec![memory])
            });
            Some((reserved, (body, account)))
        });
        Body::new(ReplyBody::new(frames, transfer))
    })
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::body::{Bytes, to_bytes};
    use tonic::codegen::Service;

    use super::*;

    #[tokio::test]
    async fn health_checks_and_reflection_are_answered_when_no_memory_is_left() {
        let memory = RequestMemory::new(0);
        let mut overdraft = memory.account().reservation(Stage::Admin);
        assert!(overdraft.try_grow_to(64 << 20));
        let meter = axum::middleware::from_fn_with_state(memory, meter_grpc);
        let mut echo: Router = Router::new().fallback(|body: Bytes| async move { body }).layer(meter);
        let message = [&message_header(4)[..], b"name"].concat();
        for path in ["/grpc.health.v1.Health/Check", "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"] {
            let request = axum::http::Request::post(path).body(Body::from(message.clone())).unwrap();
            let reply = echo.call(request).await.unwrap().into_body();
            assert_eq!(to_bytes(reply, usize::MAX).await.unwrap(), message, "{path}");
        }
    }
}
