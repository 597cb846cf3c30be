//! Restarts servers as a service manager would, and fails the run for an exit that no fault explains.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::sim::{now, sleep};

use super::clocks::Clocks;
use crate::Server;
use crate::run::{Context, FaultKind};

/// Below an election timeout, so that some restarts go unnoticed.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The pause after an exit with an error.
const RESTART_DELAY: Duration = Duration::from_secs(1);
/// A server may exit with an error that contains the text, if it has had one of the faults since its start.
const EXPLAINED_ERRORS: &[(&str, &[FaultKind])] = &[
    ("Input/output error", &[FaultKind::FailedRead, FaultKind::FailedWrite]),
    ("the simulated sync has failed", &[FaultKind::FailedSync]),
    ("cannot start a log", &[FaultKind::FullDisk]),
    // A new node writes this file when it opens its directory, and again when it first joins its cluster.
    ("/data/identity: No space left on device", &[FaultKind::FullDisk]),
    ("old copy", &[FaultKind::StaleDirectory]),
];

pub(super) struct Supervisor {
    context: Arc<Context>,
    clocks: Arc<Clocks>,
    /// By address.
    services: Mutex<BTreeMap<String, Service>>,
}

#[derive(Default)]
struct Service {
    holds: usize,
    started: Duration,
    next_start: Duration,
}

/// A server is not restarted until this is dropped.
pub(super) struct Hold<'a> {
    supervisor: &'a Supervisor,
    address: String,
}

impl Supervisor {
    pub fn new(context: Arc<Context>, clocks: Arc<Clocks>) -> Self {
        Self { context, clocks, services: Mutex::default() }
    }

    pub fn hold(&self, server: &Server) -> Hold<'_> {
        self.services.lock().entry(server.address.clone()).or_default().holds += 1;
        Hold { supervisor: self, address: server.address.clone() }
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            sleep(POLL_INTERVAL).await;
            self.restart_servers();
        }
    }

    pub fn restart_servers(&self) {
        for server in self.context.cluster.all().into_iter().filter(|server| !server.is_running()) {
            let mut services = self.services.lock();
            let service = services.entry(server.address.clone()).or_default();
            match server.take_exit() {
                Some(Ok(())) => {
                    let was_stopped = self.has_had(&server, &[FaultKind::Restart], service.started);
                    assert!(was_stopped, "a server has stopped without being told to: {:?}", server.host);
                }
                Some(Err(error)) => {
                    let is_explained = self.explains(&server, &error, service.started);
                    assert!(is_explained, "unexplained exit: {error}, on {:?}", server.host);
                    service.next_start = now() + RESTART_DELAY;
                }
                None => {}
            }
            if service.holds == 0 && now() >= service.next_start {
                service.started = now();
                self.clocks.prepare_start(&server.host);
                server.spawn();
            }
        }
    }

    fn explains(&self, server: &Server, error: &str, since: Duration) -> bool {
        EXPLAINED_ERRORS.iter().any(|(text, kinds)| error.contains(text) && self.has_had(server, kinds, since))
            || error.contains("the store ") && self.context.faults.any_since(FaultKind::OF_THE_STORE, since)
    }

    fn has_had(&self, server: &Server, kinds: &[FaultKind], since: Duration) -> bool {
        self.context.faults.any_on(&server.host, kinds, since)
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.supervisor.services.lock().entry(std::mem::take(&mut self.address)).or_default().holds -= 1;
    }
}
