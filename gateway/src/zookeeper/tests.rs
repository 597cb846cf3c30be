use bytes::Buf;
use prost::Message;

use super::fuzz::{self, next_packet};
use super::session::Session;
use super::tree::Tree;
use crate::rpc::pb;

fn bytes(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn connect(session: u64) -> Vec<u8> {
    [&[0; 12][..], &90_000u32.to_be_bytes(), &session.to_be_bytes(), &bytes(&[0; 16]), &[0]].concat()
}

fn request(operation: i32, arguments: &[u8]) -> Vec<u8> {
    [&7i32.to_be_bytes(), &operation.to_be_bytes(), arguments].concat()
}

fn on_path(operation: i32, path: &str) -> Vec<u8> {
    request(operation, &[bytes(path.as_bytes()), vec![1]].concat())
}

fn set_watches() -> Vec<u8> {
    let list = |path: &str| [1i32.to_be_bytes().to_vec(), bytes(path.as_bytes())].concat();
    request(101, &[vec![0; 8], list("/hbase/master"), list("/hbase/missing"), list("/hbase/rs")].concat())
}

fn new_session() -> Session {
    Session::new(Tree::new(
        "id",
        &pb::ServerName { host_name: "gateway".into(), port: Some(16020), start_code: Some(1) },
    ))
}

/// The error and the results of a request.
fn ask(request: &[u8]) -> (i32, Vec<u8>) {
    let mut session = new_session();
    session.answer(&connect(0)).unwrap();
    let answer = session.answer(request).unwrap();
    let mut reply = next_packet(&mut &answer[..]).unwrap();
    assert_eq!((reply.get_i32(), reply.get_i64()), (7, 1));
    (reply.get_i32(), reply.to_vec())
}

#[test]
fn a_session_from_another_gateway_is_taken_over_and_its_watches_fire() {
    let mut session = new_session();
    let answer = session.answer(&connect(42)).unwrap();
    let mut connected = next_packet(&mut &answer[..]).unwrap();
    assert_eq!((connected.get_i32(), connected.get_i32(), connected.get_u64()), (0, 30_000, 42));

    let answer = session.answer(&set_watches()).unwrap();
    let mut packets = &answer[..];
    for (kind, path) in [(3, "/hbase/master"), (4, "/hbase/rs")] {
        let mut event = next_packet(&mut packets).unwrap();
        assert_eq!((event.get_i32(), event.get_i64(), event.get_i32(), event.get_i32()), (-1, 1, 0, kind));
        assert!(event.ends_with(path.as_bytes()));
    }
    assert_eq!(next_packet(&mut packets).unwrap().get_i32(), 7);
}

#[test]
fn the_nodes_name_the_gateway_under_any_parent_of_hbase() {
    for parent in ["/hbase", "/hbase-unsecure"] {
        let (error, results) = ask(&on_path(4, &format!("{parent}/meta-region-server")));
        let mut stat = &results[..];
        let data = next_packet(&mut stat).unwrap().strip_prefix(b"\xff\0\0\0\x07terracePBUF").unwrap();
        assert_eq!((error, stat.len()), (0, 68));
        assert_eq!(pb::MetaRegionServer::decode(data).unwrap().server.to_string(), "gateway,16020,1");
        assert_eq!(
            ask(&on_path(8, &format!("{parent}/rs"))),
            (0, [vec![0, 0, 0, 1], bytes(b"gateway,16020,1")].concat())
        );
    }
    assert_eq!(ask(&on_path(8, "/")).1, [vec![0, 0, 0, 1], bytes(b"hbase")].concat());
}

#[test]
fn the_meta_region_is_open() {
    let (_, results) = ask(&on_path(4, "/hbase/meta-region-server"));
    let data = next_packet(&mut &results[..]).unwrap().strip_prefix(b"\xff\0\0\0\x07terracePBUF").unwrap();
    // In HBase's ClusterStatus.proto, OPENING is 2 and OPEN is 3.
    assert_eq!(pb::MetaRegionServer::decode(data).unwrap().state, Some(3));
}

#[test]
fn missing_nodes_writes_and_unknown_operations_get_zookeepers_errors() {
    let errors = [(3, "/kafka"), (1, "/hbase"), (1, "/hbase/new"), (5, "/hbase/master"), (999, "/")];
    assert_eq!(errors.map(|(operation, path)| ask(&on_path(operation, path)).0), [-101, -110, -102, -102, -6]);
}

#[test]
fn mutated_packets_are_refused_or_answered() {
    let packets = [connect(0), on_path(4, "/hbase/hbaseid"), on_path(12, "/hbase"), set_watches(), request(-11, &[])];
    let connection = packets.map(|packet| bytes(&packet)).concat();
    terrace_common::fuzz::mutations(&connection, 2000).for_each(|input| fuzz::zookeeper(&input));
}
