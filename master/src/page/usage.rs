//! The overview's part on the store's usage and its cost.

use std::time::Duration;

use serde_json::{Value, json};
use terrace_common::{Prices, StoreUsage};
use terrace_proto::v1;

/// The page lists only this many tables, the dearest, and adds up the others in one line.
const MAX_TABLES: usize = 20;
/// A cluster with many restored tables has a note for each. The notes on those come last.
const MAX_NOTES: usize = 8;

pub(super) fn usage_json(usage: v1::Usage) -> Value {
    let prices = usage.prices.map(Prices::from).unwrap_or_default();
    let period = Duration::from_millis(usage.period_ms);
    let decode = |usage: Option<v1::StoreUsage>| StoreUsage::from(usage.unwrap_or_default());
    let cost = |usage: StoreUsage| prices.monthly_cost(usage, period);
    let line = |name: &str, usage: StoreUsage| {
        let cost = cost(usage);
        json!({
            "name": name,
            "stored_bytes": usage.stored_bytes,
            "reads": usage.traffic.reads,
            "writes": usage.traffic.writes,
            "lists": usage.traffic.lists,
            "deletes": usage.traffic.deletes,
            "uploaded_bytes": usage.traffic.uploaded_bytes,
            "downloaded_bytes": usage.traffic.downloaded_bytes,
            "storage_cost": cost.storage,
            "traffic_cost": cost.requests + cost.transfer,
            "cost": cost.total(),
        })
    };

    let mut lines: Vec<_> = usage.tables.into_iter().map(|table| (table.name, decode(table.usage))).collect();
    lines.sort_by(|(_, a), (_, b)| cost(*b).total().total_cmp(&cost(*a).total()));
    let sum = |lines: &[(String, StoreUsage)]| {
        let mut sum = StoreUsage::default();
        lines.iter().for_each(|(_, usage)| sum += *usage);
        sum
    };
    // No table's name has a bracket, so these lines cannot be taken for tables.
    if lines.len() > MAX_TABLES + 1 {
        let others = lines.split_off(MAX_TABLES);
        lines.push((format!("({} other tables)", others.len()), sum(&others)));
    }
    let dropped = decode(usage.dropped);
    lines.extend((dropped != StoreUsage::default()).then(|| ("(dropped tables)".to_owned(), dropped)));
    lines.push(("(overhead)".to_owned(), decode(usage.overhead)));
    lines.push(("(total)".to_owned(), sum(&lines)));
    json!({
        "period_ms": usage.period_ms,
        "listing_age_ms": usage.listing_age_ms,
        "currency": prices.currency,
        "has_default_prices": prices == Prices::default(),
        "lines": lines.iter().map(|(name, usage)| line(name, *usage)).collect::<Vec<_>>(),
        "notes": usage.notes.iter().take(MAX_NOTES).collect::<Vec<_>>(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cheapest_tables_share_a_line_and_the_total_has_all() {
        let table = |n: u64| v1::usage::Table {
            name: format!("t{n}"),
            usage: Some(v1::StoreUsage { stored_bytes: n, traffic: None }),
            live_bytes: 0,
        };
        let usage = usage_json(v1::Usage { tables: (1..=24).map(table).collect(), ..v1::Usage::default() });
        let lines = usage["lines"].as_array().unwrap().iter();
        let lines: Vec<_> =
            lines.map(|it| (it["name"].as_str().unwrap(), it["stored_bytes"].as_u64().unwrap())).collect();
        assert_eq!(lines[0], ("t24", 24));
        assert_eq!(lines[MAX_TABLES..], [("(4 other tables)", 10), ("(overhead)", 0), ("(total)", 300)]);
    }
}
