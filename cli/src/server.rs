//! The commands that run a server process: `standalone`, `master`, `regionserver`, `gateway` and `recover`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use terrace_client::ErrorKind;
use terrace_server::{
    Config, EmbeddedGatewayOptions, Gateway, GatewayAddresses, GatewayOptions, MISSING_GATEWAY_TOKEN, Role,
    ServerOptions, Serving, process, run_node,
};
use tokio_util::sync::CancellationToken;

use crate::allocator;
use crate::commands::{Failure, Options, Result};
use crate::recover::Recover;

#[derive(Subcommand)]
pub enum Command {
    /// Run a master and a region server in one process
    #[command(after_help = "Example:\n  terrace standalone --data-dir /var/lib/terrace --set cache.size=4GiB")]
    Standalone {
        /// The directory for everything that the server keeps
        #[arg(long, default_value = "terrace-data", value_name = "DIR")]
        data_dir: PathBuf,
        /// Where table files go: a directory, or a URL [default: DIR/store]
        #[arg(long, value_name = "URL")]
        store: Option<String>,
        /// The address to serve clients on
        #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR")]
        listen: String,
        /// Also serve HBase's Thrift interface, on this address
        #[arg(long, value_name = "ADDR")]
        thrift_listen: Option<String>,
        #[command(flatten)]
        native: NativeArgs,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Run a master, which keeps the catalog and places regions
    #[command(
        after_help = "Example:\n  terrace master --data-dir m1 --store s3://bucket/terrace --listen 10.0.0.1:7400 \\\n      \
                            --peers 10.0.0.1:7400,10.0.0.2:7400,10.0.0.3:7400 --certs certs/node"
    )]
    Master {
        #[command(flatten)]
        location: LocationArgs,
        /// All masters, this one included [default: only this one]
        #[arg(long, value_delimiter = ',', value_name = "ADDR,...")]
        peers: Vec<String>,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Run a region server, which serves rows
    #[command(
        after_help = "Example:\n  terrace regionserver --data-dir r1 --store s3://bucket/terrace --listen 10.0.0.4:7400 \\\n      \
                            --masters 10.0.0.1:7400,10.0.0.2:7400,10.0.0.3:7400 --certs certs/node"
    )]
    Regionserver {
        #[command(flatten)]
        location: LocationArgs,
        /// The masters
        #[arg(long, required = true, value_delimiter = ',', value_name = "ADDR,...")]
        masters: Vec<String>,
        /// A name shared by servers that can fail together. A region's replicas are kept in different zones
        #[arg(long, default_value = "", hide_default_value = true, value_name = "NAME")]
        zone: String,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Serve HBase's Java and Thrift clients in front of the cluster at --addr
    #[command(
        after_help = "Example:\n  terrace gateway --zookeeper-listen 127.0.0.1:2181 --addr 10.0.0.1:7400 --ca ca.crt --token-file gateway.token"
    )]
    Gateway {
        /// The address to serve Thrift clients on
        #[arg(long, value_name = "ADDR", required_unless_present_any = ["hbase_listen", "zookeeper_listen"])]
        listen: Option<String>,
        #[command(flatten)]
        native: NativeArgs,
        /// The address to serve /metrics, /healthz and /readyz on
        #[arg(long, value_name = "ADDR")]
        http_listen: Option<String>,
        /// Listen beyond loopback, which gives the gateway's rights to anyone who can reach it
        #[arg(long)]
        insecure: bool,
        #[command(flatten)]
        settings: Settings,
    },
    Recover(Recover),
}

/// The ports for HBase's native clients.
#[derive(Args)]
pub struct NativeArgs {
    /// Serve HBase's native RPC on this address [default: with --zookeeper-listen, a free port of its host]
    #[arg(long, value_name = "ADDR")]
    hbase_listen: Option<String>,
    /// The address that HBase's clients reach the native RPC at, if that is not --hbase-listen
    #[arg(long, value_name = "ADDR", requires = "hbase_listen")]
    hbase_advertise: Option<String>,
    /// Imitate ZooKeeper on this address, which HBase's clients take as their hbase.zookeeper.quorum
    #[arg(long, value_name = "ADDR")]
    zookeeper_listen: Option<String>,
}

impl NativeArgs {
    fn with_thrift(self, thrift: Option<String>) -> GatewayAddresses {
        let Self { hbase_listen: hbase, hbase_advertise, zookeeper_listen: zookeeper } = self;
        GatewayAddresses { thrift, hbase, hbase_advertise, zookeeper }
    }
}

/// Where a member of a cluster keeps its data, and where it listens.
#[derive(Args)]
pub struct LocationArgs {
    /// This server's own directory, best on NVMe
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The store that all servers share: a directory, or a URL
    #[arg(long, value_name = "URL")]
    store: String,
    /// The address to serve clients and other servers on
    #[arg(long, value_name = "ADDR")]
    listen: String,
}

#[derive(Args)]
pub struct NodeArgs {
    /// The address that others reach this server at, if that is not --listen
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The address to serve the web page, /metrics, /healthz and /readyz on [default: none; for standalone,
    /// 127.0.0.1:7401]
    #[arg(long, value_name = "ADDR")]
    http_listen: Option<String>,
    /// Listen beyond loopback even without --certs, and for HBase's clients. Anyone who can reach such a port is let in
    #[arg(long)]
    insecure: bool,
    /// Exit when standard input closes, so that the demo's servers cannot outlive it
    #[arg(long, hide = true)]
    tethered: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub struct Settings {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// One setting, such as cache.size=4GiB. It overrides the file's
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Settings {
    fn load(&self) -> Result<Config> {
        Ok(Config::load(self.config.as_deref(), &self.set)?)
    }
}

/// Returns when the server has been told to stop, or has failed.
pub fn run(options: Options, command: Command) -> Result {
    match command {
        Command::Standalone { data_dir, store, listen, thrift_listen, native, node } => {
            let store = store.unwrap_or_else(|| data_dir.join("store").to_string_lossy().into_owned());
            let addresses = Some(native.with_thrift(thrift_listen)).filter(|it| *it != GatewayAddresses::default());
            let uses_token = addresses.is_some() && options.certs.is_some();
            let token = if uses_token { options.token()? } else { None };
            let role =
                Role::Standalone { gateway: addresses.map(|addresses| EmbeddedGatewayOptions { addresses, token }) };
            serve_node(role, LocationArgs { data_dir, store, listen }, node, options)
        }
        Command::Master { location, peers, node } => serve_node(Role::Master { peers }, location, node, options),
        Command::Regionserver { location, masters, zone, node } => {
            serve_node(Role::RegionServer { masters, zone }, location, node, options)
        }
        Command::Gateway { listen, native, http_listen, insecure, settings } => {
            let gateway = GatewayOptions {
                addresses: native.with_thrift(listen),
                http_listen,
                insecure,
                config: settings.load()?,
            };
            run_process(gateway.config.log_json, async |stop| serve_gateway(gateway, &options, stop).await)
        }
        Command::Recover(recover) => run_process(false, async |stop| {
            let recovered = stop.run_until_cancelled(recover.run(options.json)).await;
            recovered.unwrap_or_else(|| Err(Failure::failed("interrupted: the recovery must be run again")))
        }),
    }
}

fn serve_node(role: Role, location: LocationArgs, node: NodeArgs, options: Options) -> Result {
    let LocationArgs { data_dir, store, listen } = location;
    let NodeArgs { advertise, http_listen, insecure, tethered, settings } = node;
    let config = settings.load()?;
    if tethered {
        process::exit_when_stdin_closes()?;
    }
    let certs = options.certs;
    let options = ServerOptions { role, data_dir, store, listen, advertise, http_listen, certs, insecure, config };
    run_process(options.config.log_json, async |stop| Ok(run_node(options, stop, Box::new(announce)).await?))
}

async fn serve_gateway(gateway: GatewayOptions, options: &Options, stop: CancellationToken) -> Result {
    // Without a token, `--certs` would give the gateway, and so every client of it, all rights.
    if options.uses_tls() && options.token()?.is_none() {
        return Err(Failure::usage(MISSING_GATEWAY_TOKEN));
    }
    let mut gateway = Gateway::bind(gateway, stop).await?;
    let client = options.connect().await?;
    // Any valid token may list the servers, so this refuses a wrong token now and not at the first call.
    if options.uses_tls()
        && let Err(refusal) = client.list_servers().await
        && refusal.kind() == ErrorKind::Denied
    {
        return Err(refusal.into());
    }
    if let Some(path) = options.ca_path() {
        gateway.follow_ca(path, &client);
    }
    gateway.serve(client, Box::new(announce)).await;
    Ok(())
}

/// Runs `main` under [`process::run`]. If a second signal cuts it short, that counts as success.
fn run_process(log_json: bool, main: impl AsyncFnOnce(CancellationToken) -> Result) -> Result {
    allocator::trim_periodically()?;
    let mut result = Ok(());
    let slot = &mut result;
    process::run(log_json, Box::new(move |stop| Box::pin(async move { *slot = main(stop).await })))?;
    result
}

/// Prints the line for which people and scripts wait before they connect.
fn announce(Serving { role, address, .. }: Serving) {
    writeln!(io::stdout(), "terrace {role}: serving on {address}").ok();
}
