//! What a caller says about the server that it starts, and what it is told when the server is ready.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::config::Config;

/// Describes a master, a region server or a standalone server. Addresses have the form `host:port`, and port 0 lets the
/// operating system choose.
pub struct ServerOptions {
    pub role: Role,
    pub data_dir: PathBuf,
    /// The object store's URL or directory.
    pub store: String,
    /// The gRPC address, for clients and for other nodes.
    pub listen: String,
    /// The address at which others reach the gRPC port, if that is not `listen`.
    pub advertise: Option<String>,
    /// The address for health checks, metrics and the web page. Without it, a standalone server tries its default
    /// port, and the other roles serve no HTTP.
    pub http_listen: Option<String>,
    /// The directory of this node's certificates. With it, the server requires TLS and tokens.
    pub certs: Option<PathBuf>,
    /// Allows ports without authentication to listen beyond loopback.
    pub insecure: bool,
    pub config: Config,
}

pub enum Role {
    /// A master and a region server in one process, optionally with a gateway.
    Standalone { gateway: Option<EmbeddedGatewayOptions> },
    /// `peers` lists all masters, including this one. It may be empty for a sole master.
    Master { peers: Vec<String> },
    /// `zone` is empty for a server that is in no zone.
    RegionServer { masters: Vec<String>, zone: String },
}

impl Role {
    /// The name in the data directory's identity file, in the store's node records and in metrics. It must not change.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Standalone { .. } => "standalone",
            Self::Master { .. } => "master",
            Self::RegionServer { .. } => "regionserver",
        }
    }

    /// Whether other nodes can hold replicas of this node's Raft groups.
    pub(crate) fn has_peers(&self) -> bool {
        match self {
            Self::Standalone { .. } => false,
            Self::Master { peers } => peers.len() > 1,
            Self::RegionServer { .. } => true,
        }
    }

    /// The masters' addresses as configured. The cluster's current masters may differ.
    pub(crate) fn configured_masters(&self) -> &[String] {
        match self {
            Self::Standalone { .. } => &[],
            Self::Master { peers } => peers,
            Self::RegionServer { masters, .. } => masters,
        }
    }
}

/// Where a gateway serves HBase's clients.
#[derive(Default, PartialEq, Eq)]
pub struct GatewayAddresses {
    pub thrift: Option<String>,
    /// The native RPC. With only `zookeeper`, it gets a free port on the same host.
    pub hbase: Option<String>,
    /// The address at which clients reach the native RPC, if that is not `hbase`.
    pub hbase_advertise: Option<String>,
    pub zookeeper: Option<String>,
}

/// The gateway inside a standalone server.
pub struct EmbeddedGatewayOptions {
    pub addresses: GatewayAddresses,
    /// The secret of the token whose rights the gateway has. It is required if the server has certificates.
    pub token: Option<String>,
}

/// A gateway that runs without a node.
pub struct GatewayOptions {
    pub addresses: GatewayAddresses,
    /// The address for health checks and metrics.
    pub http_listen: Option<String>,
    /// Allows all its ports to listen beyond loopback.
    pub insecure: bool,
    pub config: Config,
}

/// Reports that a port is ready for clients.
#[derive(Debug, Clone)]
pub struct Serving {
    /// `standalone`, `master`, `regionserver`, or a gateway's port: `gateway` for Thrift, `hbase` or `zookeeper`.
    pub role: &'static str,
    /// The gRPC address, or that of the gateway's port.
    pub address: String,
    /// The HTTP address, if the server has one.
    pub http_address: Option<SocketAddr>,
}

/// Called when the server is ready. A standalone server calls it for itself, and then for each port of its gateway.
pub type OnServing = Box<dyn Fn(Serving) + Send + Sync>;
