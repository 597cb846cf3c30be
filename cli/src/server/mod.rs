//! The server roles.

mod config;
mod door;
mod gate;
mod gateway;
mod grpc;
mod http;
mod https;
mod open;
mod parts;
mod process;
mod recover;
mod roles;
mod socket;
mod witness;

use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::commands::{Failure, Options};
use config::Settings;
use roles::Server;

type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Subcommand)]
pub enum Command {
    /// Run a master and a region server in one process
    #[command(after_help = "Example:\n  terrace standalone --data-dir /var/lib/terrace --set cache.size=4GiB")]
    Standalone {
        /// The folder for everything that the server keeps
        #[arg(long, default_value = "terrace-data", value_name = "DIR")]
        data_dir: PathBuf,
        /// Where table files go: a folder, or a URL [default: DIR/store]
        #[arg(long, value_name = "URL")]
        store: Option<String>,
        /// The address to serve clients on
        #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR")]
        listen: String,
        /// Also serve HBase's Thrift interface, on this address
        #[arg(long, value_name = "ADDR")]
        thrift_listen: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Run a master, which keeps the catalog and places regions
    #[command(
        after_help = "Example:\n  terrace master --data-dir m1 --store s3://bucket/terrace --listen 10.0.0.1:7400 \\\n      \
                            --peers 10.0.0.1:7400,10.0.0.2:7400,10.0.0.3:7400 --certs certs/node"
    )]
    Master {
        #[command(flatten)]
        place: Place,
        /// All masters, this one included [default: only this one]
        #[arg(long, value_delimiter = ',', value_name = "ADDR,...")]
        peers: Vec<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Run a region server, which serves rows
    #[command(
        after_help = "Example:\n  terrace regionserver --data-dir r1 --store s3://bucket/terrace --listen 10.0.0.4:7400 \\\n      \
                            --masters 10.0.0.1:7400,10.0.0.2:7400,10.0.0.3:7400 --certs certs/node"
    )]
    Regionserver {
        #[command(flatten)]
        place: Place,
        /// The masters
        #[arg(long, required = true, value_delimiter = ',', value_name = "ADDR,...")]
        masters: Vec<String>,
        /// A name shared by servers that can fail together. A region's replicas are kept in different zones
        #[arg(long, default_value = "", hide_default_value = true, value_name = "NAME")]
        zone: String,
        #[command(flatten)]
        common: Common,
    },
    /// Serve HBase's Thrift interface in front of the cluster at --addr
    #[command(
        after_help = "Example:\n  terrace gateway --listen 127.0.0.1:9090 --addr 10.0.0.1:7400 --ca ca.crt --token-file gateway.token"
    )]
    Gateway {
        /// The address to serve Thrift clients on
        #[arg(long, value_name = "ADDR")]
        listen: String,
        /// The address to serve /metrics, /healthz and /readyz on
        #[arg(long, value_name = "ADDR")]
        http_listen: Option<String>,
        /// Listen beyond loopback, which gives the gateway's rights to anyone who can reach it
        #[arg(long)]
        insecure: bool,
        #[command(flatten)]
        settings: Settings,
    },
    Recover(recover::Recover),
}

/// Where a member of a cluster keeps its data, and where it listens.
#[derive(Args)]
pub struct Place {
    /// This server's own folder, best on NVMe
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The store that all servers share: a folder, or a URL
    #[arg(long, value_name = "URL")]
    store: String,
    /// The address to serve clients and other servers on
    #[arg(long, value_name = "ADDR")]
    listen: String,
}

#[derive(Args)]
pub struct Common {
    /// The address that others reach this server at, if that is not --listen
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The address to serve the web page, /metrics, /healthz and /readyz on [default: none; for standalone, 127.0.0.1:7401]
    #[arg(long, value_name = "ADDR")]
    http_listen: Option<String>,
    /// Listen beyond loopback without --certs, or for Thrift, which lets in anyone who can reach the port
    #[arg(long)]
    insecure: bool,
    /// End when standard input does, so that the demo's servers cannot outlive it
    #[arg(long, hide = true)]
    tethered: bool,
    #[command(flatten)]
    settings: Settings,
}

/// Returns when the server has been told to stop, or has failed.
pub fn run(options: Options, command: Command) -> Result {
    let server = match command {
        Command::Standalone { data_dir, store, listen, thrift_listen, common } => {
            let store = store.unwrap_or_else(|| data_dir.join("store").to_string_lossy().into_owned());
            Server { role: roles::Role::Standalone { thrift_listen }, place: Place { data_dir, store, listen }, common }
        }
        Command::Master { place, peers, common } => Server { role: roles::Role::Master { peers }, place, common },
        Command::Regionserver { place, masters, zone, common } => {
            Server { role: roles::Role::RegionServer { masters, zone }, place, common }
        }
        Command::Gateway { listen, http_listen, insecure, settings } => {
            let serve = async |stop| gateway::run(&listen, http_listen.as_deref(), insecure, &options, stop).await;
            return process::run(settings.load()?.log_json, serve);
        }
        Command::Recover(recover) => {
            let interrupted = || Err(crate::commands::Failure::failed("interrupted: the recovery must be run again"));
            return process::run(false, async |stop| {
                stop.run_until_cancelled(recover.run(options.json)).await.unwrap_or_else(interrupted)
            });
        }
    };
    let config = server.common.settings.load()?;
    if server.common.tethered {
        process::end_with_input();
    }
    process::run(config.log_json, async |stop| server.run(&options, config, stop).await)
}
