//! The wire form of what a follower tells its leader outside the log.

use bytes::Bytes;
use prost::Message;
use terrace_engine::scheduler::Feedback;
use terrace_proto::cluster::FollowerFeedback;

pub(crate) fn encode(feedback: Feedback) -> Bytes {
    let Feedback { pressure, wants_seal, wants_demotion, wants_eviction, is_disk_full: disk_full } = feedback;
    let message = FollowerFeedback { pressure, wants_seal, wants_demotion, wants_eviction, disk_full, leaving: false };
    message.encode_to_vec().into()
}

/// The message of a server that is shutting down.
pub(crate) fn encode_leaving() -> Bytes {
    FollowerFeedback { leaving: true, ..FollowerFeedback::default() }.encode_to_vec().into()
}

pub(crate) fn for_scheduler(message: FollowerFeedback) -> Feedback {
    let FollowerFeedback { pressure, wants_seal, wants_demotion, wants_eviction, disk_full, leaving: _ } = message;
    Feedback { pressure, wants_seal, wants_demotion, wants_eviction, is_disk_full: disk_full }
}
