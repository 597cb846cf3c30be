//! A tree is written as `level: start-end/bytes ...`, with `;` between runs. An SST has one row for each byte, and may
//! be followed by: `*` clipped, `,m=` tombstones, `,d=` time of its deletes, `,t=` its timestamp, `,w=` time of
//! writing, `,h=` hot bytes in its range, `,s=` rows that scans skipped,
//! `,o=` the percentage of its rows that overwrite older ones, which is otherwise 0. The time is 1,000, and garbage may
//! stay for 100.

use std::time::Duration;

use terrace_store::manifest::{Cutoff, FileEntry, RunEntry, TreeManifest};

use super::choose::pick_plans;
use super::claim::{Claim, Pool, Scope};
use super::debt::garbage_bytes;
use super::picker::{Cooling, Picker, ReadStats};
use super::plan::{Goal, Plan, Target};
use crate::options::{Budgets, Tuning};
use Goal::{Automatic, Demote, Evict, Full, RewriteClipped};
use Target::{Bottom, DeleteOnly, Level, Move};

fn tree(text: &str) -> TreeManifest {
    let file = |text: &str| {
        let fact = |name: &str| text.split(',').find_map(|fact| fact.strip_prefix(name)?.parse::<u64>().ok());
        let head = text.split(',').next().unwrap();
        let (keys, bytes) = head.trim_end_matches('*').split_once('/').unwrap();
        let (start, end) = keys.split_once('-').unwrap();
        let (start, end, live_bytes) = (start.to_owned().into(), end.to_owned().into(), bytes.parse().unwrap());
        let (size, timestamp) = (live_bytes + u64::from(head.ends_with('*')), fact("t=").unwrap_or(1000));
        FileEntry {
            start,
            end,
            live_bytes,
            size,
            rows: size,
            tombstones: fact("m=").unwrap_or(0),
            oldest_delete_ms: fact("d="),
            min_timestamp: timestamp,
            max_timestamp: timestamp,
            written_ms: fact("w=").unwrap_or(1000),
            random_high: fact("h=").unwrap_or(0),
            random_low: fact("s=").unwrap_or(0),
            overwrite_percent: Some(fact("o=").unwrap_or(0) as u32),
            // Claims tell SSTs apart by their ids.
            table_id: crate::hash::hash_row(text.as_bytes()),
            ..FileEntry::default()
        }
    };
    let run = |text: &str| {
        let (level, files) = text.split_once(':').unwrap();
        RunEntry { level: level.trim().parse().unwrap(), files: files.split_whitespace().map(file).collect() }
    };
    TreeManifest { runs: text.split(';').map(run).collect(), ..TreeManifest::default() }
}

/// Takes an SST's read statistics from the two halves of its id.
struct FakeStats(Option<Cooling>);

impl ReadStats for FakeStats {
    fn hot_bytes(&self, file: &FileEntry) -> u64 {
        file.random_high
    }

    fn skipped_rows(&self, file: &FileEntry) -> u64 {
        file.random_low
    }

    fn cooling(&self) -> Option<Cooling> {
        self.0
    }
}

fn plan(tree: TreeManifest, family: &str, goal: Goal, cooling: Option<Cooling>, excess_bytes: u64) -> Option<Plan> {
    plan_within(None, tree, family, goal, cooling, excess_bytes)
}

/// With a scope, plans as under cluster version 2.
fn plan_within(
    scope: Option<Scope>,
    tree: TreeManifest,
    family: &str,
    goal: Goal,
    cooling: Option<Cooling>,
    excess_bytes: u64,
) -> Option<Plan> {
    let (budgets, purge_within) = (Budgets { cache: 0, memtables: 0, fast: 0 }, Duration::from_millis(100));
    let tuning =
        Tuning { level0_runs: 2, level_bytes: 100, file_bytes: 80, purge_within, ..Tuning::for_budgets(budgets) };
    let (family, read_stats) = (&family.parse().unwrap(), &FakeStats(cooling));
    let (is_tiered, scope) = (scope.is_some(), scope.unwrap_or_default());
    let picker = Picker {
        tree: &tree,
        family,
        tuning: &tuning,
        now_ms: 1000,
        excess_bytes,
        read_stats,
        is_tiered,
        is_growing: false,
        scope,
    };
    pick_plans(&[picker], goal, 100).1.pop().map(|(_, plan)| plan)
}

type Scenario<'a> = (&'a str, &'a str, Goal, Option<(&'a str, Target)>);

fn check(cooling: Option<Cooling>, scenarios: &[Scenario]) {
    for &(before, family, goal, expected) in scenarios {
        let expected = expected.map(|(inputs, target)| Plan::new(tree(inputs).runs, target));
        assert_eq!(plan(tree(before), family, goal, cooling, 0), expected, "{before}");
    }
}

const AUTO: &str = "f";
const FAST: &str = "f,placement=fast";
const SLOW: &str = "f,placement=slow";

#[test]
fn levels_stay_within_their_targets_and_families_on_their_tier() {
    let all_fast = Bottom { fast_bytes: u64::MAX };
    check(
        None,
        &[
            ("0: a-z/9; 3: a-m/50", AUTO, Automatic, None),
            (
                "0: a-c/9; 0: b-d/9; 3: c-m/50 m-z/40",
                AUTO,
                Automatic,
                Some(("0: a-c/9; 0: b-d/9; 3: c-m/50", Level(3))),
            ),
            ("0: a-c/9; 0: b-d/9; 3: a-z/500", AUTO, Automatic, Some(("0: a-c/9; 0: b-d/9", Level(2)))),
            ("0: x-y/20; 0: v-w/20; 3: a-m/50", AUTO, Automatic, Some(("0: x-y/20; 0: v-w/20", Move(3)))),
            ("0: x-y/2; 0: v-w/2; 3: a-m/50", AUTO, Automatic, Some(("0: x-y/2; 0: v-w/2", Level(3)))),
            ("2: a-f/40 n-p/40; 3: a-m/300 m-z/100", AUTO, Automatic, None),
            ("2: a-f/50 n-p/50; 3: a-m/300 m-z/100", AUTO, Automatic, Some(("2: n-p/50; 3: m-z/100", Level(3)))),
            ("2: a-f/9; 3: a-m/90 m-z/90; 8: b-c/50", AUTO, Demote, Some(("3: m-z/90", Move(8)))),
            ("3: a-z/90; 8: a-z/900", AUTO, Demote, Some(("3: a-z/90", Move(7)))),
            ("3: a-z/90", FAST, Demote, None),
            ("0: a-z/9; 3: a-z/90", SLOW, Automatic, Some(("3: a-z/90", Move(8)))),
            ("0: a-z/9; 0: a-z/9", SLOW, Automatic, Some(("0: a-z/9; 0: a-z/9", Level(8)))),
            ("8: a-z/50", FAST, Automatic, Some(("8: a-z/50", all_fast))),
            ("3: a-m/50 m-z/50*", AUTO, RewriteClipped, Some(("3: m-z/50*", Level(3)))),
            ("0: a-z/9; 8: a-z/900", AUTO, Full, Some(("0: a-z/9; 8: a-z/900", Bottom { fast_bytes: 109 }))),
            ("0: a-z/9", SLOW, Full, Some(("0: a-z/9", Bottom { fast_bytes: 0 }))),
        ],
    );
}

#[test]
fn level_0_is_not_written_to_a_level_that_it_would_overfill() {
    let (above, all) = ("0: a-z/20; 0: a-z/20; 2: a-z/60", "0: a-z/20; 0: a-z/20; 2: a-z/60; 3: a-z/620");
    let with_room = "0: a-z/20; 0: a-z/20; 2: a-z/59";
    check(
        None,
        &[
            (all, AUTO, Automatic, Some((all, Level(3)))),
            (&format!("{with_room}; 3: a-z/620"), AUTO, Automatic, Some((with_room, Level(2)))),
            // Too large for one job.
            (&format!("{above}; 3: a-z/621"), AUTO, Automatic, Some((above, Level(2)))),
            ("0: x-y/20; 0: v-w/20; 2: a-b/60; 3: a-z/200", AUTO, Automatic, Some(("0: x-y/20; 0: v-w/20", Move(2)))),
        ],
    );
}

#[test]
fn the_further_demotion_is_behind_the_more_files_go_together() {
    let before = "3: a-b/80 b-c/80 c-d/80 d-e/80 e-f/80 f-g/80; 8: a-c/40 c-e/30 e-f/9 f-g/20";
    for (excess_bytes, inputs) in [
        (1, "3: e-f/80; 8: e-f/9"),
        (160, "3: e-f/80 f-g/80; 8: e-f/9 f-g/20"),
        (9999, "3: c-d/80 d-e/80 e-f/80 f-g/80; 8: c-e/30 e-f/9 f-g/20"),
    ] {
        assert_eq!(plan(tree(before), AUTO, Demote, None, excess_bytes).unwrap().inputs, tree(inputs).runs);
    }
}

#[test]
fn a_cutoff_is_resolved_before_anything_else() {
    let tree = TreeManifest { cutoffs: vec![Cutoff::default()], ..tree("0: a-b/9; 0: a-b/9; 3: x-z/50") };
    for goal in [Automatic, Demote] {
        assert_eq!(plan(tree.clone(), AUTO, goal, None, 0).unwrap().inputs, tree.runs);
    }
    assert_eq!(plan(tree.clone(), AUTO, RewriteClipped, None, 0), None);
    let mut clipped = tree;
    clipped.runs[2].files[0].size += 1;
    assert_eq!(plan(clipped.clone(), AUTO, RewriteClipped, None, 0).unwrap().inputs, clipped.runs);
}

#[test]
fn hot_rows_stay_and_cold_ones_go() {
    check(
        None,
        &[
            ("3: a-m/90,h=60 m-z/90; 8: m-z/50", AUTO, Demote, Some(("3: m-z/90; 8: m-z/50", Level(8)))),
            ("6: a-z/50; 8: a-z/90", AUTO, Demote, None),
            (
                "4: a-z/9; 4: a-z/9; 6: a-z/50; 8: a-z/90",
                AUTO,
                Automatic,
                Some(("4: a-z/9; 4: a-z/9; 6: a-z/50", Level(6))),
            ),
            ("4: a-z/9; 6: a-m/50,h=50 m-z/50,h=9", AUTO, Evict, Some(("6: m-z/50,h=9", DeleteOnly))),
            ("4: a-z/9; 6: a-z/50; 8: a-z/90", SLOW, Automatic, Some(("4: a-z/9; 6: a-z/50", DeleteOnly))),
            ("6: a-z/50,w=1", AUTO, Automatic, None),
        ],
    );
    let level = "6: a-f/50,w=1,h=40 f-m/50,w=2,h=20 m-z/50";
    let cooling = |is_full| Some(Cooling { written_before_ms: 500, is_full });
    check(cooling(false), &[(level, AUTO, Automatic, Some(("6: f-m/50,w=2,h=20", Level(6))))]);
    check(
        cooling(true),
        &[
            (level, AUTO, Automatic, Some(("6: a-f/50,w=1,h=40", Level(6)))),
            ("5: a-z/9,w=1; 6: a-z/500,w=2", AUTO, Automatic, Some(("5: a-z/9,w=1; 6: a-z/500,w=2", Level(6)))),
            ("6: a-z/50", AUTO, Automatic, None),
        ],
    );
}

#[test]
fn garbage_goes_when_that_pays_or_its_time_is_up() {
    let ttl = "f,ttl=500ms";
    check(
        None,
        &[
            ("0: a-z/20,m=20; 3: a-z/70", AUTO, Automatic, None),
            ("0: a-z/20,m=20; 3: a-z/60", AUTO, Automatic, Some(("0: a-z/20,m=20; 3: a-z/60", Level(3)))),
            ("2: a-z/20,m=1,s=2000; 3: a-z/9000", AUTO, Automatic, None),
            ("2: a-z/20,s=9020; 3: a-z/9000", AUTO, Automatic, Some(("2: a-z/20,s=9020; 3: a-z/9000", Level(3)))),
            ("3: a-z/50,d=901; 8: a-z/90", AUTO, Automatic, None),
            ("3: a-z/50,d=900; 8: a-z/90", AUTO, Automatic, Some(("3: a-z/50,d=900; 8: a-z/90", Level(8)))),
            ("3: a-m/50,d=900; 8: m-z/90", AUTO, Automatic, Some(("3: a-m/50,d=900", Level(3)))),
            ("3: a-m/50*,w=900", AUTO, Automatic, Some(("3: a-m/50*,w=900", Level(3)))),
            ("3: a-m/50,t=500 m-z/50,t=501", ttl, Automatic, Some(("3: a-m/50,t=500", DeleteOnly))),
            ("2: a-z/9,t=1,d=950; 3: a-z/50", ttl, Automatic, None),
            ("3: a-z/50,t=1", "f,ttl=500ms,min_versions=1", Automatic, None),
            ("3: a-z/50,t=1,w=900", "f,ttl=500ms,min_versions=1", Automatic, Some(("3: a-z/50,t=1,w=900", Level(3)))),
        ],
    );
}

#[test]
fn debt_is_what_compactions_must_rewrite_to_reach_the_targets() {
    for (text, family, debt) in [
        ("0: a-z/9; 3: a-z/50", AUTO, 0),
        ("0: a-z/9; 0: a-z/9; 3: a-z/50", AUTO, 68),
        // Level 2 is 50 past its target, which is a third of it, and so overlaps a third of level 3.
        ("2: a-z/150; 3: a-z/600", AUTO, 250),
        ("3: a-z/90; 8: a-z/50", SLOW, 90),
    ] {
        let (tree, family, read_stats) = (&tree(text), &family.parse().unwrap(), &FakeStats(None));
        let budgets = Budgets { cache: 0, memtables: 0, fast: 0 };
        let tuning = &Tuning { level0_runs: 2, level_bytes: 100, ..Tuning::for_budgets(budgets) };
        assert_eq!(
            Picker {
                tree,
                family,
                tuning,
                now_ms: 0,
                excess_bytes: 0,
                read_stats,
                is_tiered: false,
                is_growing: false,
                scope: Scope::default()
            }
            .debt_bytes(),
            debt,
            "{text}"
        );
    }
}

#[test]
fn garbage_is_what_is_clipped_away_or_hidden_by_tombstones() {
    for (text, garbage) in
        [("3: a-z/90", 0), ("3: a-z/90*", 1), ("0: a-z/10,m=10; 3: a-z/100", 11), ("0: a-z/10,m=10", 10)]
    {
        assert_eq!(garbage_bytes(&tree(text)), garbage, "{text}");
    }
}

fn tiered(before: &str, family: &str, goal: Goal, scope: Scope) -> Option<Plan> {
    plan_within(Some(scope), tree(before), family, goal, None, 0)
}

fn in_stack(inputs: &str, target: Target) -> Option<Plan> {
    Some(Plan::in_stack(tree(inputs).runs, target))
}

#[test]
fn stacks_merge_runs_of_similar_size_and_demotions_only_move() {
    let four = "7: a-z/10; 7: a-z/11; 7: a-z/12; 7: a-z/13";
    let uneven = "7: a-z/1; 7: a-z/30; 7: a-z/31; 7: a-z/500; 7: a-z/9000; 7: a-z/99000; 8: a-z/999000";
    for (before, family, goal, expected) in [
        ("0: a-z/8; 0: a-m/9 m-z/9; 8: a-z/900", AUTO, Demote, in_stack("0: a-m/9 m-z/9", Move(7))),
        ("0: a-z/9; 3: a-m/80 m-z/80; 7: a-l/90; 8: a-z/90", AUTO, Demote, in_stack("3: m-z/80", Move(7))),
        ("0: a-z/8; 0: a-z/9; 8: a-z/900", SLOW, Automatic, in_stack("0: a-z/8; 0: a-z/9", Level(7))),
        // Runs that are on their way to the slow levels are left alone.
        ("0: a-z/8; 0: a-z/9; 8: a-z/900", AUTO, Automatic, None),
        ("0: a-z/8; 0: a-z/9; 3: a-z/90", AUTO, Automatic, None),
        (
            "0: a-z/1; 0: a-z/2; 0: a-z/3; 0: a-z/30; 3: a-z/90",
            AUTO,
            Automatic,
            in_stack("0: a-z/1; 0: a-z/2; 0: a-z/3", Level(0)),
        ),
        ("4: a-z/8; 4: a-z/9; 6: a-z/90; 8: a-z/900", AUTO, Automatic, in_stack("4: a-z/8; 4: a-z/9", Level(4))),
        ("7: a-z/10; 7: a-z/11; 7: a-z/12; 8: a-z/900", AUTO, Automatic, None),
        (&format!("{four}; 8: a-z/900"), AUTO, Automatic, in_stack(four, Level(7))),
        (uneven, AUTO, Automatic, in_stack("7: a-z/1; 7: a-z/30; 7: a-z/31", Level(7))),
        (
            &uneven.replace("99000;", "999000,o=99;"),
            AUTO,
            Automatic,
            in_stack("7: a-z/1; 7: a-z/30; 7: a-z/31", Level(7)),
        ),
        // Only overwrites count against space, and only the cluster that has them is merged.
        ("7: a-m/90,o=40; 8: a-m/100 m-z/100", AUTO, Automatic, None),
        ("7: a-m/90,o=50; 8: a-m/100 m-z/100", AUTO, Automatic, in_stack("7: a-m/90,o=50; 8: a-m/100", Level(8))),
        // Deletes take everything beneath them along, and nothing above.
        (
            "7: a-z/1; 7: c-d/2,d=900; 7: b-f/30 g-h/30; 8: a-c/900 e-g/900 g-z/900",
            AUTO,
            Automatic,
            in_stack("7: c-d/2,d=900; 7: b-f/30; 8: a-c/900 e-g/900", Level(8)),
        ),
    ] {
        assert_eq!(tiered(before, family, goal, Scope::default()), expected, "{before}");
    }
}

#[test]
fn a_full_slow_stack_is_merged_before_anything_more_is_demoted() {
    let before = (1..=16).fold("0: a-z/9".to_owned(), |text, run| format!("{text}; 7: a-z/{run}"));
    assert!(tiered(&before, AUTO, Demote, Scope::default()).unwrap().is_slow_merge());
    assert_eq!(tiered(&before, AUTO, Demote, Scope { pool: Some(Pool::Local), claims: &[] }), None);
}

#[test]
fn a_plan_leaves_the_inputs_and_levels_of_running_jobs_alone() {
    let (upper, lower) = ("7: a-z/10; 7: a-z/11; 7: a-z/12; 7: a-z/13", "7: a-z/900; 8: a-z/901");
    let slow_merge = in_stack(lower, Level(8));
    let into_level3 = Some(Plan::new(tree("2: a-m/50; 3: a-m/99").runs, Level(3)));
    for (before, running, goal, expected) in [
        (&*format!("{upper}; {lower}"), &slow_merge, Automatic, in_stack(upper, Level(7))),
        (&format!("0: a-z/9; {lower}"), &slow_merge, Demote, in_stack("0: a-z/9", Move(7))),
        ("2: a-m/50; 3: a-m/99 m-z/99", &into_level3, Demote, None),
        // Both would need the revision.
        ("0: a-z/9; 8: a-z/90", &Some(Plan::without_inputs(4)), Demote, None),
    ] {
        let claims = &[Claim::new(0, running.as_ref().unwrap())];
        assert_eq!(tiered(before, AUTO, goal, Scope { pool: None, claims }), expected, "{before}");
    }
}

#[test]
fn an_edit_in_a_stack_keeps_the_order_of_overlapping_files_or_is_refused() {
    let before = "7: a-c/1 m-p/2; 7: a-h/3 n-z/4; 8: a-z/5";
    for (inputs, added, after) in [
        ("7: a-c/1; 7: a-h/3", "7: a-h/9", Some("7: m-p/2; 7: a-h/9 n-z/4; 8: a-z/5")),
        ("7: a-h/3; 8: a-z/5", "8: a-z/9", Some("7: m-p/2; 7: a-c/1 n-z/4; 8: a-z/9")),
        ("7: a-h/3 n-z/4; 8: a-z/5", "8: a-k/9", Some("7: a-c/1; 8: a-k/9 m-p/2")),
        // The inputs may have changed their level since the job was planned.
        ("7: a-z/5", "7: a-z/9", Some("7: a-c/1 m-p/2; 7: a-h/3 n-z/4; 8: a-z/9")),
        ("7: a-c/1; 8: a-z/5", "8: a-z/9", None),
        ("7: a-c/7", "7: a-c/9", None),
    ] {
        let (mut changed, added) = (tree(before), tree(added).runs);
        let edits = in_stack(inputs, Level(added[0].level)).unwrap().edits(&changed, added);
        changed.revision += 1;
        let applied = edits[0].apply(&mut changed).map(|()| changed.runs);
        assert_eq!(applied, after.map(|after| tree(after).runs), "{inputs}");
    }
}
