//! Why a request failed.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::Error;

#[derive(Debug)]
pub(super) enum Fault {
    Missing,
    Exists,
    /// The stored object ends before the range that was asked for.
    Short,
    /// The store does not implement the request, or one of its conditions.
    Unsupported,
    /// Wrong credentials, no such bucket, or the like: trying again at once will not help.
    Refused(String),
    /// No answer in this time.
    Silent(Duration),
    /// Earlier requests held every slot for too long.
    Busy,
    Failed(String),
    /// A failure on this side, such as in reading what was to be written.
    Source(Error),
}

impl Fault {
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Silent(_) | Self::Failed(_))
    }

    /// Whether a range past the object's end could be the cause. Each backend has its own words for that.
    pub fn is_about_range(&self) -> bool {
        matches!(self, Self::Failed(cause) if cause.to_ascii_lowercase().contains("range") || cause.contains("416"))
    }

    pub fn unless_whole(reply: Bytes, size: u64) -> Result<Bytes, Self> {
        match reply.len() as u64 {
            len if len == size => Ok(reply),
            len => Err(Self::Failed(format!("a reply had {len} bytes instead of {size}"))),
        }
    }
}

/// The library keeps a reply's status and body in a private type, so they are read from its message. The body is
/// never passed on: it may repeat the request, tokens included.
impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        let message = error.to_string();
        let status = between(&message, "status code: ", ":").unwrap_or_default();
        let code = between(&message, "<Code>", "</Code>").filter(|code| code.chars().all(char::is_alphanumeric));
        let reply = code.map_or_else(|| status.to_owned(), |code| format!("{status}, {code}"));
        let reply = reply.trim_start_matches(", ");
        match (&error, status.split(' ').next(), code) {
            (_, _, Some("NoSuchBucket")) => Self::Refused("its bucket does not exist".into()),
            (_, _, Some("ContainerNotFound")) => Self::Refused("its container does not exist".into()),
            (_, Some("401" | "403"), _) | (_, _, Some("ExpiredToken" | "InvalidToken")) => {
                Self::Refused(format!("it refuses the credentials ({reply})"))
            }
            (_, _, Some("AuthorizationHeaderMalformed")) => Self::Refused(format!("the region is wrong ({reply})")),
            (object_store::Error::NotImplemented { .. }, ..) | (_, Some("501"), _) => Self::Unsupported,
            (object_store::Error::NotFound { .. }, ..) => Self::Missing,
            (object_store::Error::AlreadyExists { .. }, ..) => Self::Exists,
            _ if !reply.is_empty() && message.contains("token request") => {
                Self::Failed(format!("no token was given for the credentials ({reply})"))
            }
            _ if !reply.is_empty() => Self::Failed(format!("it answered {reply}")),
            _ if message.contains("redirect without LOCATION") => Self::Refused("the region is wrong".into()),
            _ if message.contains("AccessControlException") => Self::Refused(root_cause(&error)),
            // Not the store but the machine's metadata service, the last place where credentials are looked for.
            _ if ["169.254.169.254", "metadata.google.internal"].iter().any(|host| message.contains(host)) => {
                Self::Failed("there are no credentials in the environment, and the machine has none to give".into())
            }
            _ => Self::Failed(root_cause(&error)),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("it does not have what the request names"),
            Self::Exists => f.write_str("another write to the same name was in the way"),
            Self::Short => f.write_str("an object is cut short"),
            Self::Unsupported => f.write_str("it does not implement the request"),
            Self::Refused(cause) | Self::Failed(cause) => f.write_str(cause),
            Self::Silent(time) => write!(f, "no answer in {} s", time.as_secs()),
            Self::Busy => f.write_str("too many requests are waiting for it"),
            Self::Source(error) => error.fmt(f),
        }
    }
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

/// The outer errors add the URL, and HDFS adds a Java stack trace.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    match error.source() {
        Some(source) => root_cause(source),
        None => error.to_string().lines().next().unwrap_or_default().to_owned(),
    }
}
