//! `table alter`. It asks before a change that loses data, and notes changes that may be mistakes.

use std::time::Duration;

use terrace_client::{Alter, Client, Family, TableInfo};
use terrace_common::text::{format_duration, quote};
use terrace_env::time::sleep;

use super::confirm::{confirm_on_terminal, is_interactive};
use super::output::{note, spinner};
use super::{Context, Result};

/// A new family's name that is this many edits or fewer from an existing one may be a typing error. More edits would
/// flag names that are merely related.
const MAX_TYPO_EDITS: usize = 2;
/// Each update of the progress line lists all of the table's regions.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(
    context: &mut Context,
    table: &str,
    specs: &[String],
    dropped: &[String],
    replicas: Option<u32>,
    history: Option<Duration>,
    yes: bool,
) -> Result {
    let client = context.client().await?;
    let current = client.describe_table(table).await?;
    let (mut families, mut notes) = (Vec::<Family>::new(), Vec::new());
    for spec in specs {
        let family = with_settings(spec, |name| current.family(name).cloned())?;
        family.validate()?;
        match families.iter_mut().find(|earlier| earlier.name == family.name) {
            Some(earlier) => {
                let name = quote(&family.name);
                notes.push(format!("only the last --family for {name} was applied: give all its settings in one"));
                *earlier = family;
            }
            None => families.push(family),
        }
    }
    for name in dropped.iter().filter(|name| !yes && current.family(name).is_some()) {
        confirm_on_terminal(&format!("remove family {} and all its data", quote(name)))?;
    }
    for family in &families {
        let name = quote(&family.name);
        match current.family(&family.name) {
            None => notes.push(describe_added(&current, &family.name, dropped)),
            Some(_) if dropped.contains(&family.name) => {
                notes.push(format!("family {name} was removed with its data, and added again empty"));
            }
            Some(before) if before == family => notes.push(format!("family {name} already had these settings")),
            Some(before) => match lost_data(before, family) {
                Some(lost) if !yes && is_interactive() => {
                    confirm_on_terminal(&format!("permanently delete from family {name} {lost}"))?;
                }
                Some(lost) if !yes => notes.push(format!("this permanently deleted from family {name} {lost}")),
                _ => {}
            },
        }
    }
    if let Some(length) = history.filter(|length| !yes && current.history.is_some_and(|before| *length < before)) {
        let part =
            if length.is_zero() { String::new() } else { format!(" beyond the last {}", format_duration(length)) };
        confirm_on_terminal(&format!("permanently delete the history of table {}{part}", quote(table)))?;
    }
    let alter = history.into_iter().fold(dropped.iter().fold(Alter::new(), Alter::drop_family), Alter::history);
    let alter = replicas.into_iter().fold(families.into_iter().fold(alter, Alter::set_family), Alter::replicas);
    alter_with_progress(&client, table, alter, replicas).await?;
    notes.extend(replicas.and_then(|after| describe_replicas(current.replicas, after)));
    notes.iter().for_each(|text| note(text));
    context.print_done("altered", table)
}

async fn alter_with_progress(client: &Client, table: &str, alter: Alter, replicas: Option<u32>) -> Result {
    let line = spinner("altering");
    let show_progress = async {
        while let Some(wanted) = replicas.filter(|_| !line.is_hidden()) {
            sleep(PROGRESS_INTERVAL).await;
            if let Ok(regions) = client.table(table).regions().await {
                let done = regions.iter().filter(|region| region.replicas.len() == wanted as usize).count();
                line.set_message(format!("altering: {done} of {} regions are done", regions.len()));
            }
        }
        std::future::pending().await
    };
    tokio::select! {
        altered = client.alter_table(table, alter) => Ok(altered.map(drop)?),
        never = show_progress => never,
    }
}

/// The note for a number of replicas that may be a mistake.
fn describe_replicas(before: u32, after: u32) -> Option<String> {
    match after {
        _ if after == before => Some("the table already had this number of replicas".to_owned()),
        1 => Some("with one replica, a lost disk loses the writes that have not been flushed".to_owned()),
        2 => Some("with two replicas, a region stops while either of its servers is down".to_owned()),
        _ => None,
    }
}

/// Applies the settings of `spec` to the family that it names, or to a new one.
fn with_settings(spec: &str, existing: impl FnOnce(&str) -> Option<Family>) -> terrace_client::Result<Family> {
    let mut parts = spec.split(',');
    let name = parts.next().unwrap_or_default();
    let mut family = existing(name).unwrap_or_else(|| Family::new(name));
    parts.try_for_each(|setting| family.set(setting))?;
    Ok(family)
}

/// Checks a `--family` value's syntax. It stays text, because its settings apply to the family's current ones.
pub fn check_settings(spec: &str) -> terrace_client::Result<String> {
    with_settings(spec, |_| None).map(|_| spec.to_owned())
}

/// Describes the cells that a family keeps `before` a change of its settings, and not `after` it.
fn lost_data(before: &Family, after: &Family) -> Option<String> {
    let mut lost = Vec::new();
    if after.versions < before.versions {
        lost.push(format!("any versions of a column beyond the newest {}", after.versions));
    }
    // The time to live removes nothing while `min_versions` protects every version that is kept.
    if let Some(ttl) = after.ttl.filter(|_| after.min_versions < after.versions)
        && (before.ttl.is_none_or(|earlier| ttl < earlier) || after.min_versions < before.min_versions)
    {
        let spared = match after.min_versions {
            0 => String::new(),
            count => format!(" beyond the newest {count} of a column"),
        };
        lost.push(format!("any cells older than {}{spared}", format_duration(ttl)));
    }
    (!lost.is_empty()).then(|| lost.join(", and "))
}

/// The note for a new family, which names any existing family that the user may have meant.
fn describe_added(table: &TableInfo, name: &str, dropped: &[String]) -> String {
    let edits = |other: &str| strsim::damerau_levenshtein(&other.to_lowercase(), &name.to_lowercase());
    let kept = table.families.iter().map(|family| &family.name).filter(|other| !dropped.contains(other));
    // Any two short names are a few edits apart, so at least half of the name must be left.
    let max_edits = MAX_TYPO_EDITS.min(name.chars().count() / 2);
    match kept.filter(|other| edits(other) <= max_edits).min_by_key(|other| edits(other)) {
        Some(near) => format!(
            "added the new family {}. If you meant {}, remove the new one with --drop-family",
            quote(name),
            quote(near)
        ),
        None => format!("added the new family {}", quote(name)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tighter_limits_lose_data() {
        for (before, after, loses) in [
            ("f", "f,ttl=1d", true),
            ("f,ttl=2d", "f,ttl=1d", true),
            ("f,versions=3", "f,versions=2", true),
            ("f,ttl=1d,min_versions=1", "f,ttl=2d", true),
            ("f,ttl=1d", "f,ttl=2d,versions=3,compression=zstd", false),
            ("f,ttl=1d", "f", false),
            ("f,min_versions=1", "f", false),
            ("f", "f,ttl=1d,min_versions=1", false),
        ] {
            let lost = lost_data(&before.parse().unwrap(), &after.parse().unwrap());
            assert_eq!(lost.is_some(), loses, "from {before} to {after}");
        }
    }
}
