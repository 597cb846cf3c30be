//! Notes on `--start` and `--stop` where they may not mean what the user thinks.
//!
//! A scan begins at `--start`, which on a descending table is its highest key. `delete-range` and `estimate` take
//! `--start` as the lowest key on every table.

use terrace_client::KeyRange;

use super::arguments::{RangeArgs, ScanArgs};
use super::output::note;
use super::{Context, Result};

/// For `scan`, `count` and `export`.
pub async fn note_scan(context: &mut Context, table: &str, rows: &ScanArgs) -> Result {
    if !rows.range.has_bounds() {
        return Ok(());
    }
    let is_descending = is_descending(context, table).await?;
    let scan = rows.scan().in_table(is_descending);
    let (keys, ascending_keys) = (scan.keys(), rows.range.scan().keys());
    let mut text = match (&keys, scan.reverse) {
        (None, true) => {
            "no key lies in this range: the scan descends, so --start must be above --stop, and fit --prefix"
        }
        (None, false) => "no key lies in this range: --start must be below --stop, and fit --prefix",
        (Some(_), true) if is_descending && ascending_keys.is_some() => {
            "the table is descending, so this reads from --start down to --stop"
        }
        (Some(_), _) => return Ok(()),
    }
    .to_owned();
    if let Some(deleted) = ascending_keys.filter(|_| is_descending && scan.reverse) {
        text += &format!(
            ". With these options delete-range and estimate cover the keys {deleted}: add --reverse to read those"
        );
    }
    note(&text);
    Ok(())
}

/// For `delete-range` and `estimate`, which cover `keys`.
pub async fn note_range(context: &mut Context, table: &str, range: &RangeArgs, keys: &KeyRange) -> Result {
    if range.has_bounds() && is_descending(context, table).await? {
        note(&format!(
            "the table is descending, but here --start is the lowest key, so this covers the keys {keys}. \
             scan, count and export read those only with --reverse"
        ));
    }
    Ok(())
}

pub async fn is_descending(context: &mut Context, table: &str) -> Result<bool> {
    Ok(context.client().await?.describe_table(table).await?.descending)
}
