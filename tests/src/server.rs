//! One server, through all its restarts.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Port, eventually, until};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Standalone,
    Master,
    RegionServer,
}

/// A server's command line, directories and ports, and its process while that runs. Dropping it kills the process.
pub struct Server {
    pub role: Role,
    /// Where others reach it.
    pub address: String,
    /// Where it listens.
    pub listen: String,
    /// Where it serves HTTP.
    pub http: String,
    pub data: PathBuf,
    /// Its command line. It can be changed between starts.
    options: Mutex<Vec<(String, Option<String>)>>,
    /// Its whole environment, in place of the test's own, if that is set.
    environment: Mutex<Option<Vec<(String, String)>>>,
    /// The words before the binary's name.
    launcher: Mutex<String>,
    binary: Mutex<PathBuf>,
    crash_points: PathBuf,
    /// Whether the process gets the test's own `TERRACE_LOG`, if that is set.
    inherits_log_filter: AtomicBool,
    child: Mutex<Option<Child>>,
    _ports: [Port; 2],
}

impl Server {
    pub(crate) fn new(role: Role, binary: &Path, data: PathBuf, crash_points: PathBuf, front: Option<&str>) -> Self {
        let _ports = [Port::reserve(), Port::reserve()];
        let [listen, http] = _ports.each_ref().map(Port::address);
        let address = front.map_or(listen.clone(), str::to_owned);
        let server = Self {
            role,
            address,
            listen,
            data,
            options: Mutex::default(),
            environment: Mutex::default(),
            launcher: Mutex::default(),
            binary: Mutex::new(binary.into()),
            crash_points,
            inherits_log_filter: AtomicBool::new(true),
            http,
            child: Mutex::default(),
            _ports,
        };
        server.option("--listen", &server.listen).option("--advertise", &server.address);
        server.option("--http-listen", &server.http).option("--data-dir", server.data.to_str().unwrap());
        server
    }

    /// Sets an option for the next start. `--set` adds a setting, and any other replaces its earlier value.
    pub fn option(&self, name: &str, value: &str) -> &Self {
        let mut options = self.options.lock();
        options.retain(|(other, _)| other != name || name == "--set");
        options.push((name.into(), Some(value.into())));
        self
    }

    /// Adds an option that has no value.
    pub fn flag(&self, name: &str) -> &Self {
        self.options.lock().push((name.into(), None));
        self
    }

    /// Makes the next start ignore the test's own `TERRACE_LOG`.
    pub fn use_default_log_filter(&self) {
        self.inherits_log_filter.store(false, Relaxed);
    }

    /// Gives the next start these variables and none of the test's own, which may have credentials or a proxy.
    pub fn set_environment(&self, variables: &[(&str, String)]) {
        *self.environment.lock() =
            Some(variables.iter().map(|(name, value)| (name.to_string(), value.clone())).collect());
    }

    /// Sets the binary for the next start.
    pub fn set_binary(&self, binary: impl Into<PathBuf>) {
        *self.binary.lock() = binary.into();
    }

    pub fn binary(&self) -> PathBuf {
        self.binary.lock().clone()
    }

    /// Prefixes the command line with a launcher that execs the server, as `nsenter` does.
    pub(crate) fn launch_with(&self, launcher: &str) {
        *self.launcher.lock() = launcher.into();
    }

    /// Starts the process, and does not wait for it.
    pub fn spawn(&self) {
        let mut child = self.child.lock();
        assert!(child.is_none(), "{} is running already", self.address);
        let (launcher, binary) = (self.launcher.lock(), self.binary());
        let mut words = launcher.split_whitespace().map(Path::new).chain([&*binary]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).arg(format!("{:?}", self.role).to_lowercase());
        command.args(self.options.lock().iter().flat_map(|(name, value)| [name].into_iter().chain(value)));
        if let Some(variables) = self.environment.lock().clone() {
            command.env_clear().envs(variables);
        }
        command.envs(self.faults().exists().then(|| ("TERRACE_FAULTS", self.faults())));
        if !self.inherits_log_filter.load(Relaxed) {
            command.env_remove("TERRACE_LOG");
        }
        let log = File::options().append(true).create(true).open(self.data.with_extension("log")).unwrap();
        command.stdin(Stdio::null()).stderr(log).stdout(File::create(self.data.with_extension("out")).unwrap());
        *child = Some(command.env("TERRACE_CRASH_POINTS", &self.crash_points).spawn().unwrap());
    }

    /// Waits until the process says that it serves.
    pub async fn ready(&self) {
        until(&format!("{} to serve", self.address), async || {
            assert_eq!(self.exit_status(), None, "{} has exited", self.address);
            fs::read_to_string(self.data.with_extension("out")).unwrap().contains("serving on")
        })
        .await;
    }

    pub async fn start(&self) {
        self.spawn();
        self.ready().await;
    }

    /// Sends SIGKILL, and waits until the process is gone.
    pub fn kill(&self) {
        if let Some(mut child) = self.child.lock().take() {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn stop(&self) {
        self.signal(Signal::TERM);
        assert!(self.exit().await.success(), "{} did not stop cleanly", self.address);
    }

    /// Sends SIGSTOP, which leaves the connections open, or SIGCONT.
    pub fn set_stalled(&self, stalled: bool) {
        self.signal(if stalled { Signal::STOP } else { Signal::CONT });
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.lock().as_ref().unwrap()), signal).unwrap();
    }

    /// Waits until the process exits by itself.
    pub async fn exit(&self) -> ExitStatus {
        let exited = async || self.exit_status().ok_or_else(|| "it is running".to_owned());
        let status = eventually(&format!("{} to exit", self.address), exited).await;
        self.child.lock().take();
        status
    }

    /// Starts a process that must fail, and returns the one line in which it says why. Events that it logs first, such
    /// as an election, do not count.
    pub async fn start_expecting_error(&self) -> String {
        let earlier = self.log().len();
        self.spawn();
        let (status, printed) = (self.exit().await, self.log().split_off(earlier));
        let lines: Vec<_> = printed.lines().filter(|line| !is_event(line)).collect();
        assert_eq!((status.code(), lines.len()), (Some(1), 1), "{printed}");
        lines[0].to_owned()
    }

    /// `Some` if the process has exited, and the test has not yet waited for that.
    pub(crate) fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().as_mut()?.try_wait().unwrap()
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.lock().as_ref().map(Child::id)
    }

    /// Makes the running process fail to map more writable memory than this, used or not.
    #[cfg(target_os = "linux")]
    pub fn cap_memory(&self, bytes: u64) {
        self.cap(rustix::process::Resource::Data, bytes);
    }

    /// Makes the running process fail to have more files and sockets open than this.
    #[cfg(target_os = "linux")]
    pub fn cap_files(&self, count: u64) {
        self.cap(rustix::process::Resource::Nofile, count);
    }

    #[cfg(target_os = "linux")]
    fn cap(&self, resource: rustix::process::Resource, limit: u64) {
        use rustix::process::{Rlimit, prlimit};
        let pid = self.child.lock().as_ref().map(Pid::from_child).unwrap();
        prlimit(Some(pid), resource, Rlimit { current: Some(limit), maximum: Some(limit) }).unwrap();
    }

    /// The most bytes that the running process has had in memory.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid().unwrap())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        peak.expect("the process has ended").parse::<usize>().unwrap() << 10
    }

    /// What the server has written to standard error, over all its starts. A line that is still being written is left out.
    pub fn log(&self) -> String {
        let bytes = fs::read(self.data.with_extension("log")).unwrap_or_default();
        let complete = bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
        String::from_utf8_lossy(&bytes[..complete]).into_owned()
    }

    /// The value of `terrace_<name>` at `/metrics`.
    pub async fn metric(&self, name: &str) -> u64 {
        let page = self.metrics().await.unwrap();
        metric_in(&page, name).unwrap_or_else(|| panic!("there is no metric {name} in {page}"))
    }

    /// The whole response of `/metrics`.
    pub async fn metrics(&self) -> std::io::Result<String> {
        let http =
            self.options.lock().iter().find_map(|(name, value)| value.clone().filter(|_| name == "--http-listen"));
        let (mut stream, mut page) = (tokio::net::TcpStream::connect(http.unwrap()).await?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut page).await.map(|_| page)
    }
}

/// Whether a log line, in text or JSON, belongs to the event log.
pub(crate) fn is_event(line: &str) -> bool {
    line.contains("terrace::event")
}

pub(crate) fn metric_in(page: &str, name: &str) -> Option<u64> {
    let start = format!("terrace_{name} ");
    page.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok())
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
