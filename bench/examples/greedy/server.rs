//! A server process with few descriptors.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use terrace_bench::cluster::{Cluster, Result};
use terrace_env::fs;
use terrace_env::time::sleep;

use crate::DESCRIPTORS;
use crate::cgroup::Cgroup;

/// It is killed when this is dropped.
pub struct Server {
    child: Child,
    /// Its data directory, beside which are its output and its log.
    data: PathBuf,
}

impl Server {
    pub fn start(dir: &Path, name: &str, arguments: &[&str], cgroup: Option<&Cgroup>) -> Result<Self> {
        let data = dir.join(name);
        // The shell waits for a line, so that all of the server's memory is charged to the cgroup.
        let script = format!(r#"read go && ulimit -n {DESCRIPTORS} && exec "$@""#);
        let mut command = Command::new("sh");
        command.args(["-c", &script, "sh"]).arg(Cluster::terrace()?.get_program()).args(arguments);
        command.args(["--listen=127.0.0.1:0", "--store=store", "--data-dir", name]).current_dir(dir);
        command.env_remove("TERRACE_CERTS").stdin(Stdio::piped());
        command.stdout(fs::create(data.with_extension("out"))?).stderr(fs::create(data.with_extension("log"))?);
        let mut server = Self { child: command.spawn()?, data };
        cgroup.map(|cgroup| cgroup.add(server.pid())).transpose()?;
        server.child.stdin.take().ok_or("the server has no input")?.write_all(b"\n")?;
        Ok(server)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Waits until the process says where it serves as `role`.
    pub async fn address(&mut self, role: &str) -> Result<String> {
        loop {
            self.check_running()?;
            let printed = fs::read_to_string(self.data.with_extension("out"))?;
            let rest = printed.split_once(&format!("{role}: serving on ")).and_then(|(_, rest)| rest.split_once('\n'));
            if let Some((address, _)) = rest {
                return Ok(address.to_owned());
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    pub fn check_running(&mut self) -> Result {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = fs::read_to_string(self.data.with_extension("log"))?;
        Err(format!("the server has exited ({status}), after logging: {}", log.lines().last().unwrap_or_default())
            .into())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
