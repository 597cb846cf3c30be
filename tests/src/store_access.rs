//! Gives each server a way of its own to the cluster's store, which can be cut.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_bench::store::s3::{LinkFault, S3Link, S3Model};

use crate::{Cluster, Server};

/// Short, so that tests spend their time on faults. It still lets requests overtake each other.
const MODEL_DELAY: Duration = Duration::from_millis(2);

/// Servers are numbered as in [`Cluster::all`].
pub struct StoreAccess {
    ways: Vec<Way>,
    /// The faults that are on for each server. Two may overlap, and then end in either order.
    faults: Mutex<Vec<Vec<LinkFault>>>,
    _model: Option<S3Model>,
}

enum Way {
    /// A symbolic link to the store's directory, or during a fault to a plain file. It fails at once, never silently.
    Mount(PathBuf),
    Link(S3Link),
}

impl StoreAccess {
    /// Applies to the servers that the cluster has now, from their next start on.
    pub fn to_directory(cluster: &Cluster) -> Self {
        let mount = |server: &Server| {
            let path = server.data.with_extension("store");
            symlink("store", &path).unwrap();
            server.option("--store", path.to_str().unwrap());
            Way::Mount(path)
        };
        Self::new(cluster.all().iter().map(|server| mount(server)).collect(), None)
    }

    /// Like [`Self::to_directory`], with a new model of S3 as the store.
    pub async fn to_s3_model(cluster: &Cluster, seed: u64) -> Self {
        let (model, mut ways) = (S3Model::start(MODEL_DELAY, seed).await.unwrap(), Vec::new());
        for server in cluster.all() {
            let link = S3Link::start(&model).await.unwrap();
            let log_filter = std::env::var("TERRACE_LOG").ok().map(|filter| ("TERRACE_LOG", filter));
            let variables = Vec::from_iter(link.variables().into_iter().chain(log_filter));
            server.option("--store", "s3://pail").set_environment(&variables);
            ways.push(Way::Link(link));
        }
        Self::new(ways, Some(model))
    }

    fn new(ways: Vec<Way>, _model: Option<S3Model>) -> Self {
        Self { faults: Mutex::new(vec![Vec::new(); ways.len()]), ways, _model }
    }

    /// Cuts these servers off from the store, until the result is dropped.
    pub fn cut(&self, servers: impl IntoIterator<Item = usize>, fault: LinkFault) -> StoreCut<'_> {
        let servers = Vec::from_iter(servers);
        servers.iter().for_each(|server| self.change(*server, |faults| faults.push(fault)));
        StoreCut { access: self, servers, fault }
    }

    fn change(&self, server: usize, change: impl FnOnce(&mut Vec<LinkFault>)) {
        let faults = &mut self.faults.lock()[server];
        change(faults);
        match &self.ways[server] {
            Way::Link(link) => link.set_fault(faults.last().copied()),
            Way::Mount(path) => {
                let draft = path.with_extension("link");
                symlink(if faults.is_empty() { "store" } else { "not-a-directory" }, &draft).unwrap();
                fs::rename(draft, path).unwrap();
            }
        }
    }
}

#[must_use = "the cut ends when this is dropped"]
pub struct StoreCut<'a> {
    access: &'a StoreAccess,
    servers: Vec<usize>,
    fault: LinkFault,
}

impl Drop for StoreCut<'_> {
    fn drop(&mut self) {
        for server in &self.servers {
            self.access.change(*server, |faults| {
                if let Some(at) = faults.iter().position(|fault| *fault == self.fault) {
                    faults.remove(at);
                }
            });
        }
    }
}
