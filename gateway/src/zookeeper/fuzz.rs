//! The fuzz target for ZooKeeper's packets. See [`terrace_common::fuzz`].

use bytes::Buf;

use super::session::Session;
use super::tree::Tree;
use crate::rpc::pb;

/// Checks that every packet of a connection is refused, or answered with whole packets of a bounded size.
pub fn zookeeper(mut input: &[u8]) {
    let mut session = Session::new(Tree::new("id", &pb::ServerName::default()));
    while let Some(body) = next_packet(&mut input) {
        let Some(answer) = session.answer(body) else { return };
        assert!(answer.len() <= 256 + 8 * body.len());
        let mut rest = &answer[..];
        while !rest.is_empty() {
            next_packet(&mut rest).expect("an answer is made of packets");
        }
    }
}

pub(super) fn next_packet<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = input.try_get_u32().ok()?;
    input.split_off(..length as usize)
}
