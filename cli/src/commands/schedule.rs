//! `snapshot schedule`, `snapshot schedules` and `snapshot unschedule`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};
use terrace_client::{Schedule, ScheduleInfo};
use terrace_common::text::{escape, format_duration};

use super::arguments::positive_time;
use super::output::Grid;
use super::snapshot::store_url;
use super::{Context, Result};

/// Take a snapshot now and then at an interval, and keep the newest
///
/// A table can have one schedule for each target, and one without. Giving the same table and target again changes that
/// schedule. A schedule deletes only the snapshots and backups that it has made.
#[derive(Args)]
#[command(after_help = "Example:\n  terrace snapshot schedule users --every 1d --keep 7 --to s3://backups/terrace")]
pub struct Set {
    /// The table
    table: String,
    /// The time between snapshots, such as 6h
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    every: Duration,
    /// How many snapshots to keep, and with --to how many backups
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    keep: u32,
    /// Export each snapshot to this URL, or directory as the masters see it
    #[arg(long, value_name = "URL", value_parser = NonEmptyStringValueParser::new())]
    to: Option<String>,
}

impl Set {
    pub async fn run(self, context: &mut Context) -> Result {
        let schedule = Schedule::new(self.table, self.every, self.keep);
        let schedule = self.to.as_deref().map(store_url).into_iter().fold(schedule, Schedule::to);
        let set = context.client().await?.set_schedule(schedule).await?;
        let what = set.to.as_ref().map_or("a snapshot".to_owned(), |to| format!("a backup to {}", escape(to)));
        let (table, every) = (escape(&set.table), format_duration(set.every));
        context.print(to_json(&set), format!("scheduled {what} of table {table} every {every}, keeping {}", set.keep))
    }
}

/// Remove a schedule. Its snapshots and backups stay
#[derive(Args)]
pub struct Remove {
    /// The table
    table: String,
    /// The schedule's target, if it has one
    #[arg(long, value_name = "URL", value_parser = NonEmptyStringValueParser::new())]
    to: Option<String>,
}

impl Remove {
    pub async fn run(self, context: &mut Context) -> Result {
        let to = self.to.as_deref().map(store_url);
        context.client().await?.remove_schedule(&self.table, to.as_deref()).await?;
        let words = format!("removed the schedule of table {}", escape(&self.table));
        context.print(json!({"table": self.table, "unscheduled": true}), words)
    }
}

pub async fn list(context: &mut Context) -> Result {
    let schedules = context.client().await?.list_schedules().await?;
    let mut grid = Grid::new(["TABLE", "EVERY", "KEEP", "TO", "LAST SUCCESS", "NEXT RUN", "STATE"]);
    for schedule in schedules {
        if context.options.json {
            writeln!(context.out, "{}", to_json(&schedule))?;
            continue;
        }
        let [last, next] = [schedule.last_success, schedule.next_run]
            .map(|time| time.map_or("-".to_owned(), |time| humantime::format_rfc3339_seconds(time).to_string()));
        let usual = if schedule.next_run.is_some() { "ok" } else { "waits for its table" };
        let state = schedule.problem.as_deref().map_or(usual, |problem| problem.trim_start_matches("is ")).to_owned();
        let (every, to) = (format_duration(schedule.every), schedule.to.map_or("-".to_owned(), escape));
        grid.push(
            &mut context.out,
            [escape(&schedule.table), every, schedule.keep.to_string(), to, last, next, state],
        )?;
    }
    Ok(grid.flush(&mut context.out)?)
}

fn to_json(schedule: &ScheduleInfo) -> Value {
    let ms = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    json!({
        "table": schedule.table,
        "every_ms": schedule.every.as_millis() as u64,
        "keep": schedule.keep,
        "to": schedule.to,
        "last_snapshot": schedule.last_snapshot,
        "last_success_ms": schedule.last_success.map(ms),
        "next_run_ms": schedule.next_run.map(ms),
        "problem": schedule.problem,
    })
}
