//! URLs, variables and messages. Nothing here sends a request.

use terrace_common::Result;

use super::super::{Backend, Fault, Store};

const SECRET: &str = "c2VjcmV0c2VjcmV0";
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

fn open(url: &str, changes: &[(&str, &str)]) -> Result<Store> {
    let variables = VARIABLES.iter().chain(changes).map(|(name, value)| (name.to_string(), value.to_string()));
    Backend::open(url, variables.collect()).map(Store::new)
}

#[tokio::test]
async fn each_scheme_gets_its_backend_bucket_and_prefix() {
    for (url, backend) in [
        ("s3://pail/a/b", "AmazonS3"),
        ("gs://pail/a/b/", "GoogleCloudStorage"),
        ("az://pail/a/b", "MicrosoftAzure"),
        ("hdfs://127.0.0.1:1/a/b", "HdfsObjectStore"),
    ] {
        let store = open(url, &[]).unwrap();
        let (name, inside) = (store.backend.objects().to_string(), format!("{:?}", store.backend.objects()));
        assert!(name.contains("(a/b)") && inside.contains(backend), "{name}");
        assert!(inside.contains("127.0.0.1") && (inside.contains("pail") || url.starts_with("hdfs")), "{url}");
        assert_eq!(format!("{store} {store:?}"), format!("{url} Store({url:?})"));
    }
}

#[test]
fn bad_urls_and_variables_are_named_without_their_secrets() {
    let none = ("", "");
    for (url, change, cause) in [
        ("ftp://me:SECRET@host/a", none, "'ftp://host/a': give a folder"),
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
            open(&url.replace("SECRET", SECRET), &[(change.0, &change.1.replace("SECRET", SECRET))]).unwrap_err();
        assert!(error.message().contains(cause) && !error.message().contains(SECRET), "{url}: {error}");
    }
}

#[test]
fn replies_are_put_in_one_line_without_their_bodies() {
    let store = open("s3://pail", &[]).unwrap();
    let reply = |status, code| {
        format!("Server returned non-2xx status code: {status}: <Error>\n<Code>{code}</Code>token</Error>")
    };
    for (source, cause) in [
        (reply("404 Not Found", "ContainerNotFound"), "its container does not exist"),
        (reply("400 Bad Request", "ExpiredToken"), "it refuses the credentials (400 Bad Request, ExpiredToken)"),
        (reply("503 Service Unavailable", "SlowDown"), "it answered 503 Service Unavailable, SlowDown"),
        (format!("no use for {SECRET}\n\tat Some.java"), "no use for ***"),
    ] {
        let fault = Fault::from(object_store::Error::Generic { store: "S3", source: source.into() });
        assert_eq!(store.error(fault).message(), format!("the store s3://pail failed: {cause}"));
    }
}
