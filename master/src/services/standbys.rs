//! The handlers of `terrace standby`. Each does what fits the side that this cluster is on.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, Error, ErrorKind, Result, limits, text};
use terrace_env::random::random_id;
use terrace_env::time::timeout;
use terrace_proto::access::Caller;
use terrace_proto::cluster::feed::{Empty, Message};
use terrace_proto::cluster::{Catalog, OutgoingStandby};
use terrace_proto::v1;
use terrace_proto::v1::standby::State;

use super::tables;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::ClusterView;
use crate::standby::{self, Link, is_live, no_standby};

/// The history that a table without any gets. A standby can be this far behind, as after a weekend's outage of its
/// cluster, without being copied again.
const DEFAULT_HISTORY: Duration = Duration::from_hours(72);
/// A creation waits this long for the first copy, so that a small table is there when it returns.
const FIRST_COPY_WAIT: Duration = Duration::from_secs(10);
/// How long a removal tries to tell the other cluster.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(5);
/// The catalog keeps the address and the credentials. This is room for dozens of certificates.
const MAX_TARGET_BYTES: usize = 64 << 10;

pub(super) async fn create(
    active: Arc<ActiveMaster>,
    masters: Vec<String>,
    request: v1::CreateStandbyRequest,
) -> Result<v1::CreateStandbyResponse> {
    let name = &request.table;
    let creating = active.standbys.creating.lock().await;
    let mut history_ms = 0;
    if !active.state.catalog().requests.contains(&request.request_id) {
        let record = offer(&active, masters, &request).await?;
        if !catalog::schema(catalog::table(&active.state.catalog(), name)?).history().is_on() {
            history_ms = DEFAULT_HISTORY.as_millis() as u64;
            let alter =
                v1::AlterTableRequest { name: name.clone(), history_ms: Some(history_ms), ..Default::default() };
            tables::alter(active.clone(), alter).await?;
        }
        let insert = |catalog: &mut Catalog| {
            catalog.outgoing_standbys.insert(name.clone(), record);
            Ok(())
        };
        active.writer.edit_once(request.request_id, insert).await?;
    }
    drop(creating);
    let is_copied =
        |view: ClusterView| view.catalog.outgoing_standbys.get(name).is_none_or(|it| it.state() != State::Copying);
    active.state.wait_until(FIRST_COPY_WAIT, is_copied).await;
    let standby = standby::list(&active, &Caller::Trusted).into_iter().find(|it| it.is_source && it.table == *name);
    Ok(v1::CreateStandbyResponse { standby: Some(standby.ok_or_else(|| no_standby(name))?), history_ms })
}

/// Checks a creation, and has the other cluster accept it. Returns the record to keep.
async fn offer(
    active: &ActiveMaster,
    masters: Vec<String>,
    request: &v1::CreateStandbyRequest,
) -> Result<OutgoingStandby> {
    let (catalog, v1::CreateStandbyRequest { table: name, to, ca, token, .. }) = (active.state.catalog(), request);
    let version = catalog::cluster_version(&catalog);
    version.require(ClusterVersion::V2, "a standby")?;
    limits::check_size("the address with its credentials", to.len() + ca.len() + token.len(), MAX_TARGET_BYTES)?;
    if to.contains(['@', '?']) {
        return Err(Error::invalid("the standby's address is host:port, with no user or password"));
    }
    if ca.is_empty() && !token.is_empty() {
        return Err(Error::invalid("a token is sent only over TLS: give the other cluster's authority too"));
    }
    let table_id = catalog::table_id(catalog::table(&catalog, name)?).0;
    if standby::is_copy(&catalog, name) {
        return Err(Error::invalid(format!("table {} is a standby itself: promote it first", text::quote(name))));
    }
    let mut record = OutgoingStandby {
        link_id: random_id(),
        table_id,
        address: to.clone(),
        ca: ca.clone(),
        token: token.clone(),
        ..OutgoingStandby::default()
    };
    let former = catalog.outgoing_standbys.get(name).filter(|former| is_live(former.state()));
    let exists = |former: &OutgoingStandby| {
        let message = format!("table {} has a standby already, at {}", text::quote(name), former.address);
        Error::new(ErrorKind::AlreadyExists, message)
    };
    if let Some(former) = former {
        if former.table_id != table_id || (&former.address, &former.ca, &former.token) == (to, ca, token) {
            return Err(exists(former));
        }
        // The same cluster may have got a new address or token. Only that one knows the link.
        record = OutgoingStandby { address: to.clone(), ca: ca.clone(), token: token.clone(), ..former.clone() };
    }
    let link = Link::new(name, &record, active.writer.allocate_id(0).await?);
    let offer = v1::AcceptStandbyRequest {
        table: name.clone(),
        link_id: record.link_id,
        source_cluster_id: catalog.cluster_id,
        source_addresses: masters.join(","),
        source_cluster_version: version.0,
        replicas: request.replicas,
        source_table_id: table_id,
        worker: link.worker,
        must_exist: former.is_some(),
    };
    match (link.accept(offer).await, former) {
        (Ok(_), Some(_)) => {}
        (Ok(accepted), None) => record.set_state(if accepted.has_copy { State::Following } else { State::Copying }),
        (Err(error), Some(former)) if error.kind() == ErrorKind::NotFound => return Err(exists(former)),
        (Err(error), _) => return Err(without_retries(error)),
    }
    Ok(record)
}

/// A call to the other cluster has been retried already, so the caller should not retry for its own timeout too.
fn without_retries(error: Error) -> Error {
    if error.kind() == ErrorKind::Unavailable { Error::invalid(error.message()) } else { error }
}

pub(super) async fn list(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListStandbysResponse> {
    Ok(v1::ListStandbysResponse { standbys: standby::list(&active, &caller) })
}

pub(super) async fn promote(
    active: Arc<ActiveMaster>,
    request: v1::PromoteStandbyRequest,
) -> Result<v1::PromoteStandbyResponse> {
    let (catalog, name) = (active.state.catalog(), &request.table);
    let Some(record) = catalog.outgoing_standbys.get(name).filter(|_| !standby::is_copy(&catalog, name)) else {
        return standby::promote(&active, name, request.force).await;
    };
    if !is_live(record.state()) {
        return Ok(v1::PromoteStandbyResponse { is_complete: record.is_complete });
    }
    let link = Link::new(name, record, 0);
    let promoted = link.promote(request.clone()).await.map_err(without_retries)?;
    let note = |catalog: &mut Catalog| {
        standby::note_end(catalog, &link, State::Promoted, promoted.is_complete);
        Ok(())
    };
    active.writer.edit_once(0, note).await.map(|()| promoted)
}

pub(super) async fn remove(
    active: Arc<ActiveMaster>,
    request: v1::RemoveStandbyRequest,
) -> Result<v1::RemoveStandbyResponse> {
    let (name, mut removed) = (&request.table, None);
    let remove = |catalog: &mut Catalog| {
        removed = catalog.outgoing_standbys.remove(name);
        let incoming = catalog.incoming_standbys.get_mut(name).filter(|record| record.state() != State::Removed);
        match incoming {
            Some(record) => standby::end(record, State::Removed),
            None if removed.is_none() => return Err(no_standby(name)),
            None => {}
        }
        Ok(())
    };
    active.writer.edit_once(request.request_id, remove).await?;
    let Some(record) = removed.filter(|record| is_live(record.state())) else { return Ok(Default::default()) };
    let link = Link::new(name, &record, active.writer.allocate_id(0).await?);
    let warning = match timeout(REMOVAL_TIMEOUT, link.exchange(0, Message::Remove(Empty {}))).await {
        Ok(told) => told.err().map(|error| error.to_string()).unwrap_or_default(),
        Err(_) => format!("the cluster at {} does not answer", record.address),
    };
    Ok(v1::RemoveStandbyResponse { warning })
}
