//! Garbage collection: deletes the SSTs, documents and archived changes that nothing refers to any more. No other part of a running
//! cluster deletes them.
//!
//! A round first lists the store, and then *fences* every region: the region commits a log entry, and replies with its
//! descriptor and with the SSTs that its readers and jobs hold. A listed SST that no reply and no snapshot names is
//! *unused*. It is deleted once a round that is at least a whole interval later also finds it unused. Rounds in between
//! that cannot tell do not restart that wait.
//!
//! If a table cannot be fenced, no SST that the table could be using is deleted. If the store has a checkpoint that is
//! newer than the cluster's own state, some data directories are old copies, and nothing is deleted at all.
//!
//! The unit of collection is the object. Below, an "SST" may be a *pack* of several, which whoever uses one of them
//! names. Every job with an SST in a pack holds the pack's name from before the pack exists.
//!
//! # Why an unused SST is never needed again
//!
//! Regions answer at different times, and split and merge in between. A table counts as fenced only if the replies form
//! a [chain](fencing), in which each names the region of the next as its upper neighbour. The argument rests on these
//! facts:
//!
//! - A region keeps its first key for life. Ids of regions and names of SSTs are never reused.
//! - Splits and merges hand a key on with the SSTs that it has. Only a *job* (a flush, a compaction or a bulk load) gives a
//!   key another SST. A job holds its SSTs from before they exist until it has proposed its edit, which can commit only in
//!   the job's own region and term. So a region's reply names every SST that an earlier job commits after that reply.
//! - Each reply in the chain shows its keys as they were at some moment after the listing. A region that has been merged
//!   away can still answer, but the reply before it in the chain proves that the merge came after the listing.
//!
//! **Regions and jobs.** Suppose that a key `k` has the listed SST `f` at any time after the chain's reply for `k`, and
//! that this reply does not name `f`. Then a job of some region `R` committed `f` after that reply, at a time `t`. The
//! job and `R` are older than the listing, so the chain's reply for the first key of `R` is from `R` itself, or from a
//! region that absorbed `R`. If that reply is from before `t`, it is from `R`, and names `f`. It cannot be from after
//! `t`: `R` held all keys from its first to `k` at `t`, so each upper neighbour that the chain names from there to `k`
//! was created after `t`, and the reply for `k` would be from after `t` too.
//!
//! Replies that merely cover all keys would not do. `R` could absorb a neighbour that has answered, commit `f` for that
//! neighbour's keys, split them off again, and only then answer.
//!
//! **Readers.** A reply names the SSTs of the leader's readers. Readers on followers, on former leaders and in regions
//! that have been merged away have the interval between the two rounds to finish.
//!
//! **Snapshots, restores and salvages** refer to SSTs without a job. They add their [references](super::references)
//! under a lock that a round holds from before its listing until after its last fence, so a round sees all of such an
//! operation or none of it. A later snapshot takes its SSTs from regions, and a later restore from a snapshot or under
//! new names, which it has pinned. Only a salvage can return to an unused SST. It waits for a round's deletes, and
//! restarts every SST's wait.
//!
//! **Archived bulk loads** name SSTs too, which stay for as long as the load's record is needed. Until that record is
//! archived, the region's reply names them. A round may miss both, but then the next one lists the record.
//!
//! # Files
//!
//! | File | Job |
//! | --- | --- |
//! | `collector.rs` | Runs the rounds |
//! | `scope.rs` | Chooses the tables whose SSTs a round lists. Every round lists all checkpoints and snapshot manifests |
//! | `fencing.rs` | Fences whole tables |
//! | `checkpoints.rs` | Finds the checkpoints that are superseded, and those that are newer than the cluster |
//! | `archive/` | Deletes and rewrites the objects of the log archive |
//! | `probes.rs` | Deletes what interrupted tests of the store have left |

mod archive;
mod checkpoints;
mod collector;
mod fencing;
mod probes;
mod scope;

pub(super) use collector::Collector;
