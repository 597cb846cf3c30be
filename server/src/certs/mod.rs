//! TLS certificates: creating an authority and a node's files, and loading them into a server.
//!
//! A node's directory holds `ca.crt`, `tls.crt` and `tls.key`, which are also the names in a Kubernetes TLS secret.

mod create;
mod load;

pub use create::{CA_KEY, CreatedCerts, create, is_valid_host};
pub use load::{CA_CERTIFICATE, Certs};
pub(crate) use load::{HANDSHAKE_TIMEOUT, Tls};
