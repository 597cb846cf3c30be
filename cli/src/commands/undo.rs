//! The `table` commands that undo changes, and those that drop tables.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;
use terrace_client::{DroppedTable, Undrop};
use terrace_common::text::{escape, format_duration, format_moment, format_size, quote};

use super::confirm::confirm;
use super::output::{Grid, note, with_spinner};
use super::{Context, Result};

pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub async fn restore(context: &mut Context, table: &str, new_table: &str, at_ms: u64) -> Result {
    let (client, at) = (context.client().await?, UNIX_EPOCH + Duration::from_millis(at_ms));
    with_spinner("restoring", client.restore_table(table, new_table, at)).await?;
    context.print(
        json!({"table": new_table, "restored": true, "from": table, "at_ms": at_ms}),
        format!("restored table {} as of {} into table {}", escape(table), format_moment(at_ms), escape(new_table)),
    )
}

pub async fn undrop(context: &mut Context, table: &str, id: Option<u64>, new_name: Option<String>) -> Result {
    let undrop = new_name.into_iter().fold(id.into_iter().fold(Undrop::new(table), Undrop::id), Undrop::new_name);
    let back = with_spinner("undropping", context.client().await?.undrop_table(undrop)).await?;
    if !back.enabled {
        note("the table is disabled, as it was when it was dropped: see 'terrace table enable'");
    }
    context.print_done("undropped", &back.name)
}

pub async fn rename(context: &mut Context, table: &str, new_name: &str) -> Result {
    with_spinner("renaming", context.client().await?.rename_table(table, new_name)).await?;
    context.print(
        json!({"table": new_name, "renamed": true, "from": table}),
        format!("renamed table {} to {}", escape(table), escape(new_name)),
    )
}

pub async fn drop(context: &mut Context, table: &str, yes: bool) -> Result {
    let client = context.client().await?;
    let history = client.describe_table(table).await?.history.map(format_duration);
    if !yes {
        let kept = history.as_ref().map(|length| format!(", which can be undone for {length}")).unwrap_or_default();
        confirm(&format!("remove table {} and all its data{kept}", quote(table)))?;
    }
    with_spinner("dropping", client.drop_table(table)).await?;
    if let Some(length) = history {
        note(&format!(
            "for {length}, 'terrace table undrop' brings it back. 'terrace table drop --purge' erases it now"
        ));
    }
    context.print_done("dropped", table)
}

pub async fn purge(context: &mut Context, table: &str, id: Option<u64>, yes: bool) -> Result {
    let client = context.client().await?;
    if !yes {
        let name = quote(table);
        let dropped = client.list_dropped_tables().await?.iter().filter(|it| it.table.name == table).count();
        let what = match (id, client.describe_table(table).await) {
            (Some(id), _) => format!("the dropped table {name} with id {id}"),
            (None, Ok(_)) if dropped == 0 => format!("table {name} and its history"),
            (None, Ok(_)) => format!("the live table {name}, its history, and every dropped table of that name"),
            (None, Err(error)) if dropped == 0 || error.kind() != terrace_client::ErrorKind::NotFound => {
                return Err(error.into());
            }
            (None, Err(_)) => format!("every dropped table {name}"),
        };
        confirm(&format!("permanently erase {what}"))?;
    }
    match id {
        Some(id) => with_spinner("purging", client.purge_dropped_table(table, id)).await?,
        None => with_spinner("purging", client.purge_table(table)).await?,
    }
    context.print(json!({"table": table, "dropped": true, "purged": true}), format!("purged table {}", escape(table)))
}

pub async fn list_dropped(context: &mut Context) -> Result {
    let mut grid = Grid::new(["TABLE", "ID", "SIZE", "DROPPED", "KEPT_UNTIL"]);
    for DroppedTable { id, table, dropped, expires, bytes, .. } in context.client().await?.list_dropped_tables().await?
    {
        let (dropped_ms, expires_ms) = (millis(dropped), millis(expires));
        if context.options.json {
            let line = json!({
                "name": table.name,
                "id": id,
                "bytes": bytes,
                "history_start_ms": table.history_start.map(millis),
                "dropped_ms": dropped_ms,
                "expires_ms": expires_ms,
            });
            writeln!(context.out, "{line}")?;
        } else {
            let [dropped, expires] = [dropped_ms, expires_ms].map(format_moment);
            grid.push(&mut context.out, [escape(&table.name), id.to_string(), format_size(bytes), dropped, expires])?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}
