//! What a leader checks before it proposes a command that enlarges a region's state.
//!
//! A committed command cannot be taken back, and every replica applies it again at each restart. So the limits here and on
//! [sessions](super::sessions) keep the state well within the 1 GiB of a Raft snapshot.

use prost::Message;
use terrace_common::{Error, KeyRange, RegionId, Result, limits};
use terrace_proto::cluster::RegionState;
use terrace_proto::cluster::region_command::Action;
use terrace_store::Manifest;

use super::sessions::MAX_SESSION_BYTES;

/// The limit on a manifest, and on the state that a merge hands over. Each travels in one message of the control service,
/// whose limit is a quarter higher.
const MAX_SENT_BYTES: usize = limits::MUTATION_BYTES;

/// The sizes that a command is checked against.
pub(super) struct StateSize {
    pub manifest: Manifest,
    pub session_bytes: usize,
}

/// Refuses a command that would take the manifest or the sessions past their limits. `export` is called only for a freeze.
pub(super) fn check(id: RegionId, action: &Action, own: StateSize, export: impl FnOnce() -> RegionState) -> Result<()> {
    let StateSize { mut manifest, session_bytes } = own;
    let before = manifest.encoded_len();
    let after = match action {
        // Cutting an entry in two repeats the range's keys in every run of every family.
        Action::DeleteRange(delete) => {
            manifest.clip(&terrace_proto::key_range(&delete.range).complement());
            manifest.encoded_len()
        }
        Action::Load(files) => before + files.len(),
        Action::Merge(upper) => {
            if session_bytes + upper.sessions.iter().map(Message::encoded_len).sum::<usize>() > MAX_SESSION_BYTES {
                return Err(too_large_to_merge(id));
            }
            before + upper.descriptor.as_ref().map_or(0, |upper| upper.manifest.len())
        }
        Action::Freeze(_) if export().encoded_len() > MAX_SENT_BYTES => return Err(too_large_to_merge(id)),
        _ => before,
    };
    if after > before.max(MAX_SENT_BYTES) {
        return Err(Error::invalid(format!(
            "the list of files of region {id} would pass its limit of {} MiB: compact the table or split the region first",
            MAX_SENT_BYTES >> 20
        )));
    }
    Ok(())
}

fn too_large_to_merge(id: RegionId) -> Error {
    Error::invalid(format!(
        "region {id} has too many files, or remembers too many recent writes, to be merged: try again after a compaction, \
         or ten minutes after the writes"
    ))
}

/// The same rows, between keys of a bounded length. No row key is long enough to tell the two ranges apart.
pub(crate) fn with_short_keys(mut range: KeyRange) -> KeyRange {
    range.start.truncate(limits::ROW_KEY_BYTES + 1);
    range.end.truncate(limits::ROW_KEY_BYTES + 1);
    range
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::{Freeze, RegionDescriptor, Session};
    use terrace_proto::v1;
    use terrace_store::manifest::{FileEntry, RunEntry, TreeManifest};

    use super::*;

    fn checked(action: Action, manifest: &Manifest, session_bytes: usize) -> Result<()> {
        check(RegionId(1), &action, StateSize { manifest: manifest.clone(), session_bytes }, RegionState::default)
    }

    #[test]
    fn range_deletes_are_refused_before_the_manifest_outgrows_a_message_and_a_truncation_never() {
        let file = FileEntry { start: "a".into(), end: "z".into(), ..FileEntry::default() };
        let tree = TreeManifest { runs: vec![RunEntry { level: 0, files: vec![file] }; 4], ..TreeManifest::default() };
        let mut manifest = Manifest { trees: vec![tree; limits::FAMILIES], ..Manifest::default() };
        let delete =
            |range: &KeyRange| Action::DeleteRange(v1::DeleteRange { id: None, range: Some(range.clone().into()) });
        let refusal = (0..10).find_map(|n| {
            let key = |byte: u8| [vec![b'm', byte], vec![0; 100_000]].concat();
            let range = with_short_keys(KeyRange::new(key(2 * n), key(2 * n + 1)));
            let refusal = checked(delete(&range), &manifest, 0).err();
            manifest.clip(&range.complement());
            refusal.map(|refusal| (n, refusal))
        });
        let (accepted, refusal) = refusal.unwrap();
        assert!(accepted == 3 && refusal.message().contains("compact the table"), "{accepted}: {refusal}");
        assert_eq!(checked(delete(&KeyRange::all()), &manifest, 0), Ok(()));
        assert!(checked(Action::Load(vec![0; 10].into()), &manifest, 0).is_err());
    }

    #[test]
    fn a_merge_is_refused_if_the_two_states_together_are_too_large() {
        let upper = |manifest_bytes: usize| RegionState {
            descriptor: Some(RegionDescriptor { manifest: vec![0; manifest_bytes].into(), ..Default::default() }),
            sessions: vec![Session { parts: vec![1; 1000], ..Session::default() }],
            frozen: None,
        };
        let manifest = Manifest::default();
        assert_eq!(checked(Action::Merge(upper(100)), &manifest, MAX_SESSION_BYTES - 2000), Ok(()));
        assert!(checked(Action::Merge(upper(100)), &manifest, MAX_SESSION_BYTES - 500).is_err());
        assert!(checked(Action::Merge(upper(MAX_SENT_BYTES + 1)), &manifest, 0).is_err());
        let own = StateSize { manifest, session_bytes: 0 };
        assert!(check(RegionId(1), &Action::Freeze(Freeze::default()), own, || upper(MAX_SENT_BYTES)).is_err());
    }
}
