//! Comparisons between variants of the engine, each on a fresh table in a temporary folder.

mod blocks;
mod cache_mix;
mod compaction;
mod mapped;
mod prefix;
mod rig;
mod slow_disk;
mod tiering;

use terrace_client::Result;

pub use blocks::blocks;
pub use cache_mix::cache_mix;
pub use compaction::compaction;
pub use mapped::mapped;
pub use prefix::prefix_scans;
pub use rig::{Files, Rig};
pub use tiering::{Tiering, tiering};

use crate::report::{Figures, Variant};

const RUNS: usize = 3;

/// How many records an experiment has that has `usual` at scale 1.
fn scaled(usual: u64, scale: f64) -> u64 {
    ((usual as f64 * scale) as u64).max(100)
}

/// Runs the variants in turn and then again, so that a slow spell of the machine falls on all of them alike.
/// A run gives figures for each of `phases`, which are reported one after the other as `phase/variant`.
async fn compare<V>(
    variants: &[(&str, V)],
    phases: &[&str],
    progress: &dyn Fn(&str),
    run: impl AsyncFn(&V) -> Result<Vec<Figures>>,
) -> Result<Vec<Variant>> {
    let mut runs = vec![Vec::new(); variants.len()];
    for round in 1..=RUNS {
        for ((name, variant), runs) in variants.iter().zip(&mut runs) {
            progress(&format!("run {round} of {RUNS}: {name}"));
            runs.push(run(variant).await.map_err(|error| error.context(name))?);
        }
    }
    let mut reported = Vec::new();
    for (at, phase) in phases.iter().enumerate() {
        for ((name, _), runs) in variants.iter().zip(&runs) {
            let name = if phases.len() > 1 { format!("{phase}/{name}") } else { (*name).to_owned() };
            reported.push(Variant::new(name, &Vec::from_iter(runs.iter().map(|run| run[at].clone()))));
        }
    }
    Ok(reported)
}
