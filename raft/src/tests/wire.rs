//! What a node refuses from another.

use futures::{StreamExt, stream};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{Append, Ballot, Body, Claim, Claims, Install};
use terrace_proto::cluster::raft_requests::Hello;
use terrace_proto::cluster::raft_transport_client::RaftTransportClient;
use terrace_proto::cluster::{
    RaftEntry, RaftLogId, RaftMembership, RaftRequest, RaftRequests, RaftSnapshot, RaftVote, raft_entry,
};
use tonic::Status;

use super::cluster::{CLUSTER, Cluster, GROUP};
use crate::confirm::MAX_ROUND_CLAIMS;

fn hello(cluster: &Cluster) -> Hello {
    let to_node = cluster.servers[0].id.0;
    let address = "127.0.0.1:1".into();
    Hello { version: 1, cluster_id: CLUSTER.0, from_node: 999, to_node, address, bulk: true, ..Hello::default() }
}

async fn exchange(cluster: &Cluster, hello: Hello, to_replica: u64, body: Option<Body>) -> Result<Reply, Status> {
    let mut client = RaftTransportClient::connect(format!("http://{}", cluster.servers[0].address)).await.unwrap();
    let request = RaftRequest { id: 1, group: GROUP.0, from_replica: 2, to_replica, body };
    let messages =
        [RaftRequests { hello: Some(hello), requests: vec![] }, RaftRequests { hello: None, requests: vec![request] }];
    let mut replies = client.exchange(stream::iter(messages).chain(stream::pending())).await?.into_inner();
    Ok(replies.message().await?.unwrap().replies.remove(0).body.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_stream_for_another_version_cluster_or_node_is_refused() {
    let cluster = Cluster::new(1, 1 << 20).await;
    for (hello, complaint) in [
        (Hello { version: 2, ..hello(&cluster) }, "speaks Raft protocol version 1, not 2"),
        (Hello { cluster_id: 8, ..hello(&cluster) }, "is in cluster 0000000000000007, not 0000000000000008"),
        (Hello { to_node: 1, ..hello(&cluster) }, "is 0000000000000064, not 0000000000000001"),
    ] {
        let refusal = exchange(&cluster, hello, 1, None).await.unwrap_err();
        assert!(refusal.message().ends_with(complaint), "{refusal}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_from_an_old_binary_or_from_an_old_copy_of_a_data_directory_is_refused() {
    use terrace_proto::cluster::{LogHistory, LogMark};

    let cluster = Cluster::new(1, 1 << 20).await;
    let from_run = |run_id| {
        let start = LogMark { run_number: 1, run_id, segment: 1, offset: 40 };
        Hello { history: Some(LogHistory { starts: vec![start], end: Some(start) }), ..hello(&cluster) }
    };
    exchange(&cluster, from_run(7), 1, None).await.unwrap();
    let refusal = exchange(&cluster, from_run(8), 1, None).await.unwrap_err();
    assert!(refusal.message().contains("a later state of this server's data directory"), "{refusal}");

    cluster.node(0).set_cluster_version(terrace_common::ClusterVersion::V2);
    let refusal = exchange(&cluster, from_run(7), 1, None).await.unwrap_err();
    assert!(refusal.message().contains("supports only version 1"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn malformed_requests_are_refused_and_change_nothing() {
    let mut cluster = Cluster::new(1, 1 << 20).await;
    cluster.create(GROUP, &[0]).await;
    cluster.write(GROUP, &[0], "a").await;
    let before = cluster.group(0, GROUP).status().borrow().clone();

    let vote = |term, replica_id, elected| Some(RaftVote { term, replica_id, elected });
    let id = |term, index| Some(RaftLogId { term, leader: 2, index });
    let blank = |id| RaftEntry { id, payload: None };
    let append = |vote, previous, entries| Some(Body::Append(Append { vote, previous, committed: None, entries }));
    let leader = vote(9, 2, true);
    let no_voters = Some(raft_entry::Payload::Membership(RaftMembership::default()));
    let snapshot = Some(RaftSnapshot { last: id(9, 50), membership_id: id(9, 50), ..RaftSnapshot::default() });
    for body in [
        None,
        append(None, None, vec![]),
        append(vote(9, 2, false), None, vec![]),
        append(vote(9, 1, true), None, vec![]),
        append(vote(u64::MAX, 2, true), None, vec![]),
        append(leader, None, vec![blank(id(9, 0))]),
        append(leader, id(9, 1), vec![]),
        append(leader, id(9, u64::MAX), vec![]),
        append(leader, id(9, 10), vec![blank(id(9, 12))]),
        append(leader, id(9, 10), vec![blank(id(8, 11))]),
        append(leader, id(9, 10), vec![blank(id(10, 11))]),
        append(leader, id(9, 10), vec![RaftEntry { id: id(9, 11), payload: no_voters }]),
        Some(Body::Install(Install { vote: leader, snapshot: Some(RaftSnapshot::default()) })),
        Some(Body::Install(Install { vote: leader, snapshot })),
        Some(Body::Vote(Ballot { vote: leader, last: id(9, 10) })),
    ] {
        let reply = exchange(&cluster, hello(&cluster), 1, body.clone()).await.unwrap();
        assert_eq!(reply, Reply::Refused("the request is malformed".into()), "{body:?}");
    }
    let for_another = exchange(&cluster, hello(&cluster), 5, append(leader, None, vec![])).await.unwrap();
    assert!(matches!(for_another, Reply::Refused(_)));
    let deposed = exchange(&cluster, hello(&cluster), 1, vote(1, 2, true).map(Body::Confirm)).await.unwrap();
    assert_eq!(deposed, Reply::Superseded(vote(before.term.0, 1, true).unwrap()));

    cluster.submit(0, GROUP, "b").await.unwrap();
    assert_eq!(*cluster.group(0, GROUP).status().borrow(), before);
}

#[tokio::test(start_paused = true)]
async fn a_round_with_too_many_claims_is_refused() {
    let cluster = Cluster::new(1, 1 << 20).await;
    let round = |count| Some(Body::ConfirmAll(Claims { claims: vec![Claim::default(); count] }));
    let full = exchange(&cluster, hello(&cluster), 0, round(MAX_ROUND_CLAIMS)).await.unwrap();
    assert!(matches!(full, Reply::Confirmations(all) if all.replies.len() == MAX_ROUND_CLAIMS));
    let too_large = exchange(&cluster, hello(&cluster), 0, round(MAX_ROUND_CLAIMS + 1)).await.unwrap();
    assert_eq!(too_large, Reply::Refused("a round has more than 4096 claims".into()));
}
