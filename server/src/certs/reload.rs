//! Follows changes of the certificate files.
//!
//! The files are read again and compared, which works however they were replaced: in place, by a rename, or by the swap
//! of a symbolic link that Kubernetes uses.

use std::path::PathBuf;
use std::time::Duration;

use terrace_client::Client;
use terrace_env::task::blocking;
use terrace_env::time::sleep;
use terrace_telemetry::events;

use super::load::Certs;
use super::tls::Tls;
use crate::error::{ServerError, escape_path};

/// New contents count once two reads agree, so a writer has this long between its files before there is a warning.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps `tls` at the contents of its directory. Never returns.
pub(crate) async fn follow_certificates(tls: Tls) {
    let (directory, mut follower) = (tls.directory().to_owned(), Follower::new(tls.directory().to_owned()));
    loop {
        let directory = directory.clone();
        follower.observe(read_later(move || Certs::read(&directory)).await, |certs| tls.replace(certs));
        tls.set_reload_failing(follower.problem.is_some());
    }
}

/// Keeps a gateway's client trusting the authorities in the file at `path`. Never returns.
pub(crate) async fn follow_ca(path: PathBuf, client: Client) {
    let mut follower = Follower::new(path.clone());
    loop {
        let path = path.clone();
        let read = move || terrace_env::fs::read(&path).map_err(|cause| ServerError::file("read", &path, cause));
        follower.observe(read_later(read).await, |ca| client.replace_ca(ca).map_err(|error| error.to_string()));
    }
}

async fn read_later<T: Send + 'static>(
    read: impl FnOnce() -> Result<T, ServerError> + Send + 'static,
) -> Result<T, String> {
    sleep(POLL_INTERVAL).await;
    let contents = blocking(move || Ok(read().map_err(|error| error.to_string()))).await;
    contents.unwrap_or_else(|error| Err(error.to_string()))
}

/// Decides when contents of type `T` are put into use, and what is logged.
struct Follower<T> {
    path: PathBuf,
    last_read: Option<Result<T, String>>,
    in_use: Option<T>,
    /// Why the files are not in use, if they are not.
    problem: Option<String>,
}

impl<T: Clone + PartialEq> Follower<T> {
    fn new(path: PathBuf) -> Self {
        Self { path, last_read: None, in_use: None, problem: None }
    }

    /// Contents that `apply` refuses are offered again, since a certificate may not be valid yet.
    fn observe(&mut self, read: Result<T, String>, apply: impl FnOnce(&T) -> Result<(), String>) {
        if self.last_read.replace(read.clone()).as_ref() != Some(&read) {
            return;
        }
        let outcome = read.and_then(|contents| {
            if self.in_use.as_ref() != Some(&contents) {
                apply(&contents)?;
                // The first contents are usually those that the server started with.
                if self.in_use.replace(contents).is_some() {
                    tracing::info!(target: events::TARGET, event = "certificates", path = %escape_path(&self.path));
                }
            }
            Ok(())
        });
        if let (Err(problem), None) = (&outcome, &self.problem) {
            tracing::warn!("cannot reload {}, so the old certificates stay in use: {problem}", escape_path(&self.path));
        }
        self.problem = outcome.err();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_are_used_once_they_are_steady_and_valid() {
        let (mut follower, mut applied) = (Follower::new("certs".into()), Vec::new());
        let mut has_problem = Vec::new();
        for read in ["a", "a", "a", "half", "bad", "bad", "missing", "missing", "b", "b"] {
            let read = if read == "missing" { Err(read.to_owned()) } else { Ok(read) };
            follower.observe(read, |contents| {
                applied.push(*contents);
                if *contents == "bad" { Err("bad".into()) } else { Ok(()) }
            });
            has_problem.push(u8::from(follower.problem.is_some()));
        }
        assert_eq!(applied, ["a", "bad", "b"]);
        assert_eq!(has_problem, [0, 0, 0, 0, 0, 1, 1, 1, 1, 0]);
    }
}
