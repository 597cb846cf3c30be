//! Assembles a node from its configuration, data directory, roles and listeners. Internal to Terrace.
//!
//! A *node* is one master, one region server, or a standalone server that is both. [`run_node`] runs one on the
//! caller's runtime, and changes nothing that is global to the process, so a test can run several. The log subscriber,
//! signal handlers and resource limits are set up separately, by [`process::run`].
//!
//! | Module | Job |
//! | --- | --- |
//! | `node` | The order in which a node starts and stops. Read this first |
//! | `options`, `config` | What the command line and the settings file say |
//! | `settings` | The cluster's settings, which override those and change while the node runs |
//! | `machine`, `sizing` | How much memory the process may use, and the default budgets that follow from it |
//! | `budgets` | Starts the budgets of memory for requests and of descriptors, which all ports share |
//! | `storage`, `data_dir` | Opens the data directory, the Raft log and the engine |
//! | `witness` | Detects an old copy of the data directory, and a store that the cluster has lost |
//! | `net` | Binds ports, limits connections and their requests' memory, and accepts TLS for HTTP |
//! | [`certs`], `auth` | Creates and loads certificates, and turns a request's certificate or token into a credential |
//! | `grpc`, `http`, `gateway` | The ports: gRPC, health and metrics, and those for HBase's clients |
//! | `scratch_replayer` | An engine outside any node, with which `terrace recover` replays the log archive |
//! | `components` | The running master, region server and gateway, for metrics, readiness and shutdown |
//!
//! The entry points are not generic and return boxed futures. An `async fn` is compiled in the crate that awaits it,
//! and the `terrace` binary's own crate is compiled with little optimisation.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod auth;
mod budgets;
pub mod certs;
mod components;
mod config;
mod data_dir;
mod error;
mod gateway;
mod grpc;
mod http;
#[cfg(feature = "sim")]
pub mod inspection;
mod log_queue;
mod machine;
mod net;
mod node;
mod options;
mod price_file;
pub mod process;
mod scratch_replayer;
mod settings;
mod sizing;
mod storage;
mod witness;

pub use config::Config;
pub use error::ServerError;
pub use gateway::{Gateway, MISSING_GATEWAY_TOKEN};
pub use node::run_node;
pub use options::{EmbeddedGatewayOptions, GatewayAddresses, GatewayOptions, OnServing, Role, ServerOptions, Serving};
pub use price_file::PriceFile;
pub use scratch_replayer::ScratchReplayer;
