//! Three members of etcd on this machine, as a store under test. They sync their logs, as they do by default.

use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{Client, KvClient};
use tempfile::TempDir;
use terrace_bench::cluster::Result;
use terrace_bench::workload::{Records, Store};
use terrace_client::{Error, Mutation, Row};

const MEMBERS: usize = 3;
const CLIENT_PORT: usize = 17_700;
const PEER_PORT: usize = 17_710;

pub struct Etcd {
    /// Connections to the leader. Calls use them in turn.
    connections: Vec<KvClient>,
    calls: AtomicUsize,
    members: Vec<Child>,
    dir: TempDir,
}

fn url(port: usize) -> String {
    format!("http://127.0.0.1:{port}")
}

impl Etcd {
    pub async fn start(connections: usize) -> Result<Self> {
        let mut etcd = Self { connections: Vec::new(), calls: 0.into(), members: Vec::new(), dir: TempDir::new()? };
        let all = (0..MEMBERS).map(|member| format!("{member}={}", url(PEER_PORT + member))).collect::<Vec<_>>();
        for member in 0..MEMBERS {
            let (clients, peers) = (url(CLIENT_PORT + member), url(PEER_PORT + member));
            let mut command = Command::new("etcd");
            command.current_dir(etcd.dir.path()).stdout(Stdio::null()).stderr(Stdio::null());
            command.args(["--name", &member.to_string(), "--initial-cluster", &all.join(",")]);
            command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
            command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
            etcd.members.push(command.spawn().map_err(|cause| format!("cannot start etcd: {cause}"))?);
        }
        let leader = find_leader().await?;
        for _ in 0..connections {
            etcd.connections.push(Client::connect([&leader], None).await?.kv_client());
        }
        Ok(etcd)
    }

    fn connection(&self) -> KvClient {
        self.connections[self.calls.fetch_add(1, Relaxed) % self.connections.len()].clone()
    }
}

async fn find_leader() -> Result<String> {
    for member in (0..MEMBERS).cycle().take(300) {
        let address = url(CLIENT_PORT + member);
        if let Ok(status) = async { Client::connect([&address], None).await?.status().await }.await
            && status.header().is_some_and(|header| header.member_id() == status.leader())
        {
            return Ok(address);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err("etcd has elected no leader".into())
}

impl Drop for Etcd {
    fn drop(&mut self) {
        for member in &mut self.members {
            member.kill().and_then(|()| member.wait()).ok();
        }
    }
}

fn failed(cause: etcd_client::Error) -> Error {
    Error::unavailable(format!("etcd: {cause}"))
}

impl Store for Etcd {
    /// Linearizable, which is etcd's default.
    async fn get(&self, key: &str) -> terrace_client::Result<Option<Row>> {
        let found = self.connection().get(key, None).await.map_err(failed)?.take_kvs().pop();
        Ok(found.map(|found| found.into_key_value()).map(|(key, value)| Records::plain_row(key.into(), value.into())))
    }

    async fn scan(&self, _: &str, _: u64) -> terrace_client::Result<Vec<Row>> {
        Err(Error::invalid("no comparison with etcd scans"))
    }

    async fn write(&self, mutation: Mutation) -> terrace_client::Result<()> {
        let put = self.connection().put(mutation.row().to_vec(), Records::plain_value(&mutation), None).await;
        put.map(drop).map_err(failed)
    }
}
