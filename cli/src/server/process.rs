//! What every server process does: logs, a runtime and signals.

use std::io::{self, IsTerminal, Write};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::Result;
use crate::commands::Failure;

/// openraft and the transports report every lost connection, which Terrace's own lines cover better.
const DEFAULT_LOG: &str = "warn,openraft=off,h2=off,hdfs_native=off";

/// Runs `serve`, whose token is cancelled by SIGTERM or SIGINT. A second signal ends the process at once.
pub(super) fn run(log_json: bool, serve: impl AsyncFnOnce(CancellationToken) -> Result) -> Result {
    let filter = EnvFilter::try_from_env("TERRACE_LOG").unwrap_or_else(|_| EnvFilter::new(DEFAULT_LOG));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match log_json {
        true => log.json().flatten_event(true).init(),
        false => log.with_ansi(io::stderr().is_terminal()).init(),
    }
    // The workspace's release profile aborts on a panic, but a build from the packages does not have that profile.
    // A server that went on without one of its tasks would look alive, and not be.
    if !cfg!(debug_assertions) {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            std::process::abort();
        }));
    }
    // Every local table file stays open.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();

    let failed = |cause: io::Error| Failure::failed(format!("cannot start: {cause}"));
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(failed)?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate()).map_err(failed)?, signal(SignalKind::interrupt()).map_err(failed)?);
        let stop = CancellationToken::new();
        let signals = async {
            for _ in 0..2 {
                tokio::select! {
                    _ = terminate.recv() => stop.cancel(),
                    _ = interrupt.recv() => stop.cancel(),
                }
            }
        };
        tokio::select! {
            result = serve(stop.clone()) => result,
            () = signals => Ok(()),
        }
    });
    // Jobs that are still on their threads would find the runtime's timers gone. The process ends with them.
    std::mem::forget(runtime);
    result
}

pub(super) fn end_with_input() {
    std::thread::spawn(|| {
        io::copy(&mut io::stdin(), &mut io::sink()).ok();
        std::process::exit(0);
    });
}

/// Says that something is ready, for people and for the scripts that wait for it.
pub(super) fn announce(what: &str, address: &str) {
    writeln!(io::stdout(), "terrace {what}: serving on {address}").ok();
}
