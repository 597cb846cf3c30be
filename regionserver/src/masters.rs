//! Finds the leading master, and sends it heartbeats.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterId, Error, ErrorKind, NodeId, Result};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Header, Heartbeat, HeartbeatReply, IdentifyRequest};
use terrace_proto::v1::error::Redirect;
use terrace_proto::{Dialer, MasterList};
use tokio::sync::watch;
use tonic::transport::Channel;

/// Short, so that a server finds a newly elected master well before that master would count it as down.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(100);
/// Half of the 2 s after which a silent server counts as down, which leaves time to try another master.
const RPC_TIMEOUT: Duration = Duration::from_secs(1);

/// The masters as far as this server knows them.
pub(crate) struct Masters {
    /// The addresses that the server was started with.
    seeds: Vec<String>,
    dialer: Dialer,
    known: Mutex<MasterList<Channel>>,
    /// Whether the masters accept this server. `None` until one has answered.
    admission: watch::Sender<Option<Result<()>>>,
    /// From the last reply.
    is_refilling: AtomicBool,
}

impl Masters {
    pub fn new(seeds: Vec<String>, dialer: Dialer) -> Result<Self> {
        let channels: Vec<_> =
            seeds.iter().map(|address| Ok((address.clone(), dialer.channel(address)?))).collect::<Result<_>>()?;
        let known = MasterList::new(channels)
            .ok_or_else(|| Error::invalid("a region server needs the address of at least one master"))?;
        Ok(Self {
            seeds,
            dialer,
            known: Mutex::new(known),
            admission: watch::Sender::new(None),
            is_refilling: false.into(),
        })
    }

    /// Whether this server has taken the place of one that lost its disk, whose replicas have not all been rebuilt.
    pub fn is_refilling(&self) -> bool {
        self.is_refilling.load(Relaxed)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.known.lock().iter().map(|(address, _)| address.clone()).collect()
    }

    /// Waits until a master accepts or refuses this server, in a way that `wanted` selects.
    pub async fn wait_for_admission(&self, wanted: fn(&Result<()>) -> bool) -> Result<()> {
        let mut receiver = self.admission.subscribe();
        let admission = receiver.wait_for(|admission| admission.as_ref().is_some_and(wanted)).await;
        admission
            .ok()
            .and_then(|admission| admission.clone())
            .expect("the sender lives, and the wait was for an answer")
    }

    fn likeliest_leader(&self) -> (String, CoordinationClient<Channel>) {
        let (address, channel) = self.known.lock().first().clone();
        (address, CoordinationClient::new(channel))
    }

    fn try_next(&self) {
        self.known.lock().demote_first();
    }

    /// Replaces the list of masters, keeping the open channels. `addresses` has the likeliest leader first.
    fn learn(&self, addresses: &[String]) {
        self.known.lock().replace(addresses, |address| self.dialer.channel(address).ok());
    }

    /// Waits for a master that belongs to a cluster.
    pub async fn find_cluster(&self, node: NodeId) -> Result<ClusterId> {
        for attempt in 1u64.. {
            let (address, mut master) = self.likeliest_leader();
            let request = IdentifyRequest { header: Some(Header::new(None, node)), takes_traffic: false };
            let why = match timeout(RPC_TIMEOUT, master.identify(request)).await {
                Ok(Ok(identity)) => {
                    let header = identity.into_inner().header;
                    Header::check(header, None)?;
                    match header.and_then(|header| header.cluster()) {
                        Some(cluster) => return Ok(cluster),
                        None => format!("{address} is waiting for its peers"),
                    }
                }
                Ok(Err(status)) => terrace_proto::call_error(&address, &status).message,
                Err(_) => format!("{address} does not answer"),
            };
            // Warns after about 3 s, and then about once a minute.
            if attempt % 600 == 30 {
                tracing::warn!("waiting for a master at {}: {why}", self.seeds.join(" or "));
            }
            self.try_next();
            sleep(RETRY_DELAY).await;
        }
        unreachable!("the attempts do not run out")
    }

    /// Sends a heartbeat to the likeliest leader. `None` if that was not a leading master, or did not answer.
    pub async fn send(&self, heartbeat: Heartbeat) -> Option<HeartbeatReply> {
        let (address, mut master) = self.likeliest_leader();
        let error = match timeout(RPC_TIMEOUT, master.beat(heartbeat)).await {
            Ok(Ok(reply)) => {
                self.learn(&reply.get_ref().masters);
                self.is_refilling.store(reply.get_ref().is_refilling, Relaxed);
                self.admission.send_if_modified(|admission| admission.is_none() && admission.replace(Ok(())).is_none());
                return Some(reply.into_inner());
            }
            Ok(Err(status)) => terrace_proto::call_error(&address, &status),
            Err(_) => Error::unavailable("no answer").into(),
        };
        match (&error.redirect, Error::from(error.clone())) {
            (Some(Redirect::NotLeader(hint)), _) if !hint.addresses.is_empty() => {
                self.learn(&[&hint.addresses[..], &self.addresses()].concat());
            }
            // A node of another cluster answers `Invalid`. Once this server has been accepted, such a node at a
            // master's address is no reason to stop.
            (_, error)
                if error.kind() == ErrorKind::Denied
                    || (error.kind() == ErrorKind::Invalid && self.admission.borrow().is_none()) =>
            {
                self.admission
                    .send_replace(Some(Err(error.context(format_args!("the master {address} refuses this server")))));
            }
            _ => self.try_next(),
        }
        None
    }
}
