//! `explain`.

use clap::Args;
use serde_json::json;
use terrace_client::{Explanation, ReadStep};
use terrace_common::text::{escape, format_size};

use super::arguments::Escaped;
use super::output::{Grid, counted, format_elapsed};
use super::{Context, Result};

/// Read a row, and show the region and layers that the read touched, and what each cost
#[derive(Args)]
#[command(after_help = "\
The read is a real one, so repeating it shows the effect of the caches.

Example:
  terrace explain users ada")]
pub struct Explain {
    /// The table
    table: String,
    /// The row's key
    #[arg(allow_hyphen_values = true)]
    row: Escaped,
}

impl Explain {
    pub async fn run(self, context: &mut Context) -> Result {
        let Explanation { region, range, server, barrier, steps, cells, bytes, .. } =
            context.table(&self.table).await?.explain(&self.row).await?;
        let step = |step: &ReadStep| {
            json!({
                "family": step.family.as_ref().map(escape),
                "place": step.place,
                "layer": step.layer,
                "found": step.found,
                "reads": step.reads,
                "elapsed_ns": step.elapsed.as_nanos() as u64,
            })
        };
        let json = json!({
            "region": region,
            "start": escape(&range.start),
            "end": escape(&range.end),
            "server": server,
            "barrier_ns": barrier.as_nanos() as u64,
            "steps": steps.iter().map(step).collect::<Vec<_>>(),
            "cells": cells,
            "bytes": bytes,
        });
        let found =
            if cells > 0 { format!("{}, {}", counted(cells, "cell"), format_size(bytes)) } else { "no row".into() };
        let (barrier, reading) = (format_elapsed(barrier), format_elapsed(steps.iter().map(|step| step.elapsed).sum()));
        let summary = format!(
            "region  {region}, with the keys {range}\nleader  {server}, which made sure of that in {barrier}\n\
             found   {found}, in {reading}\n"
        );
        context.print(json, summary)?;
        let mut grid = Grid::new(["FAMILY", "LAYER", "FOUND", "READS", "TIME", "PLACE"]);
        for ReadStep { family, place, layer, found, reads, elapsed, .. } in
            steps.into_iter().filter(|_| !context.options.json)
        {
            let (family, found) = (family.map_or("(all)".into(), escape), if found { "yes" } else { "no" });
            grid.push(
                &mut context.out,
                [family, layer, found.into(), reads.to_string(), format_elapsed(elapsed), place],
            )?;
        }
        Ok(grid.flush(&mut context.out)?)
    }
}
