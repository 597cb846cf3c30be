//! Replaces SSTs inside a stack of runs.
//!
//! The age of data is its position, so a stack must keep one thing: of two SSTs whose key ranges overlap, the newer
//! lies in the earlier run. SSTs that do not overlap share no row, and may be in any order.
//!
//! A merge's output takes the place of all its inputs at once. That is possible only if the inputs are *adjacent in
//! age*, which means that no other SST is newer than one input and older than another. If one were, its deletes would
//! come to hide the newer input's rows, or cease to hide the older input's.
//!
//! ```text
//! [ a ]    [ b ]       a and c are adjacent, and so are c and e. a and e are not, since c lies between them.
//! [   c  ]   [ d ]     Merging a and c leaves b and d where they are, although they share those runs.
//! [       e       ]
//! ```

use terrace_store::manifest::{FileEntry, RunEntry, SLOW_LEVELS, SLOW_STACK, TreeManifest, is_slow};

/// Whether `level` belongs to `stack`. The slow stack includes the last slow level, which holds its oldest run.
pub(crate) fn is_in_stack(stack: u32, level: u32) -> bool {
    level == stack || stack == SLOW_STACK && is_slow(level)
}

/// The SSTs of a stack other than a merge's inputs. Both lists are newest first.
#[derive(Debug, Default)]
pub(crate) struct Neighbours {
    /// Those that lie above an input, directly or through others.
    pub newer: Vec<RunEntry>,
    /// The rest. Each is older than every input that it overlaps.
    pub older: Vec<RunEntry>,
}

impl Neighbours {
    /// Returns `None` if one of the inputs from `stack` is no longer in it, or if they are not adjacent in age.
    pub fn of(tree: &TreeManifest, stack: u32, inputs: &[RunEntry]) -> Option<Self> {
        let inputs = Vec::from_iter(inputs.iter().filter(|run| is_in_stack(stack, run.level)));
        let (mut found, mut others) = (Vec::new(), Self::default());
        for run in tree.runs.iter().rev().filter(|run| is_in_stack(stack, run.level)) {
            let (mut own, mut newer, mut older) = (Vec::new(), Vec::new(), Vec::new());
            for file in &run.files {
                let is_input = inputs.iter().any(|input| input.find(&file.start) == Some(file));
                let part = match (is_input, overlaps(&others.newer, file)) {
                    (true, true) => return None,
                    (true, false) => &mut own,
                    (false, true) => &mut newer,
                    (false, false) if overlaps(&found, file) => &mut newer,
                    (false, false) => &mut older,
                };
                part.push(file.clone());
            }
            for (runs, files) in [(&mut found, own), (&mut others.newer, newer), (&mut others.older, older)] {
                if !files.is_empty() {
                    runs.insert(0, RunEntry { level: run.level, files });
                }
            }
        }
        let wanted: usize = inputs.iter().map(|run| run.files.len()).sum();
        (found.iter().map(|run| run.files.len()).sum::<usize>() == wanted).then_some(others)
    }
}

/// Puts the runs of `added` that belong to `stack` in the place of those of `removed`, or on top if there are none. Each
/// SST then sinks until it rests on one that it overlaps, so that the stack has as few runs as its order allows.
///
/// Returns `None`, and changes nothing, where [`Neighbours::of`] does.
pub(super) fn replace(tree: &mut TreeManifest, stack: u32, removed: &[RunEntry], added: &[RunEntry]) -> Option<()> {
    let Neighbours { newer, older } = Neighbours::of(tree, stack, removed)?;
    let added = added.iter().filter(|run| is_in_stack(stack, run.level));
    let mut oldest_first = Vec::<RunEntry>::new();
    for file in newer.iter().chain(added).chain(&older).rev().flat_map(|run| &run.files) {
        let keys = file.keys();
        let depth = oldest_first.iter().rposition(|run| !run.overlapping(&keys).is_empty()).map_or(0, |at| at + 1);
        if depth == oldest_first.len() {
            let level = if stack == SLOW_STACK && depth == 0 { *SLOW_LEVELS.end() } else { stack };
            oldest_first.push(RunEntry { level, files: Vec::new() });
        }
        let files = &mut oldest_first[depth].files;
        files.insert(files.partition_point(|other| other.start < file.start), file.clone());
    }
    tree.runs.retain(|run| !is_in_stack(stack, run.level));
    let at = tree.runs.partition_point(|run| run.level < stack);
    tree.runs.splice(at..at, oldest_first.into_iter().rev());
    Some(())
}

fn overlaps(runs: &[RunEntry], file: &FileEntry) -> bool {
    let keys = file.keys();
    runs.iter().any(|run| !run.overlapping(&keys).is_empty())
}
