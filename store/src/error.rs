//! Why a request failed, and how the client libraries' errors are classified.

use std::error::Error as StdError;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use hdfs_native::HdfsError;
use object_store::Error as LibraryError;
use terrace_common::{Error, root_cause};

#[derive(Debug)]
pub(crate) enum RequestError {
    NotFound,
    AlreadyExists,
    /// The stored object ends before the range that was asked for.
    Truncated,
    /// The store does not implement the request, or one of its conditions.
    Unsupported,
    /// Wrong credentials, no such bucket, or the like. An immediate retry will not help.
    Refused(String),
    TimedOut(Duration),
    /// Earlier requests held every slot for too long.
    Busy,
    /// The store or its client objected to a byte range. The object may be truncated, but only its size can prove that.
    BadRange(String),
    /// Any other failure of the store.
    Failed(String),
    /// An error that already has its final form: a failure to read what was to be uploaded, a lost lease, or the failure
    /// of a direct call to a directory store's file system.
    Local(Error),
}

impl RequestError {
    /// Whether a retry may succeed.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::TimedOut(_) | Self::BadRange(_) | Self::Failed(_))
    }

    /// Whether the request counts as failed in the metrics. A valid answer about an object's state does not.
    pub fn is_failure(&self) -> bool {
        !matches!(self, Self::NotFound | Self::AlreadyExists | Self::Truncated)
    }

    /// A reply of the wrong length is a transient failure of the connection. It says nothing about the object.
    pub fn check_length(reply: Bytes, expected: u64) -> Result<Bytes, Self> {
        match reply.len() as u64 {
            len if len == expected => Ok(reply),
            len => Err(Self::Failed(format!("a reply had {len} bytes instead of {expected}"))),
        }
    }
}

/// A reply's body is never passed on, because it may repeat the request, tokens included.
impl From<LibraryError> for RequestError {
    fn from(error: LibraryError) -> Self {
        let details = TextDetails::parse(&error);
        let reply = &details.reply;
        let refused_credentials = || Self::Refused(format!("it refuses the credentials ({reply})"));
        // The order matters: a missing bucket, for one, arrives as `NotFound`, and must not pass for a missing object.
        match (&error, details.status, details.code.as_deref()) {
            (_, _, Some("NoSuchBucket")) => Self::Refused("its bucket does not exist".into()),
            (_, _, Some("ContainerNotFound")) => Self::Refused("its container does not exist".into()),
            (LibraryError::Unauthenticated { .. } | LibraryError::PermissionDenied { .. }, ..) => refused_credentials(),
            // The library gives these statuses no type of their own in a listing or a token request.
            (_, Some(401 | 403), _) | (_, _, Some("ExpiredToken" | "InvalidToken")) => refused_credentials(),
            (_, _, Some("AuthorizationHeaderMalformed")) => Self::Refused(format!("the region is wrong ({reply})")),
            (LibraryError::NotImplemented { .. }, ..) | (_, Some(501), _) => Self::Unsupported,
            (LibraryError::NotFound { .. }, ..) => Self::NotFound,
            (LibraryError::AlreadyExists { .. }, ..) => Self::AlreadyExists,
            _ if is_denied_by_hdfs(&error) => Self::Refused(summary(&error)),
            _ => match details.hint {
                Some(Hint::TokenRequest) => Self::Failed(format!("no token was given for the credentials ({reply})")),
                Some(Hint::BareRedirect) => Self::Refused("the region is wrong".into()),
                Some(Hint::MetadataService) => {
                    Self::Failed("there are no credentials in the environment, and the machine has none to give".into())
                }
                Some(Hint::Range) => Self::BadRange(describe(&error, reply)),
                None => Self::Failed(describe(&error, reply)),
            },
        }
    }
}

fn is_denied_by_hdfs(error: &LibraryError) -> bool {
    // The downcast below needs the very `hdfs-native` that the client is built on. This fails to compile otherwise.
    const _: fn(hdfs_native::Client) -> hdfs_native_object_store::HdfsObjectStore =
        hdfs_native_object_store::HdfsObjectStore::new;

    match error.source().and_then(|source| source.downcast_ref()) {
        // The first field is the class of the NameNode's Java exception.
        Some(HdfsError::RPCError(class, _) | HdfsError::FatalRPCError(class, _)) => {
            class.ends_with("AccessControlException")
        }
        _ => false,
    }
}

fn describe(error: &LibraryError, reply: &str) -> String {
    if reply.is_empty() { summary(error) } else { format!("it answered {reply}") }
}

/// The first line of the innermost error. The outer errors add the URL, and HDFS adds a Java stack trace.
fn summary(error: &LibraryError) -> String {
    root_cause(error).to_string().lines().next().unwrap_or_default().to_owned()
}

/// What `object_store` reveals only in an error's text.
struct TextDetails {
    /// The HTTP status.
    status: Option<u16>,
    /// The service's error code, from the XML body of its reply.
    code: Option<String>,
    /// The status and the code for a message, as in "403 Forbidden, InvalidAccessKeyId". Empty if there was no reply.
    reply: String,
    hint: Option<Hint>,
}

enum Hint {
    /// The reply came from an identity service, and not from the store.
    TokenRequest,
    /// A redirect with no target, which is how S3 answers a request that was sent to the wrong region.
    BareRedirect,
    /// The machine's metadata service, which is the last place where credentials are looked for, did not answer.
    MetadataService,
    /// The complaint is about a byte range.
    Range,
}

impl TextDetails {
    /// The one function that reads the text of an error. `object_store` keeps a reply's status and body, and its errors
    /// about ranges and credentials, in private types that cannot be downcast to. The tests in `tests/errors.rs` put
    /// replies through the real client, so they fail if an upgrade rewords statuses, redirects or ranges.
    fn parse(error: &LibraryError) -> Self {
        let text = error.to_string();
        let between = |before: &str, after: &str| Some(text.split_once(before)?.1.split_once(after)?.0);
        let status_line = between("status code: ", ":").filter(|line| !line.is_empty());
        let status = status_line.and_then(|line| line.split(' ').next()?.parse().ok());
        let code = between("<Code>", "</Code>").filter(|code| code.chars().all(char::is_alphanumeric));
        let reply = [status_line, code].into_iter().flatten().collect::<Vec<_>>().join(", ");

        let has_reply = !reply.is_empty();
        let hint = if has_reply && text.contains("token request") {
            Some(Hint::TokenRequest)
        } else if !has_reply && text.contains("redirect without LOCATION") {
            Some(Hint::BareRedirect)
        } else if !has_reply && ["169.254.169.254", "metadata.google.internal"].iter().any(|host| text.contains(host)) {
            Some(Hint::MetadataService)
        } else if status == Some(416) || describe(error, &reply).to_ascii_lowercase().contains("range") {
            Some(Hint::Range)
        } else {
            None
        };
        Self { status, code: code.map(str::to_owned), reply, hint }
    }
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound => f.write_str("it does not have what the request names"),
            Self::AlreadyExists => f.write_str("another write to the same name was in the way"),
            Self::Truncated => f.write_str("an object is cut short"),
            Self::Unsupported => f.write_str("it does not implement the request"),
            Self::Refused(cause) | Self::BadRange(cause) | Self::Failed(cause) => f.write_str(cause),
            Self::TimedOut(time) => write!(f, "no answer in {} s", time.as_secs()),
            Self::Busy => f.write_str("too many requests are waiting for it"),
            Self::Local(error) => fmt::Display::fmt(error, f),
        }
    }
}
