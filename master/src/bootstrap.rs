//! How a master comes to be in a cluster.
//!
//! The first of the peers founds it, once all have said that they are in none. Every other master, and any that
//! has lost its disk, starts as a blank replica and is sent the catalog.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use terrace_common::{ClusterId, Error, NodeId, ReplicaId, Result};
use terrace_env::random::random_id;
use terrace_env::time::{sleep, timeout};
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Catalog, Header, IdentifyRequest, Identity, JoinRequest, Member};
use terrace_raft::{Group, NodeIdentity};

use crate::catalog::{self, CatalogMachine};
use crate::context::{GROUP, MasterContext};
use crate::metadata::documents;
use crate::recovery;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const RPC_TIMEOUT: Duration = Duration::from_secs(3);
/// How often a master with no leader asks whether it has been removed, and how long it then still shows the way.
const REMOVAL_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Returns the stored snapshot of this master's replica.
pub(crate) async fn load_or_join_cluster(context: &MasterContext, dir: &dyn NodeIdentity) -> Result<Bytes> {
    for attempt in 1u64.. {
        if let Some(data) = context.node.stored_snapshot(GROUP) {
            let own = catalog::load(data.clone())?;
            let cluster = ClusterId(own.cluster_id);
            // The replica is seeded first, so that a founder that crashes here finds its cluster's id again.
            if dir.cluster_id().is_none() {
                context.store.claim(cluster).await?;
            }
            context.store.join(cluster).await?;
            recovery::check_not_replaced(&context.store, &own).await?;
            recovery::remove_used_catalog(&context.store, &own).await?;
            dir.bind(cluster)?;
            return Ok(data);
        }
        if !seed(context, dir).await? {
            if attempt % 600 == 30 {
                let peers = context.options.peers.join(", ");
                tracing::warn!(
                    "waiting for the other masters of {peers}, which must all have --certs of one CA, or none"
                );
            }
            sleep(RETRY_PAUSE).await;
        }
    }
    unreachable!("the attempts do not run out")
}

/// Refuses a sole master whose catalog is behind the store's checkpoint of it. It would hand out ids a second time, and
/// its collector would delete what it does not know.
pub(crate) async fn check_catalog_is_current(
    context: &MasterContext,
    dir: &dyn NodeIdentity,
    group: &Group,
    machine: &CatalogMachine,
) -> Result<()> {
    let stored = documents::latest_catalog(&documents::list(&context.store).await?).unwrap_or(0);
    if stored <= machine.current().version {
        return Ok(());
    }
    // It leads once it has replayed its log, unless other masters have joined it that --peers does not name.
    let mut status = group.status();
    let replayed = status.wait_for(|it| it.leading.is_some() || it.members.len() != 1 || it.failure.is_some()).await;
    let is_alone = replayed.is_ok_and(|status| status.leading.is_some());
    let own = machine.current().version;
    if is_alone && own < stored {
        return Err(dir.refusal_as_stale(&format!("the store has version {stored} of the catalog, and it has {own}")));
    }
    Ok(())
}

/// Returns false if it has to wait for a peer.
async fn seed(context: &MasterContext, dir: &dyn NodeIdentity) -> Result<bool> {
    let peers = &context.options.peers;
    let identities = join_all(peers.iter().map(|peer| identify(context, peer))).await;
    for identity in identities.iter().flatten() {
        Header::check(identity.header, dir.cluster_id())?;
    }
    if let Some(cluster) = identities.iter().flatten().find_map(|identity| identity.header?.cluster()) {
        context.store.check_owner(cluster).await?;
        let Some(me) = find_replica_id(context, cluster, &identities).await else { return Ok(false) };
        let blank = Catalog { cluster_id: cluster.0, ..Catalog::default() };
        return context.node.seed_group(GROUP, me, Vec::new(), terrace_proto::store(&blank)).await;
    }
    let Some(nodes) =
        identities.iter().map(|identity| Some(identity.as_ref()?.header?.node_id)).collect::<Option<Vec<_>>>()
    else {
        return Ok(false);
    };
    if peers[0] != context.node.address() {
        return Ok(false);
    }
    let mut catalog = recovery::first_catalog(&context.store).await?;
    // A recovered catalog keeps its cluster version. A new one gets the newest that all the masters support.
    if catalog.version == 0 {
        let supported = identities.iter().flatten().map(|identity| Header::newest_version(identity.header));
        catalog.cluster_version = supported.min().map_or(0, |version| version.0);
    }
    if catalog.cluster_id == 0 {
        catalog.cluster_id = random_id();
    }
    if let Some(former) = dir.cluster_id().filter(|former| former.0 != catalog.cluster_id) {
        return Err(Error::invalid(format!(
            "the data folder was part of cluster {former}, and has lost its log: empty it"
        )));
    }
    let member = |(replica_id, (node_id, address)): (u64, (u64, &String))| Member {
        replica_id,
        node_id,
        address: address.clone(),
        learner: false,
    };
    let members = (1..).zip(nodes.into_iter().zip(peers)).map(member).collect();
    context.node.seed_group(GROUP, ReplicaId(1), members, terrace_proto::store(&catalog)).await
}

/// This node's replica id: the one that it was founded with, or else a new one from the leader.
async fn find_replica_id(
    context: &MasterContext,
    cluster: ClusterId,
    identities: &[Option<Identity>],
) -> Option<ReplicaId> {
    let members = || identities.iter().flatten().flat_map(|identity| &identity.members);
    if let Some(me) = members().find(|member| member.node_id == context.node.id().0) {
        return Some(ReplicaId(me.replica_id));
    }
    let request = JoinRequest {
        header: Some(Header::new(Some(cluster), context.node.id())),
        address: context.node.address().into(),
    };
    for address in context.options.peers.iter().chain(members().map(|member| &member.address)) {
        let mut master = CoordinationClient::new(context.node.dialer().channel(address).ok()?);
        if address != context.node.address()
            && let Ok(Ok(member)) = timeout(RPC_TIMEOUT, master.enlist(request.clone())).await
        {
            return Some(ReplicaId(member.get_ref().replica_id));
        }
    }
    None
}

async fn identify(context: &MasterContext, peer: &str) -> Option<Identity> {
    let header = Some(Header::new(None, context.node.id()));
    if peer == context.node.address() {
        return Some(Identity { header, ..Identity::default() });
    }
    let mut master = CoordinationClient::new(context.node.dialer().channel(peer).ok()?);
    Some(timeout(RPC_TIMEOUT, master.identify(IdentifyRequest { header })).await.ok()?.ok()?.into_inner())
}

/// Learns which node is at each peer's address, since a master may have been restarted at another.
pub(crate) async fn locate_peers(context: Arc<MasterContext>) {
    async fn locate(context: &MasterContext, peer: &str) {
        loop {
            match identify(context, peer).await.and_then(|identity| identity.header) {
                Some(header) => return context.node.set_address(NodeId(header.node_id), peer),
                None => sleep(10 * RETRY_PAUSE).await,
            }
        }
    }
    join_all(context.options.peers.iter().map(|peer| locate(&context, peer))).await;
}

/// Returns once this master has left the group for good. It may not have been sent the entry that says so.
pub(crate) async fn wait_until_removed(context: &MasterContext) {
    loop {
        sleep(REMOVAL_CHECK_INTERVAL).await;
        let Some((group, machine)) = context.replica.get() else { continue };
        let status = group.status().borrow().clone();
        if status.leader.is_some() {
            continue;
        }
        let has_dropped_me = |Identity { header, members, members_index, .. }: Identity| {
            header.is_some_and(|header| header.cluster() == Some(machine.cluster()))
                && !members.is_empty()
                && status.replica.0 < FIRST_REPLICAS + members_index
                && members.iter().all(|member| member.replica_id != status.replica.0)
        };
        for peer in context.masters().iter().chain(&context.options.peers) {
            if identify(context, peer).await.is_some_and(has_dropped_me) {
                return sleep(REMOVAL_CHECK_INTERVAL).await;
            }
        }
    }
}
