//! The commands that talk to a running cluster.

mod alter;
mod arguments;
mod clock;
mod cluster;
mod confirm;
mod explain;
mod export;
mod failure;
mod import;
mod options;
pub mod output;
mod ranges;
mod read;
mod salvage;
pub mod shell;
mod snapshot;
mod table;
mod token;
mod upgrade;
mod verify;
mod write;

use std::io::{self, BufWriter, Write};

pub use arguments::protect_values;
use clap::Subcommand;
pub use failure::Failure;
pub use options::Options;
use terrace_client::{Client, Table};
use terrace_common::text;

type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Subcommand)]
pub enum Command {
    /// Show the cluster's size, and say what is wrong with it
    #[command(after_help = "Example:\n  terrace status --addr db1:7400,db2:7400,db3:7400")]
    Status {
        /// Exit with 1 if there is a problem. Once this succeeds, the next server of a rolling restart can be stopped
        #[arg(long)]
        check: bool,
    },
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
    /// Create, list and revoke the tokens that give rights to tables
    #[command(subcommand)]
    Token(token::Command),
    /// Show how far an upgrade has got, and finish it
    #[command(subcommand)]
    Upgrade(upgrade::Command),
    /// Put things right after a wrong clock
    #[command(subcommand)]
    Clock(clock::Command),
}

/// What commands run in. It connects when one first needs the cluster, so wrong usage is reported without it.
pub struct Context {
    options: Options,
    client: Option<Client>,
    out: Box<dyn Write>,
}

impl Context {
    pub fn new(options: Options) -> Self {
        Self { options, client: None, out: Box::new(BufWriter::with_capacity(64 << 10, io::stdout())) }
    }

    pub async fn run(&mut self, command: Command) -> Result {
        let result = match command {
            Command::Status { check } => cluster::status(self, check).await,
            Command::Table(command) => command.run(self).await,
            Command::Put(put) => put.run(self).await,
            Command::Get(get) => get.run(self).await,
            Command::Delete(delete) => delete.run(self).await,
            Command::Increment(increment) => increment.run(self).await,
            Command::Append(append) => append.run(self).await,
            Command::DeleteRange(delete) => delete.run(self).await,
            Command::Scan(scan) => scan.run(self).await,
            Command::Count(count) => count.run(self).await,
            Command::Explain(explain) => explain.run(self).await,
            Command::Estimate(estimate) => estimate.run(self).await,
            Command::Import(import) => import.run(self).await,
            Command::Export(export) => export.run(self).await,
            Command::Flush { table } => table::flush(self, &table).await,
            Command::Compact { table } => table::compact(self, &table).await,
            Command::Verify(verify) => verify.run(self).await,
            Command::Region(command) => command.run(self).await,
            Command::Server(command) => command.run(self).await,
            Command::Snapshot(command) => command.run(self).await,
            Command::Token(command) => command.run(self).await,
            Command::Upgrade(command) => command.run(self).await,
            Command::Clock(command) => command.run(self).await,
        };
        let flushed = self.out.flush();
        result.and(flushed.map_err(Failure::from))
    }

    async fn client(&mut self) -> Result<Client> {
        match &self.client {
            Some(client) => Ok(client.with_timeout(self.options.timeout())),
            None => Ok(self.client.insert(self.options.connect().await?).clone()),
        }
    }

    async fn table(&mut self, name: &str) -> Result<Table> {
        Ok(self.client().await?.table(name))
    }

    /// Prints a result of one line, as `json` or as `words`.
    fn print(&mut self, json: serde_json::Value, words: impl std::fmt::Display) -> Result {
        Ok(if self.options.json { writeln!(self.out, "{json}") } else { writeln!(self.out, "{words}") }?)
    }

    /// Says that something was done to a whole table. `done` is a past participle.
    fn print_done(&mut self, done: &str, table: &str) -> Result {
        self.print(serde_json::json!({"table": table, done: true}), format!("{done} table {}", text::escape(table)))
    }
}

/// Runs one command on a runtime of its own.
pub fn run(options: Options, command: Command) -> Result {
    on_runtime(Context::new(options).run(command))
}

fn on_runtime(work: impl Future<Output = Result>) -> Result {
    // Commands write their output on this thread, and may block on it. The worker keeps connections alive.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.map_err(|error| Failure::failed(format!("cannot start a thread: {error}")))?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
