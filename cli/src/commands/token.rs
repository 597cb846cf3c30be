//! `token`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::{ArgGroup, Subcommand};
use serde_json::json;
use terrace_client::{Grant, Right, TokenInfo};
use terrace_common::text::escape;
use terrace_env::time::wall_clock_ms;

use super::arguments::positive_time;
use super::output::{Grid, note, with_spinner};
use super::{Context, Result};

#[derive(Subcommand)]
pub enum Command {
    /// Make a token, and print its secret. This is the only time that it is shown
    #[command(group = ArgGroup::new("right").required(true).multiple(true), after_help = "\
TABLES is a name, a prefix followed by *, or * for all. Each right includes the lesser ones.

Examples:
  terrace token create root --admin '*' --certs certs/node > root.token
  terrace token create shop --write orders --write 'cart_*' --read products --expires 90d")]
    Create {
        /// The token's name
        name: String,
        /// Let it get, scan and count rows [repeatable]
        #[arg(long, group = "right", value_name = "TABLES")]
        read: Vec<String>,
        /// Let it change and delete rows too [repeatable]
        #[arg(long, group = "right", value_name = "TABLES")]
        write: Vec<String>,
        /// Let it create, alter and drop the tables too. With *, also manage servers, backups and tokens [repeatable]
        #[arg(long, group = "right", value_name = "TABLES")]
        admin: Vec<String>,
        /// Refuse it after this long, such as 90d [default: never]
        #[arg(long, value_name = "TIME", value_parser = positive_time)]
        expires: Option<Duration>,
    },
    /// List the tokens, their rights, and when they expire
    List,
    /// Revoke a token, also on connections that are open
    Revoke {
        /// The token's name
        name: String,
    },
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::Create { name, read, write, admin, expires } => {
                let rights = [(Right::Read, read), (Right::Write, write), (Right::Admin, admin)].into_iter();
                let grants = rights.flat_map(|(right, all)| all.into_iter().map(move |it| Grant::new(right, it)));
                let secret = match expires {
                    Some(time) => with_spinner("creating", client.create_expiring_token(&name, grants, time)).await?,
                    None => with_spinner("creating", client.create_token(&name, grants)).await?,
                };
                if !context.options.uses_tls() {
                    note("this cluster lets everyone do everything until its servers are started with --certs");
                }
                context.print(json!({"name": name, "secret": secret}), &secret)
            }
            Self::List => list(context, client.list_tokens().await?),
            Self::Revoke { name } => {
                with_spinner("revoking", client.revoke_token(&name)).await?;
                let down = client.status().await.map_or(0, |status| status.servers_down);
                if down > 0 {
                    note("a region server that is cut off from the masters honours the token until it reaches one");
                }
                context.print(json!({"name": name, "revoked": true}), format!("revoked token {}", escape(&name)))
            }
        }
    }
}

fn list(context: &mut Context, tokens: Vec<TokenInfo>) -> Result {
    let mut grid = Grid::new(["TOKEN", "CREATED", "EXPIRES", "RIGHTS"]);
    for TokenInfo { name, grants, created, expires, .. } in tokens {
        if context.options.json {
            let grants = grants.iter().map(|grant| json!({"right": grant.right.to_string(), "tables": grant.tables}));
            let (created_ms, expires_ms) = (to_ms(created), expires.map(to_ms));
            let line = json!({"name": name, "created_ms": created_ms, "grants": grants.collect::<Vec<_>>(), "expires_ms": expires_ms});
            writeln!(context.out, "{line}")?;
        } else {
            let rights: Vec<_> = grants.iter().map(|it| format!("{} {}", it.right, escape(&it.tables))).collect();
            let created = humantime::format_rfc3339_seconds(created).to_string();
            let expires = expires.map_or("never".to_owned(), |time| {
                let mark = if to_ms(time) <= wall_clock_ms() { " (expired)" } else { "" };
                format!("{}{mark}", humantime::format_rfc3339_seconds(time))
            });
            grid.push(&mut context.out, [escape(name), created, expires, rights.join(", ")])?;
        }
    }
    Ok(grid.flush(&mut context.out)?)
}

fn to_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
