//! A cluster of real processes on this machine, for benchmarks. It needs Linux.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use terrace_client::{Client, RegionInfo};
use terrace_env::time::sleep;
use terrace_env::{fs, net};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MASTERS: usize = 3;
const FIRST_PORT: usize = 17_500;
const HTTP_OFFSET: usize = 100;

/// Three masters, and then the region servers. They are numbered in that order.
pub struct Cluster {
    pub client: Client,
    processes: Processes,
}

struct Processes {
    children: Vec<Child>,
    settings: Vec<String>,
    dir: TempDir,
}

impl Processes {
    fn spawn(&self, server: usize) -> Result<Child> {
        let (role, masters_flag) = if server < MASTERS { ("master", "--peers") } else { ("regionserver", "--masters") };
        let mut command = Cluster::terrace()?;
        command.current_dir(self.dir.path()).stdout(Stdio::null());
        if std::env::var_os("TERRACE_LOG").is_none() {
            // The servers inherit standard error, where their event logs would bury the benchmark's output.
            command.env("TERRACE_LOG", "warn,openraft=off,h2=off,hdfs_native=off");
        }
        command.args([
            role,
            "--data-dir",
            &server.to_string(),
            "--store",
            "store",
            "--listen",
            &Cluster::address(server),
        ]);
        command.args(["--http-listen", &Cluster::address(HTTP_OFFSET + server)]);
        command.args(self.settings.iter().flat_map(|setting| ["--set", setting]));
        // The scenarios choose when regions are split.
        Ok(command
            .args([masters_flag, &masters(), "--set", "split.size=1TiB", "--set", "split.load=1000000000"])
            .spawn()?)
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for child in &mut self.children {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

fn masters() -> String {
    (0..MASTERS).map(Cluster::address).collect::<Vec<_>>().join(",")
}

impl Cluster {
    pub async fn start(region_servers: usize) -> Result<Self> {
        Self::with(region_servers, &[]).await
    }

    pub async fn with(region_servers: usize, settings: &[String]) -> Result<Self> {
        let mut processes = Processes { children: Vec::new(), settings: settings.to_vec(), dir: TempDir::new()? };
        for server in 0..MASTERS + region_servers {
            processes.children.push(processes.spawn(server)?);
        }
        sleep(Duration::from_secs(1)).await;
        let cluster = Self { client: Client::connect(masters()).await?, processes };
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

    pub fn address(server: usize) -> String {
        format!("127.0.0.1:{}", FIRST_PORT + server)
    }

    pub fn servers(&self) -> Range<usize> {
        0..self.processes.children.len()
    }

    pub fn region_servers(&self) -> Range<usize> {
        MASTERS..self.servers().end
    }

    pub fn leader_of(&self, region: &RegionInfo) -> Result<usize> {
        Ok(self
            .region_servers()
            .find(|&server| region.leader == Some(Self::address(server)))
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

    /// Like [`Self::restart`], without waiting for the cluster to be healthy.
    pub async fn respawn(&mut self, server: usize, signal: &str) -> Result {
        self.signal(server, signal)?;
        while self.processes.children[server].try_wait()?.is_none() {
            sleep(Duration::from_millis(10)).await;
        }
        self.processes.children[server] = self.processes.spawn(server)?;
        Ok(())
    }

    async fn until_healthy(&self) -> Result {
        for _ in 0..600 {
            let status = self.client.status().await?;
            if status.problems.is_empty() && status.servers_up as usize == self.region_servers().len() {
                return Ok(());
            }
            sleep(Duration::from_millis(100)).await;
        }
        Err("the cluster did not become healthy".into())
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
        let mut stream = net::connect(&Self::address(HTTP_OFFSET + server)).await?;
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
