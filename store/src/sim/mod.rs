//! An object store for the [simulation](terrace_env::sim), which servers reach as `sim://NAME`.
//!
//! It behaves as S3 does: each request is atomic, reads see all earlier writes, and a listing comes in pages. A request
//! takes effect after a random delay, and its reply comes after another. Once sent, it takes effect even if its sender
//! gives up or is killed.
//!
//! | Module | Job |
//! | --- | --- |
//! | `client` | The [`ObjectStore`](object_store::ObjectStore) that a server uses |
//! | `service` | Delivers requests, and lets a test reach the objects at once |
//! | `faults` | Decides what goes wrong with a request |
//! | `bucket` | The objects and the unfinished uploads |

mod bucket;
mod client;
mod faults;
mod service;
#[cfg(test)]
mod tests;

pub use faults::{ActiveFault, StoreFault};
pub use service::SimStore;
