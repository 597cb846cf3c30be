//! The signal by which a background check stops the node.

use terrace_common::Error;
use terrace_raft::Node;
use tokio::sync::watch;

/// Holds the first fatal error that any of its clones has raised.
#[derive(Clone, Default)]
pub(super) struct Alarm(watch::Sender<Option<Error>>);

impl Alarm {
    pub fn raise(&self, error: Error) {
        self.0.send_if_modified(|raised| {
            let is_first = raised.is_none();
            raised.get_or_insert(error);
            is_first
        });
    }

    /// Stops the node because `witness` has seen a mark that the log has never reached. The evidence is saved at
    /// shutdown, so the next start finds it even if that witness is down by then.
    pub fn raise_stale(&self, node: &Node, witness: &str) {
        let evidence = stale_evidence(witness);
        node.history().mark_stale(&evidence);
        self.raise(Error::invalid(format!(
            "the data directory is an old copy or a clone: {evidence}. Start the server again: it then rejoins as a new \
             one, or says what to do"
        )));
    }

    pub fn is_raised(&self) -> bool {
        self.0.borrow().is_some()
    }

    pub async fn wait(&self) -> Error {
        let mut receiver = self.0.subscribe();
        let raised = receiver.wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        raised.expect("the sender lives, and the wait was for an error")
    }
}

/// Completes "the data directory is an old copy or a clone: ...".
pub(super) fn stale_evidence(witness: &str) -> String {
    format!("{witness} has seen a later state of it")
}
