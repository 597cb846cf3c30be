//! Certificates and tokens.

use std::fs;
use std::sync::Arc;
use std::time::Duration;
use std::time::UNIX_EPOCH;

use terrace_client::{
    Alter, Client, Credentials, ErrorKind, Family, Grant, KeyRange, Mutation, NewTable, Quota, QuotaHolder, Restore,
    Result, Right, Scan, Undrop,
};
use terrace_proto::cluster::control_client::ControlClient;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::raft_transport_client::RaftTransportClient;
use terrace_proto::{Dialer, cluster, v1};
use terrace_tests::{Cluster, Role, Server, WAIT_TIMEOUT, files_in, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::BINARY;

/// A cluster with certificates, and a client that shows a node's.
pub struct SecuredCluster {
    pub cluster: Cluster,
    pub root: Client,
}

impl SecuredCluster {
    pub async fn start(roles: &[Role]) -> Self {
        let cluster = Cluster::new(BINARY, &["log.slow_request=0s", "log.format=json"]).await;
        create_certs(&cluster, "certs").await;
        for role in roles {
            cluster.add(*role, None).option("--certs", &cluster.path("certs/node"));
        }
        cluster.all().iter().for_each(|server| server.spawn());
        for server in cluster.all() {
            server.ready().await;
        }
        let root = Client::connect_with(cluster.addresses(), node(&cluster, "certs")).await.unwrap();
        Self { cluster, root: root.with_timeout(WAIT_TIMEOUT) }
    }

    pub fn ca(&self) -> Vec<u8> {
        fs::read(self.cluster.path("certs/ca.crt")).unwrap()
    }

    pub async fn token(&self, name: &str, right: Right, tables: &str) -> (Client, String) {
        let secret = self.root.create_token(name, [Grant::new(right, tables)]).await.unwrap();
        let client = Client::connect_with(self.cluster.addresses(), Credentials::new(self.ca()).token(&secret)).await;
        (client.unwrap().with_timeout(WAIT_TIMEOUT), secret)
    }

    /// The whole response to a GET over TLS.
    pub async fn fetch(&self, server: &Server, path: &str, authorization: &str) -> String {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(&self.ca()).unwrap()).unwrap();
        let config = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config.with_no_client_auth()));
        let socket = tokio::net::TcpStream::connect(&server.http).await.unwrap();
        let mut stream = connector.connect(ServerName::try_from("127.0.0.1").unwrap(), socket).await.unwrap();
        let (request, mut response) =
            (format!("GET {path} HTTP/1.0\r\nAuthorization: {authorization}\r\n\r\n"), String::new());
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }
}

async fn create_certs(cluster: &Cluster, directory: &str) {
    cluster.run(&["certs", "create", &cluster.path(directory)]).await;
}

/// Trusts the cluster's authority, and shows the certificate in `directory`.
fn node(cluster: &Cluster, directory: &str) -> Credentials {
    let read = |path: String| fs::read(cluster.path(&path)).unwrap();
    let (certificate, key) = (read(format!("{directory}/node/tls.crt")), read(format!("{directory}/node/tls.key")));
    Credentials::new(read("certs/ca.crt".into())).node(certificate, key)
}

pub fn table(name: &str) -> NewTable {
    NewTable::new(name).family(Family::new("f"))
}

fn denied<T>(result: Result<T>) -> bool {
    result.is_err_and(|error| error.kind() == ErrorKind::Denied)
}

/// Whether each call on table `t` is denied, with the rank that it needs: 1 to read `t`, 2 to write, 3 to administer
/// it, and 4 to administer everything.
async fn attempts(client: &Client, cluster: &Cluster) -> Vec<(&'static str, u8, bool)> {
    let (t, backups) = (client.table("t"), cluster.path("backups"));
    vec![
        ("get", 1, denied(t.get("r").await)),
        ("scan", 1, denied(t.count(Scan::new()).await)),
        ("explain", 1, denied(t.explain("r").await)),
        ("estimate", 1, denied(t.estimate(KeyRange::all()).await)),
        ("changes", 1, denied(t.changes(terrace_client::ChangeQuery::new()).next().await.unwrap())),
        ("begin load", 2, denied(t.begin_load(b"", 0).await)),
        ("finish load", 2, denied(t.finish_load(b"", Default::default()).await)),
        ("describe", 1, denied(client.describe_table("t").await)),
        ("regions", 1, denied(t.regions().await)),
        ("put", 2, denied(t.put("r", "f", "q", "v").await)),
        ("commit", 2, denied(t.commit([Mutation::new("r").delete_row()]).await)),
        ("transaction that reads", 1, denied(t.transaction(|it| async move { it.get("r").await }).await)),
        ("delete range", 2, denied(t.delete_range(KeyRange::new("x", "y")).await)),
        ("flush", 3, denied(t.flush().await)),
        ("compact", 3, denied(t.compact().await)),
        ("verify", 3, denied(client.verify_table("t").await)),
        ("create", 3, denied(client.create_table(table("t")).await)),
        ("alter", 3, denied(client.alter_table("t", Alter::new().set_family(Family::new("f"))).await)),
        ("restore table", 3, denied(client.restore_table("t", "t", UNIX_EPOCH).await)),
        ("restore another table", 4, denied(client.restore_table("other", "t2", UNIX_EPOCH).await)),
        ("undrop", 3, denied(client.undrop_table("t").await)),
        ("undrop as another", 4, denied(client.undrop_table(Undrop::new("t").new_name("absent")).await)),
        ("rename", 3, denied(client.rename_table("t", "t").await)),
        ("rename to another", 4, denied(client.rename_table("t", "other").await)),
        ("rename another", 4, denied(client.rename_table("other", "t").await)),
        ("purge", 3, denied(client.purge_dropped_table("t", 999).await)),
        ("split", 3, denied(client.split_table("t").await)),
        ("reset clocks", 3, denied(client.reset_clocks("t").await)),
        ("create standby", 4, denied(client.create_standby(terrace_client::NewStandby::new("absent", "")).await)),
        ("promote standby", 3, denied(client.promote_standby("t").await)),
        ("remove standby", 3, denied(client.remove_standby("t").await)),
        (
            "accept standby",
            3,
            denied(client.accept_standby(v1::AcceptStandbyRequest { table: "t".into(), ..Default::default() }).await),
        ),
        (
            "feed standby",
            3,
            denied(
                client.feed_standby(v1::FeedStandbyRequest { table: "t".into(), ..Default::default() }, false).await,
            ),
        ),
        ("usage", 4, denied(client.usage().await)),
        ("settings", 4, denied(client.settings().await)),
        ("set", 4, denied(client.set_settings([("heal.after", "1h")]).await)),
        ("accept clock", 4, denied(client.accept_clock("127.0.0.1:1").await)),
        ("finish upgrade", 4, denied(client.finish_upgrade().await)),
        ("snapshot", 3, denied(client.create_snapshot("t", "of_t").await)),
        ("restore", 3, denied(client.restore_snapshot(Restore::new("of_t", "t")).await)),
        ("delete snapshot", 3, denied(client.delete_snapshot("of_t").await)),
        ("drop another", 4, denied(client.drop_table("absent").await)),
        ("restore another", 4, denied(client.restore_snapshot(Restore::new("of_other", "t2")).await)),
        ("import", 4, denied(client.restore_snapshot(Restore::new("s", "t").from_store(&backups)).await)),
        ("export", 4, denied(client.export_snapshot("absent", &backups).await)),
        ("schedule", 3, denied(client.set_schedule(terrace_client::Schedule::new("t", WAIT_TIMEOUT, 0)).await)),
        ("unschedule", 3, denied(client.remove_schedule("t", None).await)),
        (
            "schedule backups",
            4,
            denied(client.set_schedule(terrace_client::Schedule::new("t", WAIT_TIMEOUT, 0).to(&backups)).await),
        ),
        ("unschedule backups", 4, denied(client.remove_schedule("t", Some(&backups)).await)),
        ("list backups", 4, denied(client.list_backups(&backups).await)),
        ("verify backup", 4, denied(client.verify_backup("absent", &backups).await)),
        ("delete backup", 4, denied(client.delete_backup("absent", &backups).await)),
        ("clean backups", 4, denied(client.clean_backups(&backups).await)),
        ("create namespace", 4, denied(client.create_namespace("ns", Default::default()).await)),
        ("drop namespace", 4, denied(client.drop_namespace("ns").await)),
        ("merge", 4, denied(client.merge_regions(998, 999).await)),
        ("move", 4, denied(client.move_region(999, "absent:1", None).await)),
        ("plan salvage", 4, denied(client.plan_salvage(999).await)),
        ("salvage", 4, denied(client.salvage_region(999).await)),
        ("drain", 4, denied(client.drain_server("absent:1").await)),
        ("remove", 4, denied(client.remove_server("absent:1").await)),
        ("create token", 4, denied(client.create_token("more", [Grant::new(Right::Read, "t")]).await)),
        ("create expiring token", 4, denied(client.create_expiring_token("brief", [], WAIT_TIMEOUT).await)),
        ("set quota", 4, denied(client.set_quota(QuotaHolder::Table("t".into()), Quota::new().reads(9)).await)),
        ("list quotas", 4, denied(client.list_quotas().await)),
        ("remove quota", 4, denied(client.remove_quota(QuotaHolder::Table("t".into())).await)),
        ("list tokens", 4, denied(client.list_tokens().await)),
        ("revoke token", 4, denied(client.revoke_token("more").await)),
    ]
}

#[tokio::test]
async fn each_call_needs_its_right() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let SecuredCluster { cluster, root } = &secured;
    for name in ["t", "other"] {
        root.create_table(table(name)).await.unwrap();
        root.create_snapshot(name, format!("of_{name}")).await.unwrap();
    }
    let connect = async |credentials| Client::connect_with(cluster.addresses(), credentials).await.unwrap();
    let anonymous = connect(Credentials::new(secured.ca())).await;
    let unknown = connect(Credentials::new(secured.ca()).token("terrace_0")).await;
    for client in [&anonymous, &unknown] {
        assert!(denied(client.status().await) && denied(client.list_servers().await));
        assert!(denied(client.list_tables().await) && denied(client.list_snapshots().await));
    }
    let (reader, _) = secured.token("reader", Right::Read, "t").await;
    assert_eq!(reader.list_tables().await.unwrap().iter().map(|it| &it.name).collect::<Vec<_>>(), ["t"]);
    assert_eq!(reader.list_snapshots().await.unwrap().iter().map(|it| &it.name).collect::<Vec<_>>(), ["of_t"]);

    secured.token("auditor", Right::Read, "*").await.0.usage().await.unwrap();

    let (stranger, secret) = secured.token("stranger", Right::Admin, "other").await;
    // It would not be told where the region is, so it asks the region server directly.
    let region_id = root.table("t").regions().await.unwrap()[0].id;
    let request = Some(v1::call::Request::Get(v1::Get { rows: vec!["r".into()], select: None }));
    let requests = [request, Some(v1::call::Request::ReadChanges(Default::default()))];
    let calls = v1::Calls {
        calls: requests.map(|request| v1::Call { region_id, epoch: 1, request, ..Default::default() }).into(),
        cancelled: Vec::new(),
    };
    let channel = Dialer::with_tls(&secured.ca(), None).unwrap().channel(&cluster.addresses()).unwrap();
    let mut data = v1::data_client::DataClient::new(channel);
    assert!(is_refused(data.exchange(futures::stream::iter([calls.clone()])).await));
    assert!(is_refused(data.exchange(bearing("terrace_0", futures::stream::iter([calls.clone()]))).await));
    for call in calls.calls {
        let calls = futures::stream::iter([v1::Calls { calls: vec![call], cancelled: Vec::new() }]);
        let mut replies = data.exchange(bearing(&secret, calls)).await.unwrap().into_inner();
        let reply = replies.message().await.unwrap().unwrap().replies.remove(0).response;
        assert!(matches!(&reply, Some(v1::reply::Response::Error(it)) if it.message.contains("lacks the read right")));
    }

    let mut clients = vec![(0, anonymous), (0, unknown), (0, stranger), (1, reader)];
    for (rank, right, tables) in [(2, Right::Write, "t"), (3, Right::Admin, "t*"), (4, Right::Admin, "*")] {
        clients.push((rank, secured.token(&format!("rank{rank}"), right, tables).await.0));
    }
    for (rank, client) in clients {
        for (call, needed, is_denied) in attempts(&client, cluster).await {
            assert_eq!(is_denied, rank < needed, "{call} with rank {rank}");
        }
    }
}

pub fn bearing<T>(secret: &str, message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {secret}").parse().unwrap());
    request
}

fn is_refused<T>(answer: Result<T, tonic::Status>) -> bool {
    answer.is_err_and(|status| status.code() == tonic::Code::PermissionDenied)
}

#[tokio::test]
async fn only_the_clusters_own_certificates_make_a_node() {
    let secured = SecuredCluster::start(&[Role::Standalone]).await;
    let (cluster, (_, secret)) = (&secured.cluster, secured.token("root", Right::Admin, "*").await);
    let channel = Dialer::with_tls(&secured.ca(), None).unwrap().channel(&cluster.addresses()).unwrap();
    let identify = bearing(&secret, cluster::IdentifyRequest::default());
    assert!(is_refused(CoordinationClient::new(channel.clone()).identify(identify).await));
    assert!(is_refused(ControlClient::new(channel.clone()).run(bearing(&secret, cluster::Step::default())).await));
    let requests = bearing(&secret, futures::stream::iter([cluster::RaftRequests::default()]));
    assert!(is_refused(RaftTransportClient::new(channel).exchange(requests).await));

    create_certs(cluster, "foreign").await;
    let distrustful = Credentials::new(fs::read(cluster.path("foreign/ca.crt")).unwrap());
    assert!(Client::connect_with(cluster.addresses(), node(cluster, "foreign")).await.is_err());
    assert!(Client::connect_with(cluster.addresses(), distrustful).await.is_err());
    assert!(Client::connect(cluster.addresses()).await.is_err());

    let (certs, ca) = (cluster.path("certs"), cluster.path("certs/ca.crt"));
    cluster.refuses(&["certs", "create", &certs], "is not replaced").await;
    cluster.run(&["certs", "create", &certs, "--name", "second"]).await;
    assert!(cluster.run(&["token", "list", "--certs", &cluster.path("certs/second")]).await.contains("admin *"));
    cluster.refuses(&["status", "--ca", &ca], "needs a token").await;
    cluster.run(&["server", "ping", &cluster.addresses(), "--ca", &ca]).await;

    let others = cluster.another();
    let misnamed = others.add(Role::Standalone, Some("127.0.0.2:1"));
    let refusal = misnamed.option("--certs", &cluster.path("certs/second")).start_expecting_error().await;
    assert!(refusal.contains("would refuse tls.crt") && refusal.contains("127.0.0.2"), "{refusal}");
    fs::copy(cluster.path("foreign/node/tls.key"), cluster.path("certs/second/tls.key")).unwrap();
    let refusal = others
        .add(Role::Standalone, None)
        .option("--certs", &cluster.path("certs/second"))
        .start_expecting_error()
        .await;
    assert!(refusal.contains("is not the key of"), "{refusal}");
}

#[tokio::test]
async fn tokens_are_checked_on_open_connections_and_without_masters_and_no_secret_is_kept() {
    let roles = [[Role::Master; 3], [Role::RegionServer; 3]].concat();
    let secured = SecuredCluster::start(&roles).await;
    let SecuredCluster { cluster, root } = &secured;
    until("all servers to join", async || root.status().await.unwrap().servers_up == 3).await;
    root.create_table(table("t")).await.unwrap();
    let (writer, writer_secret) = secured.token("writer", Right::Write, "t").await;
    let (reader, reader_secret) = secured.token("reader", Right::Read, "*").await;
    let (leaver, leaver_secret) = secured.token("leaver", Right::Write, "t").await;
    for client in [&writer, &reader, &leaver] {
        client.table("t").get("r").await.unwrap();
    }
    root.revoke_token("leaver").await.unwrap();
    assert!(denied(leaver.table("t").put("r", "f", "q", "revoked").await));

    let bearer = |secret: &str| format!("Bearer {secret}");
    let basic =
        format!("Basic {}", base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("me:{reader_secret}")));
    for server in cluster.all() {
        let mut cases = vec![("/healthz", String::new(), 200), ("/metrics", String::new(), 401)];
        cases.extend([("/metrics", bearer(&leaver_secret), 401), ("/metrics", bearer(&writer_secret), 200)]);
        for path in ["/", "/page/overview/t"].into_iter().filter(|_| server.role == Role::Master) {
            cases.extend([(path, String::new(), 401), (path, bearer(&writer_secret), 401), (path, basic.clone(), 200)]);
        }
        for (path, authorization, status) in cases {
            let answered = async || secured.fetch(&server, path, &authorization).await[9..12] == status.to_string();
            until(&format!("{path} to answer {status}"), answered).await;
        }
        let metrics = secured.fetch(&server, "/metrics", &bearer(&writer_secret)).await;
        assert!(metrics.contains("terrace_certificate_expiry_seconds{certificate=\"node\"} "), "{metrics}");
    }

    cluster.all().iter().for_each(|server| server.kill());
    for server in cluster.region_servers() {
        server.spawn();
    }
    writer.table("t").put("r", "f", "q", "written").await.unwrap();
    assert!(denied(reader.table("t").put("r", "f", "q", "read only").await));
    assert!(leaver.with_timeout(Duration::from_secs(2)).table("t").put("r", "f", "q", "revoked").await.is_err());
    assert_eq!(reader.table("t").get("r").await.unwrap().unwrap().value("f", "q").unwrap(), &b"written"[..]);

    let logs: String = cluster.region_servers().iter().map(|server| server.log()).collect();
    let lines: Vec<serde_json::Value> = logs.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "slow request" && line["table"] == "t"), "{logs}");
    for bytes in files_in(cluster.path("")).into_iter().filter_map(|path| fs::read(path).ok()) {
        let text = String::from_utf8_lossy(&bytes);
        assert!([&writer_secret, &reader_secret, &leaver_secret].iter().all(|secret| !text.contains(*secret)));
    }
}
