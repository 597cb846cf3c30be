//! A cluster of server processes in a temporary directory, and the waits that tests need on it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tempfile::TempDir;
use terrace_client::{Client, Family, NewTable, RegionInfo, Row, Scan, Table};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::server::is_event;
use crate::{Role, Server, WAIT_TIMEOUT, eventually, until};

/// How many events, and how many other lines, a failed test prints from each server's log.
const LOG_TAIL_LINES: usize = 40;

/// Servers on one store. Dropping it kills them, and fails the test if one has panicked or exited unexpectedly.
pub struct Cluster {
    binary: PathBuf,
    settings: Vec<String>,
    servers: Mutex<Vec<Arc<Server>>>,
    client: OnceLock<Client>,
    dir: TempDir,
    _slot: Option<SemaphorePermit<'static>>,
}

impl Cluster {
    /// A cluster with no server yet, whose servers get these `KEY=VALUE` settings.
    ///
    /// Only a few clusters run at once, so that they do not starve each other of CPU, and this waits for a free slot. A
    /// test that needs a second cluster must use [`Self::another`], which takes no slot, or tests could deadlock.
    pub async fn new(binary: &str, settings: &[&str]) -> Self {
        static SLOTS: OnceLock<Semaphore> = OnceLock::new();
        let slots =
            || Semaphore::new(std::thread::available_parallelism().map_or(2, |cores| cores.get() / 2).clamp(2, 8));
        let slot = SLOTS.get_or_init(slots).acquire().await.ok();
        Self::create(binary.into(), settings.iter().map(ToString::to_string).collect(), slot)
    }

    /// A cluster with the same settings, its own store, and no server yet.
    pub fn another(&self) -> Self {
        Self::create(self.binary.clone(), self.settings.clone(), None)
    }

    fn create(binary: PathBuf, settings: Vec<String>, _slot: Option<SemaphorePermit<'static>>) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let cluster = Self { binary, settings, servers: Mutex::default(), client: OnceLock::new(), dir, _slot };
        for directory in ["files", "crash-points"] {
            fs::create_dir(cluster.path(directory)).unwrap();
        }
        cluster.set_store_working(true);
        cluster
    }

    /// A path in the cluster's temporary directory.
    pub fn path(&self, name: &str) -> String {
        self.dir.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn store(&self) -> String {
        self.path("store")
    }

    /// Starts or ends an outage of the store. The store is a symbolic link, which points to a plain file during an
    /// outage.
    pub fn set_store_working(&self, working: bool) {
        fs::write(self.path("not-a-directory"), "").unwrap();
        symlink(if working { "files" } else { "not-a-directory" }, self.path("link")).unwrap();
        fs::rename(self.path("link"), self.store()).unwrap();
    }

    /// Adds a server, and does not start it. `front` is the address of a proxy that others reach it through.
    pub fn add(&self, role: Role, front: Option<&str>) -> Arc<Server> {
        let data = self.path(&format!("{role:?}{}", self.servers.lock().len())).into();
        let server = Arc::new(Server::new(role, &self.binary, data, self.path("crash-points").into(), front));
        server.option("--store", &self.store());
        // The defaults would follow the machine's memory. The test's own settings override these.
        server.option("--set", "cache.size=1GiB").option("--set", "memtable.size=256MiB");
        self.settings.iter().for_each(|setting| _ = server.option("--set", setting));
        self.servers.lock().push(server.clone());
        match role {
            Role::Standalone => {}
            Role::Master => self.masters().iter().for_each(|master| _ = master.option("--peers", &self.addresses())),
            Role::RegionServer => _ = server.option("--masters", &self.addresses()),
        }
        server
    }

    /// Adds servers, starts all that are not running, and waits until the cluster is healthy.
    pub async fn grow(&self, masters: usize, region_servers: usize) {
        (0..masters).for_each(|_| drop(self.add(Role::Master, None)));
        (0..region_servers).for_each(|_| drop(self.add(Role::RegionServer, None)));
        self.start_all().await;
    }

    /// Starts all servers that are not running, and waits until the cluster is healthy.
    pub async fn start_all(&self) {
        let servers = self.all();
        servers.iter().filter(|server| server.pid().is_none()).for_each(|server| server.spawn());
        for server in &servers {
            server.ready().await;
        }
        if self.client.get().is_none() {
            self.client.set(self.connect().await).unwrap();
        }
        let wanted = servers.iter().filter(|server| server.role != Role::Master).count();
        until("all servers to join", async || self.client().status().await.unwrap().servers_up as usize == wanted)
            .await;
        self.wait_healthy().await;
    }

    pub fn all(&self) -> Vec<Arc<Server>> {
        self.servers.lock().clone()
    }

    pub fn masters(&self) -> Vec<Arc<Server>> {
        self.all().into_iter().filter(|server| server.role != Role::RegionServer).collect()
    }

    pub fn region_servers(&self) -> Vec<Arc<Server>> {
        self.all().into_iter().filter(|server| server.role != Role::Master).collect()
    }

    pub fn server(&self, address: &str) -> Arc<Server> {
        self.all().into_iter().find(|server| server.address == address).expect("no server has that address")
    }

    /// The masters' addresses, as `--addr` takes them.
    pub fn addresses(&self) -> String {
        self.masters().iter().map(|master| master.address.as_str()).collect::<Vec<_>>().join(",")
    }

    pub fn client(&self) -> &Client {
        self.client.get().expect("the cluster has not been started")
    }

    /// A client that shares nothing with any other.
    pub async fn connect(&self) -> Client {
        Client::connect(self.addresses()).await.unwrap().with_timeout(WAIT_TIMEOUT)
    }

    /// Creates a table with the family `f`.
    pub async fn table(&self, name: &str, splits: &[&str]) -> Table {
        let table = splits.iter().fold(NewTable::new(name).family(Family::new("f")), NewTable::split);
        self.client().create_table(table).await.unwrap();
        self.client().table(name)
    }

    /// Waits until the master sees no problem.
    pub async fn wait_healthy(&self) {
        eventually("the cluster to be healthy", async || {
            let problems = self.client().status().await.unwrap().problems;
            if problems.is_empty() { Ok(()) } else { Err(problems.join("; ")) }
        })
        .await;
    }

    /// Waits until a table's regions cover all keys without a gap, all have a running leader, and satisfy `hold`.
    pub async fn regions_when(
        &self,
        table: &Table,
        what: &str,
        hold: impl Fn(&[RegionInfo]) -> bool,
    ) -> Vec<RegionInfo> {
        eventually(what, async || {
            let regions = table.regions().await.unwrap();
            let tiled = regions[0].range.start.is_empty()
                && regions[regions.len() - 1].range.end.is_empty()
                && regions.is_sorted_by(|lower, upper| lower.range.end == upper.range.start);
            let led =
                regions.iter().all(|region| region.leader.as_ref().is_some_and(|at| self.server(at).pid().is_some()));
            if tiled && led && hold(&regions) { Ok(regions) } else { Err(format!("{regions:?}")) }
        })
        .await
    }

    pub async fn regions(&self, table: &Table) -> Vec<RegionInfo> {
        self.regions_when(table, "the regions to tile and to have leaders", |_| true).await
    }

    /// The server that leads the region with this key.
    pub async fn leader(&self, table: &Table, key: &str) -> Arc<Server> {
        let region = self.regions(table).await.into_iter().find(|region| region.range.contains(key.as_bytes()));
        self.server(&region.unwrap().leader.unwrap())
    }

    /// Runs `action` while `leader` leads every region of `table`, of which it must have replicas.
    ///
    /// On a busy machine an election can move a leadership at any time. If one has, the leaderships are moved back and
    /// `action` is repeated.
    pub async fn while_leading(&self, leader: &Server, table: &Table, mut action: impl AsyncFnMut()) {
        let led_elsewhere = async || {
            let mut regions = self.regions(table).await;
            regions.retain(|region| region.leader.as_ref() != Some(&leader.address));
            regions
        };
        eventually(&format!("{} to stay the leader", leader.address), async || {
            for region in led_elsewhere().await {
                self.client().move_region(region.id, &leader.address, None).await.map_err(|error| error.to_string())?;
            }
            action().await;
            let lost = led_elsewhere().await;
            if lost.is_empty() { Ok(()) } else { Err(format!("it has lost {lost:?}")) }
        })
        .await;
    }

    /// The sum of a metric over the region servers that are running.
    pub async fn total(&self, metric: &str) -> u64 {
        let mut sum = 0;
        for server in self.region_servers().into_iter().filter(|server| server.pid().is_some()) {
            sum += server.metric(metric).await;
        }
        sum
    }

    pub async fn leading_master(&self) -> Arc<Server> {
        self.server(&self.client().status().await.unwrap().leading_master)
    }

    /// Runs a `terrace` command against the cluster.
    pub async fn command(&self, arguments: &[&str]) -> Output {
        self.command_of(&self.binary, arguments).await
    }

    /// Runs a command of any release's binary against the cluster.
    pub async fn command_of(&self, binary: &Path, arguments: &[&str]) -> Output {
        let mut command = tokio::process::Command::new(binary);
        command.args(arguments).env("TERRACE_ADDR", self.addresses()).stdin(Stdio::null()).kill_on_drop(true);
        tokio::time::timeout(2 * WAIT_TIMEOUT, command.output()).await.expect("the command hangs").unwrap()
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub async fn run(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).await;
        assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs a command that must fail with one line that contains `reason`.
    pub async fn refuses(&self, arguments: &[&str], reason: &str) {
        let output = self.command(arguments).await;
        let printed = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && printed.lines().count() == 1, "{arguments:?}: {output:?}");
        assert!(printed.contains(reason), "{arguments:?}: {printed}");
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let servers = self.all();
        let exited = servers.iter().any(|server| server.exit_status().is_some());
        servers.iter().for_each(|server| server.kill());
        let broken = exited || servers.iter().any(|server| server.log().contains("panicked"));
        if broken || std::thread::panicking() {
            servers.iter().for_each(|server| print_log_tail(server));
        }
        assert!(!broken || std::thread::panicking(), "a server has panicked, or has exited unexpectedly");
    }
}

/// Prints every panic, the last events and the last other lines. Events are counted apart, or a busy server's flushes
/// would push its warnings out.
fn print_log_tail(server: &Server) {
    let log = server.log();
    let (mut events, mut others) = (0, 0);
    let mut shown = Vec::new();
    for line in log.lines().rev() {
        let count = if is_event(line) { &mut events } else { &mut others };
        *count += 1;
        if *count <= LOG_TAIL_LINES || line.contains("panicked") {
            shown.push(line);
        }
    }
    eprintln!("--- {:?} {}", server.role, server.address);
    shown.iter().rev().for_each(|line| eprintln!("{line}"));
}

/// All the rows of a scan.
pub async fn scan(table: &Table, scan: Scan) -> Vec<Row> {
    let (mut stream, mut rows) = (table.scan(scan), Vec::new());
    while let Some(row) = stream.next().await {
        rows.push(row.unwrap());
    }
    rows
}

/// The files under a directory, at any depth and sorted.
pub fn files_in(directory: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths.flat_map(|path| if path.is_dir() { files_in(path) } else { vec![path] }).collect();
    files.sort();
    files
}
