//! The service behind a store: a directory, HDFS, or a bucket in a cloud.

mod connect;
mod dns;
mod hdfs;
mod secrets;

use std::fmt;
use std::path::Path;

use terrace_common::{Error, Result, text};

use crate::error::RequestError;
use crate::staging;
pub(crate) use connect::Client;
use connect::{Kind, Variables};
use secrets::{Secrets, without_credentials};

/// While the library writes a file in a directory store, the file's name ends with this.
pub(crate) const DIRECTORY_STAGING_SUFFIX: &str = "#1";

pub(crate) struct Backend {
    name: String,
    kind: Kind,
    client: Client,
    secrets: Secrets,
}

impl Backend {
    pub fn from_environment(url: &str) -> Result<Self> {
        #[cfg(feature = "sim")]
        if url.starts_with("sim://") && terrace_env::sim::Process::current().is_some() {
            return Ok(Self::over(std::sync::Arc::new(crate::sim::SimStore::at(url))));
        }
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Self::open(url, &variables.collect())
    }

    pub fn open(url: &str, variables: &Variables) -> Result<Self> {
        let secrets = Secrets::new(variables);
        match connect::connect(url, variables) {
            Ok((kind, client)) => {
                let name = if let Kind::Directory(dir) = &kind { dir.display().to_string() } else { url.to_owned() };
                Ok(Self { name, kind, client, secrets })
            }
            Err(problem) => {
                let (url, problem) = (without_credentials(url), secrets.mask(problem.to_string()));
                Err(Error::invalid(format!("cannot use the store {}: {}", text::quote(url), text::escape(problem))))
            }
        }
    }

    pub fn over(client: Client) -> Self {
        let kind = Kind::Bucket { has_bulk_delete: true, is_metered: false };
        Self { name: client.to_string(), kind, client, secrets: Secrets::default() }
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// The store's root, if the store is a directory.
    pub fn directory(&self) -> Option<&Path> {
        if let Kind::Directory(dir) = &self.kind { Some(dir) } else { None }
    }

    pub fn has_bulk_delete(&self) -> bool {
        matches!(self.kind, Kind::Bucket { has_bulk_delete: true, .. })
    }

    /// Whether the client [counts](crate::traffic) the HTTP requests that it sends.
    pub fn is_metered(&self) -> bool {
        matches!(self.kind, Kind::Bucket { is_metered: true, .. })
    }

    pub fn is_hdfs(&self) -> bool {
        matches!(self.kind, Kind::Hdfs)
    }

    /// If `path` is a *staging file*, returns the last part of the name that it was to get. A directory store and HDFS
    /// write each object to a staging file and then rename it, so an interrupted write leaves one behind.
    pub fn staging_target<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.kind {
            Kind::Directory(_) => path.rsplit('/').next()?.strip_suffix(DIRECTORY_STAGING_SUFFIX),
            Kind::Hdfs => staging::staging_target(path),
            Kind::Bucket { .. } => None,
        }
    }

    /// The error for the caller. Unless its cause is local, it is retryable and names the store.
    pub fn error(&self, error: RequestError) -> Error {
        match error {
            RequestError::Local(error) => error,
            error => {
                let cause = text::escape(self.secrets.mask(error.to_string()));
                Error::unavailable(format!("the store {self} failed: {cause}"))
            }
        }
    }

    /// As [`Self::error`], for the requests that every use of a store begins with. A refusal of those means that the user
    /// must correct the setup, so it is not retryable. A later refusal can be brief, as while a token is being renewed.
    pub fn setup_error(&self, error: RequestError) -> Error {
        match error {
            RequestError::Refused(_) => Error::invalid(self.error(error).message()),
            _ => self.error(error),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
