//! The wire form of what a follower tells its leader outside the log.

use bytes::Bytes;
use prost::Message;
use terrace_engine::scheduler::Feedback;
use terrace_proto::cluster::FollowerFeedback;

pub(crate) fn encode(feedback: Feedback) -> Bytes {
    let message = FollowerFeedback {
        pressure: feedback.pressure,
        wants_seal: feedback.wants_seal,
        wants_demotion: feedback.wants_demotion,
        wants_eviction: feedback.wants_eviction,
        disk_full: feedback.is_disk_full,
        sick: feedback.is_sick,
        out_of_memory: feedback.is_out_of_memory,
        leaving: false,
    };
    message.encode_to_vec().into()
}

/// The message of a server that is shutting down.
pub(crate) fn encode_leaving() -> Bytes {
    FollowerFeedback { leaving: true, ..FollowerFeedback::default() }.encode_to_vec().into()
}

pub(crate) fn for_scheduler(message: FollowerFeedback) -> Feedback {
    Feedback {
        pressure: message.pressure,
        wants_seal: message.wants_seal,
        wants_demotion: message.wants_demotion,
        wants_eviction: message.wants_eviction,
        is_disk_full: message.disk_full,
        is_sick: message.sick,
        is_out_of_memory: message.out_of_memory,
    }
}
