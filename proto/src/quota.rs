//! The holder of a quota, and the words in which a quota on bytes refuses a call.

use std::fmt;
use std::time::Duration;

use terrace_common::{Error, text};

use crate::v1::QuotaHolder;
use crate::v1::quota_holder::Kind;

/// Room appears only when somebody deletes data or raises the quota, so there is no point in asking more often.
const FULL_WAIT: Duration = Duration::from_secs(1);

impl QuotaHolder {
    pub fn table(name: impl Into<String>) -> Self {
        Self { kind: Kind::Table.into(), name: name.into() }
    }

    pub fn token(name: impl Into<String>) -> Self {
        Self { kind: Kind::Token.into(), name: name.into() }
    }

    /// The refusal of a call that would store more than `limit` bytes.
    pub fn no_room(&self, limit: u64) -> Error {
        let limit = text::format_size(limit);
        let message =
            format!("{self} has no room in its quota of {limit} of stored bytes: delete data, or raise the quota");
        Error::over_quota(message, FULL_WAIT)
    }
}

impl fmt::Display for QuotaHolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.kind() == Kind::Token { "token" } else { "table" };
        write!(f, "{kind} {}", text::quote(&self.name))
    }
}
