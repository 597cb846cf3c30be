//! `config`.

use clap::Subcommand;
use serde_json::{Value, json};
use terrace_client::{Setting, SettingValue, Settings};
use terrace_common::text::{escape, quote};
use terrace_server::Config;

use super::output::{Grid, note, with_spinner};
use super::{Context, Failure, Result};

/// More servers than this are only counted, to keep the line readable. `--json` lists them all.
const MAX_NAMED_SERVERS: usize = 3;

#[derive(Subcommand)]
#[command(after_help = "\
A setting of the cluster overrides each server's own file and --set.

Examples:
  terrace config set cache.size=8GiB compaction.rate=64MiB
  terrace config get cache.size
  terrace config unset cache.size")]
pub enum Command {
    /// Show the values in force, on which servers, and where they come from
    Get {
        /// Show only this setting
        key: Option<String>,
    },
    /// Change settings on all servers, without a restart
    Set {
        /// Such as cache.size=8GiB
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = assignment)]
        settings: Vec<(String, String)>,
    },
    /// Return each server to its own value of a setting
    Unset {
        /// Such as cache.size
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
    },
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        let settings = match self {
            Self::Get { key: None } => client.settings().await?,
            Self::Get { key: Some(key) } => only(client.settings().await?, &key)?,
            Self::Set { settings } => with_spinner("setting", client.set_settings(settings)).await?,
            Self::Unset { keys } => with_spinner("unsetting", client.unset_settings(keys)).await?,
        };
        print(context, &settings)
    }
}

fn assignment(given: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) = given.split_once('=').ok_or("write it as KEY=VALUE, such as cache.size=8GiB")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

fn only(mut settings: Settings, key: &str) -> Result<Settings> {
    settings.settings.retain(|setting| setting.key == key);
    match settings.settings.is_empty() {
        true if Config::keys().all(|known| known != key) => Err(Config::unknown_key(key).into()),
        true => {
            Err(Failure::failed(format!("{} is not set for the cluster, and no server that has it is up", quote(key))))
        }
        false => Ok(settings),
    }
}

fn print(context: &mut Context, Settings { settings, silent_servers, .. }: &Settings) -> Result {
    let mut grid = Grid::new(["KEY", "VALUE", "FROM", "SERVERS"]);
    for setting in settings {
        if context.options.json {
            writeln!(context.out, "{}", to_json(setting, silent_servers))?;
            continue;
        }
        for SettingValue { value, source, servers, limited_by, .. } in &setting.values {
            let source = format!("{source}{}", if limited_by.is_some() { ", limited" } else { "" });
            grid.push(&mut context.out, [escape(&setting.key), escape(value), source, name_servers(servers)])?;
        }
        if let (Some(value), []) = (&setting.cluster_value, &setting.values[..]) {
            grid.push(&mut context.out, [escape(&setting.key), escape(value), "cluster".into(), "none".into()])?;
        }
    }
    grid.flush(&mut context.out)?;
    context.out.flush()?;
    for Setting { key, values, .. } in settings {
        for SettingValue { value, servers, limited_by, .. } in values {
            if let Some(limit) = limited_by {
                let (key, value, servers, limit) = (escape(key), escape(value), name_servers(servers), escape(limit));
                note(&format!("{key} is {value} on {servers}, because it is limited by {limit}"));
            }
        }
    }
    if !silent_servers.is_empty() {
        let servers = name_servers(silent_servers);
        note(&format!("no answer from {servers}: a server takes the cluster's settings when it next reaches a master"));
    }
    Ok(())
}

fn name_servers(servers: &[String]) -> String {
    let named = servers.iter().take(MAX_NAMED_SERVERS).map(escape).collect::<Vec<_>>().join(",");
    match servers.len().saturating_sub(MAX_NAMED_SERVERS) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// `value` is the one in force, or null if the servers differ.
fn to_json(Setting { key, cluster_value, needs_restart, values, .. }: &Setting, silent_servers: &[String]) -> Value {
    let common = values.first().map(|first| &first.value).filter(|first| values.iter().all(|it| it.value == **first));
    let describe = |SettingValue { value, source, servers, limited_by, .. }: &SettingValue| json!({"value": value, "source": source.to_string(), "servers": servers, "limited_by": limited_by});
    json!({
        "key": key,
        "value": common,
        "cluster_value": cluster_value,
        "needs_restart": needs_restart,
        "in_force": values.iter().map(describe).collect::<Vec<_>>(),
        "silent_servers": silent_servers,
    })
}
