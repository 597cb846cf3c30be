use std::time::Duration;

use prost::Message;
use terrace_common::{Error, ErrorKind};
use tonic::{Code, Status};

use crate::v1;
use crate::v1::error::{Kind, NotLeader, Redirect, StaleRegion};

const KINDS: [(ErrorKind, Kind, Code); 7] = [
    (ErrorKind::Invalid, Kind::Invalid, Code::InvalidArgument),
    (ErrorKind::NotFound, Kind::NotFound, Code::NotFound),
    (ErrorKind::AlreadyExists, Kind::AlreadyExists, Code::AlreadyExists),
    (ErrorKind::Denied, Kind::Denied, Code::PermissionDenied),
    (ErrorKind::Unavailable, Kind::Unavailable, Code::Unavailable),
    (ErrorKind::OutcomeUnknown, Kind::OutcomeUnknown, Code::Unknown),
    (ErrorKind::Corrupt, Kind::Corrupt, Code::DataLoss),
];

impl v1::Error {
    /// Sends the caller to another server. `addresses` are best first.
    pub fn not_leader(message: impl Into<String>, addresses: Vec<String>) -> Self {
        Self { redirect: Some(Redirect::NotLeader(NotLeader { addresses })), ..Error::unavailable(message).into() }
    }

    /// Tells the caller that its routing is out of date.
    pub fn stale_region(message: impl Into<String>, regions: Vec<v1::Region>) -> Self {
        Self { redirect: Some(Redirect::StaleRegion(StaleRegion { regions })), ..Error::unavailable(message).into() }
    }

    /// The error that a Terrace server put into `status`, or `None` if the failure is gRPC's own.
    pub fn from_status(status: &Status) -> Option<Self> {
        Self::decode(status.details()).ok().filter(|error| error.kind != 0)
    }
}

impl From<Error> for v1::Error {
    fn from(error: Error) -> Self {
        let kind = KINDS.iter().find(|row| row.0 == error.kind()).map_or(Kind::Unspecified, |row| row.1);
        let quota_wait_ms = error.quota_wait().map_or(0, |wait| wait.as_millis() as u32);
        Self { kind: kind.into(), message: error.to_string(), redirect: None, quota_wait_ms }
    }
}

impl From<v1::Error> for Error {
    fn from(error: v1::Error) -> Self {
        // A kind from a later release promises nothing about what happened.
        let kind = KINDS.iter().find(|row| row.1 == error.kind()).map_or(ErrorKind::OutcomeUnknown, |row| row.0);
        if kind == ErrorKind::Unavailable && error.quota_wait_ms != 0 {
            return Self::over_quota(error.message, Duration::from_millis(error.quota_wait_ms.into()));
        }
        Self::new(kind, error.message)
    }
}

impl From<v1::Error> for Status {
    fn from(error: v1::Error) -> Self {
        let code = KINDS.iter().find(|row| row.1 == error.kind()).map_or(Code::Unknown, |row| row.2);
        Self::with_details(code, &error.message, error.encode_to_vec().into())
    }
}

/// The status that carries an error to a Terrace client.
pub fn status(error: impl Into<v1::Error>) -> Status {
    error.into().into()
}
