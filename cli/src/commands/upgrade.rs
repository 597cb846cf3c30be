//! `upgrade`.

use clap::Subcommand;
use serde_json::{Value, json};
use terrace_client::{UpgradeMember, UpgradeStatus};
use terrace_common::text::escape;

use super::output::with_spinner;
use super::{Context, Result};

#[derive(Subcommand)]
#[command(after_help = "After every server has been restarted with the new binary:
  terrace upgrade status
  terrace upgrade finish")]
pub enum Command {
    /// Show the cluster version, and the newest version that each server's binary supports
    Status,
    /// Raise the cluster version. Servers cannot go back to the old binary afterwards
    Finish,
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::Status => {
                let status = client.upgrade_status().await?;
                context.print(to_json(&status), describe(&status))
            }
            Self::Finish => {
                let status = with_spinner("upgrading", client.finish_upgrade()).await?;
                context.print(to_json(&status), format!("the cluster has version {}", status.cluster_version))
            }
        }
    }
}

fn can_finish(status: &UpgradeStatus) -> bool {
    let is_ready = |member: &UpgradeMember| member.newest_version >= Some(status.newest_version);
    status.cluster_version < status.newest_version && status.members.iter().all(is_ready)
}

fn to_json(status: &UpgradeStatus) -> Value {
    let member =
        |it: &UpgradeMember| json!({"address": it.address, "role": it.role, "newest_version": it.newest_version});
    json!({
        "cluster_version": status.cluster_version,
        "newest_version": status.newest_version,
        "can_finish": can_finish(status),
        "members": status.members.iter().map(member).collect::<Vec<_>>(),
    })
}

fn describe(status: &UpgradeStatus) -> String {
    let mut lines = vec![format!("cluster version {}", status.cluster_version)];
    for UpgradeMember { address, role, newest_version, .. } in &status.members {
        let state = newest_version.map_or("is down".into(), |version| format!("supports version {version}"));
        lines.push(format!("{} {} {state}", escape(role), escape(address)));
    }
    lines.push(match can_finish(status) {
        true => format!("'terrace upgrade finish' raises it to {}, and ends the way back.", status.newest_version),
        false if status.cluster_version >= status.newest_version => "There is no upgrade to finish.".into(),
        false => format!(
            "The upgrade can be finished once every server is up and supports version {}.",
            status.newest_version
        ),
    });
    lines.join("\n")
}
