use bytes::Bytes;
use prost::Message;
use terrace_budget::{Account, RequestMemory};
use terrace_client::Cell;
use tokio::io::AsyncWriteExt;

use super::call::Reply;
use super::cells::{self, CellReader, CellType};
use super::reader::{End, MAX_CALL_BYTES, Reader};
use super::wire::{self, Peer, Preamble, ServiceName};
use super::{fuzz, pb};
use crate::memory::CallMemory;

/// Row `r`, column `f:q`, timestamp 5, value `v`.
const PUT: &[u8] = b"\0\0\0\x18\0\0\0\x0f\0\0\0\x01\0\x01r\x01fq\0\0\0\0\0\0\0\x05\x04v";

/// What follows a call's length.
fn frame(call_id: u32, request: &impl Message, cells: &[u8]) -> Vec<u8> {
    let header = pb::RequestHeader {
        call_id: Some(call_id),
        method_name: Some("Multi".into()),
        request_param: Some(true),
        cell_block_meta: Some(pb::CellBlockMeta { length: Some(cells.len() as u32) }),
        timeout: None,
    };
    [&header.encode_length_delimited_to_vec(), &request.encode_length_delimited_to_vec(), cells].concat()
}

fn with_length(length: usize, frame: &[u8]) -> Vec<u8> {
    [&(length as u32).to_be_bytes(), frame].concat()
}

fn batch() -> pb::MultiRequest {
    let column = pb::Column { family: "f".into(), qualifier: vec!["a".into(), "b".into()] };
    let get = pb::Get { row: "r".into(), column: vec![column], store_limit: Some(1), ..Default::default() };
    let value = pb::mutation_proto::QualifierValue { value: Some(vec![0; 8].into()), ..Default::default() };
    let increment = pb::MutationProto {
        row: Some("r".into()),
        mutate_type: Some(1),
        column_value: vec![pb::mutation_proto::ColumnValue { family: "f".into(), qualifier_value: vec![value] }],
        attribute: vec![pb::NameBytesPair { name: "_ttl".into(), value: Some(vec![1; 8].into()) }],
        ..Default::default()
    };
    let put = pb::MutationProto { mutate_type: Some(2), associated_cell_count: Some(1), ..Default::default() };
    let mut action = vec![pb::Action { get: Some(get.into()), ..Default::default() }];
    action.extend([increment, put].map(|it| pb::Action { mutation: Some(it.into()), ..Default::default() }));
    pb::MultiRequest { region_action: vec![pb::RegionAction { action, ..Default::default() }], ..Default::default() }
}

fn account() -> Account {
    RequestMemory::new(1 << 30).account()
}

fn reply_header(reply: &[u8]) -> pb::ResponseHeader {
    assert_eq!(reply[..4], (reply.len() as u32 - 4).to_be_bytes());
    Message::decode_length_delimited(&reply[4..]).unwrap()
}

#[test]
fn a_cell_has_the_layout_of_a_key_value() {
    let (cell, mut block) = (Cell::new("f".into(), "q".into(), 5, "v".into()), Vec::new());
    cells::write(&mut block, b"r", &cell);
    assert_eq!((&block[..], cells::encoded_len(b"r", &cell)), (PUT, PUT.len()));
}

#[test]
fn a_cell_may_have_tags_and_a_cut_one_is_refused() {
    let tagged = [b"\0\0\0\x1d", &PUT[4..], b"\0\x03\0\x01\x08"].concat();
    let cell = CellReader::new(tagged.clone().into()).read().unwrap();
    assert_eq!(
        (cell.kind, cell.timestamp, &cell.value[..], &cell.tags[..]),
        (CellType::Put, 5, &b"v"[..], &b"\0\x01\x08"[..])
    );
    for length in 0..tagged.len() {
        assert!(CellReader::new(Bytes::copy_from_slice(&tagged[..length])).read().is_err());
    }
}

#[test]
fn a_reply_counts_its_parts_and_names_its_cell_block() {
    let reply = wire::encode_reply(9, Ok(Reply { message: vec![8, 1], cells: PUT.to_vec() })).concat();
    let header = reply_header(&reply);
    assert_eq!((header.call_id(), header.cell_block_meta.unwrap().length()), (9, PUT.len() as u32));
    assert!(reply.ends_with(&[&[2, 8, 1], PUT].concat()));
}

#[test]
fn kerberos_and_other_protocols_are_told_why_they_are_refused() {
    for (preamble, reason) in [(b"HBas\0\x51", "Kerberos"), (b"GET / ", "native RPC")] {
        let Preamble::Refused(_, reply) = Preamble::decode(preamble) else { panic!("{preamble:?} was accepted") };
        assert!(String::from_utf8_lossy(&reply).contains(reason));
    }
}

#[test]
fn a_connections_header_gives_its_service_codec_and_version() {
    let header = pb::ConnectionHeader {
        service_name: Some("ClientService".into()),
        cell_block_codec_class: Some("org.apache.hadoop.hbase.codec.KeyValueCodec".into()),
        cell_block_compressor_class: None,
        version_info: Some(pb::connection_header::Version { version: Some("2.2.7".into()) }),
    };
    let decode = |header: pb::ConnectionHeader| Peer::decode(header.encode_to_vec().into());
    assert_eq!(
        decode(header.clone()),
        Ok(Peer { service: ServiceName::Client, has_cell_blocks: true, is_version_2: true })
    );
    let compressed = pb::ConnectionHeader { cell_block_compressor_class: Some("Gzip".into()), ..header.clone() };
    assert!(decode(compressed).unwrap_err().contains("hbase.client.rpc.compressor"));
    let unknown = pb::ConnectionHeader { service_name: Some("LockService".into()), ..header };
    assert!(decode(unknown).unwrap_err().contains("LockService"));
}

#[tokio::test]
async fn calls_are_read_whole_however_their_bytes_arrive() {
    let (account, large) = (account(), vec![7; 9 << 20]);
    for (pipe_bytes, cells) in [(1, PUT), (1 << 20, PUT), (1 << 20, &large[..])] {
        let (mut client, socket) = tokio::io::duplex(pipe_bytes);
        let calls = [1, 2].map(|id| frame(id, &batch(), cells)).map(|frame| with_length(frame.len(), &frame)).concat();
        tokio::spawn(async move { client.write_all(&calls).await });
        let mut reader = Reader::new(socket, account.transfer());
        for id in [1, 2] {
            let memory = CallMemory::beside_others(&account);
            let request = reader.call(&memory).await.unwrap();
            assert!(request.header.call_id() == id && request.cells == cells && account.held_bytes() >= cells.len());
            assert_eq!(Message::decode(request.param), Ok(batch()));
        }
        assert!(matches!(reader.await_input().await, Err(End::Left)));
    }
}

#[tokio::test]
async fn a_length_alone_takes_little_memory_and_one_past_the_limit_fails_its_call() {
    let (account, start) = (account(), frame(5, &batch(), &[]));
    let memory = CallMemory::new(&account);
    let read = async |length| Reader::new(&with_length(length, &start)[..], account.transfer()).call(&memory).await;

    let Err(End::Failed(_, reply)) = read(MAX_CALL_BYTES + 1).await else { panic!("the call was not refused") };
    let header = reply_header(&reply);
    assert_eq!((header.call_id(), account.held_bytes()), (5, 0));
    assert!(header.exception.unwrap().exception_class_name().ends_with("RequestTooBigException"));

    assert!(matches!(read(MAX_CALL_BYTES).await, Err(End::Left)));
    assert!(account.held_bytes() <= 12 << 20);
}

#[tokio::test]
async fn a_refused_connection_fails_its_first_call_with_an_exception_to_retry() {
    let call = with_length(1 << 20, &frame(3, &batch(), &[]));
    let End::Failed(_, reply) = Reader::new(&call[..], account().transfer()).refuse_call("too many").await else {
        panic!("the call was not refused")
    };
    let header = reply_header(&reply);
    let exception = header.exception.clone().unwrap();
    assert!(header.call_id() == 3 && !exception.do_not_retry() && exception.stack_trace().ends_with("too many"));
}

#[test]
fn empty_messages_are_counted_even_behind_a_group() {
    let empty_actions = [0x1a, 0].repeat(50);
    let request = [&[0x7b, 0x7c, 0x0a, 100][..], &empty_actions].concat();
    assert_eq!(pb::MultiRequest::decode(&request[..]).unwrap().region_action[0].action.len(), 50);
    assert_eq!(wire::count_fields(&request), 51);
}

#[test]
fn mutated_calls_and_cell_blocks_are_refused_or_read() {
    terrace_common::fuzz::mutations(&frame(1, &batch(), PUT), 3000).for_each(|input| fuzz::hbase_rpc(&input));
    terrace_common::fuzz::mutations(&PUT.repeat(3), 3000).for_each(|input| fuzz::hbase_cells(&input));
}
