//! The backups in a store that snapshots have been exported to.

use terrace_env::random::random_id;
use terrace_proto::v1;

use super::SnapshotInfo;
use super::upgrade::too_old;
use crate::{Client, Error, ErrorKind, KeyRange, Result};

/// A snapshot that has been exported.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The snapshot. Only its name is known if there is a `problem`.
    pub snapshot: SnapshotInfo,
    /// How many files it has.
    pub files: u64,
    /// The size of the files that no other backup uses, and that deleting this one would free.
    pub exclusive_bytes: u64,
    /// Whether a [schedule](crate::Schedule) has made it.
    pub scheduled: bool,
    /// Why its manifest cannot be read, if it cannot.
    pub problem: Option<String>,
}

/// What [`Client::verify_backup`] has read and found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupVerification {
    /// How many files the backup has.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How many objects are damaged or missing. The backup can be restored if this is 0.
    pub damaged: u64,
    /// The first 50 of them.
    pub damage: Vec<BackupDamage>,
}

/// A file or the manifest of a backup, which is damaged or missing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupDamage {
    /// Its path in the store.
    pub object: String,
    /// The rows that it may concern.
    pub range: KeyRange,
    /// What is wrong, in words.
    pub problem: String,
}

/// The files that have been deleted from a store of backups.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Freed {
    /// Their number.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Why other files have been kept, although no backup names them.
    pub notes: Vec<String>,
}

impl Freed {
    fn decode(v1::FreedFiles { files, bytes, notes }: v1::FreedFiles) -> Self {
        Self { files, bytes, notes }
    }
}

/// Backups. The leading master opens `url`, which is a URL or a directory as it sees them, and any cluster may have
/// [exported](Client::export_snapshot) to it. The calls take as long as their work does.
impl Client {
    /// Every backup in a store, sorted by name.
    pub async fn list_backups(&self, url: impl AsRef<str>) -> Result<Vec<BackupInfo>> {
        let request = v1::ListBackupsRequest { from: url.as_ref().to_owned() };
        let listed = self.run_operation(request, |mut master, request| async move {
            master.list_backups(request).await.map_err(too_old)
        });
        let decode = |v1::Backup { snapshot, files, exclusive_bytes, scheduled, problem }| BackupInfo {
            snapshot: SnapshotInfo::decode(snapshot.unwrap_or_default()),
            files,
            exclusive_bytes,
            scheduled,
            problem: Some(problem).filter(|problem| !problem.is_empty()),
        };
        Ok(listed.await.map_err(as_failed_read)?.backups.into_iter().map(decode).collect())
    }

    /// Checks every byte of a backup against its checksum, and changes nothing. Damage is no error, but part of the result.
    pub async fn verify_backup(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<BackupVerification> {
        let request = v1::VerifyBackupRequest { name: name.as_ref().to_owned(), from: url.as_ref().to_owned() };
        let verified = self.run_operation(request, |mut master, request| async move {
            master.verify_backup(request).await.map_err(too_old)
        });
        let v1::VerifyBackupResponse { files, bytes, damaged, findings } = verified.await.map_err(as_failed_read)?;
        let decode = |v1::Finding { file, range, problem, .. }| BackupDamage {
            object: file,
            range: terrace_proto::key_range(&range),
            problem,
        };
        Ok(BackupVerification { files, bytes, damaged, damage: findings.into_iter().map(decode).collect() })
    }

    /// Deletes a backup, and those of its files that no other backup or export needs.
    ///
    /// After a failure the backup is either whole or gone. If it is gone, [`Self::clean_backups`] frees its files.
    pub async fn delete_backup(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<Freed> {
        let (name, from) = (name.as_ref().to_owned(), url.as_ref().to_owned());
        let request = v1::DeleteBackupRequest { request_id: random_id(), name, from };
        let deleted = self.run_operation(request, |mut master, request| async move {
            master.delete_backup(request).await.map_err(too_old)
        });
        deleted.await.map(Freed::decode)
    }

    /// Deletes the files that interrupted deletes have left in a store, and those of exports that were abandoned over an
    /// hour ago.
    pub async fn clean_backups(&self, url: impl AsRef<str>) -> Result<Freed> {
        let request = v1::CleanBackupsRequest { from: url.as_ref().to_owned() };
        let cleaned = self.run_operation(request, |mut master, request| async move {
            master.clean_backups(request).await.map_err(too_old)
        });
        cleaned.await.map(Freed::decode)
    }
}

/// A call that changes nothing has no outcome to be in doubt about.
fn as_failed_read(error: Error) -> Error {
    if error.kind() == ErrorKind::OutcomeUnknown { Error::unavailable(error.message()) } else { error }
}
