//! How a master comes to be a member of the masters' Raft group, and notices that it no longer is.
//!
//! The peer with the lowest address creates the cluster, once all peers have answered that they belong to none. Every
//! other master, and any that has lost its disk, starts with an empty replica, to which the leader sends the catalog.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use terrace_common::{ClusterId, Error, NodeId, ReplicaId, Result};
use terrace_env::random::random_id;
use terrace_env::task::blocking;
use terrace_env::time::{sleep, timeout};
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Catalog, Header, IdentifyRequest, Identity, JoinRequest, Member};
use terrace_raft::{Group, NodeIdentity};

use crate::catalog::{self, CatalogMachine};
use crate::context::{GROUP, MasterContext};
use crate::metadata::documents;
use crate::recovery;

/// The pause between attempts to create or join the cluster. It is short because the master serves nothing until then.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The pause between calls to a peer that is down, which may go on for as long as this master runs.
const LOCATE_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// How long another master gets to answer. A peer that hangs delays each attempt by this much.
const RPC_TIMEOUT: Duration = Duration::from_secs(3);
/// How often a master that knows no leader asks whether it has been removed. A removed master waits as long again
/// before it exits, and meanwhile redirects callers to the other masters.
const REMOVAL_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Returns the stored Raft snapshot of this master's replica of the catalog. If there is none, first creates a cluster
/// or joins one.
pub(crate) async fn load_or_join_cluster(context: &MasterContext, identity: &Arc<dyn NodeIdentity>) -> Result<Bytes> {
    for attempt in 1u64.. {
        if let Some(data) = context.node.stored_snapshot(GROUP) {
            let own = catalog::load(data.clone())?;
            let cluster = ClusterId(own.cluster_id);
            // The replica is stored before the store is claimed, so a master that crashes here finds the same cluster
            // id again.
            if identity.cluster_id().is_none() {
                context.store.claim(cluster).await?;
            }
            context.store.join(cluster).await?;
            recovery::check_not_replaced(&context.store, &own).await?;
            recovery::remove_used_catalog(&context.store, &own).await?;
            let identity = identity.clone();
            blocking(move || identity.bind(cluster)).await?;
            return Ok(data);
        }
        if !try_seed_replica(context, &**identity).await? {
            // After about 3 s, and then about once a minute.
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

/// Refuses to start a sole master whose catalog is behind the latest checkpoint in the store. Such a master would hand
/// out ids a second time, and its collector would delete files that it does not know of.
pub(crate) async fn check_catalog_is_current(
    context: &MasterContext,
    identity: &dyn NodeIdentity,
    group: &Group,
    machine: &CatalogMachine,
) -> Result<()> {
    let stored = documents::latest_catalog(&documents::list(&context.store).await?).unwrap_or(0);
    if stored <= machine.current().version {
        return Ok(());
    }
    // A sole master leads once it has replayed its log. It is not alone if masters that --peers omits have joined it.
    let mut status = group.status();
    let replayed = status.wait_for(|it| it.leading.is_some() || it.members.len() != 1 || it.failure.is_some()).await;
    let is_alone = replayed.is_ok_and(|status| status.leading.is_some());
    let own = machine.current().version;
    if is_alone && own < stored {
        return Err(
            identity.refusal_as_stale(&format!("the store has version {stored} of the catalog, and it has {own}"))
        );
    }
    Ok(())
}

/// Stores this master's first replica: an empty one if a peer has a cluster, or else the catalog of a new cluster.
/// Returns false if that has to wait for a peer.
async fn try_seed_replica(context: &MasterContext, identity: &dyn NodeIdentity) -> Result<bool> {
    let peers = &context.options.peers;
    let replies = join_all(peers.iter().map(|peer| identify(context, peer))).await;
    for reply in replies.iter().flatten() {
        Header::check(reply.header, identity.cluster_id())?;
    }
    if let Some(cluster) = replies.iter().flatten().find_map(|reply| reply.header?.cluster()) {
        context.store.check_owner(cluster).await?;
        let Some(me) = find_replica_id(context, cluster, &replies).await else { return Ok(false) };
        let empty = Catalog { cluster_id: cluster.0, ..Catalog::default() };
        return context.node.seed_group(GROUP, me, Vec::new(), terrace_proto::encode_stored(&empty)).await;
    }
    let Some(nodes) = replies.iter().map(|reply| Some(reply.as_ref()?.header?.node_id)).collect::<Option<Vec<_>>>()
    else {
        return Ok(false);
    };
    if peers[0] != context.node.address() {
        return Ok(false);
    }
    let mut catalog = recovery::first_catalog(&context.store).await?;
    // A recovered catalog keeps its cluster version. A new one gets the newest that all the masters support.
    if catalog.version == 0 {
        let supported = replies.iter().flatten().map(|reply| Header::newest_version(reply.header));
        catalog.cluster_version = supported.min().map_or(0, |version| version.0);
    }
    if catalog.cluster_id == 0 {
        catalog.cluster_id = random_id();
    }
    if let Some(former) = identity.cluster_id().filter(|former| former.0 != catalog.cluster_id) {
        return Err(Error::invalid(format!(
            "the data directory was part of cluster {former}, and has lost its log: empty it"
        )));
    }
    let member = |(replica_id, (node_id, address)): (u64, (u64, &String))| Member {
        replica_id,
        node_id,
        address: address.clone(),
        learner: false,
    };
    let members = (1..).zip(nodes.into_iter().zip(peers)).map(member).collect();
    context.node.seed_group(GROUP, ReplicaId(1), members, terrace_proto::encode_stored(&catalog)).await
}

/// This node's replica id: the one that it was given when the cluster was created, or else a new one from the leader.
async fn find_replica_id(
    context: &MasterContext,
    cluster: ClusterId,
    replies: &[Option<Identity>],
) -> Option<ReplicaId> {
    let members = || replies.iter().flatten().flat_map(|reply| &reply.members);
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

/// Asks a peer for its node id, its cluster and the members that it knows. `None` if it does not answer.
async fn identify(context: &MasterContext, peer: &str) -> Option<Identity> {
    let header = Some(Header::new(None, context.node.id()));
    if peer == context.node.address() {
        return Some(Identity { header, ..Identity::default() });
    }
    let mut master = CoordinationClient::new(context.node.dialer().channel(peer).ok()?);
    Some(
        timeout(RPC_TIMEOUT, master.identify(IdentifyRequest { header, takes_traffic: false }))
            .await
            .ok()?
            .ok()?
            .into_inner(),
    )
}

/// Learns which node is at each peer's address, since a master may have been restarted at another.
pub(crate) async fn locate_peers(context: Arc<MasterContext>) {
    async fn locate(context: &MasterContext, peer: &str) {
        loop {
            match identify(context, peer).await.and_then(|reply| reply.header) {
                Some(header) => return context.node.set_address(NodeId(header.node_id), peer),
                None => sleep(LOCATE_RETRY_PAUSE).await,
            }
        }
    }
    join_all(context.options.peers.iter().map(|peer| locate(&context, peer))).await;
}

/// Returns once this master has been removed from the group. It asks the other masters, since the leader need not send
/// a removed member the log entry that removes it.
pub(crate) async fn wait_until_removed(context: &MasterContext) {
    loop {
        sleep(REMOVAL_CHECK_INTERVAL).await;
        let Some((group, machine)) = context.replica.get() else { continue };
        let status = group.status().borrow().clone();
        if status.leader.is_some() {
            continue;
        }
        // Replica ids rise with the log index, so a membership that is later than this id and lacks it has removed it.
        let excludes_me = |Identity { header, members, members_index, .. }: Identity| {
            header.is_some_and(|header| header.cluster() == Some(machine.cluster()))
                && !members.is_empty()
                && status.replica.0 < FIRST_REPLICAS + members_index
                && members.iter().all(|member| member.replica_id != status.replica.0)
        };
        for peer in context.masters().iter().chain(&context.options.peers) {
            if identify(context, peer).await.is_some_and(excludes_me) {
                return sleep(REMOVAL_CHECK_INTERVAL).await;
            }
        }
    }
}
