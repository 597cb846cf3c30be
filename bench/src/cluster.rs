//! A cluster of real processes on this machine, for benchmarks. It needs Linux.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use terrace_client::{Client, RegionInfo};
use terrace_env::time::sleep;
use terrace_env::{fs, net};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub type Result<T = (), E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

const MASTERS: usize = 3;
const FIRST_PORT: usize = 17_500;
const HTTP_OFFSET: usize = 100;

/// What to start.
pub struct Setup {
    /// The `terrace` binary.
    pub program: PathBuf,
    pub masters: usize,
    pub region_servers: usize,
    /// For every server, as `KEY=VALUE`.
    pub settings: Vec<String>,
    /// A URL, or a path in the cluster's temporary directory.
    pub store: String,
    /// Added to every server's environment.
    pub variables: Vec<(&'static str, String)>,
    /// Whether the servers take free ports and log to files. Otherwise they listen at [`Cluster::address`], and log to this
    /// process's standard error.
    pub isolated: bool,
}

/// The masters, and then the region servers. They are numbered in that order. Dropping the cluster kills them.
pub struct Cluster {
    pub client: Client,
    processes: Processes,
}

struct Addresses {
    grpc: String,
    http: String,
}

struct Processes {
    setup: Setup,
    addresses: Vec<Addresses>,
    children: Vec<Child>,
    /// The servers that are down on purpose.
    killed: Vec<usize>,
    /// What single servers have in their environment, on top of the setup's variables.
    own_variables: Vec<(usize, &'static str, String)>,
    dir: TempDir,
}

impl Processes {
    fn masters(&self) -> String {
        Vec::from_iter(self.addresses[..self.setup.masters].iter().map(|addresses| &addresses.grpc[..])).join(",")
    }

    fn log_path(&self, server: usize) -> PathBuf {
        self.dir.path().join(format!("{server}.log"))
    }

    fn spawn(&self, server: usize) -> Result<Child> {
        let Self { setup, addresses, .. } = self;
        let (role, masters_flag) =
            if server < setup.masters { ("master", "--peers") } else { ("regionserver", "--masters") };
        let mut command = Command::new(&setup.program);
        command.current_dir(self.dir.path()).stdin(Stdio::null()).stdout(Stdio::null());
        if setup.isolated {
            command.stderr(fs::create(self.log_path(server))?);
        }
        // The user's credentials, endpoints, proxies and certificates are meant for a real cluster.
        for (name, _) in std::env::vars_os() {
            let upper = name.to_string_lossy().to_uppercase();
            if upper.starts_with("AWS_") || upper.ends_with("_PROXY") || upper == "TERRACE_CERTS" {
                command.env_remove(name);
            }
        }
        command.envs(setup.variables.iter().cloned());
        command.envs(self.own_variables.iter().filter(|own| own.0 == server).map(|(_, name, value)| (name, value)));
        if std::env::var_os("TERRACE_LOG").is_none() {
            // On standard error, the servers' event logs would bury the benchmark's output.
            command.env("TERRACE_LOG", "warn,openraft=off,h2=off,hdfs_native=off");
        }
        command.args([role, "--data-dir", &server.to_string(), "--store", &setup.store, masters_flag, &self.masters()]);
        command.args(["--listen", &addresses[server].grpc, "--http-listen", &addresses[server].http]);
        // The defaults would follow the machine's memory. The setup's own settings override these.
        command.args(["--set", "cache.size=1GiB", "--set", "memtable.size=256MiB"]);
        command.args(setup.settings.iter().flat_map(|setting| ["--set", setting]));
        // The scenarios choose when regions are split.
        command.args(["--set", "split.size=1TiB", "--set", "split.load=1000000000"]);
        Ok(command.spawn().map_err(|error| format!("cannot run {}: {error}", setup.program.display()))?)
    }

    fn check_running(&mut self) -> Result {
        for server in (0..self.children.len()).filter(|server| !self.killed.contains(server)) {
            if let Some(status) = self.children[server].try_wait()? {
                let log = fs::read_to_string(self.log_path(server)).unwrap_or_default();
                let cause = log.lines().rfind(|line| line.starts_with("error: ")).or(log.lines().last());
                let cause = cause.map(|line| format!(": {}", line.trim_start_matches("error: "))).unwrap_or_default();
                return Err(format!("server {} exited ({status}){cause}", self.addresses[server].grpc).into());
            }
        }
        Ok(())
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for child in &mut self.children {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

/// Addresses on loopback that were free a moment ago.
async fn free_addresses(servers: usize) -> Result<Vec<Addresses>> {
    let any_port = [(Ipv4Addr::LOCALHOST, 0).into()];
    // Every listener stays open until the end, so that no port is given out twice.
    let (mut listeners, mut addresses) = (Vec::new(), Vec::new());
    for _ in 0..servers {
        let (grpc, http) = (net::listen(&any_port).await?, net::listen(&any_port).await?);
        addresses.push(Addresses { grpc: grpc.local_addr()?.to_string(), http: http.local_addr()?.to_string() });
        listeners.extend([grpc, http]);
    }
    Ok(addresses)
}

impl Cluster {
    pub async fn start(region_servers: usize) -> Result<Self> {
        Self::with(region_servers, &[]).await
    }

    /// A cluster with three masters, fixed ports, and a directory for its store.
    pub async fn with(region_servers: usize, settings: &[String]) -> Result<Self> {
        Self::launch(Setup {
            program: Self::terrace()?.get_program().into(),
            masters: MASTERS,
            region_servers,
            settings: settings.to_vec(),
            store: "store".into(),
            variables: Vec::new(),
            isolated: false,
        })
        .await
    }

    /// Starts the servers, and waits for the cluster to be healthy.
    pub async fn launch(setup: Setup) -> Result<Self> {
        let servers = setup.masters + setup.region_servers;
        let fixed = |server| Addresses { grpc: Self::address(server), http: Self::address(HTTP_OFFSET + server) };
        let addresses = if setup.isolated { free_addresses(servers).await? } else { (0..servers).map(fixed).collect() };
        let mut processes = Processes {
            setup,
            addresses,
            children: Vec::new(),
            killed: Vec::new(),
            own_variables: Vec::new(),
            dir: TempDir::new()?,
        };
        for server in 0..servers {
            processes.children.push(processes.spawn(server)?);
        }
        let client = loop {
            sleep(Duration::from_secs(1)).await;
            processes.check_running()?;
            // A master that is still running is about to listen.
            if net::connect(&processes.addresses[0].grpc).await.is_ok() {
                break Client::connect(processes.masters()).await?;
            }
        };
        let mut cluster = Self { client, processes };
        cluster.until_healthy().await.map(|()| cluster)
    }

    /// The `terrace` binary in the directory of this program, or for an example in the directory above.
    pub fn terrace() -> Result<Command> {
        let own = std::env::current_exe()?;
        let found = own.ancestors().skip(1).take(2).map(|dir| dir.join("terrace")).find(|path| is_file(path));
        Ok(Command::new(found.ok_or("the terrace binary is missing: run cargo build --release")?))
    }

    pub fn store(&self) -> PathBuf {
        self.processes.dir.path().join("store")
    }

    /// Where a server listens, unless its cluster is [isolated](Setup::isolated).
    pub fn address(server: usize) -> String {
        format!("127.0.0.1:{}", FIRST_PORT + server)
    }

    pub fn servers(&self) -> Range<usize> {
        0..self.processes.children.len()
    }

    pub fn region_servers(&self) -> Range<usize> {
        self.processes.setup.masters..self.servers().end
    }

    pub fn leader_of(&self, region: &RegionInfo) -> Result<usize> {
        Ok(self
            .region_servers()
            .find(|&server| region.leader.as_ref() == Some(&self.processes.addresses[server].grpc))
            .ok_or("a region has no leader")?)
    }

    pub fn signal(&self, server: usize, signal: &str) -> Result {
        let kill = format!("kill -{signal} {}", self.processes.children[server].id());
        Ok(Command::new("sh").args(["-c", &kill]).status().map(drop)?)
    }

    /// Stops a server with `signal`, starts it again, and waits for the cluster to be healthy.
    pub async fn restart(&mut self, server: usize, signal: &str) -> Result {
        self.respawn(server, signal).await?;
        // Until the master notices the restart, it still calls the cluster healthy.
        sleep(Duration::from_secs(1)).await;
        self.until_healthy().await
    }

    /// Adds variables to one server's environment, from its next start on.
    pub fn set_variables(&mut self, server: usize, variables: impl IntoIterator<Item = (&'static str, String)>) {
        self.processes.own_variables.extend(variables.into_iter().map(|(name, value)| (server, name, value)));
    }

    /// Like [`Self::restart`], without waiting for the cluster to be healthy.
    pub async fn respawn(&mut self, server: usize, signal: &str) -> Result {
        self.signal(server, signal)?;
        while self.processes.children[server].try_wait()?.is_none() {
            sleep(Duration::from_millis(10)).await;
        }
        self.processes.children[server] = self.processes.spawn(server)?;
        Ok(())
    }

    /// Kills a server, which stays down until [`Self::revive`].
    pub fn kill(&mut self, server: usize) -> Result {
        self.processes.killed.push(server);
        let child = &mut self.processes.children[server];
        Ok(child.kill().and_then(|()| child.wait()).map(drop)?)
    }

    /// Starts a server that was killed, without waiting for it.
    pub fn revive(&mut self, server: usize) -> Result {
        self.processes.children[server] = self.processes.spawn(server)?;
        self.processes.killed.retain(|killed| *killed != server);
        Ok(())
    }

    /// Fails if a server has exited, other than by [`Self::kill`].
    pub fn check_running(&mut self) -> Result {
        self.processes.check_running()
    }

    pub async fn until_healthy(&mut self) -> Result {
        let mut problem = None;
        for _ in 0..600 {
            self.check_running()?;
            let status = self.client.status().await?;
            if status.problems.is_empty() && status.servers_up as usize == self.region_servers().len() {
                return Ok(());
            }
            problem = status.problems.into_iter().next();
            sleep(Duration::from_millis(100)).await;
        }
        Err(format!("the cluster did not become healthy: {}", problem.as_deref().unwrap_or("a server is not up"))
            .into())
    }

    fn read_proc(&self, server: usize, file: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{file}", self.processes.children[server].id()))?)
    }

    pub fn cpu_time(&self, server: usize) -> Result<Duration> {
        // User and system time, in hundredths of a second.
        let stat = self.read_proc(server, "stat")?;
        let ticks = stat.split(' ').skip(13).take(2).map(str::parse::<u64>).sum::<std::result::Result<u64, _>>()?;
        Ok(Duration::from_millis(10 * ticks))
    }

    pub fn resident_mib(&self, server: usize) -> Result<u64> {
        status_mib(self.processes.children[server].id(), "VmRSS:")
    }

    pub fn peak_resident_mib(&self, server: usize) -> Result<u64> {
        peak_resident_mib(self.processes.children[server].id())
    }

    /// Reads metrics that have no labels. The names are given without the prefix `terrace_`.
    pub async fn metrics<const N: usize>(&self, server: usize, names: [&str; N]) -> Result<[f64; N]> {
        let mut stream = net::connect(&self.processes.addresses[server].http).await?;
        let (mut page, mut values) = (String::new(), [0.0; N]);
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut page).await?;
        for (name, value) in names.into_iter().zip(&mut values) {
            let found = page.lines().find_map(|line| line.strip_prefix(&format!("terrace_{name} ")));
            *value = found.ok_or_else(|| format!("there is no metric {name}"))?.parse()?;
        }
        Ok(values)
    }
}

fn is_file(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file())
}

/// The size of the files at or under `path`.
pub fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

pub fn peak_resident_mib(pid: u32) -> Result<u64> {
    status_mib(pid, "VmHWM:")
}

fn status_mib(pid: u32, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix(field)).ok_or("the process has ended")?;
    Ok(kib.trim_end_matches("kB").trim().parse::<u64>()? >> 10)
}
