//! Describes a replica to the master.

use terrace_engine::Usage;
use terrace_proto::cluster::Report;

use super::peer::Peer;
use super::traffic::Traffic;

pub(super) fn build(peer: &Peer, traffic: &Traffic, job_failure: Option<String>) -> Report {
    let (status, (meta, view)) = (peer.status(), peer.machine.meta_and_view());
    let leading = status.leading.is_some();
    let usage = if leading { view.usage() } else { Usage::default() };
    let mut caught_up: Vec<_> =
        if leading { peer.group.caught_up().iter().map(|id| id.0).collect() } else { Vec::new() };
    caught_up.sort_unstable();
    // If the node's whole log has failed, the server exits and the replica is back at the next start. That is not
    // reported as the replica's failure, because the master would replace the replica.
    let failure = status.failure.filter(|_| peer.server.node.failure().borrow().is_none());
    Report {
        region_id: peer.id().0,
        table_id: view.schema().id.0,
        replica_id: status.replica.0,
        epoch: meta.epoch.0,
        range: Some(view.range().clone().into()),
        next_region_id: meta.next.0,
        generation: view.schema().generation,
        frozen: meta.frozen,
        // A blank replica, which knows no members, has no files to fetch only because it has yet to be sent a snapshot.
        warm: !status.members.is_empty() && view.is_warm(),
        suspect_files: view.suspect_files().iter().map(ToString::to_string).collect(),
        members: status.members,
        members_index: status.members_index,
        term: status.term.0,
        leading,
        failure: failure.map(|error| error.to_string()).unwrap_or_default(),
        caught_up,
        fast_bytes: usage.fast_bytes,
        slow_bytes: usage.slow_bytes,
        memtable_bytes: usage.active_bytes,
        manifest_index: if leading { peer.machine.manifest_index() } else { 0 },
        rows_per_second: traffic.rows_per_second(),
        is_catching_up: !peer.has_caught_up(),
        job_failure: job_failure.unwrap_or_default(),
        future_clock_ms: peer.time.future_clock_ms().filter(|_| leading).unwrap_or(0),
        is_resetting_clock: meta.is_resetting_clock(),
    }
}
