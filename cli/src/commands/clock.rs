//! `clock`.

use clap::Subcommand;
use serde_json::json;
use terrace_common::text::{escape, quote};
use terrace_env::clock::{MAX_SKEW_MS, describe_gap};

use super::confirm::confirm;
use super::output::with_spinner;
use super::{Context, Result};

#[derive(Subcommand)]
#[command(after_help = "'terrace status' says when one of these is needed.

Examples:
  terrace clock accept 127.0.0.1:7400
  terrace clock reset users")]
pub enum Command {
    /// Tell a server that the jump of its system clock was right, so that it uses the new time
    Accept {
        /// A master, a region server or a standalone server
        #[arg(value_name = "ADDR")]
        address: String,
    },
    /// Move a table's region clocks that are in the future back to the present, along with the timestamps they assigned
    Reset {
        /// The table
        table: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        match self {
            Self::Accept { address } => {
                let moved_ms = context.client().await?.accept_clock(&address).await?;
                let (server, gap) = (escape(&address), describe_gap(moved_ms.unsigned_abs()));
                let words = match moved_ms {
                    _ if moved_ms.unsigned_abs() <= MAX_SKEW_MS => format!("the clock of {server} had not jumped"),
                    0.. => format!("the time of {server} has moved {gap} forward"),
                    _ => format!("the time of {server} has moved {gap} back"),
                };
                context.print(json!({"address": address, "moved_ms": moved_ms}), words)
            }
            Self::Reset { table, yes } => {
                if !yes {
                    confirm(&format!("pause writes to table {}, and move its future timestamps back", quote(&table)))?;
                }
                let client = context.client().await?;
                let regions = with_spinner("resetting", client.reset_clocks(&table)).await?;
                let words = match regions.len() {
                    0 => format!("no region of table {} has a clock in the future", escape(&table)),
                    count => format!("reset the clocks of {count} regions of table {}", escape(&table)),
                };
                context.print(json!({"table": table, "regions": regions}), words)
            }
        }
    }
}
