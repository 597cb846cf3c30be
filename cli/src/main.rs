//! The `terrace` binary: every server role, and the commands that talk to a cluster.
//!
//! This crate only parses arguments and prints results. The work is done by libraries: `terrace-server`,
//! `terrace-client`, `terrace-import` and `terrace-bench`. Keep code that must be fast out of it, because it is
//! compiled with little optimisation to keep builds short.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod allocator;
mod bench;
mod certs;
mod commands;
mod demo;
mod recover;
mod server;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use commands::{Failure, Options};

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

/// A distributed wide-column store
#[derive(Parser)]
#[command(
    name = "terrace",
    version,
    after_help = r"In arguments and output, a backslash is written \\ and any byte \xNN.

To see what it does:
  terrace demo

To begin:
  terrace standalone &
  terrace table create users --family info
  terrace put users ada info:name 'Ada Lovelace'
  terrace get users ada"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    #[command(flatten)]
    Server(Box<server::Command>),
    #[command(flatten)]
    Client(Box<commands::Command>),
    /// Type commands one after another, with history and completion
    #[command(after_help = "Without a terminal it runs the commands of its input, and stops at the first that fails.

Examples:
  terrace shell
  terrace shell < setup.txt")]
    Shell,
    /// Make certificates for TLS
    #[command(subcommand)]
    Certs(certs::Command),
    /// Measure a cluster, or the engine on this machine
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print a script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(terrace completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    allocator::configure();
    let words = commands::escape_hyphen_values(&Cli::command(), std::env::args_os().collect());
    let result = match Cli::try_parse_from(words) {
        Ok(cli) => run(cli),
        Err(help) if !help.use_stderr() || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Err(error) => Err(error.into()),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(Cli { command, options }: Cli) -> Result<(), Failure> {
    match command {
        Command::Server(command) => server::run(options, *command),
        Command::Client(command) => commands::run(options, *command),
        Command::Demo(demo) => demo.run(),
        Command::Shell => commands::shell::run(options),
        Command::Certs(command) => command.run(options.json),
        Command::Bench(command) => bench::run(&options, command),
        Command::Completions { shell } => {
            // The generator panics on a write error, such as a closed pipe, so it writes to memory first.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "terrace", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}
