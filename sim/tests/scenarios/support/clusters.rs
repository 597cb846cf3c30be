//! Starts clusters, and waits for what they report.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use terrace_client::{ErrorKind, Table};
use terrace_env::disk::Disk;
use terrace_sim::{Cluster, DATA_DIRECTORY, Role, Server, eventually};

/// Turns the balancer off, for tests that place regions themselves.
pub const UNBALANCED: &str = "balance.enabled=false";
/// Makes the collector run often enough to race with the test.
pub const COLLECTING: &str = "collect.interval=300ms";

pub async fn cluster(masters: usize, region_servers: usize, settings: &[&str]) -> Cluster {
    let cluster = Cluster::new(settings);
    cluster.grow(masters, region_servers).await;
    cluster
}

pub async fn standalone(settings: &[&str]) -> Cluster {
    let cluster = Cluster::new(settings);
    cluster.add(Role::Standalone);
    cluster.start_all().await;
    cluster
}

pub fn kill(cluster: &Cluster) {
    cluster.all().iter().for_each(|server| server.kill());
}

/// Starts servers again with empty disks.
pub async fn wipe(servers: &[Arc<Server>]) {
    servers.iter().for_each(|server| server.kill());
    for server in servers {
        server.wipe_disk();
        server.start().await;
    }
}

/// Makes `server` lead every region of `table`.
pub async fn lead(cluster: &Cluster, table: &Table, server: &Server) {
    eventually(&format!("{:?} to lead", server.host), async || {
        for region in cluster.regions(table).await {
            cluster.client().move_region(region.id, &server.address, None).await.map_err(|error| error.to_string())?;
        }
        Ok(())
    })
    .await;
}

pub async fn wait_for_problem(cluster: &Cluster, words: &str) -> String {
    eventually(words, async || {
        let problems = cluster.client().status().await.unwrap().problems;
        problems.iter().find(|problem| problem.contains(words)).cloned().ok_or_else(|| format!("{problems:?}"))
    })
    .await
}

/// Writes to the table `t` until a write is refused for want of space.
pub async fn refusal(cluster: &Cluster) {
    let impatient = cluster.client().with_timeout(Duration::from_millis(500)).table("t");
    eventually("a refusal", async || match impatient.delete("absent").await {
        Err(error) if error.kind() == ErrorKind::Unavailable && error.message().contains("has a full disk") => Ok(()),
        other => Err(format!("{other:?}")),
    })
    .await;
}

/// Checks that a call has failed with `reason` in its message.
#[track_caller]
pub fn refuses<T: Debug>(result: terrace_client::Result<T>, reason: &str) {
    let error = result.unwrap_err();
    assert!(error.message().contains(reason), "{error}");
}

/// `Ok` if `/readyz` passes, and otherwise its response.
pub async fn readiness(server: &Server) -> Result<(), String> {
    let page = server.http_get("/readyz").await.unwrap();
    if page.starts_with("HTTP/1.0 200") { Ok(()) } else { Err(page) }
}

/// Waits until `/readyz` fails for a reason with these words.
pub async fn wait_unready(server: &Server, words: &str) {
    eventually(words, async || match readiness(server).await {
        Err(page) if page.contains(words) => Ok(()),
        other => Err(format!("{other:?}")),
    })
    .await;
}

/// Whether the server has found its data directory to be an old copy, and has set its Raft log aside.
pub fn has_stale_log(server: &Server) -> bool {
    server.host.disk().files().list(DATA_DIRECTORY.as_ref()).unwrap().iter().any(|name| name.starts_with("stale-log-"))
}
