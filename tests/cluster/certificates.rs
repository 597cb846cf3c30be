//! Certificates that are replaced while the servers run.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Stdio;

use terrace_client::{Client, Credentials, Family, NewTable};
use terrace_tests::{Cluster, Port, Role, WAIT_TIMEOUT, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::BINARY;

const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

/// Replaces the three files at once, as Kubernetes does for a mounted secret.
fn mount(cluster: &Cluster, version: &str, contents: [&[u8]; 3]) {
    let path = |name: &str| cluster.path(&format!("mount/{name}"));
    fs::create_dir_all(path(version)).unwrap();
    for (name, contents) in FILES.into_iter().zip(contents) {
        fs::write(path(&format!("{version}/{name}")), contents).unwrap();
        symlink(format!("..data/{name}"), path(name)).ok();
    }
    symlink(version, path("..next")).and_then(|()| fs::rename(path("..next"), path("..data"))).unwrap();
}

async fn connect(address: &str, [ca, certificate, key]: [&[u8]; 3]) -> Option<Client> {
    let connected = Client::connect_with(address, Credentials::new(ca).node(certificate, key)).await;
    connected.ok().map(|client| client.with_timeout(WAIT_TIMEOUT))
}

#[tokio::test]
async fn a_running_cluster_moves_to_a_new_authority_and_ignores_broken_files() {
    let cluster = Cluster::new(BINARY, &[]).await;
    let mut created = Vec::new();
    for name in ["old", "new"] {
        cluster.run(&["certs", "create", &cluster.path(name)]).await;
        created.push(FILES.map(|file| fs::read(cluster.path(&format!("{name}/node/{file}"))).unwrap()));
    }
    let [old, new] = [0, 1].map(|at| created[at].each_ref().map(Vec::as_slice));
    mount(&cluster, "1", old);
    let [master, server] = [Role::Master, Role::RegionServer].map(|role| cluster.add(role, None));
    for node in [&master, &server] {
        node.option("--certs", &cluster.path("mount")).use_default_log_filter();
        node.start().await;
    }
    let client = connect(&master.address, old).await.unwrap();
    client.create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
    client.table("t").put("r", "f", "q", "before").await.unwrap();

    mount(&cluster, "2", [old[0], old[1], new[2]]);
    for node in [&master, &server] {
        until("a warning", async || node.log().contains("tls.key is not the key of tls.crt")).await;
        assert!(connect(&node.address, old).await.is_some());
    }

    mount(&cluster, "3", new);
    for node in [&master, &server] {
        until("the new certificates", async || connect(&node.address, new).await.is_some()).await;
        // A client counts as connected if its first call times out, so one attempt is not enough.
        for refused in [old, [new[0], old[1], old[2]]] {
            until("a refusal", async || connect(&node.address, refused).await.is_none()).await;
        }
        until("an audit line", async || node.log().contains("Handshake")).await;
    }
    client.table("t").put("r", "f", "q", "on an open connection").await.unwrap();

    // The region server's channel for heartbeats is older than its certificates, and must connect again.
    let trusting = connect(&master.address, new).await.unwrap();
    trusting.replace_ca(&new[0][..100]).unwrap_err();
    master.kill();
    master.start().await;
    until("a heartbeat", async || trusting.status().await.unwrap().servers_up == 1).await;

    fs::write(cluster.path("token"), trusting.create_token("gateway", []).await.unwrap()).unwrap();
    let (port, mut command) = (Port::reserve(), Command::new(BINARY));
    command.args(["gateway", "--listen", &port.address(), "--addr", &master.address]);
    command.args(["--ca", &cluster.path("mount/ca.crt"), "--token-file", &cluster.path("token")]);
    let mut gateway = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    // It prints a line once it has connected.
    gateway.stdout.as_mut().unwrap().read_u8().await.unwrap();
    mount(&cluster, "4", old);
    master.kill();
    master.start().await;
    until("the gateway to trust the master", async || lists_tables(&port.address()).await).await;
}

/// Whether the Thrift call `getTableNames` is answered with a list, and not with an exception.
async fn lists_tables(gateway: &str) -> bool {
    const HEAD: &[u8] = b"\x80\x01\0\x01\0\0\0\x0dgetTableNames\0\0\0\0";
    const LIST: u8 = 15;
    let (mut socket, mut reply) = (TcpStream::connect(gateway).await.unwrap(), [0; HEAD.len() + 1]);
    socket.write_all(&[HEAD, b"\0"].concat()).await.unwrap();
    socket.read_exact(&mut reply).await.unwrap();
    reply[HEAD.len()] == LIST
}
