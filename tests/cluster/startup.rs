//! A server that cannot start says why in one line, and changes nothing.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use futures::stream;
use terrace_tests::{Cluster, Role, files_in};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::{BINARY, cluster, expect, fill, standalone};

fn contents(directory: impl AsRef<Path>) -> Vec<(Vec<u8>, PathBuf)> {
    files_in(directory).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
}

#[track_caller]
fn says(refusal: String, reason: &str) {
    assert!(refusal.contains(reason), "{refusal}");
}

#[tokio::test]
async fn a_port_in_use_leaves_no_directory_behind() {
    let cluster = Cluster::new(BINARY, &[]).await;
    let server = cluster.add(Role::Standalone, None);
    let _taken = TcpListener::bind(&server.listen).unwrap();
    says(server.start_expecting_error().await, "already in use");
    assert!(!server.data.exists() && files_in(cluster.store()).is_empty());
}

#[tokio::test]
async fn a_directory_that_is_open_or_of_another_role_and_an_empty_master_on_a_used_store_are_refused() {
    let cluster = standalone(&[]).await;
    let (table, owner, others) = (cluster.table("t", &[]).await, &cluster.all()[0], cluster.another());
    fill(&table, 0..10).await;
    let data = owner.data.to_str().unwrap();
    says(others.add(Role::Standalone, None).option("--data-dir", data).start_expecting_error().await, "already open");

    owner.stop().await;
    let before = (contents(data), contents(cluster.store()));
    says(
        others.add(Role::RegionServer, None).option("--data-dir", data).start_expecting_error().await,
        "role standalone",
    );
    let fresh = cluster.another();
    says(
        fresh.add(Role::Master, None).option("--store", &cluster.store()).start_expecting_error().await,
        "another cluster's data",
    );
    assert!(before == (contents(data), contents(cluster.store())));
    cluster.start_all().await;
    expect(&table, 0..10).await;
}

#[tokio::test]
async fn a_server_of_another_cluster_or_with_another_store_does_not_join() {
    let cluster = cluster(1, 1, &[]).await;
    let other = cluster.another();
    other.grow(1, 1).await;
    let stranger = &other.region_servers()[0];
    stranger.stop().await;
    stranger.option("--masters", &cluster.addresses());
    says(stranger.start_expecting_error().await, "belongs to cluster");
    says(stranger.option("--store", &cluster.store()).start_expecting_error().await, "belongs to another cluster");

    let private = other.path("private");
    says(
        cluster.add(Role::RegionServer, None).option("--store", &private).start_expecting_error().await,
        "must share one --store",
    );
    assert!(files_in(&private).is_empty());
    assert_eq!(cluster.client().list_servers().await.unwrap().len(), 1);

    stranger.option("--masters", &other.addresses()).option("--store", &other.store());
    other.start_all().await;
}

#[tokio::test]
async fn a_table_is_not_created_with_too_few_servers() {
    let cluster = cluster(1, 2, &[]).await;
    cluster.refuses(&["table", "create", "t", "--family", "f"], "3 replicas need as many region servers, and 2").await;
    assert_eq!(cluster.client().list_tables().await.unwrap(), []);
    cluster.run(&["table", "create", "t", "--family", "f", "--replicas", "2"]).await;
}

#[tokio::test]
async fn every_server_answers_health_checks_and_reflection() {
    let cluster = cluster(1, 1, &[]).await;
    for server in cluster.all() {
        let channel = terrace_proto::channel(&server.address).unwrap();
        let health = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await.unwrap();
        assert_eq!(health.get_ref().status(), ServingStatus::Serving);

        let message_request = Some(MessageRequest::ListServices(String::new()));
        let requests = stream::iter([ServerReflectionRequest { host: String::new(), message_request }]);
        let mut replies = ServerReflectionClient::new(channel).server_reflection_info(requests).await.unwrap();
        let reply = replies.get_mut().message().await.unwrap().unwrap().message_response;
        let Some(MessageResponse::ListServicesResponse(listed)) = reply else { panic!("{reply:?}") };
        for name in ["terrace.v1.Admin", "terrace.v1.Data", "terrace.v1.Operations"] {
            assert!(listed.service.iter().any(|service| service.name == name), "{listed:?}");
        }
    }
}
