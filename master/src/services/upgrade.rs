//! The handlers of `terrace upgrade`, which raise the cluster version once every member's binary supports it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, Error, ErrorKind, NodeId, Result};
use terrace_env::time::{Instant, sleep};
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::{Header, NodeState};
use terrace_proto::v1;

use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::ClusterView;

/// How long the members get to write the new version into their data directories. That allows for a few retries of a
/// write that fails.
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(20);
/// The pause between polls of the members. An operator is waiting, and most members need only one heartbeat.
const PROPAGATION_POLL_INTERVAL: Duration = Duration::from_millis(50);

struct Member {
    address: String,
    role: &'static str,
    /// `None` while it is down.
    versions: Option<Versions>,
}

#[derive(Clone, Copy)]
struct Versions {
    /// The newest cluster version that the member's binary supports.
    newest: ClusterVersion,
    /// The cluster version in the member's data directory.
    stored: ClusterVersion,
}

impl Versions {
    fn new(newest: ClusterVersion, state: Option<&NodeState>) -> Self {
        Self { newest, stored: ClusterVersion::decode(state.map_or(0, |state| state.cluster_version)) }
    }
}

/// Polls every master and region server for its versions.
async fn members(active: &ActiveMaster) -> Vec<Member> {
    active.state.wait_for_first_heartbeats().await;
    let unreachable = active.health.refresh().await;
    let role = if active.state.catalog().servers.contains_key(&active.node.id().0) { "standalone" } else { "master" };
    let versions = Some(Versions { newest: ClusterVersion::NEWEST, stored: active.node.cluster_version() });
    let mut members = vec![Member { address: active.node.address().to_owned(), role, versions }];
    for master in active.state.other_masters() {
        let address = active.node.address_of(&master);
        let identity = active.stats.lock().masters.get(&address).cloned();
        let identity = identity.filter(|it| it.header.is_some_and(|header| header.node_id == master.node_id));
        let versions = identity.map(|it| Versions::new(Header::newest_version(it.header), it.state.as_ref()));
        members.push(Member { address, role: "master", versions });
    }
    members.extend(active.state.with_view(|view| region_servers(view, active.node.id(), &unreachable)));
    members.sort_by(|a, b| (a.role, &a.address).cmp(&(b.role, &b.address)));
    members
}

/// The region servers other than `me`, one for each address. A node whose address another has taken is no member.
fn region_servers(view: ClusterView, me: NodeId, unreachable: &HashSet<NodeId>) -> Vec<Member> {
    let mut members = Vec::new();
    for (node, record) in &view.catalog.servers {
        let node = NodeId(*node);
        if record.state() != State::Removed && node != me {
            let reported = view.map.servers.get(&node);
            let up = reported.filter(|server| server.is_up(view.now) && !unreachable.contains(&node));
            let versions = up.map(|server| Versions::new(server.newest_version, Some(&server.state)));
            members.push(Member { address: record.address.clone(), role: "regionserver", versions });
        }
    }
    members.sort_by_key(|member| (member.address.clone(), member.versions.is_none()));
    members.dedup_by(|later, first| later.address == first.address);
    members
}

fn describe_members(active: &ActiveMaster, members: Vec<Member>) -> v1::Upgrade {
    let describe = |Member { address, role, versions }| v1::upgrade::Member {
        address,
        role: role.into(),
        newest_version: versions.map_or(0, |versions| versions.newest.0),
    };
    v1::Upgrade {
        cluster_version: catalog::cluster_version(&active.state.catalog()).0,
        newest_version: ClusterVersion::NEWEST.0,
        members: members.into_iter().map(describe).collect(),
    }
}

pub(super) async fn describe(active: Arc<ActiveMaster>) -> Result<v1::Upgrade> {
    Ok(describe_members(&active, members(&active).await))
}

pub(super) async fn finish(active: Arc<ActiveMaster>) -> Result<v1::Upgrade> {
    let goal = ClusterVersion::NEWEST;
    if catalog::cluster_version(&active.state.catalog()) < goal {
        let obstacle = |Member { address, versions, .. }: &Member| match versions {
            None => Some(format!("{address} is down")),
            Some(versions) => (versions.newest < goal).then(|| format!("{address} runs an old binary")),
        };
        let obstacles: Vec<_> = members(&active).await.iter().filter_map(obstacle).collect();
        if !obstacles.is_empty() {
            return Err(Error::invalid(format!(
                "cannot finish the upgrade: {}. Start every server with the new binary, or remove it",
                obstacles.join(", ")
            )));
        }
        active
            .writer
            .edit(0, |catalog| {
                catalog.cluster_version = goal.0;
                Ok(())
            })
            .await?;
        active.writer.try_checkpoint().await;
    }
    let started = Instant::now();
    loop {
        let members = members(&active).await;
        let Some(late) = members.iter().find(|member| member.versions.is_some_and(|it| it.stored < goal)) else {
            return Ok(describe_members(&active, members));
        };
        if started.elapsed() > PROPAGATION_TIMEOUT {
            let message = format!("the cluster has version {goal}, and {} has yet to store that", late.address);
            return Err(Error::new(ErrorKind::OutcomeUnknown, message));
        }
        sleep(PROPAGATION_POLL_INTERVAL).await;
    }
}
