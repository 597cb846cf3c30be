//! Clients that take memory or descriptors and do not give them back harm no other client.

use std::time::Duration;

use futures::{StreamExt, stream};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use terrace_client::{Compression, Family, Mutation, NewTable, Table};
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::data_client::DataClient;
use terrace_proto::v1::reply::Response;
use terrace_tests::{Cluster, Role, Server, eventually, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::Streaming;

use crate::{BINARY, expect, fill, key, standalone};

const MIB: usize = 1 << 20;
/// More than the kernel buffers for a socket that is not read.
const LARGE_BYTES: usize = 8 * MIB;

/// A standalone server with a gateway, whose table `t` has the rows `small` and `large`.
struct Rig {
    cluster: Cluster,
    table: Table,
    region_id: u64,
    thrift: String,
}

impl Rig {
    async fn new() -> Self {
        let cluster = Cluster::new(BINARY, &["request.memory=16MiB", "memtable.size=256MiB"]).await;
        let server = cluster.add(Role::Standalone, None);
        server.option("--thrift-listen", "127.0.0.1:0");
        cluster.start_all().await;
        let thrift = eventually("the gateway to serve", async || {
            let printed = std::fs::read_to_string(server.data.with_extension("out")).unwrap();
            let address = printed.split_once("gateway: serving on ").and_then(|(_, rest)| rest.strip_suffix('\n'));
            address.map(str::to_owned).ok_or(printed.clone())
        })
        .await;
        let family = Family::new("f").compression(Compression::None);
        cluster.client().create_table(NewTable::new("t").family(family)).await.unwrap();
        let table = cluster.client().with_timeout(Duration::from_secs(120)).table("t");
        table.put("small", "f", "q", "little").await.unwrap();
        table.put("large", "f", "q", vec![7; LARGE_BYTES]).await.unwrap();
        Self { region_id: cluster.regions(&table).await[0].id, cluster, table, thrift }
    }

    async fn metric(&self, name: &str) -> usize {
        self.cluster.all()[0].metric(name).await as usize
    }

    async fn wait_until_all_is_freed(&self) {
        // The request for the metrics has a reservation itself.
        until("all memory to be returned", async || self.metric("request_memory_bytes").await <= MIB / 4).await;
    }

    /// Sends calls on a connection of their own, which stays open for as long as the replies do.
    async fn send(&self, requests: Vec<Request>) -> Streaming<v1::Replies> {
        let call = |request| v1::Call {
            id: 1,
            region_id: self.region_id,
            epoch: 1,
            request: Some(request),
            ..Default::default()
        };
        let mut message = v1::Calls::default();
        message.calls.extend(requests.into_iter().map(call));
        let server = terrace_proto::Dialer::default().endpoint(&self.cluster.addresses()).unwrap().connect_lazy();
        DataClient::new(server).exchange(stream::iter([message])).await.unwrap().into_inner()
    }

    async fn send_thrift(&self, bytes: &[u8]) -> TcpStream {
        let mut socket = TcpStream::connect(&self.thrift).await.unwrap();
        socket.write_all(bytes).await.unwrap();
        socket
    }

    /// The reply to `getRow`.
    async fn get_through_thrift(&self, row: &str) -> Vec<u8> {
        let call = get_row(row.as_bytes());
        let mut socket = self.send_thrift(&[&(call.len() as u32).to_be_bytes()[..], &call].concat()).await;
        let mut reply = vec![0; socket.read_u32().await.unwrap() as usize];
        socket.read_exact(&mut reply).await.unwrap();
        reply
    }
}

/// A call in Thrift's binary protocol.
fn get_row(row: &[u8]) -> Vec<u8> {
    let text = |text: &[u8]| [&(text.len() as u32).to_be_bytes()[..], text].concat();
    [&b"\x80\x01\0\x01"[..], &text(b"getRow"), b"\0\0\0\x01\x0b\0\x01", &text(b"t"), b"\x0b\0\x02", &text(row), b"\0"]
        .concat()
}

/// An HTTP/2 connection's first bytes, up to the header of a gRPC message of `len` bytes.
fn half_sent_grpc(path: &str, len: usize) -> Vec<u8> {
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    };
    let literal = |(name, value): (&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let headers = [(":method", "POST"), (":scheme", "http"), (":path", path), ("content-type", "application/grpc")];
    let (settings, headers) = (frame(4, 0, 0, &[]), frame(1, 4, 1, &headers.map(literal).concat()));
    let data = frame(0, 0, 1, &[&[0], &(len as u32).to_be_bytes()[..]].concat());
    [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &settings, &headers, &data].concat()
}

#[tokio::test]
async fn unread_thrift_replies_wait_for_memory_before_their_rows_are_fetched() {
    const CLIENTS: usize = 80;
    let rig = Rig::new().await;
    let before = rig.cluster.all()[0].peak_memory();
    let mut frozen = Vec::new();
    for _ in 0..CLIENTS {
        frozen.push(rig.send_thrift(&get_row(b"large")).await);
    }
    until("most to wait", async || rig.metric("request_memory_waiting").await >= CLIENTS * 3 / 4).await;
    assert!(rig.get_through_thrift("small").await.windows(6).any(|bytes| bytes == b"little"));
    assert!(rig.table.get("large").await.unwrap().is_some());
    let grown = rig.cluster.all()[0].peak_memory() - before;
    assert!(grown < CLIENTS * LARGE_BYTES / 3, "the server has grown by {} MiB", grown / MIB);

    // An operator can still raise the budget.
    rig.cluster.run(&["config", "set", "request.memory=32MiB"]).await;
    until("the budget to change", async || rig.metric("request_memory_budget_bytes").await == 32 * MIB).await;
    drop(frozen);
    rig.wait_until_all_is_freed().await;
}

#[tokio::test]
async fn clients_that_stop_reading_large_rows_are_closed_for_one_that_reads() {
    let rig = Rig::new().await;
    let get = Request::Get(v1::Get { rows: vec!["large".into()], select: None });
    let scan = Request::Scan(v1::Scan::default());
    let mut frozen = Vec::new();
    for request in [&get, &scan, &get] {
        frozen.push(rig.send(vec![request.clone(); 4]).await);
    }
    // Two replies fill the budget and the overdraft, so the third client waits, and that has one of the others closed.
    until("a client to be closed", async || rig.metric("stalled_connections_closed_total").await > 0).await;
    assert!(rig.table.get("large").await.unwrap().is_some());
    assert!(rig.get_through_thrift("large").await.len() > LARGE_BYTES);
    drop(frozen);
    rig.wait_until_all_is_freed().await;
}

#[tokio::test]
async fn half_sent_requests_on_any_port_are_reserved_and_give_way() {
    let rig = Rig::new().await;
    let mut stalled = vec![rig.send_thrift(&get_row(&vec![0; 2 * LARGE_BYTES])[..LARGE_BYTES]).await];
    for (path, len) in [("/terrace.v1.Data/Exchange", 64 * MIB), ("/terrace.v1.Admin/CreateTable", 4 * MIB)] {
        stalled.push(TcpStream::connect(rig.cluster.addresses()).await.unwrap());
        stalled.last_mut().unwrap().write_all(&half_sent_grpc(path, len)).await.unwrap();
    }
    until("all three to hold memory", async || rig.metric("request_memory_bytes").await > (23 + 64 + 32) * MIB).await;
    // This write is too large for the budget, so it needs the overdraft that one of them has.
    let write = Mutation::new("two").put("f", "a", vec![7; LARGE_BYTES]).put("f", "b", vec![7; LARGE_BYTES]);
    rig.table.mutate(write).await.unwrap();
    assert!(rig.get_through_thrift("two").await.len() > 2 * LARGE_BYTES);
    assert!(rig.metric("stalled_connections_closed_total").await >= 2);
    drop(stalled);
    rig.wait_until_all_is_freed().await;
}

#[tokio::test]
async fn the_bulk_loads_of_a_client_that_has_gone_give_way() {
    let rig = Rig::new().await;
    let begin = async |files| {
        let mut replies = rig.send(vec![Request::BeginLoad(v1::BeginLoad { files })]).await;
        matches!(replies.message().await.unwrap().unwrap().replies[0].response, Some(Response::LoadTicket(_)))
    };
    assert!(begin(1024).await);
    until("another load to begin", async || begin(1).await).await;
}

#[tokio::test]
async fn a_server_has_more_table_files_than_it_may_open() {
    const REGIONS: u64 = 10;
    let cluster = standalone(&["cache.size=0"]).await;
    let server = &cluster.all()[0];
    server.cap_files(128);
    let families: Vec<_> = (0..16).map(|n| format!("f{n}")).collect();
    let table = families.iter().map(Family::new).fold(NewTable::new("t"), NewTable::family);
    cluster.client().create_table((1..REGIONS).map(key).fold(table, NewTable::split)).await.unwrap();
    let table = cluster.client().table("t");
    for n in 0..REGIONS {
        let row = families.iter().fold(Mutation::new(key(n)), |row, family| row.put(family, "q", key(n)));
        table.mutate(row).await.unwrap();
    }
    table.flush().await.unwrap();
    for n in 0..REGIONS {
        let cells = table.get(key(n)).await.unwrap().unwrap().cells;
        assert!(cells.len() == families.len() && cells.iter().all(|cell| cell.value == key(n)));
    }
    assert_eq!(server.metric("store_reads_total").await, 0, "{}", server.log());
    // Their part is 16, and the files that one get reads at once may have exceeded that.
    assert!(server.metric("descriptors{use=\"tables\"}").await <= 32);
}

/// Sets only the soft limit, so that it can be raised again.
fn limit_files(server: &Server, count: Option<u64>) {
    let (pid, maximum) = (Pid::from_raw(server.pid().unwrap() as i32), getrlimit(Resource::Nofile).maximum);
    prlimit(pid, Resource::Nofile, Rlimit { current: count.or(maximum), maximum }).unwrap();
}

#[tokio::test]
async fn writes_resume_after_the_process_has_had_no_descriptor_at_all() {
    let cluster = standalone(&["raft.log_size=64KiB"]).await;
    let (server, table) = (&cluster.all()[0], cluster.table("t", &[]).await);
    fill(&table, 0..1).await;
    limit_files(server, Some(3));
    let relieve = async {
        until("the server to run out", async || server.log().contains("has a descriptor to spare")).await;
        limit_files(server, None);
    };
    tokio::join!(stream::iter(1..40).for_each(|n| fill(&table, n..n + 1)), relieve);
    table.flush().await.unwrap();
    expect(&table, 0..40).await;
}
