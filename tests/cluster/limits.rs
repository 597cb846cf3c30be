//! Every limit at and past its value, on a server whose memory is capped, and whose budget for requests is the smallest.
//!
//! The client refuses most of these requests itself, so they are also sent as raw gRPC calls.

use std::time::Duration;

use futures::stream;
use terrace_client::limits::*;
use terrace_client::{
    Alter, Bytes, Cell, Compression, Error, ErrorKind, Family, Filter, Mutation, NewTable, Result, Scan, Select, Table,
};
use terrace_env::random::random_id;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::data_client::DataClient;
use terrace_proto::v1::reply::Response;
use terrace_proto::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, v1};
use terrace_tests::{Cluster, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tonic::{Status, Streaming};

use crate::standalone;

const MIB: usize = 1 << 20;

struct CappedServer {
    cluster: Cluster,
    table: Table,
    region_id: u64,
}

impl CappedServer {
    async fn new() -> Self {
        let cluster = standalone(&["cache.size=16MiB", "request.memory=1MiB"]).await;
        cluster.all()[0].cap_memory(4 << 30);
        // A debug build takes minutes to decompress this much.
        let family = Family::new("f").compression(Compression::None);
        cluster.client().create_table(NewTable::new("t").family(family)).await.unwrap();
        let table = cluster.client().table("t");
        Self { region_id: cluster.regions(&table).await[0].id, cluster, table }
    }

    #[track_caller]
    fn assert_peak_under(&self, bytes: usize) {
        let peak = self.cluster.all()[0].peak_memory();
        println!("the server has had {} MiB at most", peak / MIB);
        assert!(peak <= bytes);
    }

    /// Sends the calls in one message, on a connection of their own.
    async fn send(&self, requests: Vec<Request>, timeout_ms: u32) -> Result<Streaming<v1::Replies>, Status> {
        let call = |request| v1::Call {
            id: 1,
            region_id: self.region_id,
            epoch: 1,
            timeout_ms,
            request: Some(request),
            ..Default::default()
        };
        let calls =
            stream::iter([v1::Calls { calls: requests.into_iter().map(call).collect(), cancelled: Vec::new() }]);
        let server = terrace_proto::Dialer::default().endpoint(&self.cluster.addresses()).unwrap().connect_lazy();
        Ok(DataClient::new(server).max_decoding_message_size(MAX_REPLY_BYTES).exchange(calls).await?.into_inner())
    }

    async fn call(&self, request: Request) -> Result<Response> {
        let replies = async { self.send(vec![request], 0).await?.message().await }.await;
        match replies.map_err(|status| Error::invalid(status.message()))?.unwrap().replies.remove(0).response.unwrap() {
            Response::Error(error) => Err(error.into()),
            Response::Write(reply) if let Some(error) = reply.results[0].error.clone() => Err(error.into()),
            response => Ok(response),
        }
    }

    async fn write(&self, mutation: v1::Mutation) -> Result<Response> {
        let session = random_id().to_le_bytes().repeat(2).into();
        self.call(Request::Write(v1::Write {
            id: Some(v1::WriteId { session, sequence: 1 }),
            mutations: vec![mutation],
        }))
        .await
    }
}

#[track_caller]
fn refused<T>(result: Result<T>, limit: &str) {
    let error = result.err().unwrap_or_else(|| panic!("nothing enforces {limit}"));
    assert!(error.kind() == ErrorKind::Invalid && error.message().contains(limit), "{error}");
}

fn get(row: &'static str, times: usize, filter: Option<String>) -> Request {
    let select = Some(v1::Select { filter: filter.map(Into::into), ..Default::default() });
    Request::Get(v1::Get { rows: vec![Bytes::from(row); times], select })
}

/// Numbered values of at most the largest size, whose sizes, with `overhead` for each, add up to `bytes`.
fn values(bytes: usize, overhead: usize) -> impl Iterator<Item = (u8, Vec<u8>)> {
    let starts = (0..bytes).step_by(VALUE_BYTES + overhead);
    (0..).zip(starts).map(move |(n, start)| (n, vec![n; VALUE_BYTES.min(bytes - start - overhead)]))
}

#[tokio::test]
async fn what_is_at_a_limit_is_taken_and_what_is_past_it_is_refused_by_name() {
    let server = CappedServer::new().await;
    let (table, client) = (&server.table, server.cluster.client());

    // These cases come first, while the server's peak memory is still low enough to show what they cost.
    let steps = v1::Mutation { row: "r".into(), ops: vec![v1::Op::default(); 3_000_000], ..Default::default() };
    refused(server.write(steps).await, "calls, rows and columns");
    let huge = Mutation::new("r").put("f", "q", vec![0; MAX_REQUEST_BYTES]);
    refused(server.write(huge.into()).await, &MAX_REQUEST_BYTES.to_string());
    server.assert_peak_under(200 * MIB);

    let puts = |bytes: usize| {
        let columns = values(bytes - "m".len(), "f".len() + 1 + Cell::OVERHEAD_BYTES);
        columns.fold(Mutation::new("m"), |mutation, (n, value)| mutation.put("f", [n], value))
    };
    let cases: [(&dyn Fn(usize) -> Mutation, _, _); 4] = [
        (&|bytes| Mutation::new(vec![b'k'; bytes]).put("f", "", ""), ROW_KEY_BYTES, "32767 bytes"),
        (&|bytes| Mutation::new("q").put("f", vec![b'q'; bytes], ""), QUALIFIER_BYTES, "65535 bytes"),
        (&|bytes| Mutation::new("v").put("f", "q", vec![b'v'; bytes]), VALUE_BYTES, "10 MiB"),
        (&puts, MUTATION_BYTES, "64 MiB"),
    ];
    for (mutation, limit, name) in cases {
        refused(table.mutate(mutation(limit + 1)).await, name);
        refused(server.write(mutation(limit + 1).into()).await, name);
        let mutation = mutation(limit);
        table.mutate(mutation.clone()).await.unwrap();
        table.flush().await.unwrap();
        let row = table.get(mutation.row()).await.unwrap().unwrap();
        assert_eq!(row.size() + row.cells.len() * "f".len(), mutation.size());
    }
    refused(server.write(Mutation::new("").put("f", "q", "").into()).await, "1 to 32767");
    let id = Some(v1::WriteId { session: vec![1; 16].into(), sequence: 1 });
    let mutations = ["a", "b"].map(|row| Mutation::new(row).put("f", "q", "").into()).into();
    refused(server.call(Request::Write(v1::Write { id, mutations })).await, "have the part 0");
    refused(table.append("v", "f", "q", "!").await, "10 MiB");
    let appends = table.batch(vec![Mutation::new("v").append("f", "q", ""); 100]).await;
    assert!(appends[..7].iter().all(Result::is_ok));
    appends.into_iter().skip(7).for_each(|result| refused(result, "64 MiB"));

    let families = |count| (0..count).map(|n| Family::new(format!("f{n}"))).fold(NewTable::new("w"), NewTable::family);
    refused(client.create_table(families(FAMILIES + 1)).await, "64");
    client.create_table(families(FAMILIES)).await.unwrap();
    refused(client.alter_table("w", Alter::new().set_family(Family::new("more"))).await, "64");

    let long = |bytes: usize| format!("PrefixFilter('{}')", "x".repeat(bytes - "PrefixFilter('')".len()));
    let deep = |levels: usize| "SKIP ".repeat(levels - 1) + "KeyOnlyFilter()";
    for (filter, limit, name) in [(long as fn(_) -> _, FILTER_BYTES, "64 KiB"), (deep, FILTER_DEPTH, "64 levels")] {
        refused(server.call(get("q", 1, Some(filter(limit + 1)))).await, name);
        table.get_with("q", &Select::new().filter(Filter::parse(filter(limit)).unwrap())).await.unwrap();
    }
    server.assert_peak_under(1024 * MIB);
}

#[tokio::test]
async fn a_connection_has_only_so_many_streams_at_once() {
    let cluster = standalone(&[]).await;
    let server = terrace_proto::Dialer::default().endpoint(&cluster.addresses()).unwrap().connect_lazy();
    // A stream is open until its calls end, which they do when the sender is dropped.
    let open = async || {
        let (sender, calls) = futures::channel::mpsc::unbounded();
        DataClient::new(server.clone()).exchange(calls).await.map(|replies| (sender, replies))
    };
    let mut streams = futures::future::try_join_all((0..4).map(|_| open())).await.unwrap();
    let refusal = open().await.err().unwrap();
    assert!(refusal.message().contains("4 streams"), "{refusal}");
    cluster.table("t", &[]).await.put("others", "f", "are", "served").await.unwrap();
    streams.pop();
    until("the closed stream's place to be free", async || open().await.is_ok()).await;
}

/// Opens connections from `127.0.0.<host>`, and sends nothing on them.
async fn idle_connections(host: u8, address: &str, count: usize) -> Vec<TcpStream> {
    let mut held = Vec::new();
    for _ in 0..count {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        held.push(socket.connect(address.parse().unwrap()).await.unwrap());
    }
    held
}

/// Waits until the server has closed all connections but `max_open`, and returns how many are left.
async fn wait_until_at_most_open(held: &mut Vec<TcpStream>, max_open: usize) -> usize {
    until("the server to close those past the limit", async || {
        held.retain(|socket| !matches!(socket.try_read(&mut [0; 256]), Ok(0)));
        held.len() <= max_open
    })
    .await;
    held.len()
}

#[tokio::test]
async fn an_address_has_only_so_many_connections() {
    let cluster = standalone(&[]).await;
    let server = &cluster.all()[0];
    assert_eq!(wait_until_at_most_open(&mut idle_connections(2, &server.http, 257).await, 256).await, 256);
    let is_named = |line: &str| line.contains("from 127.0.0.2") && line.contains("has 256 connections");
    until("the server to say why", async || server.log().lines().any(is_named)).await;
}

#[tokio::test]
async fn hoarded_connections_leave_room_for_files_and_for_other_clients() {
    let cluster = standalone(&[]).await;
    let (server, table) = (&cluster.all()[0], cluster.table("t", &[]).await);
    server.cap_files(256);
    let (mut grpc, mut http) = (Vec::new(), Vec::new());
    for (host, max_open) in (2..).zip([64, 32, 16]) {
        grpc.push(idle_connections(host, &server.listen, 100).await);
        assert!(wait_until_at_most_open(grpc.last_mut().unwrap(), max_open).await > max_open / 2);
    }
    for (host, max_open) in (2..).zip([16, 8, 4, 2, 1, 1, 0]) {
        http.push(idle_connections(host, &server.http, 20).await);
        assert_eq!(wait_until_at_most_open(http.last_mut().unwrap(), max_open).await, max_open);
    }
    cluster.connect().await.table("t").put("others", "f", "are", "served").await.unwrap();
    table.flush().await.unwrap();
    assert!(table.get("others").await.unwrap().is_some());

    drop(http);
    until("their places to be free", async || {
        let mut socket = idle_connections(2, &server.http, 1).await.remove(0);
        socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await.is_ok() && socket.read_u8().await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn the_largest_row_is_returned_and_a_client_that_hoards_it_starves_nobody() {
    let server = CappedServer::new().await;
    let table = &server.table;
    for (n, value) in values(GET_BYTES, 1 + Cell::OVERHEAD_BYTES) {
        table.put("wide", "f", [n], value).await.unwrap();
    }
    table.put("large", "f", "q", vec![1; VALUE_BYTES]).await.unwrap();
    table.flush().await.unwrap();
    let size = |cells: &[Cell]| cells.iter().map(Cell::size).sum::<usize>();
    assert_eq!(size(&table.get("wide").await.unwrap().unwrap().cells), GET_BYTES);

    let bounded = table.get_many_within(["large"; 2000], &Select::new(), 64 * MIB).await;
    assert!(bounded[0].is_ok() && bounded.iter().flatten().count() < 20);
    refused(bounded[1999].clone(), "ask for fewer");

    // One client asks for a terabyte, and reads none of the replies.
    let before = server.cluster.all()[0].peak_memory();
    let greedy_gets = [get("wide", 8, None), get("large", 1, None)].into_iter().cycle().take(1000).collect();
    let hoarder = server.send(greedy_gets, 0).await.unwrap();
    let polite = server.cluster.client().with_timeout(Duration::from_secs(20)).table("t");
    let mut rounds = 0;
    until("the polite client to have been served for a while", async || {
        rounds = polite.increment("small", "f", "q", 1).await.unwrap();
        assert!(polite.get("small").await.unwrap().is_some() && polite.get("large").await.unwrap().is_some());
        rounds == 5
    })
    .await;
    server.assert_peak_under(before + 1024 * MIB);
    drop(hoarder);

    let mut replies = server.send(vec![get("wide", 1, None)], 1).await.unwrap();
    let reply = replies.message().await.unwrap().unwrap().replies.remove(0).response;
    assert!(matches!(reply, Some(Response::Error(error)) if error.message.contains("did not answer in time")));

    table.put("wide", "f", "", "").await.unwrap();
    refused(table.get("wide").await, "256 MiB");
    let (mut pieces, mut scanned) = (table.scan(Scan::new().prefix("wide").max_cells(1)), 0);
    while let Some(piece) = pieces.next().await {
        scanned += size(&piece.unwrap().cells);
    }
    assert_eq!(scanned, GET_BYTES + Cell::OVERHEAD_BYTES);
    server.assert_peak_under(2048 * MIB);
}
