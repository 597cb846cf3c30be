//! The first half of deleting a backup, which removes its manifest. An intent then remembers the backup's SSTs until a
//! [sweep](super::sweep) has dealt with them, so any later sweep finishes an interrupted delete.

use terrace_common::{Error, Result, text};
use terrace_env::crash_point;
use terrace_proto::cluster::BackupIntent;
use terrace_proto::v1::Snapshot;
use terrace_store::{Store, layout};

use super::intents::{self, Kind, OwnIntent};
use super::target::{Entry, read_entry};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removed {
    Nothing,
    /// The manifest, now or in an interrupted delete.
    Backup,
    /// A manifest that does not say which SSTs it had.
    UnreadableBackup,
}

/// With `only`, a backup of any other snapshot stays. The caller has checked that the target is no cluster's store.
pub(crate) async fn remove_manifest(target: &Store, name: &str, only: Option<&Snapshot>) -> Result<Removed> {
    let entry = read_entry(target, name).await?;
    let (removed, contents) = match &entry {
        Entry::Intact(backup) if only.is_none_or(|only| *only == backup.snapshot) => {
            let (snapshot, files) = (Some(backup.snapshot.clone()), backup.files.keys().copied());
            (Removed::Backup, intents::contents(Kind::Delete, snapshot, files, backup.is_version_1))
        }
        _ if only.is_some() => return Ok(Removed::Nothing),
        Entry::Unreadable(_) => {
            let snapshot = Some(Snapshot { name: name.to_owned(), ..Snapshot::default() });
            (Removed::UnreadableBackup, intents::contents(Kind::Delete, snapshot, [], true))
        }
        _ => {
            let mut intents = intents::read_others(target, &[]).await?.into_iter();
            let was_begun = intents.any(|it| it.is_about(name) && matches!(it.kind, Kind::Delete | Kind::Release));
            return Ok(if was_begun { Removed::Backup } else { Removed::Nothing });
        }
    };
    let deleting = OwnIntent::write(target, &contents).await?;
    // Until the intent was there, the name could have been given to another backup.
    let unchanged = read_entry(target, name).await.and_then(|now| match now == entry || now == Entry::Absent {
        true => deleting.check_usable(),
        false => Err(Error::unavailable(format!("the backup {} has just been replaced", text::quote(name)))),
    });
    if let Err(error) = unchanged {
        deleting.remove().await;
        return Err(error);
    }
    let failures = target.failed_changes();
    target.delete(&layout::backup(name)).await?;
    // A failed attempt may still arrive, and so the name must stay unused until the intent expires.
    if target.failed_changes() == failures {
        deleting.replace(&BackupIntent { kind: Kind::Release.into(), ..contents }).await?;
    }
    crash_point("backup-delete", "unlisted").await;
    Ok(removed)
}
