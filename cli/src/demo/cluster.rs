//! The demo's processes and their folder, which all go when it is dropped.

use std::fs::{self, File};
use std::io;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use terrace_client::Client;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{PATIENCE, Result, until};
use crate::commands::Failure;

pub const CACHE_BYTES: u64 = 256 << 10;
pub const FAST_BYTES: u64 = 4 << 20;
const NODES: usize = 3;

pub struct Cluster {
    pub client: Client,
    processes: Processes,
}

struct Processes {
    /// The masters, and then the region servers.
    servers: Vec<Server>,
    folder: TempDir,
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
        let mut processes = Processes::plan().map_err(|cause| Failure::failed(format!("cannot start: {cause}")))?;
        processes.start_all().await?;
        let client = Client::connect(processes.masters()).await?.with_timeout(PATIENCE);
        let cluster = Self { client, processes };
        cluster.well().await.map(|()| cluster)
    }

    pub fn addresses(&self) -> String {
        self.processes.masters()
    }

    /// It is the first node's.
    pub fn page(&self) -> String {
        format!("http://{}", self.processes.servers[0].http)
    }

    /// Each node's region server.
    pub fn region_servers(&self) -> impl Iterator<Item = &str> {
        self.processes.servers[NODES..].iter().map(|server| server.address.as_str())
    }

    pub fn kill(&mut self, node: usize) {
        [node, NODES + node].into_iter().for_each(|at| self.processes.servers[at].kill());
    }

    pub async fn revive(&mut self) -> Result {
        self.processes.start_all().await?;
        self.well().await
    }

    async fn well(&self) -> Result {
        until("the cluster to be well", async || {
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
                let mut stream = tokio::net::TcpStream::connect(&server.http).await?;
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
    fn plan() -> io::Result<Self> {
        let folder = TempDir::with_prefix("terrace-demo-")?;
        // All are held until the last has been chosen, so that they differ.
        let sockets = (0..4 * NODES).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<io::Result<Vec<_>>>()?;
        let mut servers = Vec::new();
        for (at, pair) in sockets.chunks(2).enumerate() {
            let role = if at < NODES { "master" } else { "regionserver" };
            let (address, http) = (pair[0].local_addr()?.to_string(), pair[1].local_addr()?.to_string());
            let data = folder.path().join(format!("{role}{}", at % NODES + 1));
            servers.push(Server { role, address, http, data, child: None });
        }
        Ok(Self { servers, folder })
    }

    fn masters(&self) -> String {
        self.servers[..NODES].iter().map(|master| master.address.as_str()).collect::<Vec<_>>().join(",")
    }

    /// Starts those that are not running, and waits until all serve.
    async fn start_all(&mut self) -> Result {
        let (masters, store) = (self.masters(), self.folder.path().join("store"));
        for server in self.servers.iter_mut().filter(|server| server.child.is_none()) {
            server
                .spawn(&masters, &store)
                .map_err(|cause| Failure::failed(format!("cannot start a server: {cause}")))?;
        }
        until("the servers to start", async || {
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
        let log = File::create(self.data.with_extension("log"))?;
        command.env_remove("TERRACE_CERTS").stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        // In a group of its own, so that Ctrl-C reaches only the demo.
        self.child = Some(command.process_group(0).spawn()?);
        Ok(())
    }

    fn is_serving(&mut self) -> Result<bool> {
        let has_ended = self.child.as_mut().is_some_and(|child| child.try_wait().is_ok_and(|status| status.is_some()));
        let log = fs::read_to_string(self.data.with_extension("log")).unwrap_or_default();
        if has_ended {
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
