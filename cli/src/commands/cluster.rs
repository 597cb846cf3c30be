//! `status`, `region` and `server`.

use clap::Subcommand;
use serde_json::json;
use terrace_common::text::{escape, format_size};

use super::output::Grid;
use super::{Context, Result};

pub async fn status(context: &mut Context) -> Result {
    let status = context.client().await?.status().await?;
    let leads =
        |master: &String| if *master == status.leading_master { format!("{master} (leading)") } else { master.clone() };
    let mut lines = vec![
        format!("cluster  {}", status.cluster_id),
        format!("masters  {}", status.masters.iter().map(leads).collect::<Vec<_>>().join(", ")),
        format!("servers  {} up, {} down", status.servers_up, status.servers_down),
        format!("tables   {}", status.tables),
        format!("regions  {}", status.regions),
    ];
    lines.extend(status.problems.iter().map(|problem| format!("problem  {problem}")));
    lines.extend(status.problems.is_empty().then(|| "health   ok".to_owned()));
    let json = json!({
        "cluster_id": status.cluster_id,
        "leading_master": status.leading_master,
        "masters": status.masters,
        "servers_up": status.servers_up,
        "servers_down": status.servers_down,
        "tables": status.tables,
        "regions": status.regions,
        "problems": status.problems,
    });
    context.print(json, lines.join("\n"))
}

#[derive(Subcommand)]
pub enum RegionCommand {
    /// List a table's regions in order of key, with their servers and sizes
    List {
        /// The table
        table: String,
    },
}

impl RegionCommand {
    pub async fn run(self, context: &mut Context) -> Result {
        let Self::List { table } = self;
        let mut grid = Grid::new(["ID", "START", "END", "LEADER", "FAST", "SLOW", "REPLICAS"]);
        for region in context.table(&table).await?.regions().await? {
            let (start, end) = (escape(&region.range.start), escape(&region.range.end));
            if context.options.json {
                let json = json!({
                    "id": region.id,
                    "start": start,
                    "end": end,
                    "leader": region.leader.unwrap_or_default(),
                    "replicas": region.replicas,
                    "fast_bytes": region.fast_bytes,
                    "slow_bytes": region.slow_bytes,
                });
                writeln!(context.out, "{json}")?;
            } else {
                let [start, end] = [start, end].map(|key| if key.is_empty() { "''".into() } else { key });
                let [fast, slow] = [region.fast_bytes, region.slow_bytes].map(format_size);
                let leader = region.leader.unwrap_or_else(|| "none".into());
                grid.push(
                    &mut context.out,
                    [region.id.to_string(), start, end, leader, fast, slow, region.replicas.join(",")],
                )?;
            }
        }
        Ok(grid.flush(&mut context.out)?)
    }
}

#[derive(Subcommand)]
pub enum ServerCommand {
    /// List the region servers, with their state and number of regions
    List,
}

impl ServerCommand {
    pub async fn run(self, context: &mut Context) -> Result {
        let Self::List = self;
        let mut grid = Grid::new(["ADDRESS", "STATE", "REGIONS", "LEADING", "ZONE"]);
        for server in context.client().await?.list_servers().await? {
            let state = server.state.to_string();
            if context.options.json {
                writeln!(
                    context.out,
                    "{}",
                    json!({"address": server.address, "state": state, "regions": server.regions})
                )?;
            } else {
                grid.push(
                    &mut context.out,
                    [
                        server.address,
                        state,
                        server.regions.to_string(),
                        server.leaders.to_string(),
                        server.zone.map_or("-".into(), escape),
                    ],
                )?;
            }
        }
        Ok(grid.flush(&mut context.out)?)
    }
}
