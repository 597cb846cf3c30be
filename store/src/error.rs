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
    /// The store itself has said that the object does not exist.
    NotFound,
    /// A 404 that does not say so. A proxy or a wrong endpoint may have given it, for an object that exists.
    Unexplained(String),
    AlreadyExists,
    /// Another write to the same name was under way, and may yet fail.
    Conflict(String),
    /// The store asks for fewer requests.
    Throttled(String),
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
        matches!(
            self,
            Self::Unexplained(_)
                | Self::Conflict(_)
                | Self::Throttled(_)
                | Self::TimedOut(_)
                | Self::BadRange(_)
                | Self::Failed(_)
        )
    }

    pub fn is_throttled(&self) -> bool {
        matches!(self, Self::Throttled(_))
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
        if let Some(error) = error.source().and_then(|source| source.downcast_ref()).and_then(classify_hdfs) {
            return error;
        }
        let details = TextDetails::parse(&error);
        let reply = &details.reply;
        if let Some(error) = classify_reply(&details) {
            return error;
        }
        // With a status, the library's type is only a guess from that status.
        match (&error, details.hint) {
            (LibraryError::NotFound { .. }, _) if details.status.is_none() => Self::NotFound,
            (LibraryError::AlreadyExists { .. }, _) => Self::AlreadyExists,
            (LibraryError::NotImplemented { .. }, _) => Self::Unsupported,
            (LibraryError::Unauthenticated { .. } | LibraryError::PermissionDenied { .. }, _) => {
                Self::Refused(format!("it denies access ({})", summary(&error)))
            }
            (_, Some(Hint::TokenRequest)) => Self::Failed(format!("no token was given for the credentials ({reply})")),
            (_, Some(Hint::BareRedirect)) => {
                Self::Refused("the region is wrong: set AWS_REGION to the bucket's".into())
            }
            (_, Some(Hint::MetadataService)) => {
                Self::Failed("there are no credentials in the environment, and the machine has none to give".into())
            }
            (_, Some(Hint::UnknownAuthority)) => Self::Refused(format!(
                "its certificate is from an unknown authority: name the authority's file in AWS_CA_BUNDLE, or for a store \
                 other than S3 in SSL_CERT_FILE ({})",
                summary(&error)
            )),
            (_, Some(Hint::Range)) => Self::BadRange(describe(&error, reply)),
            _ => Self::Failed(describe(&error, reply)),
        }
    }
}

/// Classifies an HTTP reply by its status, and by the error code of S3, Google Cloud Storage or Azure. The order matters,
/// since several causes share each status.
fn classify_reply(details: &TextDetails) -> Option<RequestError> {
    let reply = &details.reply;
    let refused = |cause: &str| RequestError::Refused(format!("{cause} ({reply})"));
    let is_from_store = details.hint != Some(Hint::TokenRequest);
    Some(match (details.status, details.code.as_deref().unwrap_or_default()) {
        (_, "NoSuchBucket") => RequestError::Refused("its bucket does not exist".into()),
        (_, "ContainerNotFound") => RequestError::Refused("its container does not exist".into()),
        (_, code) if code == "RequestTimeTooSkewed" || details.hint == Some(Hint::OldDate) => {
            refused("this machine's clock is too far from the store's")
        }
        (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException" | "InvalidRegion") => {
            let region = details.region.as_deref().unwrap_or("the bucket's");
            refused(&format!("the region is wrong: set AWS_REGION to {region}"))
        }
        (_, "ExpiredToken" | "TokenRefreshRequired") => refused("the credentials have expired"),
        (_, "InvalidObjectState" | "BlobArchived") => refused("an object has been archived, and must be restored"),
        (_, "SlowDown" | "ServerBusy" | "KMS.ThrottlingException") | (Some(429 | 503), _) if is_from_store => {
            RequestError::Throttled(reply.clone())
        }
        (_, code) if code.starts_with("KMS.") => refused("it cannot use the key that encrypts its objects"),
        (_, "AccessDenied" | "AllAccessDisabled" | "AuthorizationFailure" | "AuthorizationPermissionMismatch") => {
            refused("it denies access: the credentials need to read, write, list and delete")
        }
        (Some(401 | 403), _) | (_, "InvalidToken" | "InvalidTokenId") => refused("it refuses the credentials"),
        _ if !is_from_store => return None,
        (Some(501), _) => RequestError::Unsupported,
        (Some(404), "NoSuchKey" | "BlobNotFound") => RequestError::NotFound,
        (Some(404), "NoSuchUpload") => RequestError::Failed(format!("it has dropped an unfinished upload ({reply})")),
        (Some(404), _) => RequestError::Unexplained(reply.clone()),
        (Some(409), code) if code.ends_with("AlreadyExists") => RequestError::AlreadyExists,
        (Some(409), _) => RequestError::Conflict(reply.clone()),
        _ => return None,
    })
}

fn classify_hdfs(error: &HdfsError) -> Option<RequestError> {
    let first_line = |text: &str| text.lines().next().unwrap_or_default().to_owned();
    let no_login = |cause: &str| {
        let advice = "KRB5CCNAME must name a cache with a valid ticket, or KRB5_CLIENT_KTNAME a keytab";
        RequestError::Refused(format!("Kerberos authentication failed: {advice} ({})", first_line(cause)))
    };
    Some(match error {
        // The first field is the class of the NameNode's Java exception.
        HdfsError::RPCError(class, cause) | HdfsError::FatalRPCError(class, cause) => match class.rsplit('.').next()? {
            "AccessControlException" | "AuthorizationException" => RequestError::Refused(first_line(cause)),
            "SaslException" | "GSSException" => no_login(cause),
            _ => return None,
        },
        HdfsError::GSSAPIError(_, _, cause) => no_login(cause),
        HdfsError::NoSASLMechanism => no_login("the NameNode offers no method that this client has"),
        HdfsError::OperationFailed(cause) if cause.contains("libgssapi") => RequestError::Refused(
            "it requires Kerberos, whose library libgssapi_krb5.so.2 is not installed on this machine".into(),
        ),
        HdfsError::UnsupportedFeature(feature) if feature.contains("encryption zone") => RequestError::Refused(
            "it is in an HDFS encryption zone, which Terrace cannot read or write: choose a path outside the zone"
                .into(),
        ),
        // The library drops the reason that the NameNode gives.
        HdfsError::IOError(cause) if cause.to_string() == "RPC listener disconnected" => RequestError::Failed(
            "the NameNode closed the connection, as it does when it stops, or requires Kerberos and the files in \
             HADOOP_CONF_DIR do not say so"
                .into(),
        ),
        // The library's text goes on with all that it knows of each DataNode.
        HdfsError::DataTransferError(cause) if cause.starts_with("All DataNodes failed") => {
            RequestError::Failed("none of the DataNodes that have a block could serve it".into())
        }
        _ => return None,
    })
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
    /// The bucket's region, which S3 gives when a request was signed for another.
    region: Option<String>,
    hint: Option<Hint>,
}

#[derive(Clone, Copy, PartialEq)]
enum Hint {
    /// The reply came from an identity service, and not from the store.
    TokenRequest,
    /// A redirect with no target, which is how S3 answers a request that was sent to the wrong region.
    BareRedirect,
    /// The machine's metadata service, which is the last place where credentials are looked for, did not answer.
    MetadataService,
    /// Azure's complaint about a request's date, which has no code of its own.
    OldDate,
    /// No trusted authority has signed the store's certificate.
    UnknownAuthority,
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
        let is_word =
            |word: &&str| word.len() <= 64 && word.chars().all(|it| it.is_ascii_alphanumeric() || ".-".contains(it));
        // The second form is for one key of a bulk delete.
        let code = between("<Code>", "</Code>").or_else(|| between("(code: ", ")")).filter(is_word);
        let region = between("<Region>", "</Region>").filter(is_word).map(str::to_owned);
        let reply = [status_line, code].into_iter().flatten().collect::<Vec<_>>().join(", ");

        let has_reply = !reply.is_empty();
        let hint = if has_reply && text.contains("token request") {
            Some(Hint::TokenRequest)
        } else if !has_reply && text.contains("redirect without LOCATION") {
            Some(Hint::BareRedirect)
        } else if !has_reply && ["169.254.169.254", "metadata.google.internal"].iter().any(|host| text.contains(host)) {
            Some(Hint::MetadataService)
        } else if status == Some(403) && text.contains("Request date header too old") {
            Some(Hint::OldDate)
        } else if !has_reply && summary(error).contains("UnknownIssuer") {
            Some(Hint::UnknownAuthority)
        } else if status == Some(416) || describe(error, &reply).to_ascii_lowercase().contains("range") {
            Some(Hint::Range)
        } else {
            None
        };
        Self { status, code: code.map(str::to_owned), reply, region, hint }
    }
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound => f.write_str("it does not have what the request names"),
            Self::AlreadyExists => f.write_str("another write to the same name was in the way"),
            Self::Truncated => f.write_str("an object is cut short"),
            Self::Unsupported => f.write_str("it does not implement the request"),
            Self::Unexplained(reply) => {
                write!(f, "it answered {reply} with no error code of the store's, as a proxy or a wrong endpoint would")
            }
            Self::Conflict(reply) => write!(f, "another write to the same name was under way ({reply})"),
            Self::Throttled(reply) => write!(f, "it is overloaded, and asks for fewer requests ({reply})"),
            Self::Refused(cause) | Self::BadRange(cause) | Self::Failed(cause) => f.write_str(cause),
            Self::TimedOut(time) => write!(f, "no answer in {} s", time.as_secs()),
            Self::Busy => f.write_str("too many requests are waiting for it"),
            Self::Local(error) => fmt::Display::fmt(error, f),
        }
    }
}
