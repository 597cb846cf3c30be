//! Audit lines, and tokens that expire.

use std::time::Duration;

use prost::Message;
use serde_json::{Value, json};
use terrace_client::{Client, Credentials, ErrorKind, Grant, Quota, QuotaHolder, Right};
use terrace_proto::Dialer;
use terrace_tests::{Cluster, Role, WAIT_TIMEOUT, eventually, until};

use crate::security::{SecuredCluster, bearing, table};
use crate::standalone;

/// The calls that get a line only when they are refused. Any other must always get one.
const ROUTINE_CALLS: &[&str] = &[
    "Exchange",
    "Status",
    "DescribeTable",
    "ListTables",
    "ListDroppedTables",
    "ListNamespaces",
    "ListRegions",
    "ListServers",
    "ListStandbys",
    "FeedStandby",
    "ListSnapshots",
    "StartChanges",
    "ListSchedules",
    "DescribeUpgrade",
    "DescribeSettings",
    "DescribeUsage",
];

fn lines_with(cluster: &Cluster, wanted: &Value) -> Vec<Value> {
    let logs: String = cluster.all().iter().map(|server| server.log()).collect();
    // The last line may be only partly written.
    let lines = logs
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str::<Value>(line).expect(line));
    let matches = |line: &Value| wanted.as_object().unwrap().iter().all(|(field, value)| line[field] == *value);
    lines.filter(|line| line["event"] == "audit" && matches(line)).collect()
}

async fn logged(cluster: &Cluster, wanted: Value) -> Value {
    let find = async || lines_with(cluster, &wanted).pop().ok_or_else(|| "there is none".to_owned());
    eventually(&format!("an audit line with {wanted}"), find).await
}

/// Each public call's service and name, from the descriptors that reflection serves.
fn public_calls() -> Vec<(String, String)> {
    let mut calls = Vec::new();
    for file in prost_types::FileDescriptorSet::decode(terrace_proto::DESCRIPTORS).unwrap().file {
        for service in &file.service {
            calls.extend(service.method.iter().map(|method| (service.name().to_owned(), method.name().to_owned())));
        }
    }
    calls
}

#[tokio::test]
async fn every_administrative_call_and_every_refusal_has_a_line() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let (cluster, (_, secret)) = (&secured.cluster, secured.token("ops", Right::Admin, "*").await);
    let channel = Dialer::with_tls(&secured.ca(), None).unwrap().channel(&cluster.addresses()).unwrap();
    let calls = public_calls();
    assert!(calls.len() > 30);
    for (service, call) in &calls {
        // Any request can be empty.
        let send = async |request: tonic::Request<()>| {
            let mut grpc = tonic::client::Grpc::new(channel.clone());
            grpc.ready().await.unwrap();
            let path = format!("/terrace.v1.{service}/{call}").parse().unwrap();
            grpc.unary::<(), (), _>(request, path, tonic_prost::ProstCodec::default()).await.ok();
        };
        send(bearing(&secret, ())).await;
        // A region server whose heartbeat is late takes an unknown token for a new one, and does not deny it.
        until(&format!("the refusals of {call}"), async || {
            send(bearing("terrace_0", ())).await;
            send(tonic::Request::new(())).await;
            let denials = |auth: &str| lines_with(cluster, &json!({"call": call, "auth": auth, "outcome": "denied"}));
            !denials("unknown_token").is_empty() && !denials("none").is_empty()
        })
        .await;
        let lines = lines_with(cluster, &json!({"call": call, "caller": "ops", "summarized": null}));
        assert_eq!(lines.len(), usize::from(!ROUTINE_CALLS.contains(&call.as_str())), "{call}");
    }
    let line = logged(cluster, json!({"call": "CreateToken", "auth": "certificate", "outcome": "ok"})).await;
    assert_eq!([&line["caller"], &line["object"]], ["Terrace node", "token 'ops', admin '*'"]);
    assert!(line["peer"].as_str().unwrap().starts_with("127.0.0.1:"), "{line}");
    secured.root.revoke_token(&secret).await.unwrap_err();
    logged(cluster, json!({"call": "RevokeToken", "auth": "certificate"})).await;
    assert!(!cluster.all()[0].log().contains(&secret));
}

#[tokio::test]
async fn refusals_on_every_port_name_the_token_and_a_flood_is_folded() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let SecuredCluster { cluster, root } = &secured;
    let server = &cluster.all()[0];
    root.create_table(table("t")).await.unwrap();
    let (reader, secret) = secured.token("reader", Right::Read, "t").await;
    for _ in 0..200 {
        reader.table("t").put("r", "f", "q", "v").await.unwrap_err();
    }
    root.table("t").flush().await.unwrap();
    logged(cluster, json!({"call": "Flush", "caller": "Terrace node", "outcome": "ok"})).await;
    secured.fetch(server, "/", &format!("Bearer {secret}")).await;
    logged(cluster, json!({"call": "Http", "caller": "reader", "object": "/", "outcome": "denied"})).await;
    root.set_quota(QuotaHolder::Token("reader".into()), Quota::new().reads(0)).await.unwrap();
    let over_quota = json!({"call": "Get", "caller": "reader", "object": "table 't'", "outcome": "over_quota"});
    until("a refusal by the quota", async || {
        reader.with_timeout(Duration::from_millis(240)).table("t").get("r").await.ok();
        !lines_with(cluster, &over_quota).is_empty()
    })
    .await;

    server.stop().await;
    let flood = lines_with(cluster, &json!({"call": "Write", "caller": "reader", "outcome": "denied"}));
    let count: u64 = flood.iter().map(|line| line["summarized"].as_u64().unwrap_or(1)).sum();
    assert!(count >= 200 && flood.len() < 40, "{flood:?}");
    assert_eq!(lines_with(cluster, &json!({"call": "DescribeTable"})), [] as [Value; 0]);
}

#[tokio::test]
async fn a_name_cannot_forge_a_line_or_a_field() {
    let cluster = standalone(&[]).await;
    cluster.client().revoke_token("x\" outcome=\"ok\"\nforged").await.unwrap_err();
    let line = r#"object="token 'x\" outcome=\"ok\"\\x0Aforged'" outcome="not_found""#;
    let is_whole = |it: &str| it.contains(r#"auth="off""#) && it.ends_with(line);
    until("the line", async || cluster.all()[0].log().lines().any(is_whole)).await;
}

#[tokio::test]
async fn a_token_expires_on_open_streams_and_on_every_port() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let SecuredCluster { cluster, root } = &secured;
    root.create_table(table("t")).await.unwrap();
    // A slow machine may need a longer lifetime to open a stream before it ends.
    let mut seconds = 1;
    let (name, secret, client) = loop {
        seconds *= 2;
        let (name, grants) = (format!("for{seconds}"), [Grant::new(Right::Read, "t")]);
        let secret = root.create_expiring_token(&name, grants, Duration::from_secs(seconds)).await.unwrap();
        let client = Client::connect_with(cluster.addresses(), Credentials::new(secured.ca()).token(&secret)).await;
        if let Ok(client) = client.map(|client| client.with_timeout(WAIT_TIMEOUT))
            && client.table("t").get("r").await.is_ok()
        {
            break (name, secret, client);
        }
        assert!(seconds < 60, "the token is never accepted");
    };
    until("the token to expire", async || client.table("t").get("r").await.is_err()).await;
    let expired = format!("token '{name}' has expired");
    for error in [client.table("t").get("r").await.unwrap_err(), client.list_tables().await.unwrap_err()] {
        assert_eq!((error.kind(), error.message()), (ErrorKind::Denied, expired.as_str()));
    }
    assert!(secured.fetch(&cluster.all()[0], "/metrics", &format!("Bearer {secret}")).await.contains(&expired));
    logged(cluster, json!({"call": "Get", "caller": name, "reason": expired})).await;

    let certs = cluster.path("certs/node");
    assert!(cluster.run(&["token", "list", "--certs", &certs]).await.contains("(expired)"));
    cluster.run(&["token", "create", "a", "--read", "t", "--expires", "90d", "--certs", &certs]).await;
    let token = root.list_tokens().await.unwrap().remove(0);
    assert_eq!(token.expires, Some(token.created + Duration::from_hours(90 * 24)));
    cluster
        .refuses(&["token", "create", "b", "--read", "t", "--expires", "200y", "--certs", &certs], "100 years")
        .await;
}
