//! Write and space amplification of many regions on one engine, counted in bytes.

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use terrace_common::{ClusterVersion, Compression, Family, KeyRange, Mutation, Select, SharedClusterVersion};
use terrace_engine::{Budgets, Engine, Goal, Region, Tuning};
use terrace_env::sim::test_seed;
use terrace_store::Manifest;

use crate::owner::{LARGE_BUDGETS, Owner};

const REGIONS: usize = 16;
/// For each region.
const FLUSHES: usize = 20;
const FLUSH_ROWS: usize = 16;
const VALUE_BYTES: usize = 2000;
const DATA_BYTES: u64 = (REGIONS * FLUSHES * FLUSH_ROWS * VALUE_BYTES) as u64;

/// As in `terrace bench store`, a tenth of the data fits on local disk.
struct Node {
    engine: Engine,
    regions: Vec<Region>,
    /// The keys that each region has.
    keys: Vec<String>,
    random: SmallRng,
}

impl Node {
    async fn new(version: ClusterVersion) -> Self {
        let budgets = Budgets { cache: 1 << 20, fast: DATA_BYTES / 10, ..LARGE_BUDGETS };
        let family = Family::new("f").compression(Compression::None);
        let mut owner = Owner::new(vec![family], budgets, Tuning::for_budgets(budgets)).await;
        owner.options.cluster_version = SharedClusterVersion::new(version);
        owner.restart().await;
        let (engine, schema) = (owner.engine, owner.region.view().schema().clone());
        let open = |_| Region::open(&engine, schema.clone(), KeyRange::all(), Manifest::default()).unwrap();
        let mut random = SmallRng::seed_from_u64(test_seed());
        let keys = (0..FLUSHES * FLUSH_ROWS).map(|_| format!("{:016x}", random.random::<u64>())).collect();
        Self { regions: (0..REGIONS).map(open).collect(), engine, keys, random }
    }

    /// Writes every row of every region once, in random order.
    async fn write_all(&mut self, value: u8) {
        self.keys.shuffle(&mut self.random);
        for keys in self.keys.chunks(FLUSH_ROWS) {
            for region in &self.regions {
                for key in keys {
                    let mutation = Mutation::new(key).put("f", "q", [value; VALUE_BYTES]);
                    region.apply(&region.view().write_evaluator().blind(&mutation, value.into()).unwrap()).unwrap();
                }
                region.seal(0);
                let flush = region.view().planner().plan_flush(value.into()).unwrap();
                region.apply_edit(&flush.run().await.unwrap().edit).unwrap();
                while compact(region, Goal::Automatic).await {}
                while self.engine.fast_excess() > 0 {
                    let largest = self.regions.iter().max_by_key(|region| region.view().usage().demotable_bytes);
                    assert!(compact(largest.unwrap(), Goal::Demote).await);
                }
            }
        }
        for region in &self.regions {
            while compact(region, Goal::Automatic).await {}
        }
    }

    fn write_ratio(&self) -> f64 {
        let stats = self.engine.stats();
        (stats.flushed_bytes + stats.compacted_bytes) as f64 / stats.flushed_bytes as f64
    }

    fn space_ratio(&self) -> f64 {
        let usages = self.regions.iter().map(|region| region.view().usage());
        usages.map(|usage| usage.fast_bytes + usage.slow_bytes).sum::<u64>() as f64 / DATA_BYTES as f64
    }
}

async fn compact(region: &Region, goal: Goal) -> bool {
    let Some(job) = region.view().planner().plan_compaction(goal, 9) else { return false };
    region.apply_edit(&job.run().await.unwrap().edit).unwrap();
    true
}

#[tokio::test]
async fn many_regions_with_small_flushes_rewrite_little_and_keep_few_overwritten_rows() {
    let mut node = Node::new(ClusterVersion::V2).await;
    node.write_all(1).await;
    println!("the load wrote {:.2} bytes for each flushed", node.write_ratio());
    assert!(node.write_ratio() <= 3.5);

    node.write_all(2).await;
    node.write_all(3).await;
    println!("after the overwrites: {:.2} written, {:.2} stored", node.write_ratio(), node.space_ratio());
    assert!(node.space_ratio() <= 1.5 && node.write_ratio() <= 6.0);
    let (view, select) = (node.regions[0].view(), Select::new());
    for key in &node.keys {
        assert_eq!(view.reader(&select, 9).unwrap().get(&key.clone().into()).await.unwrap()[0].value[0], 3);
    }
}

#[tokio::test]
async fn a_node_of_version_1_rewrites_more() {
    let mut node = Node::new(ClusterVersion::V1).await;
    node.write_all(1).await;
    assert!(node.write_ratio() > 3.5, "{}", node.write_ratio());
}
