//! `region salvage`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::Args;
use serde_json::json;
use terrace_client::{KeyRange, Salvage, SalvageSource};
use terrace_common::text::escape;

use super::confirm::confirm;
use super::output::with_spinner;
use super::{Context, Result};

/// The end of the year 9999. RFC 3339 cannot write a later time.
const MAX_TIME: Duration = Duration::from_secs(253_402_300_799);

/// Rebuild a region that has lost a majority of its replicas for good
///
/// Uses the best replica that is left, or else the region's last checkpoint, and says which writes may be lost.
/// Other regions are not touched. 'terrace status' names the regions that need this.
#[derive(Args)]
#[command(after_help = "Examples:\n  terrace region salvage 4\n  terrace region salvage 4 --yes")]
pub struct SalvageRegion {
    /// The region's id
    id: u64,
    /// Go ahead. Without this, the plan is shown first, and must be confirmed on a terminal
    #[arg(long)]
    yes: bool,
}

impl SalvageRegion {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        if self.yes {
            return print(context, &with_spinner("salvaging", client.salvage_region(self.id)).await?, true);
        }
        let plan = with_spinner("looking for survivors", client.plan_salvage(self.id)).await?;
        print(context, &plan, false)?;
        context.out.flush()?;
        confirm(&format!("rebuild region {}, and give up any write that its source lacks", self.id))?;
        print(context, &with_spinner("salvaging", client.salvage_as_planned(&plan)).await?, true)
    }
}

fn print(context: &mut Context, salvage: &Salvage, is_done: bool) -> Result {
    let Salvage { region, table, range, source, complete_until, lost_ranges, notes, .. } = salvage;
    let (kind, server, name, words) = match source {
        SalvageSource::Replica { server } => ("replica", Some(server), None, format!("the replica on {server}")),
        SalvageSource::SetAsideLog { server, name } => {
            ("set_aside_log", Some(server), Some(name), format!("the log {} on {server}", escape(name)))
        }
        SalvageSource::Checkpoint { name } => {
            ("checkpoint", None, Some(name), format!("{name} in the store, and the archive after it"))
        }
        SalvageSource::Founding => {
            ("none", None, None, "none is left, so the region is as it was created, plus its archive".into())
        }
        _ => ("earlier_attempt", None, None, "the one that an earlier attempt of this command chose".into()),
    };
    let since_epoch = |time: &SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().min(MAX_TIME);
    let complete_until = complete_until.as_ref().map(since_epoch);
    let writes = complete_until.map_or("all writes".to_owned(), |time| {
        format!("writes after {}", humantime::format_rfc3339_millis(UNIX_EPOCH + time))
    });
    let mut lines = vec![
        format!("region   {region} of table {}, with the keys {range}", escape(table)),
        format!("source   {words}"),
        format!("loss     {writes} may be lost"),
    ];
    lines.extend(
        lost_ranges
            .iter()
            .map(|keys| format!("loss     rows in {keys} may be lost, since a file is missing or damaged")),
    );
    lines.extend(notes.iter().map(|note| format!("note     {note}")));
    lines.extend(is_done.then(|| format!("salvaged region {region}")));
    let keys = |range: &KeyRange| json!({"start": escape(&range.start), "end": escape(&range.end)});
    let json = json!({
        "id": region,
        "table": table,
        "start": escape(&range.start),
        "end": escape(&range.end),
        "source": kind,
        "server": server,
        "name": name,
        "complete_until_ms": complete_until.map(|time| time.as_millis() as u64),
        "lost_ranges": lost_ranges.iter().map(keys).collect::<Vec<_>>(),
        "notes": notes,
        "salvaged": is_done,
    });
    context.print(json, lines.join("\n"))
}
