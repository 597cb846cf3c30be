//! `usage`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde_json::{Value, json};
use terrace_client::{Prices, StoreUsage, Usage};
use terrace_common::text::{escape, format_size};
use terrace_server::PriceFile;

use super::output::{Grid, note};
use super::{Context, Result};

/// Show the object store's requests and bytes by table, and what they cost in a month
#[derive(Args)]
#[command(
    after_help = "A prices file is TOML. It replaces the prices that it names, and the others stay as the masters have them.
The defaults are those of S3 Standard:
  currency = \"USD\"
  storage_per_gib_month = 0.023
  reads_per_1000 = 0.0004
  writes_per_1000 = 0.005
  lists_per_1000 = 0.005
  deletes_per_1000 = 0
  upload_per_gib = 0
  download_per_gib = 0

Example:
  terrace usage --prices prices.toml"
)]
pub struct Command {
    /// A file with other prices
    #[arg(long, value_name = "FILE")]
    prices: Option<PathBuf>,
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let file = self.prices.as_deref().map(PriceFile::load).transpose()?;
        let mut usage = context.client().await?.usage().await?;
        if let Some(file) = file {
            usage.prices = file.apply(usage.prices)?;
        }
        if context.options.json {
            return Ok(writeln!(context.out, "{}", to_json(&usage))?);
        }
        print_grid(context, &usage)?;
        writeln!(context.out, "\n{}\n{}", describe_period(&usage), describe_prices(&usage.prices))?;
        context.out.flush()?;
        usage.notes.iter().for_each(|text| note(text));
        Ok(())
    }
}

fn print_grid(context: &mut Context, usage: &Usage) -> Result {
    let mut grid = Grid::new([
        "TABLE",
        "STORED",
        "READS",
        "WRITES",
        "LISTS",
        "DELETES",
        "UPLOADED",
        "DOWNLOADED",
        "STORAGE",
        "TRAFFIC",
        "MONTH",
    ]);
    let tables = usage.tables.iter().map(|table| (table.name.as_str(), table.usage));
    let dropped = Some(("(dropped tables)", usage.dropped)).filter(|_| usage.dropped != StoreUsage::default());
    for (name, part) in tables.chain(dropped).chain([("(overhead)", usage.overhead), ("(total)", usage.total())]) {
        let (traffic, cost) = (part.traffic, usage.monthly_cost(part));
        let line = [
            escape(name),
            format_size(part.stored_bytes),
            traffic.reads.to_string(),
            traffic.writes.to_string(),
            traffic.lists.to_string(),
            traffic.deletes.to_string(),
            format_size(traffic.uploaded_bytes),
            format_size(traffic.downloaded_bytes),
            format_money(cost.storage),
            format_money(cost.requests + cost.transfer),
            format_money(cost.total()),
        ];
        grid.push(&mut context.out, line)?;
    }
    Ok(grid.flush(&mut context.out)?)
}

fn format_money(amount: f64) -> String {
    if amount > 0.0 && amount < 0.005 { "<0.01".to_owned() } else { format!("{amount:.2}") }
}

/// Rounded down to seconds, and to minutes from an hour up.
fn format_period(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

fn describe_period(usage: &Usage) -> String {
    let listed = usage.listing_age.map(|age| format!(" The store was listed {} ago.", format_period(age)));
    format!(
        "Requests and transfers are those of the last {}.{}\nThe last three columns are {} for a month at that rate.",
        format_period(usage.period),
        listed.unwrap_or_default(),
        escape(&usage.prices.currency)
    )
}

fn describe_prices(prices: &Prices) -> String {
    let Prices { storage_per_gib_month, upload_per_gib, download_per_gib, .. } = prices;
    let Prices { reads_per_1000, writes_per_1000, lists_per_1000, deletes_per_1000, .. } = prices;
    format!(
        "Prices for a GiB: {storage_per_gib_month} stored, {upload_per_gib} uploaded, {download_per_gib} downloaded. \
         For 1,000 requests: {reads_per_1000} reads, {writes_per_1000} writes, {lists_per_1000} lists, \
         {deletes_per_1000} deletes."
    )
}

fn to_json(usage: &Usage) -> Value {
    // Appends the figures of `part` to the fields of the object `line`.
    let with_figures = |mut line: Value, part: StoreUsage| {
        let (traffic, cost) = (part.traffic, usage.monthly_cost(part));
        line["stored_bytes"] = json!(part.stored_bytes);
        line["uploaded_bytes"] = json!(traffic.uploaded_bytes);
        line["downloaded_bytes"] = json!(traffic.downloaded_bytes);
        line["requests"] = json!({"reads": traffic.reads, "writes": traffic.writes, "lists": traffic.lists, "deletes": traffic.deletes});
        line["monthly_cost"] = json!({"storage": cost.storage, "requests": cost.requests, "transfer": cost.transfer, "total": cost.total()});
        line
    };
    let tables =
        usage.tables.iter().map(|it| with_figures(json!({"table": it.name, "live_bytes": it.live_bytes}), it.usage));
    let prices = &usage.prices;
    json!({
        "period_ms": usage.period.as_millis() as u64,
        "listing_age_ms": usage.listing_age.map(|age| age.as_millis() as u64),
        "tables": tables.collect::<Vec<_>>(),
        "dropped": with_figures(json!({}), usage.dropped),
        "overhead": with_figures(json!({}), usage.overhead),
        "total": with_figures(json!({}), usage.total()),
        "prices": {
            "currency": prices.currency,
            "storage_per_gib_month": prices.storage_per_gib_month,
            "reads_per_1000": prices.reads_per_1000,
            "writes_per_1000": prices.writes_per_1000,
            "lists_per_1000": prices.lists_per_1000,
            "deletes_per_1000": prices.deletes_per_1000,
            "upload_per_gib": prices.upload_per_gib,
            "download_per_gib": prices.download_per_gib,
        },
        "notes": usage.notes,
    })
}
