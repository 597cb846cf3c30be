//! A *sweep* deletes the SSTs in a target that deleted backups and abandoned exports have left, and that nothing needs.
//! It deletes none while a manifest is unreadable.
//!
//! A *stray* is an SST that no manifest and no intent names. The first release exports without intents, so strays are
//! what its exports look like, whether they are under way or were interrupted. Such an export also reuses the SSTs of the
//! backups that it found at its start, without a trace. Those can only be SSTs of a cluster of version 1. So before a
//! sweep deletes such SSTs, it watches the target for [`WATCH_TIME`]. It keeps them, and all strays, if an SST has been
//! uploaded without an intent within the last hour.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{Result, text};
use terrace_env::crash_point;
use terrace_env::time::sleep;
use terrace_proto::v1::FreedFiles;
use terrace_store::{ObjectId, Store};

use super::intents::{self, Intent, Kind, OwnIntent, Stem};
use super::target::{PARALLEL_REQUESTS, check_holds_no_cluster, visit_backups};

/// Enough for an export of the first release to finish, or to upload its first SST, unless its link is very slow. Deleting
/// a backup of version 1 takes this long.
const WATCH_TIME: Duration = Duration::from_secs(10);
/// The intent's age is checked again after this many deletes, which is one round of parallel bulk requests.
const DELETES_PER_CHECK: usize = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strays {
    Keep,
    Delete,
}

/// Why an SST that no backup names is in the target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// An export needs it.
    Export,
    /// An intent has given it up, at this time by the target's clock.
    Released {
        since_ms: u64,
        is_version_1: bool,
    },
    Stray,
}

impl Origin {
    fn is_given_up(self, strays: Strays) -> bool {
        matches!(self, Self::Released { .. }) || (self == Self::Stray && strays == Strays::Delete)
    }

    /// Whether an export without intents could be using the SST.
    fn concerns_first_release(self) -> bool {
        matches!(self, Self::Stray | Self::Released { is_version_1: true, .. })
    }
}

/// A target at about one time.
struct Survey {
    /// The SSTs that no readable manifest names, with their sizes if the listing gave them.
    unnamed: BTreeMap<ObjectId, (Origin, Option<u64>)>,
    intents: Vec<Intent>,
    /// The name of a backup whose manifest is unreadable.
    unreadable: Option<String>,
}

impl Survey {
    /// An export writes its intent, its SSTs and its manifest, and then removes the intent. So whatever SST is listed
    /// first, one of the two later reads finds why it is there.
    async fn take(target: &Store, own: &[&str]) -> Result<Self> {
        let mut listed = BTreeMap::from_iter(target.list_files_of(None).await?);
        let intents = intents::read_others(target, own).await?;
        let unreadable = visit_backups(target, |backup| {
            for id in backup.files.keys() {
                listed.remove(id);
            }
        })
        .await?;
        let mut origins = BTreeMap::new();
        for intent in &intents {
            let origin = match intent.kind {
                Kind::Copy | Kind::Commit => Origin::Export,
                _ => Origin::Released { since_ms: intent.written_ms, is_version_1: intent.is_version_1 },
            };
            // Where several intents name an SST, the most cautious reading holds.
            let caution = |origin: Origin| (origin == Origin::Export, origin.concerns_first_release());
            for id in &intent.files {
                let known = origins.entry(Stem::of(*id)).or_insert(origin);
                if caution(origin) > caution(*known) {
                    *known = origin;
                }
            }
        }
        let origin = |id| origins.get(&Stem::of(id)).copied().unwrap_or(Origin::Stray);
        let unnamed = listed.into_iter().map(|(id, size)| (id, (origin(id), size))).collect();
        Ok(Self { unnamed, intents, unreadable: unreadable.into_keys().next() })
    }

    /// Whether an intent has given up SSTs that an export of the first release could be reusing.
    fn needs_watch(&self) -> bool {
        let is_at_risk = |(origin, _): &(Origin, _)| matches!(origin, Origin::Released { is_version_1: true, .. });
        self.unreadable.is_none() && self.unnamed.values().any(is_at_risk)
    }

    /// The SSTs that nothing needed at the time of the survey.
    async fn garbage(&self, target: &Store, strays: Strays) -> Result<BTreeMap<ObjectId, Origin>> {
        let mut garbage = BTreeMap::from_iter(self.unnamed.iter().map(|(id, (origin, _))| (*id, *origin)));
        garbage.retain(|_, origin| self.unreadable.is_none() && origin.is_given_up(strays));
        let is_at_risk = garbage.values().any(|origin| origin.concerns_first_release());
        if is_at_risk && self.shows_unannounced_export(target).await? {
            garbage.retain(|_, origin| !origin.concerns_first_release());
        }
        Ok(garbage)
    }

    /// Why the SSTs that are left have been kept.
    fn notes(&self, strays: Strays) -> Vec<String> {
        if let Some(name) = &self.unreadable {
            let (name, advice) = (text::quote(name), "export its snapshot again, or delete it");
            return vec![format!("no file is freed while the manifest of backup {name} is unreadable: {advice}")];
        }
        let mut counts = BTreeMap::new();
        for (origin, _) in self.unnamed.values() {
            let reason = match origin {
                Origin::Export => "for an export that is under way, or was interrupted within the last hour",
                Origin::Stray if strays == Strays::Keep => {
                    "which belong to no known backup: see 'terrace backup clean'"
                }
                _ if origin.concerns_first_release() => {
                    "for an export of the first release that may be under way: \
                     run 'terrace backup clean' an hour after its last upload"
                }
                _ => "which another operation has just given up",
            };
            *counts.entry(reason).or_insert(0u64) += 1;
        }
        counts.into_iter().map(|(reason, count)| format!("files kept: {count}, {reason}")).collect()
    }

    /// Whether an SST has lately been uploaded by an export that wrote no intent.
    async fn shows_unannounced_export(&self, target: &Store) -> Result<bool> {
        let now_ms = intents::target_time_ms(target).await?;
        let suspects = self.unnamed.iter().map(|(id, (origin, _))| (*id, *origin));
        let suspects = Vec::from_iter(suspects.filter(|(_, origin)| origin.concerns_first_release()));
        let is_sign = |(id, origin): (ObjectId, Origin)| async move {
            let is_recent = |modified_ms: u64| match origin {
                Origin::Released { since_ms, .. } if modified_ms <= since_ms => false,
                _ => !intents::is_expired(modified_ms, now_ms),
            };
            target.file_modified_ms(id).await.map(|modified_ms| modified_ms.is_some_and(is_recent))
        };
        let signs: Vec<_> = stream::iter(suspects).map(is_sign).buffered(PARALLEL_REQUESTS).try_collect().await?;
        Ok(signs.contains(&true))
    }
}

/// Returns what has been freed, and why other SSTs without a backup have been kept.
pub(crate) async fn sweep(target: &Store, strays: Strays) -> Result<FreedFiles> {
    check_holds_no_cluster(target).await?;
    let mut survey = Survey::take(target, &[]).await?;
    if survey.needs_watch() {
        sleep(WATCH_TIME).await;
        survey = Survey::take(target, &[]).await?;
    }
    let mut freed = FreedFiles::default();
    let candidates = survey.garbage(target, strays).await?;
    if !candidates.is_empty() {
        survey = delete_unless_needed(target, candidates, strays, &mut freed).await?;
    }
    freed.notes = survey.notes(strays);
    let left = BTreeSet::from_iter(survey.unnamed.keys().copied().map(Stem::of));
    let is_spent = |it: &Intent| it.kind == Kind::Release && it.files.iter().all(|id| !left.contains(&Stem::of(*id)));
    let spent = Vec::from_iter(survey.intents.into_iter().filter(is_spent).map(|intent| intent.path));
    target.delete_documents(&spent).await.failure.map_or(Ok(freed), Err)
}

/// Announces that the `candidates` will go, and deletes those that are garbage even then. Returns what is left.
async fn delete_unless_needed(
    target: &Store,
    candidates: BTreeMap<ObjectId, Origin>,
    strays: Strays,
    freed: &mut FreedFiles,
) -> Result<Survey> {
    crash_point("sweep", "surveyed").await;
    let is_version_1 = candidates.values().any(|origin| origin.concerns_first_release());
    let contents = intents::contents(Kind::Sweep, None, candidates.keys().copied(), is_version_1);
    let sweeping = OwnIntent::write(target, &contents).await?;
    let mut survey = Survey::take(target, &[&sweeping.path]).await?;
    let mut garbage = survey.garbage(target, strays).await?;
    garbage.retain(|id, _| candidates.contains_key(id));
    crash_point("sweep", "deleting").await;
    let failures = target.failed_changes();
    for batch in Vec::from_iter(garbage.into_keys()).chunks(DELETES_PER_CHECK) {
        let sizes = Vec::from_iter(batch.iter().filter_map(|id| Some((*id, survey.unnamed.remove(id)?.1))));
        let unlisted = sizes.iter().filter(|(_, size)| size.is_none()).map(|(id, _)| *id).collect();
        let unlisted_bytes: u64 = target.unlisted_sizes(unlisted).await.into_iter().sum();
        sweeping.check_usable()?;
        target.delete_files(batch).await.failure.map_or(Ok(()), Err)?;
        freed.files += batch.len() as u64;
        freed.bytes += unlisted_bytes + sizes.iter().filter_map(|(_, size)| *size).sum::<u64>();
    }
    // A failed attempt may still arrive, and so the names must stay unused until the intent expires.
    if target.failed_changes() == failures {
        sweeping.remove().await;
    }
    Ok(survey)
}
