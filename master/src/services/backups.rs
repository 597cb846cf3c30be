//! The handlers that list, verify and delete the backups in a target.

use std::sync::Arc;

use terrace_common::{ClusterVersion, Error, Result, text};
use terrace_proto::v1;

use super::snapshots::check_name;
use crate::active::ActiveMaster;
use crate::backups::{self, Removed, Strays};
use crate::catalog;

pub(super) async fn list(
    active: Arc<ActiveMaster>,
    request: v1::ListBackupsRequest,
) -> Result<v1::ListBackupsResponse> {
    let target = backups::open(&active.store, &request.from)?;
    Ok(v1::ListBackupsResponse { backups: backups::list(&target).await? })
}

pub(super) async fn verify(
    active: Arc<ActiveMaster>,
    request: v1::VerifyBackupRequest,
) -> Result<v1::VerifyBackupResponse> {
    check_name(&request.name)?;
    backups::verify(&backups::open(&active.store, &request.from)?, &request.name).await
}

pub(super) async fn delete(active: Arc<ActiveMaster>, request: v1::DeleteBackupRequest) -> Result<v1::FreedFiles> {
    let v1::DeleteBackupRequest { request_id, name, from } = request;
    check_name(&name)?;
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "deleting a backup")?;
    let target = backups::open(&active.store, &from)?;
    backups::check_holds_no_cluster(&target).await?;
    let mut strays = Strays::Keep;
    if !active.state.catalog().requests.contains(&request_id) {
        match backups::remove_manifest(&target, &name, None).await? {
            Removed::Nothing => {
                return Err(Error::not_found(format!("{target} has no backup named {}", text::quote(&name))));
            }
            Removed::Backup => {}
            Removed::UnreadableBackup => strays = Strays::Delete,
        }
        active.writer.record_request(request_id).await?;
    }
    let unfinished =
        |error: Error| error.context("the backup is deleted, but 'terrace backup clean' must free its files");
    backups::sweep(&target, strays).await.map_err(unfinished)
}

pub(super) async fn clean(active: Arc<ActiveMaster>, request: v1::CleanBackupsRequest) -> Result<v1::FreedFiles> {
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "cleaning a store of backups")?;
    backups::sweep(&backups::open(&active.store, &request.from)?, Strays::Delete).await
}
