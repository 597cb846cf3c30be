use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// A server for one test, and a directory in which its commands run.
pub struct Standalone {
    process: Child,
    pub address: String,
    directory: TempDir,
}

/// The binary with the words of `line`, which are separated by spaces unless they are in double quotes.
pub fn terrace(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_terrace"));
    for (position, part) in line.split('"').enumerate() {
        if position % 2 == 0 {
            command.args(part.split_whitespace())
        } else {
            command.arg(part)
        };
    }
    command.stdin(Stdio::null());
    command
}

/// Checks that a command exited with `status`, and with an error of one or two lines that holds `cause`.
#[track_caller]
pub fn assert_error(output: Output, status: i32, cause: &str) {
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(status), "{error}");
    assert!(error.starts_with("error: ") && error.lines().count() <= 2 && error.contains(cause), "{error}");
    assert_eq!(String::from_utf8(output.stdout).unwrap(), "");
}

impl Standalone {
    pub fn start() -> Self {
        let directory = TempDir::new().unwrap();
        let mut command = terrace("standalone --data-dir data --listen 127.0.0.1:0 --http-listen 127.0.0.1:0");
        let log = File::create(directory.path().join("log")).unwrap();
        let process = command.current_dir(&directory).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut server = Self { process, address: String::new(), directory };
        let mut line = String::new();
        BufReader::new(server.process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("terrace standalone: serving on ");
        server.address = address.unwrap_or_else(|| panic!("no server: {line}{}", server.read("log"))).to_owned();
        server
    }

    /// With a table `t` of two regions, whose family `f` keeps three versions and `g` one.
    pub fn with_table() -> Self {
        let server = Self::start();
        server.ok("table create t --family f,versions=3 --family g --split m");
        server
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = terrace(line);
        command.current_dir(&self.directory).env("TERRACE_ADDR", &self.address);
        command
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("{line} --json")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The rows that a command prints, in short: `a f:x=1 f:y=2; b f:x=3`.
    #[track_caller]
    pub fn rows(&self, line: &str) -> String {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let cell = |cell: &Value| format!(" {}={}", text(&cell["column"]), text(&cell["value"]));
        let row =
            |row: &Value| text(&row["row"]) + &row["cells"].as_array().unwrap().iter().map(cell).collect::<String>();
        self.json(line).iter().map(row).collect::<Vec<_>>().join("; ")
    }

    #[track_caller]
    pub fn fails(&self, line: &str, status: i32, cause: &str) {
        assert_error(self.command(line).output().unwrap(), status, cause);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }
}

impl Drop for Standalone {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}
