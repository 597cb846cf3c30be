//! Sends admin calls to the leading master, following redirects and retrying.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use terrace_common::text;
use terrace_env::time::Instant;
use terrace_proto::v1::admin_client::AdminClient;
use terrace_proto::{MasterList, v1};
use tonic::Status;
use tonic::transport::Uri;

use super::in_doubt;
use super::retry::{FIRST_ATTEMPT_TIMEOUT, NO_ATTEMPT_TIMEOUT, RetryState};
use crate::net::{Channel, Failure, Server, Servers, Stub};
use crate::{Error, ErrorKind, Result};

/// The first attempt's timeout for a change. The master answers only when the change is complete, which takes longer
/// than a look-up.
const CHANGE_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long `connect` waits for each address after its lookup, and so how soon it reports a wrong one that drops packets.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// How many other known servers are asked for a redirect when no known master answers. Each can cost an attempt's
/// timeout.
const MAX_FALLBACK_SERVERS: usize = 3;

pub(crate) struct Masters {
    pub servers: Servers,
    /// The server that answered last, then those that the latest redirect named, then those that the user gave.
    known: Mutex<MasterList<Arc<Server>>>,
}

impl Masters {
    /// Returns as soon as one of `addresses` turns out to be a server, leading or not.
    pub async fn connect(addresses: &str, servers: Servers) -> Result<Self> {
        let listed = addresses.split(',').map(str::trim).filter(|address| !address.is_empty());
        let seeds: Vec<_> = listed.map(|address| Ok(servers.get(check_address(address)?))).collect::<Result<_>>()?;
        let Some(mut known) = MasterList::new(seeds.iter().map(|seed| (seed.address.clone(), seed.clone())).collect())
        else {
            return Err(Error::invalid("no address is given: write one as host:port"));
        };
        let mut probes: FuturesUnordered<_> = seeds.iter().cloned().map(probe).collect();
        let mut causes = Vec::new();
        while let Some(probed) = probes.next().await {
            match probed {
                Ok(server) => {
                    known.promote(&server.address, server.clone());
                    return Ok(Self { servers, known: Mutex::new(known) });
                }
                Err(cause) => causes.push(cause),
            }
        }
        causes.sort();
        Err(Error::unavailable(format!("cannot connect to {}", causes.join("; "))))
    }

    /// Makes a call that changes nothing.
    pub async fn query<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call(RetryState::new(deadline, FIRST_ATTEMPT_TIMEOUT), &mut false, rpc).await
    }

    /// Like [`Self::query`], for long work that can be repeated: an attempt may go on while its connection lives.
    pub async fn long_query<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call(RetryState::new(deadline, NO_ATTEMPT_TIMEOUT), &mut false, rpc).await
    }

    /// Makes a call that changes something. `rpc` must send the same request id each time.
    pub async fn change<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call_to_change(RetryState::new(deadline, CHANGE_ATTEMPT_TIMEOUT), rpc).await
    }

    /// Like [`Self::change`], for long work: an attempt may go on past the deadline while its connection lives.
    pub async fn long_change<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call_to_change(RetryState::new(deadline, NO_ATTEMPT_TIMEOUT), rpc).await
    }

    async fn call_to_change<S: Stub, T, F>(&self, retry: RetryState, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let mut doubt = false;
        let result = self.call(retry, &mut doubt, rpc).await;
        result.map_err(|error| if doubt { in_doubt(&error) } else { error })
    }

    /// Retries `rpc` until it is answered or the time is up. Sets `doubt` if a failed attempt may have been applied.
    async fn call<S: Stub, T, F>(&self, mut retry: RetryState, doubt: &mut bool, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        loop {
            let mut candidates: Vec<_> = self.known.lock().iter().map(|(_, server)| server.clone()).collect();
            candidates.extend(self.servers.healthy(MAX_FALLBACK_SERVERS));
            while let Some(server) = retry.next(candidates.iter()) {
                let started = Instant::now();
                let result = match server.admin(started + retry.time_for_attempt(started), &rpc).await {
                    Ok(answer) => Ok(answer),
                    Err(failure) => {
                        *doubt |= failure.may_have_applied();
                        let Err(error) = retry.failed(server.clone(), started, failure, &self.servers) else {
                            continue;
                        };
                        // The master gives a retry the answer that the first attempt got, so a refusal means that no
                        // attempt was applied. The exception is `Denied`: the token may have been revoked between the
                        // attempts.
                        *doubt &= error.kind() == ErrorKind::Denied;
                        Err(error)
                    }
                };
                self.remember(&server, retry.hints());
                return result;
            }
            retry.pause().await?;
        }
    }

    /// Makes later calls begin with the server that has answered, and then try those that a redirect has named.
    fn remember(&self, answered: &Arc<Server>, hints: &[Arc<Server>]) {
        let mut known = self.known.lock();
        if !hints.is_empty() {
            let addresses: Vec<_> = hints.iter().map(|hint| hint.address.clone()).collect();
            known.replace(&addresses, |address| hints.iter().find(|hint| hint.address == address).cloned());
        }
        known.promote(&answered.address, answered.clone());
    }
}

fn check_address(address: &str) -> Result<&str> {
    let uri = format!("http://{address}").parse::<Uri>().ok();
    let authority = uri.as_ref().and_then(Uri::authority).filter(|authority| authority.as_str() == address);
    match authority {
        Some(authority) if authority.port().is_some() && !authority.host().is_empty() => Ok(address),
        _ => Err(Error::invalid(format!("{} is no address: write it as host:port", text::quote(address)))),
    }
}

/// Checks that an address is a Terrace server. Any answer in Terrace's protocol counts, and so does accepting the call
/// without answering in time.
async fn probe(server: Arc<Server>) -> Result<Arc<Server>, String> {
    let rpc = |mut admin: AdminClient<Channel>| async move {
        admin.describe_table(v1::DescribeTableRequest::default()).await
    };
    server.connector.look_up(&server.address).await.map_err(|error| format!("{}: {error}", server.address))?;
    let cause = match server.admin(Instant::now() + PROBE_TIMEOUT, rpc).await {
        Ok(_) | Err(Failure::Refused(_) | Failure::TimedOut { sent: true }) => return Ok(server),
        Err(Failure::TimedOut { sent: false }) => "no answer".to_owned(),
        Err(Failure::Transport { cause, sent: false }) => cause,
        Err(Failure::Transport { cause, sent: true }) => format!("it does not answer as a Terrace server ({cause})"),
    };
    Err(format!("{}: {cause}", server.address))
}
