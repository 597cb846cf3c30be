//! Seeded random histories against the model. `TERRACE_SEED` repeats a run, and `TERRACE_HISTORIES` makes it longer.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use terrace_common::{
    ClusterVersion, ErrorKind, Family, FamilyId, KeyRange, Mutation, Row, Schema, SharedClusterVersion,
};
use terrace_engine::Goal::{Automatic, Demote, Evict, Full, Promote, RewriteClipped};
use terrace_engine::{Budgets, Caching, Output, PageRequest, Tuning};
use terrace_env::sim::test_seed;
use terrace_model::{Generator, Model};
use terrace_store::manifest::SLOW_STACK;

use crate::owner::{LARGE_BUDGETS, Owner};

/// Everything that must not change an answer: the settings, and when background work and crashes happen.
struct Timing {
    random: SmallRng,
    /// One step in so many has background work. 0 for none.
    pace: u32,
    /// Finished jobs whose edits are still on their way.
    flush: Option<Output>,
    compactions: [Option<Output>; 2],
}

impl Timing {
    fn new(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let pace = if seed == 0 { 0 } else { *[1, 1, 2, 6].choose(&mut random).unwrap() };
        Self { random, pace, flush: None, compactions: [None, None] }
    }

    fn settings(&mut self, has_long_columns: bool) -> (Budgets, Tuning) {
        let caching = self.caching();
        let mut pick = |choices: &[usize]| *choices.choose(&mut self.random).unwrap();
        let budgets = Budgets {
            cache: pick(&[0, 4000, 12_000, 40_000, 1 << 22]) as u64,
            fast: pick(&[0, 6000, 200_000, 1 << 30]) as u64,
            ..LARGE_BUDGETS
        };
        let tuning = Tuning {
            block_min_bytes: pick(&[1, 100, 4096]),
            block_max_bytes: pick(&[1, 400, 65536]),
            block_records: pick(&[0, 3]),
            partition_bytes: pick(&[1, 4096]),
            piece_bytes: pick(if has_long_columns { &[1, 40, 200, 1000] } else { &[1, 200, 32768] }),
            file_bytes: pick(&[1, 1500, 1 << 20]) as u64,
            level0_runs: pick(&[1, 2, 5]),
            level_bytes: pick(&[100, 2000]) as u64,
            page_bytes: pick(&[1, 40, 1 << 20]),
            trim_every: Duration::from_millis(pick(&[1, 30_000]) as u64),
            score_merge_interval: Duration::from_millis(1),
            promote_after: Duration::ZERO,
            purge_within: Duration::from_millis(pick(&[5, 1 << 30]) as u64),
            caching,
            ..Tuning::for_budgets(budgets)
        };
        (budgets, tuning)
    }

    /// Half of the histories use every cache. The others turn some off, so that those cannot mask a bug in the rest.
    fn caching(&mut self) -> Caching {
        let all = self.random.random();
        let [two_queue, rows, pointers, buckets, refresh, promotion] = [(); 6].map(|()| all || self.random.random());
        Caching {
            two_queue,
            rows,
            pointers,
            fixed_percent: None,
            buckets,
            indexes: buckets || rows,
            buffer_percent: 10_000,
            refresh,
            promotion,
        }
    }

    async fn step(&mut self, owner: &mut Owner, now: u64) {
        if self.pace == 0 || !self.random.random_ratio(1, self.pace) {
            return;
        }
        let goals = [(Automatic, 16), (Demote, 12), (Promote, 12), (RewriteClipped, 2), (Evict, 1), (Full, 1)];
        let goal = goals.choose_weighted(&mut self.random, |(_, weight)| *weight).unwrap().0;
        // An upgrade, while the edits of version 1 may be on their way.
        if self.random.random_ratio(1, 400) {
            owner.options.cluster_version.raise(ClusterVersion::V2);
        }
        let view = owner.region.view();
        match self.random.random_range(0..100) {
            0..15 => owner.seal(),
            15..18 => {
                if let Some(repack) = view.planner().plan_repack(&|_, _| true, now) {
                    assert!(owner.commit(repack.run().await.unwrap()));
                }
            }
            18..50 => advance(&mut self.flush, view.planner().plan_flush(now), owner).await,
            // Two at once, as under two leaders in turn.
            50..99 => {
                let pending = &mut self.compactions[usize::from(self.random.random_ratio(1, 5))];
                advance(pending, view.planner().plan_compaction(goal, now), owner).await;
            }
            _ => {
                owner.disk.fail_after(self.random.random_range(0..10));
                if let Some(job) = view.planner().plan_flush(now).or_else(|| view.planner().plan_compaction(Full, now))
                {
                    drop(job.run().await);
                }
                (self.flush, self.compactions) = Default::default();
                owner.options.mapped = self.random.random();
                owner.options.cluster_version.raise(ClusterVersion(self.random.random_range(1..=2)));
                owner.crash(self.random.random()).await;
            }
        }
    }
}

/// The fields of an edit that the first release would skip.
#[derive(Clone, PartialEq, prost::Message)]
struct NewFields {
    #[prost(message, repeated, tag = "2")]
    trees: Vec<NewTreeFields>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct NewTreeFields {
    #[prost(uint32, optional, tag = "20")]
    stack: Option<u32>,
    #[prost(bool, tag = "21")]
    is_optional: bool,
}

/// Commits the job that is under way, which may have been overtaken, or else runs the next.
async fn advance(pending: &mut Option<Output>, next: Option<terrace_engine::Job>, owner: &mut Owner) {
    match (pending.take(), next) {
        (Some(output), _) => {
            let edit = NewFields::decode(&output.edit.encode_to_vec()[..]).unwrap();
            owner.commit(output);
            if owner.options.cluster_version.get() == ClusterVersion::V1 {
                assert!(edit.trees.iter().all(|tree| *tree == NewTreeFields::default()), "{edit:?}");
                for tree in owner.region.view().manifest().trees {
                    assert!(tree.stack(SLOW_STACK).len() <= 1);
                    assert!(tree.files().all(|file| file.overwrite_percent.is_none()));
                }
            }
        }
        (None, Some(job)) => *pending = Some(job.run().await.unwrap()),
        (None, None) => {}
    }
}

/// Plays one history, checks each answer against the model, and returns the rows that were read.
async fn play(mut generate: Generator, timing: u64) -> Vec<Row> {
    let (mut timing, mut model) = (Timing::new(timing), Model::default());
    generate.families = vec!["a".into(), "b".into()];
    let families = vec![generate.settings("a"), generate.settings("b")];
    model.alter(families.clone(), &[], 0);
    let (budgets, tuning) = timing.settings(generate.has_long_columns);
    let mut owner = Owner::new(families, budgets, tuning).await;
    owner.options.packs = timing.random.random_ratio(3, 4);
    if timing.random.random() {
        owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V1);
    }
    owner.restart().await;
    let mut answers = Vec::new();
    for step in 0..500 {
        generate.now += u64::from(generate.one_in(2));
        let now = generate.now;
        match generate.random.random_range(0..200) {
            0..2 => {
                let (schema, kept) = altered(owner.region.view().schema(), &mut generate);
                model.alter(schema.families.iter().map(|(_, family)| family.clone()).collect(), &kept, now);
                owner.flush(now).await;
                owner.region.alter(Arc::new(schema), now).unwrap();
            }
            2 => {
                let range = generate.row_range();
                model.delete_range(&range);
                owner.flush(now).await;
                owner.region.delete_range(&range).unwrap();
            }
            3..15 => {
                let row = generate.row();
                let mutations = [(); 6].map(|()| Mutation { row: row.clone(), ..generate.mutation() });
                for (mutation, outcome) in mutations.iter().zip(owner.mutate_together(&mutations, now).await) {
                    let expected = model.mutate(mutation, now).ok_or(ErrorKind::Invalid);
                    assert_eq!(outcome.map_err(|error| error.kind()), expected, "step {step}: {mutations:?}");
                }
            }
            15..115 => {
                let mutation = generate.mutation();
                let outcome = owner.mutate(&mutation, now).await.map_err(|error| error.kind());
                assert_eq!(
                    outcome,
                    model.mutate(&mutation, now).ok_or(ErrorKind::Invalid),
                    "step {step}: {mutation:?}"
                );
            }
            115..175 => {
                let (row, select) = (generate.row(), generate.select());
                let cells = owner.region.view().reader(&select, now).unwrap().get(&row).await.unwrap();
                let found = Vec::from_iter((!cells.is_empty()).then(|| Row::new(row.clone(), cells)));
                assert_eq!(found, model.scan(&KeyRange::only(&row), false, &select, now), "step {step}: {select:?}");
                answers.extend(found);
            }
            _ => {
                let request = PageRequest {
                    range: generate.row_range(),
                    reverse: generate.one_in(2),
                    select: generate.select(),
                    max_rows: generate.random.random_range(0..4),
                    count_only: generate.one_in(5),
                    ..PageRequest::default()
                };
                let rows = model.scan(&request.range, request.reverse, &request.select, now);
                let expected = if request.count_only { (Vec::new(), rows.len() as u64) } else { (rows, 0) };
                let is_refused = owner.options.cluster_version.get() == ClusterVersion::V1
                    && request.select.filter.as_ref().is_some_and(|filter| filter.needs_version_2());
                if !is_refused {
                    let found = owner.scan(request.clone(), now, async |owner| timing.step(owner, now).await).await;
                    assert_eq!(found, expected, "step {step}: {request:?}");
                }
                answers.extend(expected.0);
            }
        }
        timing.step(&mut owner, now).await;
    }
    answers
}

/// Changes the settings of one family, or drops it and adds it again. Returns the families that keep their data.
fn altered(schema: &Schema, generate: &mut Generator) -> (Schema, Vec<String>) {
    let mut schema = Schema { generation: schema.generation + 1, ..schema.clone() };
    let mut kept = generate.families.clone();
    let (id, family): &mut (FamilyId, Family) = &mut schema.families[generate.random.random_range(0..2)];
    *family = generate.settings(&family.name);
    if generate.one_in(6) {
        *id = FamilyId(10 + schema.generation as u32);
        kept.retain(|name| *name != family.name);
    }
    (schema, kept)
}

fn seeds(default: u64) -> impl Iterator<Item = u64> {
    let count = std::env::var("TERRACE_HISTORIES").map_or(default, |count| count.parse().unwrap());
    (test_seed()..).take(count as usize).inspect(|seed| println!("playing TERRACE_SEED={seed}"))
}

#[tokio::test]
async fn the_engine_answers_as_the_model_does() {
    for seed in seeds(24) {
        play(Generator::new(seed), seed + 1).await;
    }
}

#[tokio::test]
async fn columns_that_are_cut_into_many_pieces_answer_as_the_model_does() {
    for seed in seeds(12) {
        play(Generator::with_long_columns(seed), seed + 1).await;
    }
}

#[tokio::test]
async fn no_setting_and_no_timing_of_flushes_and_compactions_changes_an_answer() {
    for seed in seeds(4) {
        let undisturbed = play(Generator::new(seed), 0).await;
        assert!(!undisturbed.is_empty());
        for timing in 1..=4 {
            assert_eq!(play(Generator::new(seed), seed + timing).await, undisturbed);
        }
    }
}
