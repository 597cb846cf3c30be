//! The commands that talk to a running cluster.

mod alter;
mod arguments;
mod backup;
mod changes;
mod clock;
mod cluster;
mod config;
mod confirm;
mod context;
mod explain;
mod export;
mod failure;
mod import;
mod options;
pub mod output;
mod quota;
mod ranges;
mod read;
mod salvage;
mod schedule;
pub mod shell;
mod snapshot;
mod standby;
mod table;
mod token;
mod transaction;
mod undo;
mod upgrade;
mod usage;
mod verify;
mod write;

pub use arguments::escape_hyphen_values;
use clap::Subcommand;
use context::Context;
pub use failure::{Failure, Result};
pub use options::Options;

#[derive(Subcommand)]
pub enum Command {
    /// Show the cluster's size, and say what is wrong with it
    #[command(after_help = "Example:\n  terrace status --addr db1:7400,db2:7400,db3:7400")]
    Status {
        /// Exit with 1 if there is a problem. Once this succeeds, the next server of a rolling restart can be stopped
        #[arg(long)]
        check: bool,
    },
    Usage(usage::Command),
    /// Create, list, change and drop tables
    #[command(subcommand)]
    Table(table::Command),
    Put(write::Put),
    Get(read::Get),
    Delete(write::Delete),
    Increment(write::Increment),
    Append(write::Append),
    DeleteRange(write::DeleteRange),
    Scan(read::Scan),
    Count(read::Count),
    Changes(changes::Changes),
    Explain(explain::Explain),
    Estimate(read::Estimate),
    Import(import::Import),
    Export(export::Export),
    /// Write what a table holds in memory to files
    #[command(
        after_help = "It waits as long as the work takes, unless given --timeout.\n\nExample:\n  terrace flush users --timeout 2m"
    )]
    Flush {
        /// The table
        table: String,
    },
    /// Flush a table, then merge the files of each region and family
    #[command(
        after_help = "It waits as long as the work takes, unless given --timeout.\n\nExample:\n  terrace compact users"
    )]
    Compact {
        /// The table
        table: String,
    },
    Verify(verify::Verify),
    /// List, split, merge, move and salvage regions
    #[command(subcommand)]
    Region(cluster::RegionCommand),
    /// List, drain and remove servers
    #[command(subcommand)]
    Server(cluster::ServerCommand),
    /// Take, restore and back up snapshots of tables
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Keep a read-only copy of a table in another cluster, and promote it
    #[command(subcommand)]
    Standby(standby::Command),
    /// List, verify and delete the snapshots that have been exported to a store
    #[command(subcommand)]
    Backup(backup::Command),
    /// Create, list and revoke the tokens that give rights to tables
    #[command(subcommand)]
    Token(token::Command),
    /// Set, list and remove the limits on what tables and tokens may use
    #[command(subcommand)]
    Quota(quota::Command),
    /// Show and change the settings of the running servers
    #[command(subcommand)]
    Config(config::Command),
    /// Show the progress of an upgrade, and finish it
    #[command(subcommand)]
    Upgrade(upgrade::Command),
    /// Recover from a wrong system clock
    #[command(subcommand)]
    Clock(clock::Command),
}

impl Command {
    /// Runs the command, and flushes its output even if it failed.
    async fn run(self, context: &mut Context) -> Result {
        let result = match self {
            Self::Status { check } => cluster::status(context, check).await,
            Self::Usage(usage) => usage.run(context).await,
            Self::Table(command) => command.run(context).await,
            Self::Put(put) => put.run(context).await,
            Self::Get(get) => get.run(context).await,
            Self::Delete(delete) => delete.run(context).await,
            Self::Increment(increment) => increment.run(context).await,
            Self::Append(append) => append.run(context).await,
            Self::DeleteRange(delete) => delete.run(context).await,
            Self::Scan(scan) => scan.run(context).await,
            Self::Count(count) => count.run(context).await,
            Self::Changes(changes) => changes.run(context).await,
            Self::Explain(explain) => explain.run(context).await,
            Self::Estimate(estimate) => estimate.run(context).await,
            Self::Import(import) => import.run(context).await,
            Self::Export(export) => export.run(context).await,
            Self::Flush { table } => table::flush(context, &table).await,
            Self::Compact { table } => table::compact(context, &table).await,
            Self::Verify(verify) => verify.run(context).await,
            Self::Region(command) => command.run(context).await,
            Self::Server(command) => command.run(context).await,
            Self::Snapshot(command) => command.run(context).await,
            Self::Standby(command) => command.run(context).await,
            Self::Backup(command) => command.run(context).await,
            Self::Token(command) => command.run(context).await,
            Self::Quota(command) => command.run(context).await,
            Self::Config(command) => command.run(context).await,
            Self::Upgrade(command) => command.run(context).await,
            Self::Clock(command) => command.run(context).await,
        };
        let flushed = context.out.flush();
        result.and(flushed.map_err(Failure::from))
    }
}

/// Runs one command on a runtime of its own.
pub fn run(options: Options, command: Command) -> Result {
    on_runtime(command.run(&mut Context::new(options)))
}

fn on_runtime(work: impl Future<Output = Result>) -> Result {
    terrace_server::process::print_lookup_warnings();
    // A command runs on this thread, and blocks it while its output is not being read. One worker thread keeps the
    // connections alive meanwhile.
    let runtime = terrace_env::thread::runtime_builder().worker_threads(1).build();
    let runtime = runtime.map_err(|error| Failure::failed(format!("cannot start a thread: {error}")))?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
