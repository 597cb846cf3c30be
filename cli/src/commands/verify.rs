//! `verify`.

use clap::Args;
use serde_json::json;
use terrace_client::{Finding, Verification};
use terrace_common::text::{escape, format_size};

use super::output::{counted, with_spinner};
use super::{Context, Failure, Result};

/// Check a table's files and replicas, and repair the copies that are damaged
///
/// Reads every file in the store and on each replica's disk, while the table stays in use. Fails if it finds
/// something that it cannot repair, and names the rows concerned.
#[derive(Args)]
#[command(after_help = "Example:\n  terrace verify users")]
pub struct Verify {
    /// The table
    table: String,
}

impl Verify {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        let Verification { regions, files, bytes, findings, .. } =
            with_spinner("verifying", client.verify_table(&self.table)).await?;
        findings.iter().try_for_each(|finding| print(context, finding))?;
        let repaired = findings.iter().filter(|finding| finding.repaired).count() as u64;
        let (left, table) = (findings.len() as u64 - repaired, escape(&self.table));
        let outcome = match (repaired, left) {
            (0, 0) => "all sound".to_owned(),
            _ => format!("{repaired} repaired, {left} not repaired"),
        };
        let read = format!("{}, {}, {}", counted(regions, "region"), counted(files, "file"), format_size(bytes));
        let json = json!({
            "table": self.table,
            "regions": regions,
            "files": files,
            "bytes": bytes,
            "repaired": repaired,
            "unrepaired": left,
        });
        context.print(json, format!("verified table {table} ({read}): {outcome}"))?;
        match left {
            0 => Ok(()),
            _ => Err(Failure::failed(format!("table {table} has {} left", counted(left, "problem")))),
        }
    }
}

fn print(context: &mut Context, finding: &Finding) -> Result {
    let Finding { region, file, server, range, problem, repaired, .. } = finding;
    let what = file.as_ref().map_or("the replica".into(), |file| format!("file {file}"));
    let place = server.as_ref().map_or("in the store".into(), |server| format!("on {server}"));
    let state = if *repaired { "repaired" } else { "problem" };
    let json = json!({
        "region": region,
        "file": file,
        "server": server,
        "start": escape(&range.start),
        "end": escape(&range.end),
        "problem": problem,
        "repaired": repaired,
    });
    context.print(json, format!("{state}: region {region}, rows {range}, {what} {place}: {problem}"))
}
