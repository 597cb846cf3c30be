//! A cluster of simulated servers, and the waits that tests need on it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use terrace_client::{Client, Family, NewTable, RegionInfo, Row, Scan, Table};
use terrace_env::sim::shared;
use terrace_store::sim::SimStore;

use crate::server::Arguments;
use crate::{Role, Server, WAIT_TIMEOUT, eventually, until};

pub(crate) const STANDBY_PREFIX: &str = "standby-";

/// Numbers the clusters and the servers of a world, whose names must differ.
#[derive(Default)]
struct Counts {
    clusters: AtomicUsize,
    servers: AtomicUsize,
}

/// Servers on one store. Dropping it kills them, and fails the test if one has exited unexpectedly.
pub struct Cluster {
    store: String,
    /// Begins the names of its hosts.
    host_prefix: &'static str,
    settings: Vec<String>,
    servers: Mutex<Vec<Arc<Server>>>,
    client: OnceLock<Client>,
}

impl Cluster {
    /// A cluster with a store of its own and no server yet, whose servers get these `KEY=VALUE` settings.
    pub fn new(settings: &[&str]) -> Self {
        Self {
            store: format!("sim://store{}", shared::<Counts>().clusters.fetch_add(1, Relaxed)),
            settings: settings.iter().map(ToString::to_string).collect(),
            host_prefix: "",
            servers: Mutex::default(),
            client: OnceLock::new(),
        }
    }

    /// A cluster with the same settings, a store of its own, and no server yet.
    pub fn another(&self) -> Self {
        Self::new(&self.settings.iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Like [`Self::another`], on the store with this URL.
    pub fn another_on(&self, store: &str) -> Self {
        let mut cluster = self.another();
        store.clone_into(&mut cluster.store);
        cluster
    }

    /// Like [`Self::another`], for a cluster that a run's checks leave out.
    pub(crate) fn for_standbys(&self) -> Self {
        let mut cluster = self.another();
        cluster.host_prefix = STANDBY_PREFIX;
        cluster
    }

    /// The store's URL.
    pub fn store(&self) -> &str {
        &self.store
    }

    /// The store's objects and faults.
    pub fn objects(&self) -> SimStore {
        SimStore::at(&self.store)
    }

    /// Adds a server, and does not start it.
    pub fn add(&self, role: Role) -> Arc<Server> {
        let prefix = if role == Role::Master { "master" } else { "server" };
        let name = format!("{}{prefix}{}", self.host_prefix, shared::<Counts>().servers.fetch_add(1, Relaxed));
        let arguments =
            Arguments { store: self.store.clone(), settings: self.settings.clone(), ..Arguments::default() };
        let server = Arc::new(Server::new(role, &name, arguments));
        self.servers.lock().push(server.clone());
        let masters: Vec<_> = self.masters().iter().map(|master| master.address.clone()).collect();
        let told = if role == Role::Master { self.masters() } else { vec![server.clone()] };
        told.iter().for_each(|server| server.arguments.lock().masters = masters.clone());
        server
    }

    /// Adds servers, starts all that are not running, and waits until the cluster is healthy.
    pub async fn grow(&self, masters: usize, region_servers: usize) {
        (0..masters).for_each(|_| drop(self.add(Role::Master)));
        (0..region_servers).for_each(|_| drop(self.add(Role::RegionServer)));
        self.start_all().await;
    }

    /// Starts all servers that are not running, and waits until the cluster is healthy.
    pub async fn start_all(&self) {
        let servers = self.all();
        servers.iter().filter(|server| !server.is_running()).for_each(|server| server.spawn());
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

    /// Leaves a server out of the cluster's lists from now on, and does not stop it.
    pub fn forget(&self, server: &Server) {
        self.servers.lock().retain(|other| other.host != server.host);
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
                regions.iter().all(|region| region.leader.as_ref().is_some_and(|at| self.server(at).is_running()));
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

    /// The sum of a metric over the region servers that are running.
    pub async fn total(&self, metric: &str) -> u64 {
        let mut sum = 0;
        for server in self.region_servers().into_iter().filter(|server| server.is_running()) {
            sum += server.metric(metric).await;
        }
        sum
    }

    pub async fn leading_master(&self) -> Arc<Server> {
        self.server(&self.client().status().await.unwrap().leading_master)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for server in self.all() {
            assert_eq!(server.take_exit(), None, "{:?} has exited unexpectedly", server.host);
            server.kill();
        }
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
