//! The classification of the client libraries' errors.

use hdfs_native::HdfsError;
use object_store::{GetOptions, ObjectStoreExt};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::opening::{SECRET, open};
use crate::backend::Backend;
use crate::error::RequestError;

/// An S3 client for a server on the loopback interface, which gives the same reply to every request.
pub async fn s3_that_answers(status: &'static str, code: &'static str) -> Backend {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
            let body = if code.is_empty() { String::new() } else { format!("<Error><Code>{code}</Code>token</Error>") };
            let reply =
                format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
        }
    });
    // The server is its own proxy, so that a proxy in the machine's environment is not used.
    open("s3://pail", &[("AWS_ENDPOINT_URL", &endpoint), ("AWS_PROXY_URL", &endpoint)]).unwrap()
}

fn classify(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> RequestError {
    object_store::Error::Generic { store: "any", source: source.into() }.into()
}

#[tokio::test]
async fn replies_to_the_real_s3_client_are_classified_by_status_and_code() {
    for (status, code, expected) in [
        ("404 Not Found", "NoSuchKey", "NotFound"),
        ("404 Not Found", "NoSuchBucket", r#"Refused("its bucket does not exist")"#),
        ("401 Unauthorized", "", r#"Refused("it refuses the credentials (401 Unauthorized)")"#),
        ("403 Forbidden", "AccessDenied", r#"Refused("it refuses the credentials (403 Forbidden, AccessDenied)")"#),
        (
            "400 Bad Request",
            "AuthorizationHeaderMalformed",
            r#"Refused("the region is wrong (400 Bad Request, AuthorizationHeaderMalformed)")"#,
        ),
        ("301 Moved Permanently", "", r#"Refused("the region is wrong")"#),
        ("409 Conflict", "", "AlreadyExists"),
        ("416 Range Not Satisfiable", "", r#"BadRange("it answered 416 Range Not Satisfiable")"#),
        ("501 Not Implemented", "", "Unsupported"),
        ("503 Service Unavailable", "SlowDown", r#"Failed("it answered 503 Service Unavailable, SlowDown")"#),
    ] {
        let error = s3_that_answers(status, code).await.client().get(&"name".into()).await.unwrap_err();
        assert_eq!(format!("{:?}", RequestError::from(error)), expected);
    }

    // The library gives a listing's errors no type.
    let error = s3_that_answers("403 Forbidden", "").await.client().list_with_delimiter(None).await.unwrap_err();
    assert!(matches!(error.into(), RequestError::Refused(_)));
}

#[tokio::test]
async fn the_librarys_own_objection_to_a_range_is_recognised() {
    let memory: &dyn object_store::ObjectStore = &object_store::memory::InMemory::new();
    memory.put(&"name".into(), "short".into()).await.unwrap();
    let error = memory.get_opts(&"name".into(), GetOptions::new().with_range(Some(10..20))).await.unwrap_err();
    assert!(matches!(error.into(), RequestError::BadRange(_)));
}

#[test]
fn an_hdfs_denial_is_known_by_its_exception_class() {
    let class = "org.apache.hadoop.security.AccessControlException";
    let denied = classify(HdfsError::RPCError(class.into(), "Permission denied\n\tat Some.java".into()));
    assert!(matches!(denied, RequestError::Refused(cause) if cause.ends_with("Permission denied")));
    assert!(matches!(classify(HdfsError::FatalRPCError(class.into(), String::new())), RequestError::Refused(_)));
    assert!(classify(HdfsError::RPCError("java.io.IOException".into(), String::new())).is_transient());
}

/// These errors are made up, and no request is sent.
#[test]
fn replies_are_put_in_one_line_without_their_bodies() {
    let backend = open("s3://pail", &[]).unwrap();
    let reply = |status, code| {
        format!("Server returned non-2xx status code: {status}: <Error>\n<Code>{code}</Code>token</Error>")
    };
    for (source, cause) in [
        (reply("404 Not Found", "ContainerNotFound"), "its container does not exist"),
        (reply("400 Bad Request", "ExpiredToken"), "it refuses the credentials (400 Bad Request, ExpiredToken)"),
        (reply("503 Service Unavailable", "SlowDown"), "it answered 503 Service Unavailable, SlowDown"),
        (format!("no use for {SECRET}\n\tat Some.java"), "no use for ***"),
        (
            format!("Error performing token request: {}", reply("400 Bad Request", "Bad")),
            "no token was given for the credentials (400 Bad Request, Bad)",
        ),
        (
            "Error performing GET http://metadata.google.internal/".into(),
            "there are no credentials in the environment, and the machine has none to give",
        ),
    ] {
        assert_eq!(backend.error(classify(source)).message(), format!("the store s3://pail failed: {cause}"));
    }
}
