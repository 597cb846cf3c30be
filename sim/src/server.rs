//! One simulated server, through all its restarts.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_env::net;
use terrace_env::sim::{Host, Process, SimDisk};
use terrace_server::{Config, ServerOptions, run_node};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use crate::{eventually, trace, until};

const GRPC_PORT: u16 = 7400;
const HTTP_PORT: u16 = 7401;
pub const DATA_DIRECTORY: &str = "/data";
/// Holds the segments of the Raft log.
pub const LOG_DIRECTORY: &str = "/data/log";
/// Holds the engine's local files.
pub const FAST_DIRECTORY: &str = "/data/fast";
/// A byte of the checksummed header of a segment of the log.
const SEGMENT_HEADER_OFFSET: u64 = 30;
/// The defaults of the budgets follow the machine's memory.
const MEMINFO: &str = "MemTotal: 4194304 kB";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Standalone,
    Master,
    RegionServer,
}

/// What a server's next start is given.
#[derive(Debug, Clone, Default)]
pub struct Arguments {
    pub store: String,
    pub masters: Vec<String>,
    pub zone: String,
    /// Each is `KEY=VALUE`, and overrides those before it.
    pub settings: Vec<String>,
}

/// A server's host and arguments, and its process while that runs.
pub struct Server {
    pub role: Role,
    pub host: Host,
    /// Where others reach it.
    pub address: String,
    pub arguments: Mutex<Arguments>,
    run: Mutex<Arc<Run>>,
}

/// The state of one start.
#[derive(Default)]
struct Run {
    stop: CancellationToken,
    serving: CancellationToken,
    /// Set if the process has exited by itself, and nobody has asked why yet.
    exit: Mutex<Option<Result<(), String>>>,
}

impl Server {
    pub(crate) fn new(role: Role, name: &str, arguments: Arguments) -> Self {
        let host = Host::new(name);
        host.set_file("/proc/meminfo", MEMINFO);
        let address = format!("{}:{GRPC_PORT}", host.ip());
        Self { role, host, address, arguments: arguments.into(), run: Mutex::default() }
    }

    /// Adds a `KEY=VALUE` setting for the next start.
    pub fn set(&self, setting: &str) -> &Self {
        self.arguments.lock().settings.push(setting.to_owned());
        self
    }

    fn options(&self) -> ServerOptions {
        let Arguments { store, masters, zone, settings } = self.arguments.lock().clone();
        ServerOptions {
            role: match self.role {
                Role::Standalone => terrace_server::Role::Standalone { gateway: None },
                Role::Master => terrace_server::Role::Master { peers: masters },
                Role::RegionServer => terrace_server::Role::RegionServer { masters, zone },
            },
            data_dir: DATA_DIRECTORY.into(),
            store,
            listen: self.address.clone(),
            advertise: None,
            http_listen: Some(format!("{}:{HTTP_PORT}", self.host.ip())),
            certs: None,
            insecure: true,
            config: Config::load(None, &settings).unwrap(),
        }
    }

    /// Starts the process, and does not wait for it.
    pub fn spawn(&self) {
        trace::record(format_args!("starting {:?} at {}", self.host, self.address));
        let (process, run, options) = (self.host.start(), Arc::<Run>::default(), self.options());
        *self.run.lock() = run.clone();
        process.spawn(async move {
            let serving = run.serving.clone();
            let outcome = run_node(options, run.stop.clone(), Box::new(move |_| serving.cancel())).await;
            let outcome = outcome.map_err(|error| error.to_string());
            if let Some(process) = Process::current().filter(Process::is_alive) {
                trace::record(format_args!("exiting: {outcome:?}"));
                *run.exit.lock() = Some(outcome);
                process.kill();
            }
        });
    }

    /// Whether it has a process, which may be paused or still starting.
    pub fn is_running(&self) -> bool {
        self.host.process().is_some()
    }

    pub fn is_serving(&self) -> bool {
        self.is_running() && self.run.lock().serving.is_cancelled()
    }

    /// Waits until the process says that it serves.
    pub async fn ready(&self) {
        until(&format!("{:?} to serve", self.host), async || {
            assert_eq!(self.take_exit(), None, "{:?} has exited", self.host);
            self.is_serving()
        })
        .await;
    }

    pub async fn start(&self) {
        self.spawn();
        self.ready().await;
    }

    /// As SIGKILL.
    pub fn kill(&self) {
        if let Some(process) = self.host.process() {
            trace::record(format_args!("killing {:?}", self.host));
            process.kill();
        }
    }

    /// Kills the process without a word to its peers. The disk keeps or loses at random what was not synced.
    pub fn lose_power(&self) {
        trace::record(format_args!("cutting the power of {:?}", self.host));
        self.host.lose_power();
    }

    /// Copies the disk at one instant, as a snapshot of a volume does. The server may be running.
    pub fn copy_disk(&self) -> SimDisk {
        self.host.disk().files().copy()
    }

    /// Replaces the disk's files with those of `copy`. The server must not be running.
    pub fn restore_disk(&self, copy: &SimDisk) {
        assert!(!self.is_running(), "{:?} is running", self.host);
        trace::record(format_args!("replacing the disk of {:?}", self.host));
        self.host.disk().files().restore(copy);
    }

    /// The server must not be running.
    pub fn wipe_disk(&self) {
        self.restore_disk(&SimDisk::default());
    }

    /// Damages the newest segment of the log so that the next start notices. Returns false if there is no log.
    pub fn damage_log(&self) -> bool {
        trace::record(format_args!("damaging the log of {:?}", self.host));
        let newest = self.files(LOG_DIRECTORY, "log").pop();
        newest.is_some_and(|segment| self.host.disk().files().flip_bit(&segment, SEGMENT_HEADER_OFFSET))
    }

    /// The local copies of SSTs.
    pub fn table_files(&self) -> Vec<PathBuf> {
        self.files(FAST_DIRECTORY, "sst")
    }

    fn files(&self, directory: &str, extension: &str) -> Vec<PathBuf> {
        let mut files = self.host.disk().files().files_under(directory);
        files.retain(|file| file.extension().is_some_and(|own| own == extension));
        files
    }

    /// As SIGTERM.
    pub fn begin_stop(&self) {
        trace::record(format_args!("stopping {:?}", self.host));
        self.run.lock().stop.cancel();
    }

    /// As SIGTERM, and waits for a clean exit.
    pub async fn stop(&self) {
        self.begin_stop();
        assert_eq!(self.exit().await, Ok(()), "{:?} did not stop cleanly", self.host);
    }

    /// As SIGSTOP, which leaves the connections open, or SIGCONT.
    pub fn set_stalled(&self, stalled: bool) {
        self.host.process().iter().for_each(|process| process.set_paused(stalled));
    }

    /// How the process has ended, if it has exited by itself. Only the first call reports that.
    pub fn take_exit(&self) -> Option<Result<(), String>> {
        self.run.lock().exit.lock().take()
    }

    /// Waits until the process exits by itself.
    pub async fn exit(&self) -> Result<(), String> {
        eventually(&format!("{:?} to exit", self.host), async || self.take_exit().ok_or("it runs".into())).await
    }

    /// Starts a process that must fail, and returns its error.
    pub async fn start_expecting_error(&self) -> String {
        self.spawn();
        self.exit().await.expect_err("the server has exited without an error")
    }

    /// What the server has logged, over all its starts.
    pub fn log(&self) -> String {
        trace::with_lines(|lines| {
            lines.iter().filter(|line| line.host == self.host.name()).map(|line| format!("{}\n", line.text)).collect()
        })
    }

    /// The value of `terrace_<name>` at `/metrics`.
    pub async fn metric(&self, name: &str) -> u64 {
        let (page, start) = (self.http_get("/metrics").await.unwrap(), format!("terrace_{name} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok());
        value.unwrap_or_else(|| panic!("there is no metric {name} in {page}"))
    }

    /// The whole response, with its status line.
    pub async fn http_get(&self, path: &str) -> std::io::Result<String> {
        let (mut stream, mut page) = (net::connect(&format!("{}:{HTTP_PORT}", self.host.ip())).await?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.read_to_string(&mut page).await.map(|_| page)
    }
}
