//! Comparisons between variants of the engine, each on a fresh table in a temporary folder.

mod blocks;
mod rig;

use terrace_client::Result;

pub use blocks::blocks;

use crate::report::{Figures, Variant};

const RUNS: usize = 3;

/// Runs the variants in turn and then again, so that a slow spell of the machine falls on all of them alike.
async fn compare<V>(
    variants: &[(&str, V)],
    progress: &dyn Fn(&str),
    run: impl AsyncFn(&V) -> Result<Figures>,
) -> Result<Vec<Variant>> {
    let mut runs = vec![Vec::new(); variants.len()];
    for round in 1..=RUNS {
        for ((name, variant), runs) in variants.iter().zip(&mut runs) {
            progress(&format!("run {round} of {RUNS}: {name}"));
            runs.push(run(variant).await.map_err(|error| error.context(name))?);
        }
    }
    Ok(variants.iter().zip(runs).map(|((name, _), runs)| Variant::new(*name, &runs)).collect())
}
