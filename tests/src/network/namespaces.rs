//! A network namespace for each server, joined by a bridge in the test's own, with nftables rules at each receiver.
//!
//! Nothing is left behind: the namespaces have no names, and end with the test's process.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::cut::{Cut, Host};
use crate::{Cluster, Role, Server};

const PORT: u16 = 7400;

pub(super) struct Namespaces {
    /// For each server, a process that keeps its namespace alive until its input is closed.
    holders: Mutex<Vec<Child>>,
    cuts: Mutex<Vec<Cut>>,
}

fn address(host: Host) -> String {
    match host {
        Host::Clients => "10.77.0.1".into(),
        Host::Server(at) => format!("10.77.0.{}", at + 10),
    }
}

/// Runs the words of `line`, and then `last` as one more argument. Returns what they print.
fn run(line: &str, last: Option<&str>) -> String {
    let mut words = line.split_whitespace().chain(last);
    let output = Command::new(words.next().unwrap()).args(words).output();
    let output = output.unwrap_or_else(|cause| panic!("cannot run '{line}': {cause}"));
    assert!(output.status.success(), "'{line}' has failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

impl Namespaces {
    pub fn new() -> Self {
        // Refuse to run where there are addresses, so that no device or rule is ever added to a network that is in use.
        assert!(run("ip -oneline address", None).is_empty(), "run the test in a new namespace, with 'unshare --net'");
        run("ip link set lo up", None);
        run("ip link add name hub up type bridge", None);
        run(&format!("ip address add {}/24 dev hub", address(Host::Clients)), None);
        Self { holders: Mutex::default(), cuts: Mutex::default() }
    }

    /// The prefix that runs a command in a host's namespace.
    fn enter(&self, host: Host) -> String {
        match host {
            Host::Clients => String::new(),
            Host::Server(at) => format!("nsenter --net --target {}", self.holders.lock()[at].id()),
        }
    }

    pub fn add(&self, cluster: &Cluster, role: Role) -> Arc<Server> {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = holder.spawn().unwrap();
        BufReader::new(holder.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let (pid, at) = (holder.id(), self.holders.lock().len());
        self.holders.lock().push(holder);

        let (enter, address) = (self.enter(Host::Server(at)), address(Host::Server(at)));
        run(&format!("ip link add name host{at} master hub up type veth peer name eth0 netns {pid}"), None);
        run(&format!("{enter} ip address add {address}/24 dev eth0"), None);
        run(&format!("{enter} ip link set eth0 up"), None);
        run(&format!("{enter} ip link set lo up"), None);
        let server = cluster.add(role, Some(&format!("{address}:{PORT}")));
        server.option("--listen", &server.address).option("--http-listen", &format!("{address}:{}", PORT + 1));
        server.flag("--insecure").launch_with(&enter);
        server
    }

    pub fn cut(&self, cuts: Vec<Cut>) {
        let before = std::mem::replace(&mut *self.cuts.lock(), cuts.clone());
        let servers = (0..self.holders.lock().len()).map(Host::Server);
        for host in servers.chain([Host::Clients]).filter(|host| rules(&before, *host) != rules(&cuts, *host)) {
            let chain = format!("chain input {{ type filter hook input priority 0; {} }}", rules(&cuts, host));
            let table = format!("add table ip cuts; delete table ip cuts; table ip cuts {{ {chain}; }}");
            run(&format!("{} nft", self.enter(host)), Some(&table));
        }
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        for mut holder in self.holders.get_mut().drain(..) {
            holder.kill().and_then(|()| holder.wait()).ok();
        }
    }
}

fn rules(cuts: &[Cut], receiver: Host) -> String {
    let rule = |cut: &Cut| match *cut {
        Cut::Packets(from, to) if to == receiver => Some(format!("ip saddr {} drop;", address(from))),
        Cut::Calls(from, to) if to == receiver => Some(format!("ip saddr {} tcp dport {PORT} drop;", address(from))),
        _ => None,
    };
    cuts.iter().filter_map(rule).collect()
}
