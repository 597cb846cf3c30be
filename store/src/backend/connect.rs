//! Builds the client for a store's URL, with the options and credentials in the environment.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Location;
use object_store::prefix::PrefixStore;
use object_store::{Certificate, ClientOptions, ObjectStore, RetryConfig};
use url::Url;

use super::hdfs::HdfsClient;
use super::secrets::without_credentials;
use crate::traffic::MeteredConnector;

pub(crate) type Client = Arc<dyn ObjectStore>;
/// Environment variables, by name.
pub(super) type Variables = BTreeMap<String, String>;
type SetupProblem = Box<dyn std::error::Error>;

pub(super) enum Kind {
    /// A directory in a mounted file system. Its SSTs can be hard links to the local copies.
    Directory(PathBuf),
    Hdfs,
    /// S3, Google Cloud Storage or Azure Blob Storage.
    Bucket {
        /// Whether one request can delete many objects.
        has_bulk_delete: bool,
        /// Whether the client sends its requests through a [`MeteredConnector`].
        is_metered: bool,
    },
}

/// Sends no request.
pub(super) fn connect(url: &str, variables: &Variables) -> Result<(Kind, Client), SetupProblem> {
    let dir = match url.split_once("://") {
        None => PathBuf::from(url),
        Some(("file", path)) if !path.starts_with('/') => PathBuf::from(path),
        Some(("file", _)) => Url::parse(url).ok().and_then(|url| url.to_file_path().ok()).ok_or("it is no file URL")?,
        Some(("s3" | "gs" | "az" | "hdfs", _)) if without_credentials(url) != url => {
            return Err("credentials and options go in the environment, not in the URL".into());
        }
        Some((scheme @ ("s3" | "gs" | "az"), _)) => {
            let has_bulk_delete = scheme == "s3" && !is_bulk_delete_disabled(variables);
            return Ok((Kind::Bucket { has_bulk_delete, is_metered: true }, bucket(&Url::parse(url)?, variables)?));
        }
        Some(("hdfs", _)) => {
            let url = Url::parse(url)?;
            return Ok((Kind::Hdfs, with_prefix(&url, HdfsClient::new(&url, variables)?)?));
        }
        Some(_) => return Err("give a directory, or a file://, s3://, hdfs://, gs:// or az:// URL".into()),
    };
    let dir = resolve(&dir)?;
    let client = PrefixStore::new(LocalFileSystem::new().with_fsync(true), Location::from_absolute_path(&dir)?);
    Ok((Kind::Directory(dir), Arc::new(client)))
}

fn bucket(url: &Url, variables: &Variables) -> Result<Client, SetupProblem> {
    let name = url.host_str().filter(|name| is_name(name) && url.port().is_none());
    let name = name.ok_or("a bucket's name must follow the '//'; an endpoint goes in the environment")?;
    // The dispatcher does all retries, and all timeouts.
    let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    let prefix = match url.scheme() {
        "s3" => "AWS_",
        "gs" => "GOOGLE_",
        _ => "AZURE_",
    };
    let is_plain_http = |(name, value): (&String, &String)| {
        name.starts_with(prefix) && is_endpoint_variable(name) && value.starts_with("http://")
    };
    let options = ClientOptions::new().with_timeout_disabled().with_allow_http(variables.iter().any(is_plain_http));
    let options = options.with_dns_resolver(super::dns::resolver());
    match url.scheme() {
        "s3" => {
            let options = ca_bundle(variables).into_iter().fold(options, ClientOptions::with_root_certificate);
            let builder = AmazonS3Builder::new().with_client_options(options).with_retry(retry);
            let builder = configure(builder, AmazonS3Builder::with_config, prefix, variables)?;
            with_prefix(url, builder.with_http_connector(MeteredConnector).with_bucket_name(name).build()?)
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new().with_client_options(options).with_retry(retry);
            let builder = configure(builder, GoogleCloudStorageBuilder::with_config, prefix, variables)?;
            with_prefix(url, builder.with_http_connector(MeteredConnector).with_bucket_name(name).build()?)
        }
        _ => {
            let mut builder = MicrosoftAzureBuilder::new().with_client_options(options).with_retry(retry);
            if let Some(endpoint) = variables.get("IDENTITY_ENDPOINT") {
                builder = builder.with_msi_endpoint(endpoint);
            }
            let builder = configure(builder, MicrosoftAzureBuilder::with_config, prefix, variables)?;
            with_prefix(url, builder.with_http_connector(MeteredConnector).with_container_name(name).build()?)
        }
    }
}

/// The authorities in the file that `AWS_CA_BUNDLE` names, which are trusted besides the system's. A bad file is no error,
/// since the endpoint may not need it.
fn ca_bundle(variables: &Variables) -> Vec<Certificate> {
    let Some(path) = variables.get("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) else { return Vec::new() };
    let problem = match terrace_env::fs::read(path).map(|pem| Certificate::from_pem_bundle(&pem)) {
        Ok(Ok(certificates)) if !certificates.is_empty() => return certificates,
        Ok(_) => "it has no certificates in PEM form".to_owned(),
        Err(cause) => cause.to_string(),
    };
    tracing::warn!("cannot use {}, which AWS_CA_BUNDLE names: {problem}", terrace_common::text::quote(path));
    Vec::new()
}

/// Whether the library has been told that a service like S3 lacks `DeleteObjects`. These are its spellings of "true".
fn is_bulk_delete_disabled(variables: &Variables) -> bool {
    let is_true = |value: &String| ["1", "true", "on", "yes", "y"].contains(&value.to_ascii_lowercase().as_str());
    variables.get("AWS_DISABLE_BULK_DELETE").is_some_and(is_true)
}

/// Confines a client to the URL's path.
fn with_prefix(url: &Url, client: impl ObjectStore) -> Result<Client, SetupProblem> {
    Ok(Arc::new(PrefixStore::new(client, Location::from_url_path(url.path())?)))
}

/// Passes a builder the variables that it knows. Refuses values that the library would accept now and panic on later.
fn configure<B, K: FromStr>(
    mut builder: B,
    set: fn(B, K, String) -> B,
    prefix: &str,
    variables: &Variables,
) -> Result<B, SetupProblem> {
    for (name, value) in variables.iter().filter(|(name, value)| name.starts_with(prefix) && !value.is_empty()) {
        let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
        let is_multiline = name.ends_with("_SERVICE_ACCOUNT_KEY") || name.ends_with("_CERTIFICATE");
        if !is_multiline && value.contains(char::is_control) {
            return Err(format!("{name} has a line break or another control character in it").into());
        } else if is_endpoint_variable(name) && !is_http_url(value) {
            return Err(format!("{name} must be an http:// or https:// URL, with no credentials in it").into());
        } else if name.ends_with("_REGION") && !is_name(value) {
            return Err(format!("{name} is not the name of a region").into());
        }
        builder = set(builder, key, value.clone());
    }
    Ok(builder)
}

fn is_endpoint_variable(variable: &str) -> bool {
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

/// An absolute path without `..`, for a directory that may not exist yet.
fn resolve(dir: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(dir)?.components() {
        if component == Component::ParentDir {
            resolved = terrace_env::fs::canonicalize(&resolved).unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}
