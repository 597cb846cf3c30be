//! Which calls of the data service get an audit line, and what the line calls them.

use terrace_common::{Error, KeyRange, Result, text};
use terrace_proto::access::{self, Credential};
use terrace_proto::v1;
use terrace_proto::v1::call::Request as Call;
use terrace_telemetry::audit::{AdminCall, Auditor};

use crate::host::Host;
use crate::keyring::Keyring;
use crate::replica::Replica;

/// Checks the token of a new stream, and returns the auditor of its calls. That keeps the token's name, so it can still
/// name a token that has been revoked since.
pub(crate) fn open_stream<T>(request: &tonic::Request<T>, keyring: &Keyring, host: &Host) -> Result<Auditor> {
    let auditor = request.extensions().get::<Auditor>().cloned();
    let mut auditor = auditor.ok_or_else(|| access::denied("the call has no auditor"))?;
    let caller = keyring.caller(Credential::of(request)?).and_then(|caller| {
        auditor.name_token(caller.token_name());
        caller.unexpired(host.server.node.clock())
    });
    caller.inspect_err(|error| auditor.log_refusal("Exchange", String::new, error))?;
    Ok(auditor)
}

/// One call's audit line, which most calls never get.
pub(crate) struct CallAudit<'a> {
    auditor: &'a Auditor,
    name: &'static str,
    replica: Option<&'a Replica>,
    /// Boxed, so that it does not enlarge the future of every get.
    admin: Option<Box<AdminCall<'a>>>,
}

impl<'a> CallAudit<'a> {
    pub fn begin(auditor: &'a Auditor, call: &v1::Call, replica: Option<&'a Replica>) -> Self {
        let (name, is_administrative) = match &call.request {
            Some(Call::Get(_)) => ("Get", false),
            Some(Call::Write(_)) => ("Write", false),
            Some(Call::Commit(_)) => ("Commit", false),
            Some(Call::Scan(_)) => ("Scan", false),
            // It needs only the write right, but destroys as much as dropping the table does.
            Some(Call::DeleteRange(it)) if terrace_proto::key_range(&it.range) == KeyRange::all() => ("Truncate", true),
            Some(Call::DeleteRange(_)) => ("DeleteRange", false),
            Some(Call::Flush(_)) => ("Flush", true),
            Some(Call::Compact(_)) => ("Compact", true),
            Some(Call::Explain(_)) => ("Explain", false),
            Some(Call::Estimate(_)) => ("Estimate", false),
            Some(Call::ReadChanges(_)) => ("ReadChanges", false),
            Some(Call::BeginLoad(_)) => ("BeginLoad", false),
            Some(Call::FinishLoad(_)) => ("FinishLoad", false),
            None => ("Unknown", false),
        };
        let admin = is_administrative
            .then(|| Box::new(auditor.begin(name, format!("region {} of {}", call.region_id, table(replica)))));
        Self { auditor, name, replica, admin }
    }

    pub fn finish(self, error: Option<&v1::Error>) {
        match (self.admin, error) {
            (Some(admin), Some(error)) if error.redirect.is_some() && error.kind() == v1::error::Kind::Unavailable => {
                admin.redirected();
            }
            (Some(admin), error) => admin.finish(error.cloned().map(Error::from).as_ref()),
            (None, Some(error)) => self.auditor.log_refusal(self.name, || table(self.replica), &error.clone().into()),
            (None, None) => {}
        }
    }
}

fn table(replica: Option<&Replica>) -> String {
    replica.map_or_else(|| "a table that is not here".to_owned(), |it| format!("table {}", text::quote(&it.table)))
}
