//! How experiments are sized and repeated.

use terrace_client::Result;

use crate::report::{Figures, Variant};

/// The fewest runs whose median ignores one disturbed run.
pub(super) const RUNS: usize = 3;

/// Scales a count that is `usual` at scale 1. The minimum keeps a tiny scale from leaving the table empty.
pub(super) fn scaled(usual: u64, scale: f64) -> u64 {
    ((usual as f64 * scale) as u64).max(100)
}

/// Runs the variants in turn and then again, so that a slow spell of the machine falls on all of them alike.
/// A run gives figures for each of `phases`, which are reported one after the other as `phase/variant`.
pub(super) async fn compare<V>(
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
    for (index, phase) in phases.iter().enumerate() {
        for ((name, _), runs) in variants.iter().zip(&runs) {
            let name = if phases.len() > 1 { format!("{phase}/{name}") } else { (*name).to_owned() };
            reported.push(Variant::new(name, &Vec::from_iter(runs.iter().map(|run| run[index].clone()))));
        }
    }
    Ok(reported)
}
