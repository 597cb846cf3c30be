//! Takes admin calls to the leading master.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use terrace_common::text;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::admin_client::AdminClient;
use tonic::Status;
use tonic::transport::Uri;

use super::in_doubt;
use super::search::{FIRST_PATIENCE, Search, UNLIMITED};
use crate::net::{Channel, Failure, Server, Servers, Stub};
use crate::{Error, ErrorKind, Result};

/// The master answers a change only when it is complete, which takes longer than a look-up.
const CHANGE_PATIENCE: Duration = Duration::from_secs(5);
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
/// How many region servers are asked the way when no known master answers.
const GUIDES: usize = 3;

pub(crate) struct Masters {
    pub servers: Servers,
    /// The addresses that the user gave.
    seeds: Vec<Arc<Server>>,
    /// The server that answered last, then those that a redirect named last.
    likely: Mutex<Vec<Arc<Server>>>,
}

impl Masters {
    /// Returns as soon as one of `addresses` turns out to be a server, leading or not.
    pub async fn connect(addresses: &str, servers: Servers) -> Result<Self> {
        let listed = addresses.split(',').map(str::trim).filter(|address| !address.is_empty());
        let seeds: Vec<_> = listed.map(|address| Ok(servers.get(check_address(address)?))).collect::<Result<_>>()?;
        if seeds.is_empty() {
            return Err(Error::invalid("no address is given: write one as host:port"));
        }
        let mut probes: FuturesUnordered<_> = seeds.iter().cloned().map(probe).collect();
        let mut causes = Vec::new();
        while let Some(probed) = probes.next().await {
            match probed {
                Ok(server) => return Ok(Self { servers, seeds, likely: Mutex::new(vec![server]) }),
                Err(cause) => causes.push(cause),
            }
        }
        causes.sort();
        Err(Error::unavailable(format!("cannot connect to {}", causes.join("; "))))
    }

    /// Makes a call that changes nothing.
    pub async fn ask<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call(Search::new(deadline, FIRST_PATIENCE), &mut false, rpc).await
    }

    /// Makes a call that changes something. `rpc` must send the same request id each time.
    pub async fn change<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call_to_change(Search::new(deadline, CHANGE_PATIENCE), rpc).await
    }

    /// Like [`Self::change`], for long work: an attempt may go on past the deadline while its connection lives.
    pub async fn operate<S: Stub, T, F>(&self, deadline: Instant, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call_to_change(Search::new(deadline, UNLIMITED), rpc).await
    }

    async fn call_to_change<S: Stub, T, F>(&self, search: Search, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let mut doubt = false;
        let result = self.call(search, &mut doubt, rpc).await;
        result.map_err(|error| if doubt { in_doubt(&error) } else { error })
    }

    async fn call<S: Stub, T, F>(&self, mut search: Search, doubt: &mut bool, rpc: impl Fn(S) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        loop {
            let candidates = [&self.likely.lock()[..], &self.seeds, &self.servers.sound(GUIDES)].concat();
            while let Some(server) = search.next(candidates.iter()) {
                let started = Instant::now();
                let result = match server.admin(started + search.allowance(started), &rpc).await {
                    Ok(answer) => Ok(answer),
                    Err(failure) => {
                        *doubt |= failure.leaves_doubt();
                        let Err(error) = search.failed(server.clone(), started, failure, &self.servers) else {
                            continue;
                        };
                        // A retry gets the first attempt's answer, so a refusal settles every attempt. But a
                        // token may have been revoked between the two.
                        *doubt &= error.kind() == ErrorKind::Denied;
                        Err(error)
                    }
                };
                let mut likely = self.likely.lock();
                if !search.hints().is_empty() {
                    *likely = search.hints().to_vec();
                }
                likely.retain(|other| !Arc::ptr_eq(other, &server));
                likely.insert(0, server);
                return result;
            }
            search.pause().await?;
        }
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

/// Any answer in Terrace's protocol will do, and so will a server that accepts the call and is slow.
async fn probe(server: Arc<Server>) -> Result<Arc<Server>, String> {
    let rpc = |mut admin: AdminClient<Channel>| async move {
        admin.describe_table(v1::DescribeTableRequest::default()).await
    };
    let cause = match server.admin(Instant::now() + CONNECT_PATIENCE, rpc).await {
        Ok(_) | Err(Failure::Refused(_) | Failure::Silent { sent: true }) => return Ok(server),
        Err(Failure::Silent { sent: false }) => "no answer".to_owned(),
        Err(Failure::Broken { cause, sent: false }) => cause,
        Err(Failure::Broken { cause, sent: true }) => format!("it does not answer as a Terrace server ({cause})"),
    };
    Err(format!("{}: {cause}", server.address))
}
