//! A write that reuses another's id is refused, and a retry is applied once. These tests choose the ids, in raw gRPC calls.

use futures::stream;
use terrace_client::{Error, ErrorKind, KeyRange, Mutation, Result, Scan, Table};
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::data_client::DataClient;
use terrace_proto::v1::reply::Response;
use terrace_sim::{Cluster, scan, scenario};

use crate::support::standalone;

fn id(sequence: u64) -> Option<v1::WriteId> {
    Some(v1::WriteId { session: vec![7; 16].into(), sequence })
}

pub fn write(sequence: u64, mutations: impl IntoIterator<Item = Mutation>) -> Request {
    let mutations = mutations.into_iter().zip(0..).map(|(mutation, part)| v1::Mutation { part, ..mutation.into() });
    Request::Write(v1::Write { id: id(sequence), mutations: mutations.collect() })
}

fn put(row: &str) -> Mutation {
    Mutation::new(row).put("f", "q", "v")
}

pub fn delete(sequence: u64, start: &str, end: &str) -> Request {
    Request::DeleteRange(v1::DeleteRange { id: id(sequence), range: Some(KeyRange::new(start, end).into()) })
}

/// Sends the calls to the table's only region in one message, so that they race.
pub async fn exchange<const N: usize>(cluster: &Cluster, table: &Table, requests: [Request; N]) -> [Response; N] {
    let region_id = cluster.regions(table).await[0].id;
    let call = |(request, id)| v1::Call { id, region_id, epoch: 1, request: Some(request), ..Default::default() };
    let calls =
        stream::iter([v1::Calls { calls: requests.into_iter().zip(0..).map(call).collect(), cancelled: Vec::new() }]);
    let server = terrace_proto::channel(&cluster.addresses()).unwrap();
    let mut stream =
        DataClient::new(server).max_decoding_message_size(usize::MAX).exchange(calls).await.unwrap().into_inner();
    let mut replies = Vec::new();
    while replies.len() < N {
        replies.extend(stream.message().await.unwrap().unwrap().replies);
    }
    replies.sort_by_key(|reply| reply.id);
    std::array::from_fn(|at| replies[at].response.take().unwrap())
}

pub async fn send<const N: usize>(cluster: &Cluster, table: &Table, requests: [Request; N]) -> [Result<()>; N] {
    exchange(cluster, table, requests).await.map(|response| match response {
        Response::Error(error) => Err(Error::from(error)),
        _ => Ok(()),
    })
}

async fn keys(table: &Table) -> Vec<String> {
    scan(table, Scan::new()).await.iter().map(|row| String::from_utf8_lossy(&row.key).into_owned()).collect()
}

#[test]
fn a_retry_whose_result_has_been_dropped_is_not_applied_again() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = cluster.table("t", &[]).await;
        // A result names its columns, so each of these takes 12 MiB, and the third passes the region's budget.
        let counter = |n: u8| vec![n; 60 << 10];
        let increments = |session: u8| {
            let mutation = (0..200).fold(Mutation::new([session]), |row, n| row.increment("f", counter(n), 1));
            let id = Some(v1::WriteId { session: vec![session; 16].into(), sequence: 1 });
            Request::Write(v1::Write { id, mutations: vec![mutation.into()] })
        };
        for session in 1..=3 {
            assert_eq!(send(&cluster, &table, [increments(session)]).await, [Ok(())]);
        }
        table.flush().await.unwrap();
        cluster.all()[0].kill();
        cluster.start_all().await;
        let count = async || table.increment([1], "f", counter(0), 0).await.unwrap();
        assert_eq!(count().await, 1);

        let [Response::Write(reply)] = exchange(&cluster, &table, [increments(1)]).await else {
            panic!("the call failed")
        };
        let error = Error::from(reply.results[0].error.clone().expect("the result was kept"));
        assert!(error.kind() == ErrorKind::OutcomeUnknown && error.message().contains("not been repeated"), "{error}");
        assert_eq!(count().await, 1);
    });
}

#[test]
fn a_retry_is_acknowledged_and_another_write_with_its_id_is_refused() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = cluster.table("t", &[]).await;
        let accepted = async |request| assert_eq!(send(&cluster, &table, [request]).await, [Ok(())]);
        let refused = async |request| {
            let [result] = send(&cluster, &table, [request]).await;
            let error = result.expect_err("a reused id was acknowledged");
            assert!(error.kind() == ErrorKind::Invalid && error.message().contains("new sequence number"), "{error}");
        };
        accepted(write(1, [put("a"), put("m")])).await;
        refused(write(1, [put("b"), put("m"), put("n")])).await;
        refused(write(1, [Mutation::new("a").increment("f", "n", 1)])).await;
        refused(delete(1, "a", "z")).await;

        // The restarted region knows the write from its snapshot.
        table.flush().await.unwrap();
        cluster.all()[0].kill();
        cluster.start_all().await;
        assert_eq!(keys(&table).await, ["a", "m"]);
        accepted(write(1, [put("a"), put("m")])).await;
        refused(write(1, [put("a"), put("n")])).await;

        accepted(delete(2, "a", "k")).await;
        table.mutate(put("c")).await.unwrap();
        accepted(delete(2, "b", "k")).await;
        refused(write(2, [put("z")])).await;
        assert_eq!(keys(&table).await, ["c", "m"]);
    });
}

#[test]
fn of_racing_writes_in_one_session_only_those_that_were_applied_are_acknowledged() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = cluster.table("t", &[]).await;
        for round in 1..=20 {
            // The first two share an id, and the last has an earlier one.
            let (rows, sequence) = (["a", "b", "c"].map(|row| format!("{row}{round}")), 2 * round);
            let calls = [0, 1, 2].map(|at| write(sequence - at as u64 / 2, [put(&rows[at])]));
            let results = send(&cluster, &table, calls).await;
            assert!(results[0].is_ok() != results[1].is_ok(), "{results:?}");
            for (row, result) in rows.iter().zip(results) {
                assert_eq!(table.get(row).await.unwrap().is_some(), result.is_ok(), "{row}: {result:?}");
            }
        }
    });
}

#[test]
fn racing_attempts_and_outdated_increments_leave_a_hot_counter_exact() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = cluster.table("t", &[]).await;
        let increment = |session: u8, sequence| {
            let id = Some(v1::WriteId { session: vec![session; 16].into(), sequence });
            Request::Write(v1::Write { id, mutations: vec![Mutation::new("hot").increment("f", "n", 1).into()] })
        };
        let mut acknowledged = 0;
        for sequence in (1..=20).map(|round| 2 * round) {
            // Session 7 moves on while its increment waits. Session 2 sends its increment twice.
            let [a, b, c, d, again] = [1, 7, 2, 3, 2].map(|session| increment(session, sequence));
            let [a, b, c, d, again, _] =
                send(&cluster, &table, [a, b, c, d, again, write(sequence + 1, [put("x")])]).await;
            for error in [&a, &c, &d, &again].into_iter().filter_map(|result| result.as_ref().err()) {
                assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
            }
            acknowledged += [a, b, c.or(again), d].iter().flatten().count() as i64;
            let row = table.get("hot").await.unwrap().unwrap();
            assert_eq!(row.cells[0].counter().unwrap(), acknowledged);
        }
    });
}
