//! The classification of the client libraries' errors.

use hdfs_native::HdfsError;
use object_store::{GetOptions, ObjectStoreExt};
use terrace_common::{ClusterId, ErrorKind, TableId};

use super::bucket::{Bucket, Reply};
use super::opening::{SECRET, open};
use crate::error::RequestError;
use crate::{FileCheck, FileId, Purpose};

fn classify(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> RequestError {
    object_store::Error::Generic { store: "any", source: source.into() }.into()
}

#[tokio::test]
async fn replies_to_the_real_s3_client_are_classified_by_status_and_code() {
    let bucket = Bucket::answering("", "").await;
    let client = bucket.backend().client();
    for (status, code, kind, cause) in [
        ("404 Not Found", "NoSuchKey", "NotFound", "does not have"),
        ("404 Not Found", "BlobNotFound", "NotFound", "does not have"),
        ("404 Not Found", "", "Unexplained", "as a proxy"),
        ("404 Not Found", "NoSuchUpload", "Failed", "unfinished upload"),
        ("404 Not Found", "NoSuchBucket", "Refused", "its bucket does not exist"),
        ("401 Unauthorized", "", "Refused", "it refuses the credentials (401 Unauthorized)"),
        ("403 Forbidden", "SignatureDoesNotMatch", "Refused", "refuses the credentials"),
        ("403 Forbidden", "AccessDenied", "Refused", "denies access"),
        ("403 Forbidden", "RequestTimeTooSkewed", "Refused", "clock"),
        ("403 Forbidden", "InvalidObjectState", "Refused", "archived"),
        ("400 Bad Request", "ExpiredToken", "Refused", "have expired"),
        ("400 Bad Request", "KMS.DisabledException", "Refused", "the key that encrypts"),
        ("400 Bad Request", "AuthorizationHeaderMalformed", "Refused", "set AWS_REGION to eu-west-1"),
        ("301 Moved Permanently", "", "Refused", "the region is wrong"),
        ("409 Conflict", "ConditionalRequestConflict", "Conflict", "another write"),
        ("409 Conflict", "BlobAlreadyExists", "AlreadyExists", "another write"),
        ("416 Range Not Satisfiable", "", "BadRange", "it answered 416"),
        ("500 Internal Server Error", "InternalError", "Failed", "it answered 500"),
        ("501 Not Implemented", "", "Unsupported", "does not implement"),
        ("503 Service Unavailable", "SlowDown", "Throttled", "fewer requests (503 Service Unavailable, SlowDown)"),
        ("429 Too Many Requests", "", "Throttled", "fewer requests"),
    ] {
        bucket.answer(move |_| Reply::error(status, code));
        let error = RequestError::from(client.get(&"name".into()).await.unwrap_err());
        assert!(format!("{error:?}").starts_with(kind) && error.to_string().contains(cause), "{code}: {error:?}");
        assert_eq!(bucket.requests().len(), 1, "the library does not retry");
    }

    // The library gives a listing's errors no type.
    bucket.answer(|_| Reply::error("403 Forbidden", ""));
    assert!(matches!(client.list_with_delimiter(None).await.unwrap_err().into(), RequestError::Refused(_)));
}

#[tokio::test]
async fn nothing_is_missing_or_deleted_on_the_word_of_a_proxy() {
    let bucket = Bucket::answering("404 Not Found", "").await;
    let (store, id) = (bucket.store().with_purpose(Purpose::Fetch), FileId::new(TableId(1)));
    let ids = [id.object()];
    let errors = tokio::join!(
        async { store.read(id, 0..1).await.err() },
        async { store.file_size(id.object()).await.err() },
        async { store.find_damage(id, 1, FileCheck::Quick).await.err() },
        async { store.get_document("name").await.err() },
        async { store.read_owner().await.err() },
        async { store.list_files().await.err() },
        async { store.delete("name").await.err() },
        async { store.delete_files(&ids).await.failure },
    );
    for error in <[_; 8]>::from(errors).map(Option::unwrap) {
        assert!(error.kind() == ErrorKind::Unavailable && error.message().contains("as a proxy"), "{error}");
    }

    bucket.answer(|_| Reply::error("404 Not Found", "NoSuchKey"));
    assert_eq!(store.file_size(id.object()).await.unwrap(), None);
    assert_eq!(Vec::from_iter(bucket.requests().iter().map(|line| &line[..4])), ["HEAD", "GET "]);
    assert_eq!(store.read(id, 0..1).await.unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(store.read_owner().await.unwrap(), None);

    bucket.answer(|_| Reply::error("404 Not Found", "NoSuchBucket"));
    assert!(store.file_size(id.object()).await.unwrap_err().message().contains("bucket does not exist"));
}

#[tokio::test]
async fn a_conflict_on_the_marker_is_retried_and_then_named() {
    let bucket = Bucket::answering("", "").await;
    bucket.answer(|request| match request {
        _ if request.contains("/probes/") => Reply::error("403 Forbidden", ""),
        _ if request.starts_with("PUT") => Reply::error("409 Conflict", "ConditionalRequestConflict"),
        _ => Reply::error("404 Not Found", "NoSuchKey"),
    });
    let error = bucket.store().claim(ClusterId(7)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.message().contains("another write"), "{error}");
    assert_eq!(bucket.requests().iter().filter(|line| line.starts_with("PUT") && line.contains("/cluster")).count(), 3);
}

#[test]
fn kerberos_and_encryption_zones_are_refused_by_name() {
    for (error, cause) in [
        (HdfsError::OperationFailed("Failed to load libgssapi_krb".into()), "libgssapi_krb5.so.2 is not installed"),
        (HdfsError::FatalRPCError("javax.security.sasl.SaslException".into(), "GSS initiate failed".into()), "ticket"),
        (HdfsError::UnsupportedFeature("file is in an HDFS encryption zone".into()), "outside the zone"),
    ] {
        assert!(matches!(classify(error), RequestError::Refused(message) if message.contains(cause)), "{cause}");
    }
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
        (reply("400 Bad Request", "ExpiredToken"), "the credentials have expired (400 Bad Request, ExpiredToken)"),
        (reply("502 Bad Gateway", "Bad"), "it answered 502 Bad Gateway, Bad"),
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
