//! A model of S3 on loopback, which has S3's delays and counts its requests.
//!
//! It serves the calls of `object_store`'s S3 client, other than copies, in the path style. It has one bucket, which
//! answers to any name, and it does not check signatures.

mod blob;
mod bucket;
mod delay;
mod link;
mod server;
mod service;
#[cfg(test)]
mod tests;
mod wire;

pub use link::{LinkFault, S3Link};
pub use server::S3Model;
pub use service::Counts;
