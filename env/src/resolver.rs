//! Looks host names up, so that a slow or failing name server neither blocks connections nor goes unnoticed.
//!
//! Every connection asks for a fresh answer, so a changed address is picked up at once. The lookup runs in a task of its
//! own, and outlives a caller that gives up: the caller's next attempt gets its answer.
//!
//! | The host has | A caller |
//! | --- | --- |
//! | No answer yet | Waits for the lookup, for at most [`LOOKUP_TIMEOUT`] |
//! | An earlier answer | Takes that if the lookup fails, or has been running for [`REFRESH_WAIT`] |

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::text::escape;
use tokio::sync::{Semaphore, watch};

use crate::real::current;
use crate::time::{Instant, timeout, timeout_at};

/// A healthy name server answers well within this, and it leaves most of the shortest connect timeout, which is 1 s.
const REFRESH_WAIT: Duration = Duration::from_millis(200);
/// glibc waits 5 s for each dead name server, and asks up to three.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);
/// A lookup that takes this long is logged.
const SLOW_LOOKUP: Duration = Duration::from_secs(1);
/// A node retries a dead peer several times a second, so each host gets one warning in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Each running lookup has a thread. With fewer, a node of a large cluster would find its peers only in several rounds.
const MAX_RUNNING_LOOKUPS: usize = 64;
/// More than any cluster has servers. Beyond it, the host that was asked for least recently is forgotten.
const MAX_HOSTS: usize = 4096;

/// Remembers the last good answer for each host, and runs one lookup at a time for it. Clones share their answers.
#[derive(Debug, Clone)]
pub struct Resolver(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    hosts: Mutex<BTreeMap<String, Host>>,
    running: Semaphore,
}

#[derive(Debug, Default)]
struct Host {
    /// The last good answer, with 0 for the port. Empty if there has been none.
    addresses: Vec<SocketAddr>,
    latest: Option<Lookup>,
    last_warning: Option<Instant>,
}

#[derive(Debug, Clone)]
struct Lookup {
    started: Instant,
    /// Why the lookup failed, if it did. The channel closes when the lookup ends, also if its runtime has stopped.
    failure: watch::Receiver<Option<String>>,
}

impl Lookup {
    fn is_running(&self) -> bool {
        self.failure.has_changed().is_ok()
    }
}

impl Default for Resolver {
    fn default() -> Self {
        Self(Arc::new(Shared { hosts: Mutex::default(), running: Semaphore::new(MAX_RUNNING_LOOKUPS) }))
    }
}

impl Resolver {
    /// The addresses of a host name, or of an IP address as a URL writes it. An error names the host.
    pub async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
            return Ok(vec![SocketAddr::new(address, port)]);
        }
        let (mut lookup, has_answer) = self.start_or_join(host);
        let deadline = if has_answer { lookup.started + REFRESH_WAIT } else { Instant::now() + LOOKUP_TIMEOUT };
        timeout_at(deadline, async { while lookup.failure.changed().await.is_ok() {} }).await.ok();

        let mut addresses = self.0.hosts.lock().get(host).map(|host| host.addresses.clone()).unwrap_or_default();
        if addresses.is_empty() {
            let cause = lookup.failure.borrow().clone().unwrap_or_else(|| "no name server answers".to_owned());
            return Err(io::Error::other(format!("cannot look up {}: {cause}", escape(host))));
        }
        addresses.iter_mut().for_each(|address| address.set_port(port));
        Ok(addresses)
    }

    /// Whether [`Self::resolve`] has an earlier answer to fall back on.
    pub fn knows(&self, host: &str) -> bool {
        self.0.hosts.lock().get(host).is_some_and(|host| !host.addresses.is_empty())
    }

    /// Returns the host's running lookup, and whether there is an earlier answer.
    fn start_or_join(&self, name: &str) -> (Lookup, bool) {
        let mut hosts = self.0.hosts.lock();
        if hosts.len() >= MAX_HOSTS && !hosts.contains_key(name) {
            let idle = hosts.iter().filter_map(|(name, host)| Some((name, host.latest.as_ref()?)));
            let oldest = idle.filter(|(_, lookup)| !lookup.is_running()).min_by_key(|(_, lookup)| lookup.started);
            if let Some(oldest) = oldest.map(|(name, _)| name.clone()) {
                hosts.remove(&oldest);
            }
        }
        let host = hosts.entry(name.to_owned()).or_default();
        host.latest.take_if(|lookup| !lookup.is_running());
        let lookup = host.latest.get_or_insert_with(|| {
            let (sender, failure) = watch::channel(None);
            tokio::spawn(self.clone().look_up(name.to_owned(), sender));
            Lookup { started: Instant::now(), failure }
        });
        (lookup.clone(), !host.addresses.is_empty())
    }

    async fn look_up(self, host: String, failure: watch::Sender<Option<String>>) {
        let mut lookup = pin!(async {
            let _permit = self.0.running.acquire().await;
            current(|environment| environment.resolve(format!("{host}:0"))).await
        });
        let answer = match timeout(SLOW_LOOKUP, &mut lookup).await {
            Ok(answer) => answer,
            Err(_) => {
                self.warn(&host, "is slow: no name server has answered within a second");
                lookup.await
            }
        };
        let cause = match answer {
            Ok(addresses) if addresses.is_empty() => "it has no address".to_owned(),
            Ok(addresses) => return self.0.hosts.lock().entry(host.clone()).or_default().addresses = addresses,
            Err(cause) => cause.to_string(),
        };
        self.warn(&host, &format!("has failed: {cause}"));
        failure.send_replace(Some(cause));
    }

    fn warn(&self, name: &str, problem: &str) {
        let mut hosts = self.0.hosts.lock();
        let is_due = |host: &&mut Host| host.last_warning.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        let Some(host) = hosts.get_mut(name).filter(is_due) else { return };
        host.last_warning = Some(Instant::now());
        let fallback = if host.addresses.is_empty() { "" } else { "; its last known address is used" };
        drop(hosts);
        tracing::warn!("the lookup of {} {problem}{fallback}", escape(name));
    }
}

#[cfg(all(test, feature = "sim"))]
mod tests {
    use futures::future::join_all;

    use super::*;
    use crate::sim::Names;
    use crate::time::sleep;

    const SLOW: Duration = Duration::from_secs(5);

    fn ip(last: u8) -> IpAddr {
        [127, 0, 0, last].into()
    }

    /// One attempt to connect, which gives up as soon as a heartbeat does.
    async fn attempt(resolver: &Resolver) -> Option<IpAddr> {
        let addresses = timeout(Duration::from_secs(1), resolver.resolve("db.test", 7)).await.ok()?.unwrap();
        assert_eq!(addresses[0].port(), 7);
        Some(addresses[0].ip())
    }

    #[tokio::test(start_paused = true)]
    async fn callers_that_give_up_share_one_slow_lookup_and_then_get_its_answer() {
        let (names, resolver) = (Names::enter(), Resolver::default());
        names.set_host("db.test", &[ip(1)], SLOW);
        for _ in 0..3 {
            assert_eq!(join_all([attempt(&resolver), attempt(&resolver)]).await, [None, None]);
        }
        sleep(SLOW).await;
        assert_eq!(names.lookups(), 1);
        assert_eq!(attempt(&resolver).await, Some(ip(1)));
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_answer_is_used_while_lookups_are_slow_or_fail_and_a_new_address_is_picked_up() {
        let (names, resolver) = (Names::enter(), Resolver::default());
        for last in [1, 2] {
            names.set_host("db.test", &[ip(last)], Duration::ZERO);
            assert_eq!(attempt(&resolver).await, Some(ip(last)));
        }
        names.set_host("db.test", &[], Duration::ZERO);
        assert_eq!(attempt(&resolver).await, Some(ip(2)));

        names.set_host("db.test", &[ip(3)], SLOW);
        assert_eq!(attempt(&resolver).await, Some(ip(2)));
        sleep(SLOW).await;
        assert_eq!(attempt(&resolver).await, Some(ip(3)));
    }

    #[tokio::test(start_paused = true)]
    async fn stuck_lookups_are_bounded_and_their_errors_name_the_host() {
        let (names, resolver) = (Names::enter(), Resolver::default());
        let hosts = Vec::from_iter((0..200).map(|n| format!("db{n}.test")));
        hosts.iter().for_each(|host| names.set_host(host, &[ip(1)], Duration::from_hours(1)));
        let mut answers = join_all(hosts.iter().map(|host| resolver.resolve(host, 7))).await;
        assert_eq!(names.lookups(), MAX_RUNNING_LOOKUPS);
        assert_eq!(answers.remove(9).unwrap_err().to_string(), "cannot look up db9.test: no name server answers");
        assert_eq!(resolver.resolve("[::1]", 7).await.unwrap(), ["[::1]:7".parse().unwrap()]);
    }
}
