//! A standalone node that runs inside the test's own process.

#![allow(clippy::disallowed_methods)]

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use terrace_client::{Client, Family, Mutation, NewTable};
use terrace_env::net;
use terrace_env::time::{sleep, timeout};
use terrace_server::{Config, EmbeddedGatewayOptions, GatewayAddresses, Role, ServerError, ServerOptions, run_node};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

const ANY_PORT: &str = "127.0.0.1:0";
/// Only a hang takes this long.
const TEST_TIMEOUT: Duration = Duration::from_secs(120);

fn standalone(directory: &Path) -> ServerOptions {
    let addresses = GatewayAddresses { thrift: Some(ANY_PORT.into()), ..GatewayAddresses::default() };
    ServerOptions {
        role: Role::Standalone { gateway: Some(EmbeddedGatewayOptions { addresses, token: None }) },
        data_dir: directory.join("data"),
        store: directory.join("store").to_str().unwrap().into(),
        listen: ANY_PORT.into(),
        advertise: None,
        http_listen: Some(ANY_PORT.into()),
        certs: None,
        insecure: false,
        config: Config::default(),
    }
}

/// Returns the whole response, with its status line.
async fn http_get(address: SocketAddr, path: &str) -> String {
    let mut stream = net::connect(&address.to_string()).await.unwrap();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_serves_rows_and_metrics_until_it_is_stopped() {
    let directory = tempfile::tempdir().unwrap();
    let stop = CancellationToken::new();
    let (sender, mut reports) = mpsc::unbounded_channel();
    let on_serving = Box::new(move |serving| sender.send(serving).unwrap());
    let node = tokio::spawn(run_node(standalone(directory.path()), stop.clone(), on_serving));

    let scenario = async {
        let Some(server) = reports.recv().await else { panic!("the node did not start: {:?}", node.await) };
        let gateway = reports.recv().await.unwrap();
        assert_eq!([server.role, gateway.role], ["standalone", "gateway"]);

        let client = Client::connect(&server.address).await.unwrap();
        client.create_table(NewTable::new("users").family(Family::new("info"))).await.unwrap();
        let table = client.table("users");
        table.mutate(Mutation::new("ada").put("info", "name", "Ada Lovelace")).await.unwrap();
        table.flush().await.unwrap();
        let row = table.get("ada").await.unwrap().unwrap();
        assert_eq!(row.value("info", "name"), Some(&b"Ada Lovelace"[..]));

        let http = server.http_address.unwrap();
        assert!(http_get(http, "/healthz").await.ends_with("\r\n\r\nok\n"));
        assert!(http_get(http, "/").await.contains("content-security-policy: default-src 'self'"));
        let metrics = http_get(http, "/metrics").await;
        assert!(metrics.contains("terrace_build_info{role=\"standalone\""), "{metrics}");
        // The master and the region server share a Raft node and a store, whose metrics must not be repeated.
        for name in ["terrace_store_up", "terrace_raft_log_bytes", "terrace_store_request_seconds"] {
            assert_eq!(metrics.matches(&format!("# TYPE {name} ")).count(), 1, "{name} in {metrics}");
        }

        stop.cancel();
        node.await.unwrap().unwrap();
        // The accept loops have been aborted, and release their ports when the runtime next polls them.
        for address in [server.address, gateway.address, http.to_string()] {
            while net::listen(&[address.parse().unwrap()]).await.is_err() {
                sleep(Duration::from_millis(10)).await;
            }
        }
    };
    timeout(TEST_TIMEOUT, scenario).await.unwrap();
}

#[tokio::test]
async fn a_port_in_use_fails_the_start_before_any_file_is_created() {
    let directory = tempfile::tempdir().unwrap();
    let taken = net::listen(&[ANY_PORT.parse().unwrap()]).await.unwrap();
    let http_listen = Some(taken.local_addr().unwrap().to_string());
    let options = ServerOptions { http_listen, ..standalone(directory.path()) };

    let error =
        run_node(options, CancellationToken::new(), Box::new(|_| panic!("the node started"))).await.unwrap_err();
    assert!(matches!(error, ServerError::Failed(_)) && error.to_string().contains("already in use"), "{error}");
    assert_eq!(terrace_env::fs::read_dir(&directory).unwrap().count(), 0);
}
