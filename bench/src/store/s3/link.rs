//! A way to the model that can be cut, so that one server loses the store while the others keep it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use terrace_env::net::{self, Stream};
use terrace_env::task::OwnedTask;
use tokio::io::copy_bidirectional;
use tokio::sync::watch;

use super::server::S3Model;

/// How a link fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkFault {
    /// Every connection is closed at once.
    Refusing,
    /// Connections stay open and carry nothing, as if their packets were dropped. They are closed when the fault ends.
    Silent,
}

/// A TCP relay on loopback. Dropping it closes its port and its connections.
pub struct S3Link {
    variables: [(&'static str, String); 4],
    fault: watch::Sender<Option<LinkFault>>,
    _accept_loop: OwnedTask<()>,
}

impl S3Link {
    pub async fn start(model: &S3Model) -> io::Result<Self> {
        let listener = net::listen(&[(Ipv4Addr::LOCALHOST, 0).into()]).await?;
        let endpoint = format!("http://{}", listener.local_addr()?);
        let variables = model
            .variables()
            .map(|(name, value)| (name, if name == "AWS_ENDPOINT_URL" { endpoint.clone() } else { value }));
        let (fault, faults) = watch::channel(None);
        let target = model.address();
        let accept_loop = OwnedTask::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(relay(caller, target, faults.clone()));
            }
            Ok(())
        });
        Ok(Self { variables, fault, _accept_loop: accept_loop })
    }

    /// The environment that points an S3 client at this link.
    pub fn variables(&self) -> [(&'static str, String); 4] {
        self.variables.clone()
    }

    pub fn set_fault(&self, fault: Option<LinkFault>) {
        self.fault.send_replace(fault);
    }
}

async fn relay(mut caller: Stream, target: SocketAddr, mut faults: watch::Receiver<Option<LinkFault>>) {
    let copy = async {
        let mut model = net::connect_any(vec![target]).await?;
        copy_bidirectional(&mut caller, &mut model).await
    };
    tokio::select! {
        biased;
        _ = faults.wait_for(Option::is_some) => {}
        _ = copy => return,
    }
    faults.wait_for(|fault| *fault != Some(LinkFault::Silent)).await.ok();
}
