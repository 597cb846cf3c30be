//! `backup`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};
use terrace_client::{BackupDamage, BackupInfo, BackupVerification, Freed};
use terrace_common::text::{escape, format_size, quote};

use super::confirm::confirm_on_terminal;
use super::output::{Grid, counted, note, with_spinner};
use super::snapshot::{self, store_url};
use super::{Context, Failure, Result};

#[derive(Subcommand)]
#[command(after_help = "'terrace snapshot export' and 'terrace snapshot schedule' make backups.

Examples:
  terrace backup list --from s3://backups/terrace
  terrace backup verify monday --from s3://backups/terrace
  terrace backup delete monday --from s3://backups/terrace")]
pub enum Command {
    /// List the backups in a store
    List(Target),
    /// Read every byte of a backup, and name what is damaged
    Verify {
        /// The backup
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Delete a backup, and the files that no other needs
    Delete {
        /// The backup
        name: String,
        #[command(flatten)]
        target: Target,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Delete the files that interrupted exports and deletes have left
    Clean(Target),
}

#[derive(Args)]
pub struct Target {
    /// The store of backups: a URL, or a directory as the masters see it
    #[arg(long, value_name = "URL")]
    from: String,
}

impl Target {
    fn url(&self) -> String {
        store_url(&self.from)
    }
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        let client = context.client().await?;
        match self {
            Self::List(target) => list(context, with_spinner("listing", client.list_backups(target.url())).await?),
            Self::Verify { name, target } => {
                let verification = with_spinner("verifying", client.verify_backup(&name, target.url())).await?;
                print_verification(context, &name, verification)
            }
            Self::Delete { name, target, yes } => {
                if !yes {
                    confirm_on_terminal(&format!("delete backup {}", quote(&name)))?;
                }
                let freed = with_spinner("deleting", client.delete_backup(&name, target.url())).await?;
                let done = format!("deleted backup {}", escape(&name));
                print_freed(context, json!({"name": name, "deleted": true}), &done, &freed)
            }
            Self::Clean(target) => {
                let freed = with_spinner("cleaning", client.clean_backups(target.url())).await?;
                print_freed(context, json!({}), "cleaned the store", &freed)
            }
        }
    }
}

fn list(context: &mut Context, backups: Vec<BackupInfo>) -> Result {
    let mut grid = Grid::new(["BACKUP", "TABLE", "CREATED", "SIZE", "EXCLUSIVE", "NOTE"]);
    for BackupInfo { snapshot, files, exclusive_bytes, scheduled, problem, .. } in backups {
        if context.options.json {
            let mut json = snapshot::to_json(&snapshot);
            json["files"] = json!(files);
            json["exclusive_bytes"] = json!(exclusive_bytes);
            json["scheduled"] = json!(scheduled);
            json["problem"] = json!(problem);
            writeln!(context.out, "{json}")?;
            continue;
        }
        let (name, unknown) = (escape(&snapshot.name), || "-".to_owned());
        let line = match problem {
            Some(problem) => [name, unknown(), unknown(), unknown(), unknown(), format!("unreadable: {problem}")],
            None => [
                name,
                escape(&snapshot.table),
                humantime::format_rfc3339_seconds(snapshot.created).to_string(),
                format_size(snapshot.bytes),
                format_size(exclusive_bytes),
                if scheduled { "scheduled".to_owned() } else { String::new() },
            ],
        };
        grid.push(&mut context.out, line)?;
    }
    Ok(grid.flush(&mut context.out)?)
}

fn print_verification(context: &mut Context, name: &str, verification: BackupVerification) -> Result {
    let BackupVerification { files, bytes, damaged, damage, .. } = verification;
    for BackupDamage { object, range, problem, .. } in damage {
        let json =
            json!({"file": object, "start": escape(&range.start), "end": escape(&range.end), "problem": problem});
        context.print(json, format!("problem: {}, rows {range}: {problem}", escape(&object)))?;
    }
    let outcome = if damaged == 0 { "all intact".to_owned() } else { format!("{damaged} damaged or missing") };
    context.print(
        json!({"name": name, "files": files, "bytes": bytes, "damaged": damaged}),
        format!("verified backup {} ({}, {}): {outcome}", escape(name), counted(files, "file"), format_size(bytes)),
    )?;
    if damaged == 0 {
        return Ok(());
    }
    Err(Failure::failed(format!("backup {} is damaged: exporting its snapshot again repairs it", quote(name))))
}

fn print_freed(context: &mut Context, mut json: Value, done: &str, freed: &Freed) -> Result {
    json["freed_files"] = json!(freed.files);
    json["freed_bytes"] = json!(freed.bytes);
    json["notes"] = json!(freed.notes);
    context
        .print(json, format!("{done}, which freed {} ({})", counted(freed.files, "file"), format_size(freed.bytes)))?;
    if !context.options.json {
        context.out.flush()?;
        freed.notes.iter().for_each(|text| note(text));
    }
    Ok(())
}
