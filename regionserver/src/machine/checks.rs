//! Decides whether a committed command is applied, skipped or refused. Pure.
//!
//! The checks and their order are part of the replication protocol: replicas of every release must decide alike. A
//! command goes through the checks that its row marks, from left to right, and the first that it fails decides.
//!
//! | Command | 1. Not frozen | 2. Not stale | 3. No clock reset | 4. Not a replay | 5. Flushed |
//! | --- | --- | --- | --- | --- | --- |
//! | Fence, Seal, Thaw | | | | | |
//! | Edit | yes | | | skipped otherwise | |
//! | Writes, AbortMerge, BeginClockReset | yes | yes | | | |
//! | EndClockReset | yes | yes | | yes | yes |
//! | Alter, DeleteRange, Load, Split, Freeze, Merge | yes | yes | yes | yes | yes |
//!
//! An edit needs no check of epoch or schema, because the engine refuses it unless the files that it names are current.
//! Writes pass during a clock reset because the reset itself rewrites cells. The leader keeps clients' writes out.

use terrace_common::{Error, RegionId};
use terrace_proto::cluster::region_command::Action;

/// What the checks look at.
#[derive(Debug, Clone, Copy)]
pub(super) struct Conditions {
    /// The region is frozen for a merge.
    pub is_frozen: bool,
    /// The command was proposed under another epoch or schema generation.
    pub is_stale: bool,
    pub is_resetting_clock: bool,
    /// The manifest, which came from a snapshot, already reflects this entry or a later one.
    pub is_replay: bool,
    /// The memtables are empty.
    pub is_flushed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Decision {
    Apply,
    /// The command succeeds, and changes nothing.
    Skip,
    /// With the reason, for [`refusal`].
    Refuse(&'static str),
}

#[derive(Debug, Clone, Copy)]
enum Check {
    NotFrozen,
    NotStale,
    NoClockReset,
    SkipIfReplay,
    NotReplay,
    Flushed,
}

/// The checks that a command must pass, in order.
fn checks_for(action: &Action) -> &'static [Check] {
    use Check::*;
    match action {
        Action::Fence(_) | Action::Seal(_) | Action::Thaw(_) => &[],
        Action::Edit(_) => &[NotFrozen, SkipIfReplay],
        Action::Writes(_) | Action::AbortMerge(_) | Action::BeginClockReset(_) => &[NotFrozen, NotStale],
        Action::EndClockReset(_) => &[NotFrozen, NotStale, NotReplay, Flushed],
        Action::Alter(_)
        | Action::DeleteRange(_)
        | Action::Load(_)
        | Action::Split(_)
        | Action::Freeze(_)
        | Action::Merge(_) => &[NotFrozen, NotStale, NoClockReset, NotReplay, Flushed],
    }
}

pub(super) fn decide(action: &Action, conditions: Conditions) -> Decision {
    let failure = |check: &Check| match check {
        Check::NotFrozen => conditions.is_frozen.then_some(Decision::Refuse("is being merged")),
        Check::NotStale => conditions.is_stale.then_some(Decision::Refuse("has changed meanwhile")),
        Check::NoClockReset => conditions.is_resetting_clock.then_some(Decision::Refuse("is having its clock reset")),
        Check::SkipIfReplay => conditions.is_replay.then_some(Decision::Skip),
        // A replayed entry lies between a seal and its flush, so it met a sealed memtable when it was first applied.
        Check::NotReplay => conditions.is_replay.then_some(Decision::Refuse("has unflushed writes")),
        Check::Flushed => (!conditions.is_flushed).then_some(Decision::Refuse("has unflushed writes")),
    };
    checks_for(action).iter().find_map(failure).unwrap_or(Decision::Apply)
}

pub(super) fn refusal(region: RegionId, reason: &str) -> Error {
    Error::unavailable(format!("region {region} {reason}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The decision as older binaries make it, where the order of the arms is the order of the checks.
    fn released_decision(action: &Action, conditions: Conditions) -> Decision {
        match action {
            Action::Fence(_) | Action::Seal(_) | Action::Thaw(_) => Decision::Apply,
            _ if conditions.is_frozen => Decision::Refuse("is being merged"),
            Action::Edit(_) if conditions.is_replay => Decision::Skip,
            Action::Edit(_) => Decision::Apply,
            _ if conditions.is_stale => Decision::Refuse("has changed meanwhile"),
            Action::Writes(_) | Action::AbortMerge(_) | Action::BeginClockReset(_) => Decision::Apply,
            _ if conditions.is_resetting_clock && !matches!(action, Action::EndClockReset(_)) => {
                Decision::Refuse("is having its clock reset")
            }
            _ if conditions.is_replay || !conditions.is_flushed => Decision::Refuse("has unflushed writes"),
            _ => Decision::Apply,
        }
    }

    #[test]
    fn every_command_is_decided_under_all_conditions_as_older_replicas_decide_it() {
        let actions = [
            Action::Writes(Default::default()),
            Action::Seal(Default::default()),
            Action::Edit(Default::default()),
            Action::Fence(Default::default()),
            Action::AbortMerge(Default::default()),
            Action::Thaw(Default::default()),
            Action::BeginClockReset(Default::default()),
            Action::Alter(Default::default()),
            Action::DeleteRange(Default::default()),
            Action::Split(Default::default()),
            Action::Freeze(Default::default()),
            Action::Merge(Default::default()),
            Action::Load(Default::default()),
            Action::EndClockReset(Default::default()),
        ];
        for bits in 0..32 {
            let [is_frozen, is_stale, is_resetting_clock, is_replay, is_flushed] =
                [1, 2, 4, 8, 16].map(|bit| bits & bit != 0);
            let conditions = Conditions { is_frozen, is_stale, is_resetting_clock, is_replay, is_flushed };
            for action in &actions {
                assert_eq!(
                    decide(action, conditions),
                    released_decision(action, conditions),
                    "{action:?} {conditions:?}"
                );
            }
        }
    }
}
