//! The audit lines of the event log: who made each administrative call, and who was refused.
//!
//! A call that may have changed something always gets a line. Calls that were refused or failed cost their callers
//! nothing, so they are *folded*: in each [`WINDOW`], only the first of identical ones gets a line, and a summary counts
//! the rest. Each caller has its own allowance of lines, so that one caller's flood does not hide another's refusals.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind};
use terrace_env::time::{Instant, sleep};

use crate::events::{TARGET, WINDOW};

/// More different refusals than a person or a script causes in one window. A caller that floods the log adds at most
/// twice this many lines to a window, counting the summaries.
const MAX_LINES_PER_CALLER: usize = 50;
/// Bounds the memory of a window, and the log's growth when many tokens are refused at once.
const MAX_LINES: usize = 500;
/// Room for two names of the longest kind. A caller can send far longer text, as a name or as a path.
const MAX_TEXT_BYTES: usize = 600;
/// A token's secret is this prefix and this many hexadecimal digits.
const SECRET_PREFIX: &str = "terrace_";
const SECRET_DIGITS: usize = 64;

/// How a caller has proved who it is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    /// By its name.
    Token(String),
    /// A secret that belongs to no token that the server knows.
    UnknownToken,
    /// A node's certificate, by its common name.
    Certificate(String),
    Anonymous,
    /// The server has no certificates, and asks for no proof.
    SecurityOff,
}

impl Identity {
    /// The fields `auth` and `caller`.
    fn fields(&self) -> (&'static str, Option<&str>) {
        match self {
            Self::Token(name) => ("token", Some(name)),
            Self::UnknownToken => ("unknown_token", None),
            Self::Certificate(name) => ("certificate", Some(name)),
            Self::Anonymous => ("none", None),
            Self::SecurityOff => ("off", None),
        }
    }
}

/// One node's audit lines.
#[derive(Debug, Default)]
pub struct AuditLog(Mutex<Window>);

impl AuditLog {
    /// Ends a window every [`WINDOW`]. A node runs this once.
    pub async fn summarize_forever(self: Arc<Self>) {
        loop {
            sleep(WINDOW).await;
            self.summarize();
        }
    }

    /// Logs the counts of the calls that got no line, and starts a new window. A node also calls this when it stops.
    pub fn summarize(&self) {
        let Window { callers, overflow, .. } = std::mem::take(&mut *self.0.lock());
        for (identity, CallerWindow { repeats, overflow }) in callers {
            let (auth, caller) = identity.fields();
            for (Subject { address, call, object, outcome }, summarized) in repeats {
                if summarized > 0 {
                    let (peer, object) = (address.map(|address| address.to_string()), non_empty(&object));
                    tracing::info!(target: TARGET, event = "audit", summarized, auth, caller, peer, call, object, outcome);
                }
            }
            if overflow > 0 {
                tracing::info!(target: TARGET, event = "audit", summarized = overflow, auth, caller);
            }
        }
        if overflow > 0 {
            tracing::info!(target: TARGET, event = "audit", summarized = overflow);
        }
    }
}

/// Writes the lines of one caller. The auth layer attaches one to each request of a client.
#[derive(Debug, Clone)]
pub struct Auditor {
    log: Arc<AuditLog>,
    identity: Identity,
    peer: Option<SocketAddr>,
}

impl Auditor {
    pub fn new(log: Arc<AuditLog>, identity: Identity, peer: Option<SocketAddr>) -> Self {
        Self { log, identity, peer }
    }

    /// Gives the caller its token's name, once a service has looked that up.
    pub fn name_token(&mut self, name: Option<&str>) {
        if let Some(name) = name {
            self.identity = Identity::Token(name.to_owned());
        }
    }

    /// Begins an administrative call.
    pub fn begin(&self, call: &'static str, object: String) -> AdminCall<'_> {
        AdminCall { auditor: self, call, object, started: Instant::now(), is_logged: false }
    }

    /// Logs any other call, if `error` says that it lacked a token or a right, or was over a quota.
    pub fn log_refusal(&self, call: &str, object: impl FnOnce() -> String, error: &Error) {
        if is_refusal(error) {
            self.log(call, &object(), Duration::ZERO, Some(error));
        }
    }

    fn log(&self, call: &str, object: &str, took: Duration, error: Option<&Error>) {
        let (call, object) = (loggable(call), loggable(object));
        let (call, object, outcome) = (call.as_str(), object.as_str(), error.map_or("ok", outcome));
        if error.is_some_and(|error| error.kind() != ErrorKind::OutcomeUnknown) {
            let address = self.peer.map(|peer| peer.ip());
            let subject = Subject { address, call: call.to_owned(), object: object.to_owned(), outcome };
            if !self.log.0.lock().count(&self.identity, subject) {
                return;
            }
        }
        // Other errors can quote row keys and URLs.
        let reason = error.filter(|error| is_refusal(error)).map(|error| loggable(error.message()));
        let reason = reason.as_deref();
        let ((auth, caller), peer) = (self.identity.fields(), self.peer.map(|peer| peer.to_string()));
        // Every text is a string field, which both log formats put in quotes and escape. So it cannot forge a field.
        tracing::info!(
            target: TARGET,
            event = "audit",
            duration_ms = took.as_millis() as u64,
            auth,
            caller,
            peer,
            call,
            object = non_empty(object),
            outcome,
            reason
        );
    }
}

/// An administrative call under way. If it is dropped, as when its caller hangs up, its outcome is logged as unknown.
pub struct AdminCall<'a> {
    auditor: &'a Auditor,
    call: &'static str,
    object: String,
    started: Instant,
    is_logged: bool,
}

impl AdminCall<'_> {
    pub fn finish(mut self, error: Option<&Error>) {
        self.log(error);
    }

    /// Logs nothing, for a call that was only sent on to another server.
    pub fn redirected(mut self) {
        self.is_logged = true;
    }

    fn log(&mut self, error: Option<&Error>) {
        self.is_logged = true;
        self.auditor.log(self.call, &self.object, self.started.elapsed(), error);
    }
}

impl Drop for AdminCall<'_> {
    fn drop(&mut self) {
        if !self.is_logged {
            self.log(Some(&Error::new(ErrorKind::OutcomeUnknown, "the call was abandoned")));
        }
    }
}

fn is_refusal(error: &Error) -> bool {
    error.kind() == ErrorKind::Denied || error.quota_wait().is_some()
}

fn outcome(error: &Error) -> &'static str {
    match error.kind() {
        _ if error.quota_wait().is_some() => "over_quota",
        ErrorKind::Denied => "denied",
        ErrorKind::OutcomeUnknown => "unknown",
        ErrorKind::Invalid => "invalid",
        ErrorKind::NotFound => "not_found",
        ErrorKind::AlreadyExists => "already_exists",
        _ => "failed",
    }
}

/// Shortens `text`, and hides the secrets in it. A user may give a secret where a token's name belongs, and that token
/// then stays valid.
fn loggable(text: &str) -> String {
    // A secret that begins before the cut must be seen whole.
    let mut pieces = text[..text.floor_char_boundary(MAX_TEXT_BYTES + SECRET_DIGITS)].split(SECRET_PREFIX);
    let mut shown = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        shown.push_str(SECRET_PREFIX);
        match piece.split_at_checked(SECRET_DIGITS) {
            Some((digits, rest)) if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                // As long as the digits, so that the cut stays where it was.
                shown.push_str(&"*".repeat(SECRET_DIGITS));
                shown.push_str(rest);
            }
            _ => shown.push_str(piece),
        }
    }
    shown.truncate(shown.floor_char_boundary(MAX_TEXT_BYTES));
    shown
}

fn non_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// What makes two calls of one caller identical.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    address: Option<IpAddr>,
    call: String,
    object: String,
    outcome: &'static str,
}

#[derive(Debug, Default)]
struct Window {
    callers: BTreeMap<Identity, CallerWindow>,
    lines: usize,
    /// The calls of callers that came after [`MAX_LINES`] was reached.
    overflow: u64,
}

#[derive(Debug, Default)]
struct CallerWindow {
    /// How often each call that got a line has been repeated.
    repeats: BTreeMap<Subject, u64>,
    /// The calls that got no line, and repeat none that did.
    overflow: u64,
}

impl Window {
    /// Counts a call, and returns whether it gets a line of its own.
    fn count(&mut self, identity: &Identity, subject: Subject) -> bool {
        let is_full = self.lines >= MAX_LINES;
        if is_full && !self.callers.contains_key(identity) {
            self.overflow += 1;
            return false;
        }
        let caller = self.callers.entry(identity.clone()).or_default();
        if let Some(repeats) = caller.repeats.get_mut(&subject) {
            *repeats += 1;
            return false;
        }
        if is_full || caller.repeats.len() >= MAX_LINES_PER_CALLER {
            caller.overflow += 1;
            return false;
        }
        caller.repeats.insert(subject, 0);
        self.lines += 1;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn get(table: u64) -> Subject {
        Subject { address: None, call: "Get".into(), object: table.to_string(), outcome: "denied" }
    }

    #[test]
    fn a_flood_is_counted_and_hides_no_other_caller() {
        let (mut window, flooder) = (Window::default(), Identity::Anonymous);
        assert_eq!((0..1000).filter(|_| window.count(&flooder, get(0))).count(), 1);
        assert_eq!((1..=1000).filter(|&table| window.count(&flooder, get(table))).count(), 49);
        assert!(window.count(&Identity::Token("shop".into()), get(0)));
        let CallerWindow { repeats, overflow } = &window.callers[&flooder];
        assert_eq!((repeats[&get(0)], *overflow), (999, 951));
    }

    #[test]
    fn a_secret_given_as_a_name_is_hidden() {
        let secret = format!("terrace_{}", "0f".repeat(32));
        assert_eq!(loggable(&format!("token '{secret}'")), format!("token 'terrace_{}'", "*".repeat(64)));
        assert_eq!(loggable("table 'terrace_0f'"), "table 'terrace_0f'");
        for padding in 500..700 {
            let shown = loggable(&format!("{}{secret}", "x".repeat(padding)));
            assert!(shown.len() <= MAX_TEXT_BYTES && !shown.contains('0'), "{shown}");
        }
    }

    #[test]
    fn many_callers_together_are_bounded_too() {
        let mut window = Window::default();
        let lines = (0..2000).filter(|token| window.count(&Identity::Token(token.to_string()), get(0))).count();
        assert_eq!((lines, window.callers.len(), window.overflow), (500, 500, 1500));
    }

    #[test]
    fn a_call_that_may_have_changed_something_is_never_folded() {
        let auditor = Auditor::new(Arc::default(), Identity::SecurityOff, None);
        auditor.begin("DropTable", String::new()).finish(None);
        drop(auditor.begin("DropTable", String::new()));
        assert_eq!(auditor.log.0.lock().lines, 0);
        auditor.begin("DropTable", "é".repeat(1000)).finish(Some(&Error::not_found("")));
        assert_eq!(auditor.log.0.lock().lines, 1);
    }
}
