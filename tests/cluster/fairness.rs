//! One table's costly calls end when nobody waits for them, and leave room for other tables' calls.

use std::process::Stdio;

use futures::StreamExt;
use futures::channel::mpsc;
use terrace_client::{Comparator, Compare, ErrorKind, Filter, Mutation, Scan, Select};
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::data_client::DataClient;
use terrace_proto::v1::reply::Response;
use terrace_tests::{Port, eventually, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{BINARY, expect, key, standalone, value};

/// Takes billions of steps on a megabyte of `a` and `b`.
const COSTLY: &str = "ValueFilter(=, 'regexstring:a[ab]{10000}[^ab]')";
const HOUR_MS: u32 = 3_600_000;

#[tokio::test]
async fn a_costly_filter_stops_at_its_deadline_or_when_its_client_leaves() {
    let cluster = standalone(&[]).await;
    let (table, other) = (cluster.table("t", &[]).await, cluster.table("other", &[]).await);
    let letters = Vec::from_iter((0..1024).flat_map(value).map(|byte| b'a' + byte % 2));
    table.put("r", "f", "q", letters).await.unwrap();
    let (server, region_id) = (&cluster.all()[0], cluster.regions(&table).await[0].id);
    let costly_calls = |count| until("the costly calls", async move || server.metric("costly_calls").await == count);

    let select = Some(v1::Select { filter: Some(COSTLY.into()), ..Default::default() });
    let get = |rows| Request::Get(v1::Get { rows: vec!["r".into(); rows], select: select.clone() });
    let scan = |count_only| Request::Scan(v1::Scan { select: select.clone(), count_only, ..Default::default() });
    let calls = |first_id: u64, timeout_ms| {
        let call = |(id, request)| v1::Call {
            id,
            region_id,
            epoch: 1,
            timeout_ms,
            request: Some(request),
            ..Default::default()
        };
        let calls = (first_id..).zip([get(1), get(3), scan(false), scan(true)]).map(call).collect();
        v1::Calls { calls, cancelled: Vec::new() }
    };
    let channel = terrace_proto::Dialer::default().endpoint(&cluster.addresses()).unwrap().connect_lazy();
    let (messages, outbox) = mpsc::unbounded();
    let replies = DataClient::new(channel).exchange(outbox).await.unwrap().into_inner();
    let mut replies = replies.flat_map(|message| futures::stream::iter(message.unwrap().replies));
    let mut expect_errors = async |cause: &str| {
        for _ in 0..4 {
            let response = replies.next().await.unwrap().response;
            assert!(matches!(&response, Some(Response::Error(error)) if error.message.contains(cause)), "{response:?}");
        }
    };

    messages.unbounded_send(calls(0, HOUR_MS)).unwrap();
    costly_calls(4).await;
    other.put("a", "f", "q", "v").await.unwrap();
    assert!(other.get("a").await.unwrap().is_some());
    messages.unbounded_send(calls(4, 200)).unwrap();
    expect_errors("did not answer in time").await;
    messages.unbounded_send(v1::Calls { calls: Vec::new(), cancelled: vec![0, 1, 2, 3] }).unwrap();
    expect_errors("cancelled").await;

    messages.unbounded_send(calls(8, HOUR_MS)).unwrap();
    costly_calls(4).await;
    drop((messages, replies));
    costly_calls(0).await;

    let port = Port::reserve();
    let mut gateway = tokio::process::Command::new(BINARY);
    gateway.args(["gateway", "--listen", &port.address(), "--addr", &cluster.addresses()]);
    let _gateway = gateway.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let connect = async || TcpStream::connect(port.address()).await.map_err(|error| error.to_string());
    let (mut socket, mut reply) = (eventually("the gateway to listen", connect).await, Vec::new());
    socket.write_all(&scanner_open_with_scan("t", COSTLY)).await.unwrap();
    socket.shutdown().await.unwrap();
    socket.read_to_end(&mut reply).await.unwrap();
    assert_eq!(String::from_utf8_lossy(&reply), "", "the gateway did not wait for the scan to time out");
    costly_calls(0).await;

    let bad = Filter::Value(Compare::Equal, Comparator::Regex("(".into()));
    let errors = [
        table.get_with("r", &Select::new().filter(bad.clone())).await.unwrap_err(),
        table.count(Scan::new().filter(bad)).await.unwrap_err(),
    ];
    for error in errors {
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("unclosed group"), "{error}");
    }
}

/// A call in Thrift's binary protocol.
fn scanner_open_with_scan(table: &str, filter: &str) -> Vec<u8> {
    let string = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
    let header = [vec![0x80, 1, 0, 1], string("scannerOpenWithScan"), vec![0; 4]].concat();
    [header, vec![11, 0, 1], string(table), vec![12, 0, 2, 11, 0, 6], string(filter), vec![0, 0]].concat()
}

#[tokio::test]
async fn a_large_write_is_cut_into_small_entries_only_beside_another_tables_calls() {
    let cluster = standalone(&[]).await;
    let (table, other) = (cluster.table("t", &[]).await, cluster.table("other", &[]).await);
    let server = &cluster.all()[0];
    let syncs_for_batch = async || {
        let before = server.metric("raft_sync_seconds_count").await;
        let results = table.batch((0..1000).map(|n| Mutation::new(key(n)).put("f", "q", value(n)))).await;
        assert!(results.iter().all(Result::is_ok));
        server.metric("raft_sync_seconds_count").await - before
    };
    until("a batch to take few syncs", async || syncs_for_batch().await < 8).await;
    let gets = async {
        loop {
            other.get("a").await.unwrap();
        }
    };
    tokio::select! {
        () = until("a batch to take many syncs", async || syncs_for_batch().await >= 15) => {}
        () = gets => unreachable!(),
    }
    expect(&table, 0..1000).await;
}
