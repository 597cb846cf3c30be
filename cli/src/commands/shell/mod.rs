//! `terrace shell`: the client commands, one after another on one connection.

mod complete;
mod words;

use std::ffi::OsString;
use std::io::{self, BufRead, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use complete::Completion;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::{Command, Context, Failure, Options, Result, arguments, escape_hyphen_values, transaction};

/// How long the prompt waits for the names of tables and families. Without them, only completion is poorer.
const LIST_TABLES_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Parser)]
#[command(name = "terrace", about = None, after_help = "'help COMMAND' shows a command's options, and examples.")]
struct Line {
    #[command(subcommand)]
    action: Action,
    /// Print one JSON object per line
    #[arg(long, global = true)]
    json: bool,
    /// Give up on a request after this long
    #[arg(long, global = true, value_name = "TIME", value_parser = arguments::positive_time)]
    timeout: Option<Duration>,
}

#[derive(Subcommand)]
enum Action {
    #[command(flatten)]
    Run(Box<Command>),
    /// Make the writes up to 'commit' one transaction, on the rows of one row group
    #[command(after_help = "\
Reads in between run at once, and do not see these writes.

Example:
  begin accounts
  increment accounts 'ada#checking' a:balance -30 --if-number a:balance >= 30
  increment accounts 'ada#savings' a:balance 30
  commit")]
    Begin {
        /// A table with row groups
        table: String,
    },
    /// Apply the writes since 'begin', all or none
    Commit,
    /// Drop the writes since 'begin'
    Abort,
    /// Leave the shell
    #[command(alias = "quit")]
    Exit,
}

pub fn run(options: Options) -> Result {
    super::on_runtime(async {
        let mut context = Context::new(options);
        context.client().await?;
        let ended = if io::stdin().is_terminal() {
            run_interactive(&mut context).await
        } else {
            run_script(&mut context).await
        };
        ended.and_then(|()| context.transaction.check_ended())
    })
}

/// Stops at the first command that fails.
async fn run_script(context: &mut Context) -> Result {
    // Read the whole script first, so that a command such as `import T -` cannot consume the lines after it.
    let lines = io::stdin().lock().lines().collect::<io::Result<Vec<_>>>();
    let lines = lines.map_err(|cause| Failure::failed(format!("cannot read the commands: {cause}")))?;
    for (number, line) in (1..).zip(lines) {
        match run_line(context, &line).await {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => break,
            Err(Failure::Usage(message)) => return Err(Failure::Usage(format!("line {number}: {message}"))),
            Err(Failure::Failed(message)) => return Err(Failure::Failed(format!("line {number}: {message}"))),
            Err(other) => return Err(other),
        }
    }
    Ok(())
}

async fn run_interactive(context: &mut Context) -> Result {
    let terminal_error = |cause: ReadlineError| Failure::failed(format!("cannot use the terminal: {cause}"));
    let config = Config::builder().completion_type(CompletionType::List).history_ignore_space(true);
    let config = config.max_history_size(1000).map_err(terminal_error)?.build();
    let mut editor = Editor::<Completion, FileHistory>::with_config(config).map_err(terminal_error)?;
    // The history is optional, so errors of its file are ignored.
    let history = history_file().inspect(|path| drop(editor.load_history(path)));
    writeln!(io::stderr(), "Connected to {}. Tab completes, 'help' lists the commands.", context.options.addr)?;
    let mut names_are_stale = true;
    loop {
        if names_are_stale {
            let tables =
                context.client().await?.with_timeout(LIST_TABLES_TIMEOUT).list_tables().await.unwrap_or_default();
            let names = |table: terrace_client::TableInfo| {
                (table.name, table.families.into_iter().map(|family| family.name).collect())
            };
            editor.set_helper(Some(Completion::new(Line::command(), tables.into_iter().map(names).collect())));
        }
        let prompt = context.transaction.table().map_or("terrace> ".into(), |table| format!("terrace ({table})> "));
        let line = match editor.readline(&prompt) {
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Interrupted) => String::new(),
            line => line.map_err(terminal_error)?,
        };
        if let (Ok(true), Some(path)) = (editor.add_history_entry(&line), &history) {
            editor.append_history(path).ok();
        }
        names_are_stale = line.split_whitespace().take(2).any(|word| ["table", "snapshot"].contains(&word));
        let result = tokio::select! {
            biased;
            Ok(()) = tokio::signal::ctrl_c() => Err(Failure::failed("interrupted: what was sent may still take effect")),
            result = run_line(context, &line) => result,
        };
        match result {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => return Ok(()),
            Err(failure) => {
                context.transaction.note_failure();
                _ = failure.report();
            }
        }
    }
}

async fn run_line(context: &mut Context, line: &str) -> Result<ControlFlow<()>> {
    let mut words = words::split(line)?;
    // A leading `terrace` is optional, so that examples can be pasted as they are.
    if words.first().is_some_and(|word| word != "terrace") {
        words.insert(0, "terrace".into());
    }
    if words.len() < 2 {
        return Ok(ControlFlow::Continue(()));
    }
    let words = escape_hyphen_values(&Line::command(), words.into_iter().map(OsString::from).collect());
    let Line { action, json, timeout } = match Line::try_parse_from(words) {
        Ok(line) => line,
        Err(help) if !help.use_stderr() || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            return Ok(ControlFlow::Continue(help.print()?));
        }
        Err(error) => return Err(error.into()),
    };
    // The line gets its own context, so that its `--json` and `--timeout` cannot outlast it, even if it is interrupted.
    let mut own = Context {
        client: context.client.clone(),
        transaction: context.transaction.clone(),
        ..Context::new(context.options.clone())
    };
    own.options.json |= json;
    own.options.timeout = timeout.or(own.options.timeout);
    let result = match action {
        Action::Run(command) => {
            own.transaction.admit(&command)?;
            Box::pin(command.run(&mut own)).await
        }
        Action::Begin { table } => transaction::begin(&mut own, table).await,
        Action::Commit => transaction::commit(&mut own).await,
        Action::Abort => transaction::abort(&mut own),
        Action::Exit => return Ok(ControlFlow::Break(())),
    };
    result.map(ControlFlow::Continue)
}

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let directory = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("terrace");
    terrace_env::fs::create_dir_all(&directory).ok().map(|()| directory.join("history"))
}
