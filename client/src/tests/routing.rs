use std::io::Write;
use std::time::Duration;

use super::mock::{Fault, cluster};
use crate::{Client, ErrorKind, KeyRange, blocking};

#[tokio::test]
async fn a_new_leader_is_followed_and_remembered() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().leader = 2;
    table.get("a").await.unwrap();
    table.get("a").await.unwrap();
    assert_eq!(mock.lock().servers_called(), [0, 2, 2]);
    assert_eq!(mock.lock().listings, 1);
}

#[tokio::test]
async fn a_hung_leader_is_left_and_not_returned_to_while_the_others_elect() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().script(|server, _| (server == 0).then_some(Fault::Hang));
    // Neither by the call that found it hung, nor by a later one.
    let mut reads = Vec::new();
    for calls in [5, 9] {
        let table = table.clone();
        reads.push(tokio::spawn(async move { table.get("a").await }));
        while mock.lock().calls.len() < calls {
            tokio::task::yield_now().await;
        }
    }
    mock.lock().leader = 1;
    for read in reads {
        read.await.unwrap().unwrap();
    }
    let called = mock.lock().servers_called();
    assert!(called[..5] == [0, 1, 2, 1, 2] && !called[5..9].contains(&0), "{called:?}");
}

#[tokio::test]
async fn a_slow_server_is_given_longer_each_time() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().regions[0].replicas.truncate(1);
    mock.lock().script(|_, call| (call.timeout_ms < 2000).then_some(Fault::Hang));
    table.get("a").await.unwrap();
    assert_eq!(mock.lock().calls.iter().map(|(_, call)| call.timeout_ms).collect::<Vec<_>>(), [1350, 2700]);
}

#[tokio::test]
async fn splits_are_followed_by_what_servers_say_with_the_master_down() {
    let (mock, _, table) = cluster(&[]).await;
    table.put("z", "f", "", "1").await.unwrap();
    mock.lock().reshape(&["m"]);
    mock.lock().master_down = true;
    mock.lock().sends_newer_regions = true;
    assert!(table.get("z").await.unwrap().is_some());
}

#[tokio::test]
async fn a_route_outlives_failures_while_no_master_can_replace_it() {
    let (mock, client, table) = cluster(&[]).await;
    table.get("a").await.unwrap();
    mock.lock().master_down = true;
    mock.lock().script(|_, _| Some(Fault::Refuse(ErrorKind::Unavailable)));
    let impatient = client.with_timeout(Duration::from_millis(200)).table("t");
    assert_eq!(impatient.get("a").await.unwrap_err().kind(), ErrorKind::Unavailable);
    mock.lock().script(|_, _| None);
    table.get("a").await.unwrap();
}

#[tokio::test]
async fn the_master_is_asked_when_no_known_replica_has_the_region() {
    let (mock, _, table) = cluster(&[]).await;
    mock.lock().regions[0].replicas.truncate(1);
    table.get("a").await.unwrap();
    mock.lock().script(|server, _| (server == 0).then_some(Fault::Refuse(ErrorKind::Unavailable)));
    mock.lock().leader = 1;
    mock.lock().reshape(&[]);
    table.get("a").await.unwrap();
}

#[tokio::test]
async fn a_table_that_is_dropped_and_created_again_is_noticed() {
    let (mock, _, table) = cluster(&["m"]).await;
    table.get("a").await.unwrap();
    mock.lock().regions.clear();
    assert_eq!(table.get("a").await.unwrap_err().kind(), ErrorKind::NotFound);
    mock.lock().reshape(&[]);
    mock.lock().table_id = 2;
    table.get("z").await.unwrap();
}

#[tokio::test]
async fn concurrent_calls_share_one_look_up_and_few_messages() {
    let (mock, client, _) = cluster(&[]).await;
    client.table("t").get("a").await.unwrap();
    let tables: Vec<_> = (0..200).map(|_| client.table("t")).collect();
    futures::future::try_join_all(tables.iter().map(|table| table.get("a"))).await.unwrap();
    let mock = mock.lock();
    assert_eq!((mock.listings, mock.calls.len()), (1, 201));
    assert!(mock.messages < 20, "{}", mock.messages);
}

#[tokio::test]
async fn regions_are_listed_and_flushed_past_the_end_of_a_short_list() {
    let (mock, _, table) = cluster(&["b", "c", "d", "e"]).await;
    table.flush().await.unwrap();
    assert_eq!(mock.lock().calls.iter().map(|(_, call)| call.timeout_ms).collect::<Vec<_>>(), [0; 5]);
    let ranges: Vec<_> = table.regions().await.unwrap().into_iter().map(|region| region.range).collect();
    assert_eq!((ranges.len(), &ranges[4]), (5, &KeyRange::new("e", "")));
}

#[tokio::test]
async fn an_admin_call_follows_a_redirect_and_keeps_its_request_id() {
    let (mock, ..) = cluster(&[]).await;
    let region_server = mock.lock().addresses[0].clone();
    Client::connect(region_server).await.unwrap().drop_table("t").await.unwrap();
    assert!(matches!(mock.lock().drops[..], [first, second] if first == second && first != 0));
}

#[tokio::test]
async fn connecting_needs_one_address_that_is_a_server() {
    let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = other.local_addr().unwrap().to_string();
    let (mock, ..) = cluster(&[]).await;
    let both = format!("{address}, {}", mock.lock().addresses[0]);
    Client::connect(both).await.unwrap();

    std::thread::spawn(move || {
        other.incoming().try_for_each(|stream| stream?.write(b"HTTP/1.1 400 Bad Request\r\n\r\n").map(drop))
    });
    let error = Client::connect(&address).await.unwrap_err();
    assert!(error.message().starts_with(&format!("cannot connect to {address}: ")), "{error}");
    for bad in ["", "host", "http://host:1", "host:port", ":1", "a b:1"] {
        assert_eq!(Client::connect(bad).await.unwrap_err().kind(), ErrorKind::Invalid, "{bad}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_blocking_client_works_even_inside_async_code() {
    let (mock, ..) = cluster(&[]).await;
    let address = mock.lock().addresses[0].clone();
    let table = blocking::Client::connect(address).unwrap().with_timeout(Duration::MAX).table("t");
    (0..200u8).try_for_each(|row| table.put([row], "f", "", "v")).unwrap();
    assert_eq!(table.scan(crate::Scan::new()).map(Result::unwrap).count(), 200);
}
