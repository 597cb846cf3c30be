//! Terrace's gRPC contract, and conversions to and from the types of `terrace-common`.
//!
//! This crate is internal. The `.proto` files of the package `terrace.v1` are the public contract.

pub mod access;
mod calls;
mod dialer;
mod error;
mod internal;
mod master_list;
mod page;
mod quota;
mod read;
mod schema;
mod transaction;
mod usage;
mod write;

#[expect(clippy::all, reason = "generated")]
mod generated {
    pub mod v1 {
        tonic::include_proto!("terrace.v1");
    }
    pub mod cluster {
        pub mod v1 {
            tonic::include_proto!("terrace.cluster.v1");
        }
    }
}

pub use calls::count_call_items;
pub use dialer::{ALPN_HTTP2, Dialer, channel};
pub use error::status;
pub use generated::cluster::v1 as cluster;
pub use generated::v1;
pub use internal::{FIRST_REPLICAS, SALVAGE_INDEX_STEP, call_error, decode_stored, encode_stored, key_range};
pub use master_list::MasterList;
pub use page::{decode_page, encode_page, rows_in_page};
pub use transaction::{ReadDigest, TransactionSize};
pub use write::decode_mutation;

/// The descriptors of the public services, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));

/// The longest message that a server accepts: the largest mutation, and room for its framing.
pub const MAX_REQUEST_BYTES: usize = terrace_common::limits::MUTATION_BYTES + (16 << 20);
/// The longest message that a client accepts: the largest row, and the replies batched with it.
pub const MAX_REPLY_BYTES: usize = terrace_common::limits::GET_BYTES + (64 << 20);
/// The most mutations under one `WriteId`.
pub const MAX_WRITE_PARTS: u32 = 4096;
/// The sequence number of a `WriteId` whose session is a *nonce*: it serves for one mutation, and is never used again.
pub const NONCE_SEQUENCE: u64 = u64::MAX;

/// Whole milliseconds, or as many as the wire can say.
fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
