//! The pipeline of appends from a leader to one follower.

use futures::{StreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::async_runtime::watch::WatchSender;
use openraft::network::{NetStreamAppend, RPCOption};

use super::TEST_TIMEOUT;
use super::cluster::{ALL, Cluster, GROUP, others};
use crate::consensus::Host;
use crate::group::{ClientFactory, PurgeUrgency};

#[tokio::test(start_paused = true)]
async fn a_pipeline_that_ends_for_a_purge_requests_an_announcement() {
    // Not a member, so the leader leaves the request for the test to see.
    const TARGET: u64 = 99;
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    let replica = cluster.group(leader, GROUP).instance().replica.clone();
    let host = Host::from(&cluster.member(others(leader)[0]));
    replica.transport.peer(&host).bulk.connected().await;
    let mut client = ClientFactory(replica.clone()).new_client(TARGET, &host).await;
    let mut results = client.stream_append(stream::pending(), RPCOption::new(TEST_TIMEOUT)).await.unwrap();

    replica.purges.requested.send(PurgeUrgency::Overdue).unwrap();
    assert!(results.next().await.unwrap().is_err());
    assert!(replica.followers.lock().need_announcement.contains(&TARGET));
}
