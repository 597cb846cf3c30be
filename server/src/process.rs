//! What a server sets up once for its whole process: logging, the panic hook, the open-file limit, the Tokio runtime
//! and signal handlers. A node needs none of these, so a test that runs one in its own process leaves them out.

use std::io::{self, IsTerminal};
use std::sync::{Arc, OnceLock};

use futures::future::LocalBoxFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use terrace_telemetry::events;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::error::{Result, ServerError};
use crate::log_queue::LogQueue;

/// The filter without `TERRACE_LOG`: warnings, and the event log. openraft and the transports are off, because they
/// report every lost connection, which Terrace's own warnings describe better.
const DEFAULT_LOG_FILTER: &str = "warn,terrace::event=info,openraft=off,h2=off,hdfs_native=off";

/// Compiling a regular expression recurses for each of its up to 250 levels, which overflows Tokio's default of 2 MiB in a
/// build without optimisation. Only the pages that are touched take memory.
const STACK_BYTES: usize = 8 << 20;

static LOG: OnceLock<Arc<LogQueue>> = OnceLock::new();

/// The work of a process. It should finish soon after its token is cancelled.
pub type Main<'a> = Box<dyn FnOnce(CancellationToken) -> LocalBoxFuture<'a, ()> + 'a>;

/// Sets the process up, and runs `main` to its end. The caller should then exit. A process may call this only once.
///
/// SIGTERM or SIGINT cancels `main`'s token. A second signal drops `main` and returns at once.
pub fn run(log_json: bool, main: Main<'_>) -> Result {
    init_logging(log_json)?;
    abort_on_panic();
    raise_open_file_limit();

    let runtime =
        terrace_env::thread::runtime_builder().thread_stack_size(STACK_BYTES).build().map_err(cannot_start)?;
    runtime.spawn(events::summarize_forever());
    let result = runtime.block_on(async {
        let mut signals = StopSignals::listen().map_err(cannot_start)?;
        let stop = CancellationToken::new();
        let second_signal = async {
            signals.next().await;
            stop.cancel();
            signals.next().await;
        };
        tokio::select! {
            () = main(stop.clone()) => {}
            () = second_signal => {}
        }
        Ok(())
    });
    finish_logging();
    // Dropping the runtime would remove its timers from under blocking jobs that are still running. Those jobs end when
    // the process exits.
    std::mem::forget(runtime);
    result
}

/// Exits the process when its standard input closes. A parent that holds the other end of that pipe then takes this
/// process with it, even if the parent is killed.
pub fn exit_when_stdin_closes() -> Result {
    terrace_env::thread::spawn("stdin-watcher", || {
        io::copy(&mut io::stdin(), &mut io::sink()).ok();
        finish_logging();
        std::process::exit(0);
    })?;
    Ok(())
}

/// For a client command, which has no log: prints the warnings about slow and failed name lookups.
pub fn print_lookup_warnings() {
    let subscriber = tracing_subscriber::fmt().with_env_filter("terrace_env::resolver=warn").with_writer(io::stderr);
    subscriber.with_ansi(false).without_time().with_target(false).try_init().ok();
}

fn init_logging(log_json: bool) -> Result {
    let queue = LogQueue::start(io::stderr())?;
    LOG.get_or_init(|| queue.clone());
    let filter = EnvFilter::try_from_env("TERRACE_LOG").unwrap_or_else(|_| EnvFilter::new(DEFAULT_LOG_FILTER));
    let subscriber = tracing_subscriber::fmt().with_env_filter(filter).with_writer(queue);
    if log_json {
        subscriber.json().flatten_event(true).init();
    } else {
        subscriber.with_ansi(io::stderr().is_terminal()).init();
    }
    Ok(())
}

/// Logs the last summary of events, and writes out the lines that are still queued.
fn finish_logging() {
    events::summarize();
    drain_log();
}

fn drain_log() {
    if let Some(queue) = LOG.get() {
        queue.drain();
    }
}

/// A server that survived the panic of one task would pass its health checks while part of it no longer works. The
/// workspace's release profile already aborts on a panic, but a build from the published packages lacks that profile.
fn abort_on_panic() {
    if !cfg!(debug_assertions) {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            drain_log();
            report(panic);
            std::process::abort();
        }));
    }
}

/// Raises the soft limit to the hard one, because connections and open table files each get a part of it.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}

fn cannot_start(cause: io::Error) -> ServerError {
    ServerError::failed(format!("cannot start: {cause}"))
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    fn listen() -> io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
