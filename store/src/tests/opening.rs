//! URLs, variables and messages. Nothing here sends a request.

use std::sync::Arc;

use terrace_common::Result;

use crate::Store;
use crate::backend::Backend;
use crate::dispatcher::Dispatcher;

pub const SECRET: &str = "c2VjcmV0c2VjcmV0";
const VARIABLES: [(&str, &str); 8] = [
    ("AWS_ACCESS_KEY_ID", "dummy"),
    ("AWS_SECRET_ACCESS_KEY", SECRET),
    ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
    (
        "GOOGLE_SERVICE_ACCOUNT_KEY",
        "{\"private_key\": \"\", \"private_key_id\": \"\", \"client_email\": \"\",\n\"disable_oauth\": true}",
    ),
    ("GOOGLE_BASE_URL", "http://127.0.0.1:1"),
    ("AZURE_STORAGE_ACCOUNT_NAME", "dummy"),
    ("AZURE_STORAGE_ACCOUNT_KEY", SECRET),
    ("AZURE_STORAGE_ENDPOINT", "http://127.0.0.1:1"),
];

pub fn open(url: &str, changes: &[(&str, &str)]) -> Result<Backend> {
    let variables = VARIABLES.iter().chain(changes).map(|(name, value)| (name.to_string(), value.to_string()));
    Backend::open(url, &variables.collect())
}

#[tokio::test]
async fn each_scheme_gets_its_backend_bucket_and_prefix() {
    for (url, backend) in [
        ("s3://pail/a/b", "AmazonS3"),
        ("gs://pail/a/b/", "GoogleCloudStorage"),
        ("az://pail/a/b", "MicrosoftAzure"),
        ("hdfs://127.0.0.1:1/a/b", "HDFS"),
    ] {
        let opened = open(url, &[]).unwrap();
        let (name, inside) = (opened.client().to_string(), format!("{:?}", opened.client()));
        assert!(name.contains("(a/b)") && inside.contains(backend), "{name}");
        assert!(inside.contains("127.0.0.1") && (inside.contains("pail") || url.starts_with("hdfs")), "{url}");
        let store = Store::new(Dispatcher::new(opened, Arc::default()));
        assert_eq!(format!("{store} {store:?}"), format!("{url} Store({url:?})"));
    }
}

#[test]
fn bad_urls_and_variables_are_named_without_their_secrets() {
    let none = ("", "");
    for (url, change, cause) in [
        ("ftp://me:SECRET@host/a", none, "'ftp://host/a': give a directory"),
        ("s3://me:a/SECRET@pail/a", none, "go in the environment"),
        ("s3://me:SECRET?@pail/a", none, "go in the environment"),
        ("az://pail/a?sig=SECRET", none, "go in the environment"),
        ("s3://", none, "a bucket's name"),
        ("s3://127.0.0.1:9000/pail", none, "an endpoint goes in the environment"),
        ("gs://pail/a//b", none, "empty path segment"),
        ("s3://pail", ("AWS_ACCESS_KEY_ID", ""), "AccessKeyId"),
        ("s3://pail", ("AWS_SESSION_TOKEN", "SECRET\n"), "AWS_SESSION_TOKEN has a line break"),
        ("s3://pail", ("AWS_ENDPOINT_URL", "127.0.0.1:1"), "AWS_ENDPOINT_URL must be"),
        ("s3://pail", ("AWS_ENDPOINT_URL", "http://me:SECRET@127.0.0.1:1"), "AWS_ENDPOINT_URL must be"),
        ("s3://pail", ("AWS_REGION", "us east"), "AWS_REGION is not"),
        ("gs://pail", ("GOOGLE_SERVICE_ACCOUNT_KEY", "\"SECRET\""), "service account"),
        ("az://pail", ("AZURE_STORAGE_ACCOUNT_NAME", ""), "Account must be specified"),
        ("az://pail", ("AZURE_STORAGE_ACCOUNT_KEY", "SECRET!"), "Access Key"),
    ] {
        let error =
            open(&url.replace("SECRET", SECRET), &[(change.0, &change.1.replace("SECRET", SECRET))]).err().unwrap();
        assert!(error.message().contains(cause) && !error.message().contains(SECRET), "{url}: {error}");
    }
}
