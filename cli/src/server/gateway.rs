//! The Thrift gateway, alone or inside a standalone server. It is a client, and has only its token's rights.

use std::sync::Arc;

use terrace_client::{Client, Credentials, ErrorKind};
use terrace_gateway::Meter;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::Result;
use super::http::Site;
use super::parts::Parts;
use super::process::announce;
use super::socket::{Reach, bind, bound_address};
use crate::certs::Certs;
use crate::commands::{Failure, Options};

const NO_TOKEN: &str = "the gateway acts with a token of its own, and has none\n\
                        Make one with 'terrace token create', and give it with --token-file.";

pub(super) struct Gateway {
    address: String,
    listener: TcpListener,
    pub meter: Arc<Meter>,
}

impl Gateway {
    pub async fn bind(listen: &str, insecure: bool) -> Result<Self> {
        let listener = bind(listen, Reach::of_thrift(insecure)).await?;
        Ok(Self { address: bound_address(listen, &listener), listener, meter: Arc::default() })
    }

    pub async fn serve(self, client: Client, stop: CancellationToken) {
        announce("gateway", &self.address);
        terrace_gateway::serve(self.listener, client, self.meter, stop).await;
    }
}

/// For the gateway inside a standalone server. They leave the server's own certificate out.
pub(super) fn credentials(options: &Options) -> Result<Option<Credentials>> {
    let Some(folder) = &options.certs else { return Ok(None) };
    let secret = options.token()?.ok_or_else(|| Failure::usage(NO_TOKEN))?;
    Ok(Some(Credentials::new(Certs::read(folder)?.ca).token(secret)))
}

pub(super) async fn run(
    listen: &str,
    http_listen: Option<&str>,
    insecure: bool,
    options: &Options,
    stop: CancellationToken,
) -> Result {
    if options.uses_tls() && options.token()?.is_none() {
        return Err(Failure::usage(NO_TOKEN));
    }
    let gateway = Gateway::bind(listen, insecure).await?;
    let mut site = None;
    if let Some(address) = http_listen {
        site = Some(Site::open(bind(address, Reach::of_thrift(insecure)).await?, "gateway", None, stop.clone()));
    }
    let client = options.connect().await?;
    if options.uses_tls()
        && let Err(refusal) = client.list_servers().await
        && refusal.kind() == ErrorKind::Denied
    {
        return Err(refusal.into());
    }
    if let Some(site) = site {
        site.show(Parts { gateway: Some(gateway.meter.clone()), ..Parts::default() });
    }
    gateway.serve(client, stop).await;
    Ok(())
}
