//! Upgrades from the last release, and rollbacks to it, under load.
//!
//! This is a test target of its own, since it needs that release's binary. `.ci/run upgrade` builds the binary, and
//! names it in `TERRACE_OLD_BIN`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use serde_json::Value;
use terrace_client::{Condition, ErrorKind, Mutation, Scan, Table};
use terrace_tests::{Cluster, Load, Port, Role, Server, eventually, scan, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// The first keys of the loaded table's later regions. Each of its three regions has a writer.
const SPLITS: [&str; 2] = ["g", "o"];
/// A key inside each of those regions.
const MIDDLES: [&str; 3] = ["b000002", "h000002", "q"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Release {
    Old,
    New,
}

impl Release {
    fn binary(self) -> PathBuf {
        match self {
            Self::Old => {
                std::env::var_os("TERRACE_OLD_BIN").expect("set TERRACE_OLD_BIN, or run '.ci/run upgrade'").into()
            }
            Self::New => env!("CARGO_BIN_EXE_terrace").into(),
        }
    }
}

/// A cluster that began on the old release, with a table under load.
struct Upgrade {
    cluster: Cluster,
    table: Table,
    load: Load,
    /// Makes the names of tables, families and snapshots unique.
    names: Cell<u32>,
}

impl Upgrade {
    async fn start(roles: &[Role]) -> Self {
        let settings = ["balance.enabled=false", "collect.interval=2s"];
        let cluster = Cluster::new(Release::New.binary().to_str().unwrap(), &settings).await;
        roles.iter().for_each(|role| cluster.add(*role, None).set_binary(Release::Old.binary()));
        cluster.start_all().await;
        let table = cluster.table("t", &SPLITS).await;
        Self { load: Load::start(&table), cluster, table, names: Cell::new(0) }
    }

    fn new_name(&self) -> String {
        format!("n{}", self.names.replace(self.names.get() + 1))
    }

    /// Runs a command that must succeed, and returns what it printed.
    async fn run(&self, client: Release, line: &str) -> String {
        let output = self.cluster.command_of(&client.binary(), &line.split(' ').collect::<Vec<_>>()).await;
        assert!(output.status.success(), "{client:?} {line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(Release::New, &format!("{line} --json")).await).unwrap()
    }

    async fn version(&self) -> u64 {
        self.json("upgrade status").await["cluster_version"].as_u64().unwrap()
    }

    /// Restarts a server as an operator's script would, and waits for nothing but `status --check`.
    async fn restart(&self, server: &Server, release: Release) {
        println!("restarting the {:?} at {} as {release:?}", server.role, server.address);
        server.stop().await;
        server.set_binary(release.binary());
        server.start().await;
        eventually("'status --check' to pass", async || {
            let output = self.cluster.command(&["status", "--check"]).await;
            if output.status.success() { Ok(()) } else { Err(format!("{output:?}")) }
        })
        .await;
    }

    /// Restarts the servers in turn, and works on the cluster in each mix of releases.
    async fn roll(&mut self, servers: impl IntoIterator<Item = Arc<Server>>, release: Release) {
        for (server, client) in servers.into_iter().zip([Release::Old, Release::New].into_iter().cycle()) {
            self.restart(&server, release).await;
            self.check_finish_is_refused().await;
            self.reshape(client).await;
        }
    }

    async fn check_finish_is_refused(&self) {
        let mut old = self.cluster.all();
        old.retain(|server| server.binary() == Release::Old.binary());
        if old.is_empty() {
            return assert_eq!(self.version().await, 1);
        }
        let output = self.cluster.command(&["upgrade", "finish"]).await;
        let printed = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert!(old.iter().any(|server| printed.contains(&server.address)), "no old server is named: {printed}");
    }

    /// Has every region server lead a region through each kind of command that a region's log can hold.
    async fn reshape(&mut self, client: Release) {
        let (regions, servers) = (self.cluster.regions(&self.table).await, self.cluster.region_servers());
        for (region, server) in regions.iter().zip(&servers) {
            if region.leader.as_ref() != Some(&server.address) {
                self.run(client, &format!("region move {} --to {}", region.id, server.address)).await;
            }
        }
        self.load.advance().await;
        self.run(client, "flush t").await;
        for middle in MIDDLES {
            self.run(client, &format!("region split t --at {middle}")).await;
        }
        self.load.advance().await;
        let halves = self.cluster.regions_when(&self.table, "the splits", |regions| regions.len() == 6).await;
        for [lower, upper] in halves.as_chunks().0 {
            self.run(client, &format!("region merge {} {}", lower.id, upper.id)).await;
        }
        self.cluster.regions_when(&self.table, "the merges", |regions| regions.len() == 3).await;

        let name = self.new_name();
        self.run(client, &format!("table alter t --family {name}")).await;
        self.run(client, &format!("put t zz {name}:q v")).await;
        self.run(client, &format!("snapshot create t {name}")).await;
        self.run(client, "delete-range t --prefix zz").await;
        self.run(client, &format!("table alter t --drop-family {name}")).await;
        self.run(client, "compact t").await;
        self.run(client, &format!("snapshot restore {name} {name}")).await;
        assert!(self.cluster.client().table(&name).get("zz").await.unwrap().is_some());
        self.run(client, &format!("table drop {name} --yes")).await;
        self.load.advance().await;
    }

    /// Uses the commands, the bulk import and the gateway of each release.
    async fn check_clients(&self) {
        for client in [Release::Old, Release::New] {
            let name = self.new_name();
            let run = async |line: &str| self.run(client, &line.replace("TABLE", &name)).await;
            run("table create TABLE --family f --split row5").await;
            let file = self.cluster.path("rows.csv");
            fs::write(&file, (0..1000).fold("key,f:q\n".to_owned(), |text, n| text + &format!("row{n},{n}\n")))
                .unwrap();
            self.run(client, &format!("import {name} {file} --bulk")).await;
            assert_eq!(run("put TABLE row1 f:q new --if f:q = 1").await, "applied\n");
            assert_eq!(run("increment TABLE counter f:q 5").await, "5\n");
            run("delete-range TABLE --start row4 --stop row6").await;
            run("compact TABLE").await;
            run("verify TABLE").await;
            assert_eq!(run("count TABLE").await, "779\n");
            assert_eq!(run("export TABLE --format csv --prefix row999").await.lines().last(), Some("row999,999"));
            assert!(run("get TABLE row1").await.contains("new"));
            for line in ["status", "server list", "region list TABLE", "explain TABLE row1", "snapshot list"] {
                run(line).await;
            }
            self.delete_through_gateway(&client.binary(), &name, "row1").await;
            assert_eq!(run("get TABLE row1").await, "");
            run("table drop TABLE --yes").await;
        }
    }

    /// Calls `deleteAllRow` in Thrift's binary protocol.
    async fn delete_through_gateway(&self, binary: &Path, table: &str, row: &str) {
        let port = Port::reserve();
        let mut gateway = tokio::process::Command::new(binary);
        gateway.args(["gateway", "--listen", &port.address(), "--addr", &self.cluster.addresses()]);
        let mut gateway = gateway.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
        let connect = async || TcpStream::connect(port.address()).await.map_err(|error| error.to_string());
        let mut socket = eventually("the gateway to listen", connect).await;

        let string = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
        let header = |kind: u8| [vec![0x80, 1, 0, kind], string("deleteAllRow"), vec![0; 4]].concat();
        let call = [header(1), vec![11, 0, 1], string(table), vec![11, 0, 2], string(row), vec![0]].concat();
        socket.write_all(&call).await.unwrap();
        socket.shutdown().await.unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).await.unwrap();
        assert_eq!(reply, [header(2), vec![0]].concat(), "{}", String::from_utf8_lossy(&reply));
        gateway.kill().await.unwrap();
    }

    /// An old server must refuse two conditions, and not ignore one. A new one needs no cluster version for them.
    async fn check_two_conditions(&self, servers: Release) {
        let (fails, holds) = (Condition::present("f", "q"), Condition::absent("f", "q"));
        let result = self.table.mutate(Mutation::new("zz").put("f", "q", "v").when(fails).when(holds)).await;
        if servers == Release::Old {
            let error = result.unwrap_err();
            assert!(error.kind() == ErrorKind::Invalid && error.message().contains("upgrade"), "{error}");
        } else {
            assert!(!result.unwrap().applied);
        }
        assert!(self.table.get("zz").await.unwrap().is_none());
    }

    /// Finishes the upgrade, and checks that the old binary then refuses every data directory.
    async fn finish(&mut self) {
        self.run(Release::New, "upgrade finish").await;
        assert_eq!(self.version().await, 2);
        self.reshape(Release::Old).await;
        self.check_clients().await;
        for server in self.cluster.all() {
            server.stop().await;
            server.set_binary(Release::Old.binary());
            let printed = server.start_expecting_error().await;
            assert!(printed.contains(server.data.to_str().unwrap()) && printed.contains("version 2"), "{printed}");
            server.set_binary(Release::New.binary());
            self.cluster.start_all().await;
        }
        self.reshape(Release::New).await;
    }

    async fn verify(self) {
        self.load.verify().await;
        // The old release took this snapshot, and its files have had to outlive every collection since.
        self.cluster.run(&["snapshot", "restore", "n0", "first"]).await;
        let rows = scan(&self.cluster.client().table("first"), Scan::new()).await;
        assert!(rows.len() > 1 && rows.last().unwrap().key == "zz");
        self.cluster.run(&["verify", "t"]).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_cluster_is_upgraded_rolled_back_and_upgraded_for_good_under_load() {
    let mut upgrade = Upgrade::start([[Role::Master; 3], [Role::RegionServer; 3]].as_flattened()).await;
    let masters_first = upgrade.cluster.all();
    let masters_last: Vec<_> = masters_first.iter().rev().cloned().collect();
    upgrade.reshape(Release::Old).await;
    upgrade.check_clients().await;
    upgrade.check_two_conditions(Release::Old).await;

    upgrade.roll(masters_first, Release::New).await;
    upgrade.check_clients().await;
    upgrade.check_two_conditions(Release::New).await;

    upgrade.roll(masters_last.clone(), Release::Old).await;
    upgrade.check_clients().await;

    upgrade.roll(masters_last, Release::New).await;
    upgrade.finish().await;

    let late = upgrade.cluster.add(Role::RegionServer, None);
    late.set_binary(Release::Old.binary());
    late.spawn();
    until("the old server to be turned away", async || late.log().contains("upgrade the binary")).await;
    late.kill();
    assert!(!upgrade.run(Release::New, "server list").await.contains(&late.address));
    upgrade.verify().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_standalone_server_keeps_its_version_and_can_go_back_until_the_upgrade_is_finished() {
    let mut upgrade = Upgrade::start(&[Role::Standalone]).await;
    upgrade.reshape(Release::Old).await;
    for release in [Release::New, Release::Old, Release::New] {
        upgrade.roll(upgrade.cluster.all(), release).await;
        upgrade.check_clients().await;
        upgrade.check_two_conditions(release).await;
    }
    let mentions_upgrade = |status: &Value| status["notes"].to_string().contains("terrace upgrade finish");
    let status = upgrade.json("status --check").await;
    assert!(mentions_upgrade(&status) && status["problems"] == Value::Array(Vec::new()), "{status}");
    upgrade.cluster.refuses(&["clock", "reset", "t", "--yes"], "terrace upgrade finish").await;

    upgrade.finish().await;
    assert!(!mentions_upgrade(&upgrade.json("status").await));
    upgrade.run(Release::New, "clock reset t --yes").await;
    upgrade.verify().await;
}
