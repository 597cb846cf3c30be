//! TLS certificates: creating an authority and a node's files, loading them into a server, and reloading them.
//!
//! A node's directory holds `ca.crt`, `tls.crt` and `tls.key`, which are also the names in a Kubernetes TLS secret.

mod create;
mod expiry;
mod load;
mod reload;
mod tls;

pub use create::{CA_KEY, CreatedCerts, create, is_valid_host};
pub use load::{CA_CERTIFICATE, Certs};
pub(crate) use reload::{follow_ca, follow_certificates};
pub(crate) use tls::{HANDSHAKE_TIMEOUT, Tls};
