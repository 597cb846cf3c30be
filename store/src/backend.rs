//! From a URL and the environment to a client.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use hdfs_native_object_store::HdfsObjectStoreBuilder;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Location;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};
use parking_lot::RwLock;
use terrace_common::{Error, Result, text};
use url::Url;

pub(super) type Objects = Arc<dyn ObjectStore>;
type Variables = BTreeMap<String, String>;
type Problem = Box<dyn std::error::Error>;

/// Shorter values are switches and the like, and hiding them would garble messages.
const SHORTEST_SECRET: usize = 8;

pub(super) struct Backend {
    pub name: String,
    pub kind: Kind,
    objects: RwLock<Objects>,
    secrets: Vec<String>,
}

pub(super) enum Kind {
    /// Its files can be hard links to the local ones.
    Folder(PathBuf),
    Hdfs(Url),
    Bucket,
}

impl Backend {
    pub fn open(url: &str, variables: Variables) -> Result<Self> {
        let secrets = secrets(&variables);
        match connect(url, &variables) {
            Ok((kind, objects)) => {
                let name = if let Kind::Folder(dir) = &kind { dir.display().to_string() } else { url.to_owned() };
                Ok(Self { name, kind, objects: RwLock::new(objects), secrets })
            }
            Err(problem) => {
                let (url, problem) = (without_credentials(url), hide(&secrets, problem.to_string()));
                Err(Error::invalid(format!("cannot use the store {}: {}", text::quote(url), text::escape(problem))))
            }
        }
    }

    pub fn over(objects: Objects) -> Self {
        Self { name: objects.to_string(), kind: Kind::Bucket, objects: RwLock::new(objects), secrets: Vec::new() }
    }

    pub fn objects(&self) -> Objects {
        self.objects.read().clone()
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Kind::Folder(dir) = &self.kind { Some(dir) } else { None }
    }

    /// Replaces a client that gave no answer. That of HDFS has one connection to its NameNode, and would keep a
    /// dead one for hours; the others drop a connection with its request.
    pub fn reconnect(&self, silent: &Objects) {
        if let Kind::Hdfs(url) = &self.kind
            && Arc::ptr_eq(&self.objects(), silent)
            && let Ok(fresh) = hdfs(url)
        {
            *self.objects.write() = fresh;
        }
    }

    pub fn hide_secrets(&self, message: String) -> String {
        hide(&self.secrets, message)
    }
}

fn connect(url: &str, variables: &Variables) -> Result<(Kind, Objects), Problem> {
    let dir = match url.split_once("://") {
        None => PathBuf::from(url),
        Some(("file", path)) if !path.starts_with('/') => PathBuf::from(path),
        Some(("file", _)) => Url::parse(url).ok().and_then(|url| url.to_file_path().ok()).ok_or("it is no file URL")?,
        Some(("s3" | "gs" | "az" | "hdfs", _)) if without_credentials(url) != url => {
            return Err("credentials and options go in the environment, not in the URL".into());
        }
        Some(("s3" | "gs" | "az", _)) => return Ok((Kind::Bucket, bucket(&Url::parse(url)?, variables)?)),
        Some(("hdfs", _)) => {
            let url = Url::parse(url)?;
            return hdfs(&url).map(|objects| (Kind::Hdfs(url), objects));
        }
        Some(_) => return Err("give a folder, or a file://, s3://, hdfs://, gs:// or az:// URL".into()),
    };
    let dir = resolve(&dir)?;
    let objects = PrefixStore::new(LocalFileSystem::new().with_fsync(true), Location::from_absolute_path(&dir)?);
    Ok((Kind::Folder(dir), Arc::new(objects)))
}

fn hdfs(url: &Url) -> Result<Objects, Problem> {
    // By default it tries for minutes, and the cause would be lost to a timeout.
    let config = [("dfs.client.failover.max.attempts", "3"), ("dfs.client.failover.sleep.base.millis", "50")];
    under(url, HdfsObjectStoreBuilder::new().with_url(url.as_str()).with_config(config).build()?)
}

fn bucket(url: &Url, variables: &Variables) -> Result<Objects, Problem> {
    let name = url.host_str().filter(|name| is_name(name) && url.port().is_none());
    let name = name.ok_or("a bucket's name must follow the '//'; an endpoint goes in the environment")?;
    // Only the library can send one part of an upload again. Other retries, and all timeouts, are ours.
    let backoff = BackoffConfig { init_backoff: Duration::from_millis(50), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 2, ..RetryConfig::default() };
    let prefix = match url.scheme() {
        "s3" => "AWS_",
        "gs" => "GOOGLE_",
        _ => "AZURE_",
    };
    let is_plain = |(name, value): (&String, &String)| {
        name.starts_with(prefix) && names_endpoint(name) && value.starts_with("http://")
    };
    let client = ClientOptions::new().with_timeout_disabled().with_allow_http(variables.iter().any(is_plain));
    match url.scheme() {
        "s3" => {
            let builder = AmazonS3Builder::new().with_client_options(client).with_retry(retry);
            let builder = configure(builder, AmazonS3Builder::with_config, prefix, variables)?;
            under(url, builder.with_bucket_name(name).build()?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new().with_client_options(client).with_retry(retry);
            let builder = configure(builder, GoogleCloudStorageBuilder::with_config, prefix, variables)?;
            under(url, builder.with_bucket_name(name).build()?)
        }
        _ => {
            let mut builder = MicrosoftAzureBuilder::new().with_client_options(client).with_retry(retry);
            if let Some(endpoint) = variables.get("IDENTITY_ENDPOINT") {
                builder = builder.with_msi_endpoint(endpoint);
            }
            let builder = configure(builder, MicrosoftAzureBuilder::with_config, prefix, variables)?;
            under(url, builder.with_container_name(name).build()?)
        }
    }
}

fn under(url: &Url, objects: impl ObjectStore) -> Result<Objects, Problem> {
    Ok(Arc::new(PrefixStore::new(objects, Location::from_url_path(url.path())?)))
}

/// Hands a builder the variables that it knows. It would panic later on those that are refused here.
fn configure<B, K: FromStr>(
    mut builder: B,
    set: fn(B, K, String) -> B,
    prefix: &str,
    variables: &Variables,
) -> Result<B, Problem> {
    for (name, value) in variables.iter().filter(|(name, value)| name.starts_with(prefix) && !value.is_empty()) {
        let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
        let is_document = name.ends_with("_SERVICE_ACCOUNT_KEY") || name.ends_with("_CERTIFICATE");
        if !is_document && value.contains(char::is_control) {
            return Err(format!("{name} has a line break or another control character in it").into());
        } else if names_endpoint(name) && !is_http_url(value) {
            return Err(format!("{name} must be an http:// or https:// URL, with no credentials in it").into());
        } else if name.ends_with("_REGION") && !is_name(value) {
            return Err(format!("{name} is not the name of a region").into());
        }
        builder = set(builder, key, value.clone());
    }
    Ok(builder)
}

fn names_endpoint(variable: &str) -> bool {
    variable.contains("_ENDPOINT") && !variable.contains("_USE_") || variable.ends_with("_BASE_URL")
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn is_http_url(url: &str) -> bool {
    (url.starts_with("http://") || url.starts_with("https://"))
        && url.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~:/[]%".contains(&byte))
        && Url::parse(url).is_ok()
}

/// Leaves out a URL's user, password and query. Works on those that do not parse, too.
fn without_credentials(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let end = rest.find(['?', '#']).unwrap_or(rest.len());
    let start = rest.rfind('@').map_or(0, |at| at + 1);
    format!("{scheme}://{}", rest.get(start..end).unwrap_or_default())
}

fn secrets(variables: &Variables) -> Vec<String> {
    let is_secret = |name: &str| {
        ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|prefix| name.starts_with(prefix))
            && ["KEY", "SECRET", "TOKEN", "PROXY_URL"].iter().any(|word| name.contains(word))
            && !name.ends_with("_FILE")
    };
    let secrets = variables.iter().filter(|(name, value)| is_secret(name) && value.len() >= SHORTEST_SECRET);
    secrets.map(|(_, value)| value.clone()).collect()
}

fn hide(secrets: &[String], message: String) -> String {
    secrets.iter().fold(message, |message, secret| message.replace(secret, "***"))
}

/// An absolute path without `..`, for a folder that may not exist yet.
fn resolve(dir: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(dir)?.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}
