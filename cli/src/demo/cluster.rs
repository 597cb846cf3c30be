//! The demo's cluster of child processes. A *node* here is a pair of one master and one region server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use terrace_client::Client;
use terrace_env::{fs, net};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::support::{WAIT_TIMEOUT, wait_until};
use crate::commands::{Failure, Result};

/// Each region server's budgets. They are far smaller than the table, so that most rows must go to the slow tier.
pub const CACHE_BYTES: u64 = 256 << 10;
pub const FAST_BYTES: u64 = 4 << 20;
const NODES: usize = 3;

/// Dropping this kills the servers, and removes their directory.
pub struct Cluster {
    pub client: Client,
    processes: Processes,
}

struct Processes {
    /// The masters, and then the region servers.
    servers: Vec<Server>,
    directory: TempDir,
}

struct Server {
    role: &'static str,
    address: String,
    http: String,
    data: PathBuf,
    child: Option<Child>,
}

impl Cluster {
    pub async fn start() -> Result<Self> {
        let mut processes =
            Processes::allocate().await.map_err(|cause| Failure::failed(format!("cannot start: {cause}")))?;
        processes.start_all().await?;
        let client = Client::connect(processes.masters()).await?.with_timeout(WAIT_TIMEOUT);
        let cluster = Self { client, processes };
        cluster.wait_until_healthy().await.map(|()| cluster)
    }

    pub fn addresses(&self) -> String {
        self.processes.masters()
    }

    /// The first master's web page.
    pub fn web_page_url(&self) -> String {
        format!("http://{}", self.processes.servers[0].http)
    }

    /// The address of each node's region server.
    pub fn region_servers(&self) -> impl Iterator<Item = &str> {
        self.processes.servers[NODES..].iter().map(|server| server.address.as_str())
    }

    pub fn kill(&mut self, node: usize) {
        [node, NODES + node].into_iter().for_each(|at| self.processes.servers[at].kill());
    }

    pub async fn restart_killed(&mut self) -> Result {
        self.processes.start_all().await?;
        self.wait_until_healthy().await
    }

    async fn wait_until_healthy(&self) -> Result {
        wait_until("the cluster to be well", async || {
            let status = self.client.status().await?;
            Ok((status.servers_up as usize == NODES && status.problems.is_empty()).then_some(()))
        })
        .await
    }

    /// The sum over the region servers of each of these metrics.
    pub async fn metrics<const N: usize>(&self, names: [String; N]) -> Result<[u64; N]> {
        let mut pages = String::new();
        for server in &self.processes.servers[NODES..] {
            let scrape = async {
                let mut stream = net::connect(&server.http).await?;
                stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
                stream.read_to_string(&mut pages).await
            };
            scrape.await.map_err(|cause| Failure::failed(format!("cannot read {}/metrics: {cause}", server.http)))?;
        }
        let value = |line: &str, name: &str| line.strip_prefix(name)?.strip_prefix(' ')?.parse::<u64>().ok();
        Ok(names.map(|name| pages.lines().filter_map(|line| value(line, &name)).sum()))
    }
}

impl Processes {
    /// Chooses a directory and two free ports for each server.
    async fn allocate() -> io::Result<Self> {
        let directory = TempDir::with_prefix("terrace-demo-")?;
        // All sockets stay open until the last is bound, so that their ports differ.
        let mut sockets = Vec::new();
        for _ in 0..4 * NODES {
            sockets.push(net::listen(&[SocketAddr::from((Ipv4Addr::LOCALHOST, 0))]).await?);
        }
        let mut servers = Vec::new();
        for (at, pair) in sockets.chunks(2).enumerate() {
            let role = if at < NODES { "master" } else { "regionserver" };
            let (address, http) = (pair[0].local_addr()?.to_string(), pair[1].local_addr()?.to_string());
            let data = directory.path().join(format!("{role}{}", at % NODES + 1));
            servers.push(Server { role, address, http, data, child: None });
        }
        Ok(Self { servers, directory })
    }

    fn masters(&self) -> String {
        self.servers[..NODES].iter().map(|master| master.address.as_str()).collect::<Vec<_>>().join(",")
    }

    /// Starts the servers that are not running, and waits until all serve.
    async fn start_all(&mut self) -> Result {
        let (masters, store) = (self.masters(), self.directory.path().join("store"));
        for server in self.servers.iter_mut().filter(|server| server.child.is_none()) {
            server
                .spawn(&masters, &store)
                .map_err(|cause| Failure::failed(format!("cannot start a server: {cause}")))?;
        }
        wait_until("the servers to start", async || {
            let serving = self.servers.iter_mut().map(Server::is_serving).collect::<Result<Vec<_>>>()?;
            Ok(serving.into_iter().all(|serving| serving).then_some(()))
        })
        .await
    }
}

impl Server {
    fn spawn(&mut self, masters: &str, store: &std::path::Path) -> io::Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([self.role, "--tethered", "--listen", &self.address, "--http-listen", &self.http]);
        command.args([if self.role == "master" { "--peers" } else { "--masters" }, masters]);
        command.arg("--data-dir").arg(&self.data).arg("--store").arg(store);
        command.args([format!("--set=cache.size={CACHE_BYTES}"), format!("--set=fast.capacity={FAST_BYTES}")]);
        // The default would follow the machine's memory, and the demo should behave the same everywhere.
        command.arg("--set=memtable.size=256MiB");
        // A server's output, including its event log, goes to a file and stays out of the demo's own.
        let log = fs::create(self.data.with_extension("log"))?;
        command.env_remove("TERRACE_CERTS").stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        // The server gets a process group of its own, so that Ctrl-C reaches only the demo.
        self.child = Some(command.process_group(0).spawn()?);
        Ok(())
    }

    fn is_serving(&mut self) -> Result<bool> {
        let has_exited = self.child.as_mut().is_some_and(|child| child.try_wait().is_ok_and(|status| status.is_some()));
        let log = fs::read_to_string(self.data.with_extension("log")).unwrap_or_default();
        if has_exited {
            return Err(Failure::failed(format!(
                "a {} has ended: {}",
                self.role,
                log.lines().last().unwrap_or("no word")
            )));
        }
        Ok(log.contains("serving on"))
    }

    fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
