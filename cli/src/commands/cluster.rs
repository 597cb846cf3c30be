//! `status`, `region` and `server`.

use clap::Subcommand;
use serde_json::json;
use terrace_common::text::{escape, format_size};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::arguments::Escaped;
use super::output::{Grid, with_spinner};
use super::salvage::SalvageRegion;
use super::{Context, Failure, Result, standby};

pub async fn status(context: &mut Context, check: bool) -> Result {
    let status = context.client().await?.status().await?;
    let describe_master =
        |master: &String| if *master == status.leading_master { format!("{master} (leading)") } else { master.clone() };
    let mut lines = vec![
        format!("cluster  {}", status.cluster_id),
        format!("masters  {}", status.masters.iter().map(describe_master).collect::<Vec<_>>().join(", ")),
        format!("servers  {} up, {} down", status.servers_up, status.servers_down),
        format!("tables   {}", status.tables),
        format!("regions  {}", status.regions),
    ];
    lines.extend(status.standbys.iter().map(|it| format!("standby  {}", standby::describe(it))));
    lines.extend(status.notes.iter().map(|note| format!("note     {note}")));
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
        "notes": status.notes,
        "standbys": status.standbys.iter().map(standby::to_json).collect::<Vec<_>>(),
        "cluster_version": status.cluster_version,
    });
    context.print(json, lines.join("\n"))?;
    match status.problems.len() {
        1 if check => Err(Failure::failed("the cluster has a problem")),
        count @ 2.. if check => Err(Failure::failed(format!("the cluster has {count} problems"))),
        _ => Ok(()),
    }
}

#[derive(Subcommand)]
#[command(after_help = "Examples:
  terrace region list users
  terrace region split users --at m
  terrace region move 4 --to db2:7500")]
pub enum RegionCommand {
    /// List a table's regions in order of key, with their servers and sizes
    List {
        /// The table
        table: String,
    },
    /// Split each of a table's regions in the middle, or one of them at a key
    Split {
        /// The table
        table: String,
        /// The key at which the new region starts
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        at: Option<Escaped>,
    },
    /// Merge two neighbouring regions
    Merge {
        /// One region's id
        #[arg(value_name = "ID")]
        first: u64,
        /// The other region's id
        #[arg(value_name = "ID")]
        second: u64,
    },
    /// Move a region's replica to another server, or its leadership to a server that has one
    Move {
        /// The region's id
        id: u64,
        /// The server that receives the replica or the leadership
        #[arg(long, value_name = "ADDR")]
        to: String,
        /// The server that gives up its replica [default: the leader]
        #[arg(long, value_name = "ADDR")]
        from: Option<String>,
    },
    Salvage(SalvageRegion),
}

impl RegionCommand {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::List { table } => Self::list(context, table).await,
            Self::Split { table, at } => {
                let created = match at {
                    Some(key) => vec![with_spinner("splitting", client.split_table_at(table, key)).await?],
                    None => with_spinner("splitting", client.split_table(table)).await?,
                };
                created.iter().try_for_each(|id| context.print(json!({"id": id}), format!("split off region {id}")))
            }
            Self::Salvage(salvage) => salvage.run(context).await,
            Self::Merge { first, second } => {
                let id = with_spinner("merging", client.merge_regions(first, second)).await?;
                context.print(json!({"id": id}), format!("merged into region {id}"))
            }
            Self::Move { id, to, from } => {
                with_spinner("moving", client.move_region(id, &to, from.as_deref())).await?;
                context.print(json!({"id": id}), format!("moved region {id} to {}", escape(to)))
            }
        }
    }

    async fn list(context: &mut Context, table: String) -> Result {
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
#[command(after_help = "Examples:
  terrace server list
  terrace server drain db2:7500 --timeout 1h")]
pub enum ServerCommand {
    /// List the region servers, with their state and number of regions
    List,
    /// Move all replicas off a region server, and keep new ones away
    Drain {
        /// The server
        #[arg(value_name = "ADDR")]
        address: String,
        /// Let the server take replicas again
        #[arg(long)]
        cancel: bool,
    },
    /// Drain a region server and take it out of the cluster, or remove a master
    Remove {
        /// The server, which may be down
        #[arg(value_name = "ADDR")]
        address: String,
    },
    /// Ask one server whether it is serving, and fail if not. It needs no token and no master
    Ping {
        /// A master or a region server
        #[arg(value_name = "ADDR")]
        address: String,
    },
}

impl ServerCommand {
    pub async fn run(self, context: &mut Context) -> Result {
        let (state, address) = match self {
            Self::List => return Self::list(context).await,
            Self::Ping { address } => Self::ping(context, &address).await.map(|()| ("serving", address))?,
            Self::Drain { address, cancel: true } => {
                let client = context.client().await?;
                client.cancel_drain(&address).await.map(|()| ("active", address))?
            }
            Self::Drain { address, .. } => {
                let client = context.client().await?;
                with_spinner("draining", client.drain_server(&address)).await.map(|()| ("drained", address))?
            }
            Self::Remove { address } => {
                let client = context.client().await?;
                with_spinner("draining", client.remove_server(&address)).await.map(|()| ("removed", address))?
            }
        };
        context.print(json!({"address": address, "state": state}), format!("server {} is {state}", escape(&address)))
    }

    async fn ping(context: &Context, address: &str) -> Result {
        let mut health = HealthClient::new(context.options.dialer()?.channel(address)?);
        let answer =
            terrace_env::time::timeout(context.options.timeout(), health.check(HealthCheckRequest::default())).await;
        match answer {
            Ok(Ok(answer)) if answer.get_ref().status() == ServingStatus::Serving => Ok(()),
            Ok(Ok(_)) => Err(Failure::failed(format!("server {} is starting or stopping", escape(address)))),
            Ok(Err(status)) => Err(Failure::failed(terrace_proto::call_error(address, &status).message)),
            Err(_) => Err(Failure::failed(format!("server {} does not answer", escape(address)))),
        }
    }

    async fn list(context: &mut Context) -> Result {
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
