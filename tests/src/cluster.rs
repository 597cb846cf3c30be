use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tempfile::TempDir;
use terrace_client::{Client, Family, NewTable, RegionInfo, Row, Scan, Table};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{Role, Server, WAIT_TIMEOUT, eventually, until};

/// Servers on one store. When it is dropped they are killed, and the test fails if one has panicked or ended unasked.
pub struct Cluster {
    binary: PathBuf,
    settings: Vec<String>,
    servers: Mutex<Vec<Arc<Server>>>,
    client: OnceLock<Client>,
    dir: TempDir,
    _turn: Option<SemaphorePermit<'static>>,
}

impl Cluster {
    /// A cluster with no server yet, whose servers get these `KEY=VALUE` settings. Waits until few enough other
    /// tests have one, so a test that needs a second takes [`Self::another`].
    pub async fn new(binary: &str, settings: &[&str]) -> Self {
        static TURNS: OnceLock<Semaphore> = OnceLock::new();
        let turns =
            || Semaphore::new(std::thread::available_parallelism().map_or(2, |cores| cores.get() / 2).clamp(2, 8));
        let turn = TURNS.get_or_init(turns).acquire().await.ok();
        Self::create(binary.into(), settings.iter().map(ToString::to_string).collect(), turn)
    }

    /// A cluster with the same settings, its own store, and no server yet.
    pub fn another(&self) -> Self {
        Self::create(self.binary.clone(), self.settings.clone(), None)
    }

    fn create(binary: PathBuf, settings: Vec<String>, _turn: Option<SemaphorePermit<'static>>) -> Self {
        let (servers, client) = Default::default();
        let cluster = Self { binary, settings, servers, client, dir: tempfile::tempdir().unwrap(), _turn };
        ["files", "crash-points"].into_iter().for_each(|folder| fs::create_dir(cluster.path(folder)).unwrap());
        cluster.set_store_working(true);
        cluster
    }

    /// A path in the cluster's temporary folder.
    pub fn path(&self, name: &str) -> String {
        self.dir.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn store(&self) -> String {
        self.path("store")
    }

    /// The store is a symbolic link. While it is not working, that leads to a file and not to its folder.
    pub fn set_store_working(&self, working: bool) {
        fs::write(self.path("no-folder"), "").unwrap();
        symlink(if working { "files" } else { "no-folder" }, self.path("link")).unwrap();
        fs::rename(self.path("link"), self.store()).unwrap();
    }

    /// Adds a server, and does not start it. `front` is the address of a proxy that others reach it through.
    pub fn add(&self, role: Role, front: Option<&str>) -> Arc<Server> {
        let data = self.path(&format!("{role:?}{}", self.servers.lock().len())).into();
        let server = Arc::new(Server::new(role, &self.binary, data, self.path("crash-points").into(), front));
        server.option("--store", &self.store());
        self.settings.iter().for_each(|setting| _ = server.option("--set", setting));
        self.servers.lock().push(server.clone());
        match role {
            Role::Standalone => {}
            Role::Master => self.masters().iter().for_each(|master| _ = master.option("--peers", &self.addresses())),
            Role::RegionServer => _ = server.option("--masters", &self.addresses()),
        }
        server
    }

    /// Adds servers, starts all that are not running, and waits until the cluster is well.
    pub async fn grow(&self, masters: usize, region_servers: usize) {
        (0..masters).for_each(|_| drop(self.add(Role::Master, None)));
        (0..region_servers).for_each(|_| drop(self.add(Role::RegionServer, None)));
        self.revive().await;
    }

    /// Starts all servers that are not running, and waits until the cluster is well.
    pub async fn revive(&self) {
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
        self.well().await;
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
    pub async fn well(&self) {
        eventually("the cluster to be well", async || {
            let problems = self.client().status().await.unwrap().problems;
            if problems.is_empty() { Ok(()) } else { Err(problems.join("; ")) }
        })
        .await;
    }

    /// Waits until a table's regions tile the key space, all have a leader, and `hold`.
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
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && said.lines().count() == 1, "{arguments:?}: {output:?}");
        assert!(said.contains(reason), "{arguments:?}: {said}");
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let servers = self.all();
        let ended = servers.iter().any(|server| server.exit_status().is_some());
        servers.iter().for_each(|server| server.kill());
        let broken = ended || servers.iter().any(|server| server.log().contains("panicked"));
        if broken || std::thread::panicking() {
            for server in &servers {
                let log = server.log();
                let lines: Vec<_> = log.lines().collect();
                let shown =
                    lines.iter().enumerate().filter(|(at, line)| at + 40 >= lines.len() || line.contains("panicked"));
                eprintln!("--- {:?} {}", server.role, server.address);
                shown.for_each(|(_, line)| eprintln!("{line}"));
            }
        }
        assert!(!broken || std::thread::panicking(), "a server has panicked, or has ended unasked");
    }
}

/// All the rows of a scan.
pub async fn scan(table: &Table, scan: Scan) -> Vec<Row> {
    let (mut stream, mut rows) = (table.scan(scan), Vec::new());
    while let Some(row) = stream.next().await {
        rows.push(row.unwrap());
    }
    rows
}

/// The files under a folder, at any depth and in order.
pub fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = paths.flat_map(|path| if path.is_dir() { files_in(path) } else { vec![path] }).collect();
    files.sort();
    files
}
