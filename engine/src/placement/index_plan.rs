//! Decides which index files to remove and which to build, when not all of them may fit.

use std::cmp::Ordering;

use terrace_store::FileId;

use crate::sst::READS_TO_DISPLACE;

/// An index file that exists, or that could be built.
#[derive(Debug, Clone, Copy)]
pub(super) struct IndexUse {
    pub id: FileId,
    /// An estimate, for a file that has never been built.
    pub bytes: u64,
    /// How often gets and scans have lately needed a partition of the SST that was not in memory.
    pub reads: u64,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct IndexPlan {
    pub evict: Vec<FileId>,
    pub build: Vec<FileId>,
}

/// Keeps `present` within `limit`, and builds up to `max_builds` of `absent`, the most read for their size first.
///
/// Building a file can mean downloading most of an SST of version 1. So a file displaces others only if it has had twice their reads
/// and [`READS_TO_DISPLACE`] more. Without reads, or with even ones, nothing is displaced.
pub(super) fn plan(mut present: Vec<IndexUse>, mut absent: Vec<IndexUse>, limit: u64, max_builds: usize) -> IndexPlan {
    present.sort_by(by_reads_per_byte);
    absent.sort_by(|a, b| by_reads_per_byte(b, a));
    let mut plan = IndexPlan::default();
    let mut used: u64 = present.iter().map(|file| file.bytes).sum();
    let mut kept = &present[..];
    while used > limit
        && let Some(victim) = kept.split_off_first()
    {
        used -= victim.bytes;
        plan.evict.push(victim.id);
    }
    for candidate in absent {
        if plan.build.len() == max_builds {
            break;
        }
        let shortfall = (used + candidate.bytes).saturating_sub(limit);
        let Some(victims) = victims(kept, shortfall, candidate.reads) else { continue };
        kept = &kept[victims.len()..];
        used = used + candidate.bytes - victims.iter().map(|victim| victim.bytes).sum::<u64>();
        plan.evict.extend(victims.iter().map(|victim| victim.id));
        plan.build.push(candidate.id);
    }
    plan
}

/// The first files of `kept` that free `shortfall` bytes, if a file with so many `reads` may displace them.
fn victims(kept: &[IndexUse], shortfall: u64, reads: u64) -> Option<&[IndexUse]> {
    let (mut count, mut freed, mut lost_reads) = (0, 0, 0);
    while freed < shortfall {
        let victim = kept.get(count)?;
        count += 1;
        freed += victim.bytes;
        lost_reads += victim.reads;
        if reads < 2 * lost_reads + READS_TO_DISPLACE {
            return None;
        }
    }
    Some(&kept[..count])
}

fn by_reads_per_byte(a: &IndexUse, b: &IndexUse) -> Ordering {
    let scaled = |file: &IndexUse, other: &IndexUse| u128::from(file.reads) * u128::from(other.bytes.max(1));
    scaled(a, b).cmp(&scaled(b, a)).then(a.id.cmp(&b.id))
}

#[cfg(test)]
mod tests {
    use terrace_common::TableId;

    use super::*;

    /// Plans for files of 10 bytes, each named by its reads. Returns those to evict, and those to build.
    fn planned(present: &[u64], absent: &[u64], limit: u64) -> (Vec<u128>, Vec<u128>) {
        let file = |&reads: &u64| IndexUse {
            id: FileId { table: TableId(1), random: reads.into(), pack_offset: None },
            bytes: 10,
            reads,
        };
        let plan = plan(present.iter().map(file).collect(), absent.iter().map(file).collect(), limit, 2);
        let names = |ids: Vec<FileId>| ids.iter().map(|id| id.random).collect();
        (names(plan.evict), names(plan.build))
    }

    #[test]
    fn free_room_goes_to_the_most_read() {
        assert_eq!(planned(&[1], &[0, 3, 2], 25), (vec![], vec![3]));
        assert_eq!(planned(&[1], &[0, 3, 2], 100), (vec![], vec![3, 2]));
    }

    #[test]
    fn the_least_read_go_first_and_only_for_a_file_that_is_read_far_more() {
        assert_eq!(planned(&[9, 1, 5], &[], 15), (vec![1, 5], vec![]));
        assert_eq!(planned(&[100, 50], &[115, 60], 20), (vec![], vec![]));
        assert_eq!(planned(&[100, 50], &[116, 117], 20), (vec![50], vec![117]));
        assert_eq!(planned(&[], &[1000], 5), (vec![], vec![]));
    }
}
