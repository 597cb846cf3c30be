use std::time::Duration;

use terrace_proto::v1::call::Request;

use super::mock::{Fault, MockCluster, cluster};
use crate::{ErrorKind, KeyRange, Mutation, limits};

fn put(row: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Mutation {
    Mutation::new(row).put("f", "", value)
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_applied_once_and_the_next_is_not_mistaken_for_it() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().lose_next_reply(|mock| mock.leader = 1);
    table.put("a", "f", "", "1").await.unwrap();
    table.put("a", "f", "", "2").await.unwrap();
    assert_eq!(mock.lock().rows[&b"a"[..]], ["1", "2"]);
}

#[tokio::test]
async fn a_write_is_in_doubt_only_if_an_attempt_may_have_been_applied() {
    let (mock, client, table) = cluster(&[]).await;
    table.get("a").await.unwrap();
    mock.lock().script(|_, _| Some(Fault::Refuse(ErrorKind::Denied)));
    assert_eq!(table.delete("a").await.unwrap_err().kind(), ErrorKind::Denied);
    mock.lock().lose_next_reply(|mock| mock.script(|_, _| Some(Fault::Refuse(ErrorKind::Denied))));
    assert_eq!(table.delete("a").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);

    let impatient = client.with_timeout(Duration::from_millis(200)).table("t");
    mock.lock().script(|_, _| Some(Fault::Hang));
    assert_eq!(impatient.get("a").await.unwrap_err().kind(), ErrorKind::Unavailable);
    mock.lock().script(|_, _| Some(Fault::Refuse(ErrorKind::OutcomeUnknown)));
    assert_eq!(impatient.delete("a").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}

#[tokio::test]
async fn a_write_in_doubt_is_not_sent_to_another_table_that_has_taken_the_name() {
    let (mock, _, table) = cluster(&[]).await;
    let replace = |mock: &mut MockCluster| {
        mock.table_id += 1;
        mock.reshape(&[]);
    };
    mock.lock().lose_next_reply(replace);
    assert_eq!(table.put("a", "f", "", "1").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    replace(&mut mock.lock());
    table.put("a", "f", "", "2").await.unwrap();
}

#[tokio::test]
async fn a_write_with_no_time_left_is_not_sent() {
    let (mock, client, table) = cluster(&[]).await;
    table.get("a").await.unwrap();
    let error = client.with_timeout(Duration::ZERO).table("t").put("a", "f", "", "v").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    table.get("a").await.unwrap();
    assert_eq!(mock.lock().calls.len(), 2);
}

#[tokio::test]
async fn a_write_that_reached_no_server_is_safe_to_repeat() {
    let (mock, client, _) = cluster(&[]).await;
    // A port that is bound and does not listen refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = closed.local_addr().unwrap().to_string();
    mock.lock().regions[0].replicas.clear();
    mock.lock().regions[0].leader = address.clone();
    client.table("t").regions().await.unwrap();
    let error = client.with_timeout(Duration::from_millis(500)).table("t").delete("a").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.message().contains(&address), "{error}");
}

#[tokio::test]
async fn a_batch_keeps_each_rows_order_through_a_lost_reply_and_a_split() {
    let (mock, _, table) = cluster(&["5"]).await;
    mock.lock().lose_next_reply(|mock| mock.reshape(&["2", "5", "7"]));
    let batch = (0..12_000).map(|n| put((n % 10).to_string(), n.to_string())).collect::<Vec<_>>();
    let results = tokio::spawn(async move { table.batch(batch).await }).await.unwrap();
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 12_000);
    for row in 0..10 {
        let expected: Vec<_> = (row..12_000).step_by(10).map(|n| n.to_string()).collect();
        assert!(mock.lock().rows[row.to_string().as_bytes()] == expected, "row {row}");
    }
}

#[tokio::test]
async fn a_batch_over_many_regions_is_sent_at_once_as_one_write_and_applied_once_across_a_merge() {
    const REGIONS: usize = 100;
    let rows: Vec<_> = (0..REGIONS).map(|n| format!("{n:02}")).collect();
    let (mock, _, table) = cluster(&Vec::from_iter(rows[1..].iter().map(String::as_str))).await;
    let batch = |values: [&'static str; 2]| rows.iter().flat_map(move |row| values.map(|value| put(row, value)));
    assert!(table.batch(batch(["a", "b"])).await.iter().all(Result::is_ok));
    {
        let mock = mock.lock();
        let id = |call: &terrace_proto::v1::Call| match &call.request {
            Some(Request::Write(write)) => write.id.clone(),
            other => panic!("{other:?}"),
        };
        assert_eq!((mock.calls.len(), mock.messages), (REGIONS, 1));
        assert!(mock.calls.iter().all(|(_, call)| id(call) == id(&mock.calls[0].1)));
    }

    mock.lock().lose_next_reply(|mock| mock.reshape(&["50"]));
    assert!(table.batch(batch(["c", "d"])).await.iter().all(Result::is_ok));
    for row in &rows {
        assert_eq!(mock.lock().rows[row.as_bytes()], ["a", "b", "c", "d"], "row {row}");
    }
}

#[tokio::test]
async fn a_batch_is_cut_by_size_and_a_bad_mutation_fails_alone_unsent() {
    let (mock, _, table) = cluster(&[]).await;
    let mut batch = vec![put("a", vec![0; 3 << 20]); 3];
    batch.insert(1, put("b", vec![0; limits::VALUE_BYTES + 1]));
    let kinds: Vec<_> =
        table.batch(batch).await.into_iter().map(|result| result.err().map(|error| error.kind())).collect();
    assert_eq!(kinds, [None, Some(ErrorKind::Invalid), None, None]);
    assert_eq!(mock.lock().calls.len(), 3);
    assert!(table.batch([]).await.is_empty());
}

#[tokio::test]
async fn no_mutation_overtakes_one_of_its_row_that_is_in_doubt() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().lose_next_reply(|mock| {
        let mut refusal = Some(Fault::Refuse(ErrorKind::Denied));
        mock.script(move |_, _| refusal.take());
    });
    let results = table.batch(vec![put("a", "v"); 1025]).await;
    let kinds = [1023, 1024].map(|at| results[at].as_ref().unwrap_err().kind());
    assert_eq!(kinds, [ErrorKind::OutcomeUnknown, ErrorKind::Denied]);
    assert_eq!(mock.lock().rows[&b"a"[..]].len(), 1024);
}

#[tokio::test]
async fn a_range_is_deleted_wholly_although_its_region_has_split() {
    let (mock, _, table) = cluster(&[]).await;
    table.batch(["a", "b", "n", "z"].map(|row| put(row, "v"))).await;
    mock.lock().reshape(&["m"]);
    table.delete_range(KeyRange::new("b", "y")).await.unwrap();
    assert_eq!(mock.lock().rows.keys().collect::<Vec<_>>(), ["a", "z"]);
}

#[tokio::test]
async fn a_range_delete_that_is_retried_across_a_split_spares_what_was_written_since() {
    let (mock, _, table) = cluster(&[]).await;
    table.batch(["a", "z"].map(|row| put(row, "v"))).await;
    mock.lock().lose_next_reply(|mock| {
        mock.reshape(&["m"]);
        mock.rows.extend(["b", "y"].map(|row| (row.into(), Vec::new())));
    });
    table.truncate().await.unwrap();
    assert_eq!(mock.lock().rows.keys().collect::<Vec<_>>(), ["b", "y"]);
}

#[tokio::test]
async fn a_merged_regions_memory_of_a_delete_counts_only_for_the_half_that_saw_it() {
    let (mock, _, table) = cluster(&[]).await;
    table.batch(["a", "z"].map(|row| put(row, "v"))).await;
    mock.lock().reshape(&["m"]);
    mock.lock().sends_newer_regions = true;
    let left = mock.lock().regions[0].id;
    let mut lost = false;
    mock.lock().script(move |_, call| {
        (call.region_id == left && !std::mem::replace(&mut lost, true)).then_some(Fault::LoseReply)
    });
    mock.lock().after_lost_reply = Some(Box::new(|mock| mock.reshape(&[])));
    table.truncate().await.unwrap();
    assert!(mock.lock().rows.is_empty());
}

#[tokio::test]
async fn truncate_sends_the_range_of_all_keys_and_a_partial_failure_is_in_doubt() {
    let (mock, _, table) = cluster(&["m"]).await;
    let right = mock.lock().regions[1].id;
    mock.lock().script(move |_, call| (call.region_id == right).then_some(Fault::Refuse(ErrorKind::Denied)));
    assert_eq!(
        tokio::spawn(async move { table.truncate().await }).await.unwrap().unwrap_err().kind(),
        ErrorKind::OutcomeUnknown
    );
    for (_, call) in &mock.lock().calls {
        assert!(
            matches!(&call.request, Some(Request::DeleteRange(delete)) if delete.range == Some(KeyRange::all().into()))
        );
    }
}

#[tokio::test]
async fn a_call_over_a_quota_waits_as_told_and_asks_no_other_server() {
    let (mock, client, table) = cluster(&[]).await;
    table.get("a").await.unwrap();
    mock.lock().script(|_, _| Some(Fault::Throttle(Duration::from_secs(1))));
    let listings = mock.lock().listings;
    let error = client.with_timeout(Duration::from_secs(2)).table("t").put("a", "f", "", "v").await.unwrap_err();
    assert!(error.message().ends_with("over its quota"), "{error}");
    let servers = mock.lock().servers_called();
    assert!(servers.len() <= 6 && servers.iter().all(|server| *server == 0), "{servers:?}");
    assert_eq!(mock.lock().listings, listings);
}
