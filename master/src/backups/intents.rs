//! An *intent* is a document in a target, which says what an export or a delete is doing there.
//!
//! | Kind | Its writer | Until it expires, others |
//! | --- | --- | --- |
//! | Copy | Is copying these SSTs | Keep them, which only saves the export from copying them again |
//! | Commit | Is about to write a manifest with these SSTs | Keep them, and give the name to no other backup |
//! | Delete | Is about to remove a manifest with these SSTs | Give the name to no backup |
//! | Release | Has removed that manifest | Delete the SSTs that nothing else needs |
//! | Sweep | Is deleting these SSTs | Use none of these names |
//!
//! An expired intent of any kind counts as a Release. Ages are measured by the target's clock alone, since the clocks of
//! two clusters need not agree.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::random::random_id;
use terrace_env::time::uptime_ms;
use terrace_proto::cluster::BackupIntent;
pub(super) use terrace_proto::cluster::backup_intent::Kind;
use terrace_proto::v1::Snapshot;
use terrace_store::layout::BACKUP_INTENTS;
use terrace_store::{FileId, ObjectId, Store};

use super::target::PARALLEL_REQUESTS;
use crate::metadata::documents::get;

/// Far longer than any request is under way. What an interrupted operation leaves behind stays for this long.
pub(super) const LIFETIME: Duration = Duration::from_hours(1);
/// A writer acts on its intent only for this long, which leaves its last request the rest of the [`LIFETIME`] to arrive.
const USABLE_TIME: Duration = Duration::from_mins(20);

/// An SST can have several names in a target, its *aliases*, which differ in the bits from this one up.
const ALIAS_SHIFT: u32 = 120;

/// The names that a copy of an SST can have, beginning with the SST's own.
pub(super) fn aliases(id: FileId) -> impl Iterator<Item = FileId> {
    (0..=u8::MAX).map(move |alias| FileId { random: id.random ^ (u128::from(alias) << ALIAS_SHIFT), ..id.unpacked() })
}

/// What all aliases of an SST have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stem(u64, u128);

impl Stem {
    pub fn of(object: ObjectId) -> Self {
        Self(object.table.0, object.sst_at(0).random % (1 << ALIAS_SHIFT))
    }
}

pub(super) fn contents(
    kind: Kind,
    snapshot: Option<Snapshot>,
    files: impl IntoIterator<Item = ObjectId>,
    is_version_1: bool,
) -> BackupIntent {
    let files = files.into_iter().map(|id| id.to_string()).collect();
    BackupIntent { kind: kind.into(), snapshot, files, is_version_1 }
}

/// An intent that this master has written. Dropping it leaves the intent in the target.
pub(super) struct OwnIntent<'a> {
    target: &'a Store,
    pub path: String,
    written_ms: u64,
}

impl<'a> OwnIntent<'a> {
    pub async fn write(target: &'a Store, contents: &BackupIntent) -> Result<Self> {
        Self::write_as(target, &format!("{:016x}", random_id()), contents).await
    }

    pub async fn write_as(target: &'a Store, name: &str, contents: &BackupIntent) -> Result<Self> {
        let intent = Self { target, path: format!("{BACKUP_INTENTS}/{name}"), written_ms: uptime_ms() };
        intent.replace(contents).await?;
        Ok(intent)
    }

    pub async fn replace(&self, contents: &BackupIntent) -> Result<()> {
        self.target.put_document(&self.path, &terrace_proto::encode_stored(contents)).await
    }

    /// Must pass just before each request that relies on the intent.
    pub fn check_usable(&self) -> Result<()> {
        if uptime_ms().saturating_sub(self.written_ms) < USABLE_TIME.as_millis() as u64 {
            return Ok(());
        }
        Err(Error::unavailable(format!("the work in the store {} has taken too long: try again", self.target)))
    }

    /// A failure is only logged, since the intent expires anyway.
    pub async fn remove(self) {
        if let Err(error) = self.target.delete(&self.path).await {
            tracing::warn!("cannot remove {}, which will expire: {error}", self.path);
        }
    }
}

/// An intent as it was read from a target.
pub(super) struct Intent {
    pub path: String,
    /// `Release` if the intent has expired.
    pub kind: Kind,
    pub snapshot: Option<Snapshot>,
    pub files: BTreeSet<ObjectId>,
    pub is_version_1: bool,
    /// By the target's clock.
    pub written_ms: u64,
}

impl Intent {
    pub fn is_about(&self, backup: &str) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.name == backup)
    }
}

/// The time by the target's clock, which shows only in the objects that it is given.
pub(super) async fn target_time_ms(target: &Store) -> Result<u64> {
    let empty = OwnIntent::write(target, &BackupIntent::default()).await?;
    let modified_ms = target.modified_ms(&empty.path).await;
    empty.remove().await;
    // A store that gives no times makes everything look new, and so nothing expires.
    Ok(modified_ms?.unwrap_or(0))
}

pub(super) fn is_expired(written_ms: u64, now_ms: u64) -> bool {
    now_ms.saturating_sub(written_ms) > LIFETIME.as_millis() as u64
}

/// The intents in a target, but for the caller's `own`. Fails if one is unreadable and has not expired.
pub(super) async fn read_others(target: &Store, own: &[&str]) -> Result<Vec<Intent>> {
    let mut paths = target.list(BACKUP_INTENTS).await?;
    paths.retain(|path| !own.contains(&path.as_str()));
    if paths.is_empty() {
        return Ok(Vec::new());
    }
    let now_ms = target_time_ms(target).await?;
    let reads = stream::iter(paths).map(|path| read(target, path, now_ms)).buffered(PARALLEL_REQUESTS);
    Ok(reads.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
}

/// `None` if the intent has been removed since it was listed.
async fn read(target: &Store, path: String, now_ms: u64) -> Result<Option<Intent>> {
    let Some(written_ms) = target.modified_ms(&path).await? else { return Ok(None) };
    let is_expired = is_expired(written_ms, now_ms);
    let stored: BackupIntent = match get(target, &path).await {
        Ok(Some(stored)) => stored,
        Ok(None) => return Ok(None),
        Err(error) if error.kind() == ErrorKind::Corrupt && is_expired => BackupIntent::default(),
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            return Err(error.context("an export or a delete may be under way, so try again in an hour"));
        }
        Err(error) => return Err(error),
    };
    let unknown = || Error::invalid(format!("{path} in the store {target} is from a later release of Terrace"));
    let kind = if is_expired { Kind::Release } else { Kind::try_from(stored.kind).map_err(|_| unknown())? };
    let files = stored.files.iter().map(|name| ObjectId::parse(name)).collect::<Option<_>>().ok_or_else(unknown)?;
    Ok(Some(Intent { path, kind, snapshot: stored.snapshot, files, is_version_1: stored.is_version_1, written_ms }))
}

/// The SSTs that the intents of one kind name.
pub(super) fn files_of(intents: &[Intent], kind: Kind) -> impl Iterator<Item = ObjectId> {
    intents.iter().filter(move |intent| intent.kind == kind).flat_map(|intent| intent.files.iter().copied())
}
