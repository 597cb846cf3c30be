//! A tree is written `level: start-end/bytes ...`, one run after each `;`. A `*` marks a clipped file.

use super::*;
use crate::Budgets;
use crate::fragment::Cutoff;

fn tree(text: &str) -> TreeManifest {
    let file = |text: &str| {
        let (keys, bytes) = text.trim_end_matches('*').split_once('/').unwrap();
        let (start, end) = keys.split_once('-').unwrap();
        let (start, end, live_bytes) = (start.to_owned().into(), end.to_owned().into(), bytes.parse().unwrap());
        FileEntry { start, end, live_bytes, size: live_bytes + u64::from(text.ends_with('*')), ..FileEntry::default() }
    };
    let run = |text: &str| {
        let (level, files) = text.split_once(':').unwrap();
        RunEntry { level: level.trim().parse().unwrap(), files: files.split_whitespace().map(file).collect() }
    };
    TreeManifest { runs: text.split(';').map(run).collect(), ..TreeManifest::default() }
}

fn plan(tree: TreeManifest, placement: Placement, goal: Goal) -> Option<Plan> {
    let budgets = Budgets { cache: 0, memtables: 0, fast: 0 };
    let tuning = Tuning { level0_runs: 2, level_bytes: 100, file_bytes: 80, ..Tuning::for_budgets(budgets) };
    pick(&[tree], &[placement], goal, &tuning, 100).pop().map(|(_, plan)| plan)
}

#[test]
fn each_scenario_gets_its_plan() {
    use Goal::{Demote, Full, Unclip, Upkeep};
    use Placement::{Auto, Fast, Slow};
    use Target::{Bottom, Level, Move};
    let all_fast = Bottom { fast_bytes: u64::MAX };
    for (before, placement, goal, expected) in [
        ("0: a-z/9; 3: a-m/50", Auto, Upkeep, None),
        ("0: a-c/9; 0: b-d/9; 3: c-m/50 m-z/40", Auto, Upkeep, Some(("0: a-c/9; 0: b-d/9; 3: c-m/50", Level(3)))),
        ("0: a-c/9; 0: b-d/9; 3: a-z/500", Auto, Upkeep, Some(("0: a-c/9; 0: b-d/9", Level(2)))),
        ("0: x-y/20; 0: v-w/20; 3: a-m/50", Auto, Upkeep, Some(("0: x-y/20; 0: v-w/20", Move(3)))),
        ("0: x-y/2; 0: v-w/2; 3: a-m/50", Auto, Upkeep, Some(("0: x-y/2; 0: v-w/2", Level(3)))),
        ("2: a-f/40 n-p/40; 3: a-m/300 m-z/100", Auto, Upkeep, Some(("2: n-p/40; 3: m-z/100", Level(3)))),
        ("2: a-f/9; 3: a-m/90 m-z/90; 6: b-c/50", Auto, Demote, Some(("3: m-z/90", Move(6)))),
        ("3: a-z/90; 6: a-z/900", Auto, Demote, Some(("3: a-z/90", Move(5)))),
        ("3: a-z/90", Fast, Demote, None),
        ("0: a-z/9; 3: a-z/90", Slow, Upkeep, Some(("3: a-z/90", Move(6)))),
        ("0: a-z/9; 0: a-z/9", Slow, Upkeep, Some(("0: a-z/9; 0: a-z/9", Level(6)))),
        ("6: a-z/50", Fast, Upkeep, Some(("6: a-z/50", all_fast))),
        ("3: a-m/50 m-z/50*", Auto, Unclip, Some(("3: m-z/50*", Level(3)))),
        ("0: a-z/9; 6: a-z/900", Auto, Full, Some(("0: a-z/9; 6: a-z/900", Bottom { fast_bytes: 109 }))),
        ("0: a-z/9", Slow, Full, Some(("0: a-z/9", Bottom { fast_bytes: 0 }))),
    ] {
        let expected = expected.map(|(inputs, target)| Plan { inputs: tree(inputs).runs, target });
        assert_eq!(plan(tree(before), placement, goal), expected, "{before}");
    }
}

#[test]
fn a_cutoff_is_resolved_before_anything_else() {
    let tree = TreeManifest { cutoffs: vec![Cutoff::default()], ..tree("0: a-b/9; 0: a-b/9; 3: x-z/50") };
    for goal in [Goal::Upkeep, Goal::Demote, Goal::Unclip] {
        assert_eq!(plan(tree.clone(), Placement::Auto, goal).unwrap().inputs, tree.runs);
    }
}
