use bytes::BytesMut;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_env::sim::test_seed;

use super::value::Protocol;
use super::*;

const BINARY: &[u8] = b"\x80\x01\x00\x01\0\0\0\x01m\0\0\0\x07";
const COMPACT: &[u8] = b"\x82\x21\x07\x01m";

fn headers() -> impl Iterator<Item = Header> {
    [Protocol::Binary, Protocol::OldBinary, Protocol::Compact].into_iter().flat_map(|protocol| {
        [false, true].map(|framed| Header { framed, protocol, method: "mutateRows".into(), sequence: -2 })
    })
}

fn every_type() -> Fields {
    let flags = vec![(1, Value::Bool(true)), (2, Value::Bool(false))];
    vec![
        (1, Value::Byte(-128)),
        (2, Value::I16(i16::MIN)),
        (17, Value::I32(i32::MAX)),
        (33, Value::I64(i64::MIN)),
        (-4, Value::text("")),
        (i16::MAX, Value::Bytes(vec![0x82; 200].into())),
        (0, Value::List(Type::Struct, vec![Value::Struct(flags); 15])),
        (3, Value::List(Type::Bool, vec![Value::Bool(false), Value::Bool(true)])),
        (4, Value::List(Type::I32, Vec::new())),
        (5, Value::Map([Type::Bytes, Type::I64], vec![Value::text("k"), Value::I64(i64::MAX)])),
        (6, Value::Map([Type::Bytes; 2], Vec::new())),
        (7, Value::Opaque(Type::Double, vec![1; 8].into())),
        (8, Value::Opaque(Type::Uuid, vec![2; 16].into())),
    ]
}

fn decode(parts: &[&[u8]]) -> Result<Option<(Header, Fields)>, String> {
    Decoder::default().decode(&mut BytesMut::from(&parts.concat()[..]))
}

#[track_caller]
fn assert_refused(parts: &[&[u8]], cause: &str) {
    let problem = decode(parts).unwrap_err();
    assert!(problem.contains(cause), "{problem}");
}

#[test]
fn the_encodings_are_those_of_the_specification() {
    let list = Value::List(Type::Bytes, vec![Value::text("ab")]);
    let fields = vec![(1, Value::I32(-2)), (2, Value::Bool(false)), (20, list)];
    let binary = b"\x08\0\x01\xff\xff\xff\xfe\x02\0\x02\0\x0f\0\x14\x0b\0\0\0\x01\0\0\0\x02ab\0";
    for (protocol, bytes) in [
        (Protocol::Binary, [BINARY, binary].concat()),
        (Protocol::OldBinary, [&b"\0\0\0\x01m\x01\0\0\0\x07"[..], binary].concat()),
        (Protocol::Compact, [COMPACT, b"\x15\x03\x12\x09\x28\x18\x02ab\0"].concat()),
    ] {
        let header = Header { framed: false, protocol, method: "m".into(), sequence: 7 };
        assert_eq!(encode(&header, MessageKind::Call, &fields), bytes);
        assert_eq!(decode(&[&bytes]), Ok(Some((header, fields.clone()))));
    }
}

#[test]
fn calls_that_arrive_together_are_read_one_by_one() {
    let bytes: Vec<_> = headers().flat_map(|header| encode(&header, MessageKind::Call, &every_type())).collect();
    let mut input = BytesMut::from(&bytes[..]);
    for header in headers() {
        assert_eq!(Decoder::default().decode(&mut input), Ok(Some((header, every_type()))));
    }
    assert!(input.is_empty());
}

#[test]
fn a_call_cut_at_any_byte_waits_for_the_rest_and_keeps_one_value_at_most_unread() {
    for header in headers() {
        let bytes = encode(&header, MessageKind::Call, &every_type());
        let (last, head) = bytes.split_last().unwrap();
        let (mut decoder, mut input) = (Decoder::default(), BytesMut::new());
        for byte in head {
            input.extend([byte]);
            assert_eq!(decoder.decode(&mut input), Ok(None));
            assert!(input.len() < 200 + 7, "the longest value has 200 bytes");
        }
        input.extend([last]);
        assert_eq!(decoder.decode(&mut input), Ok(Some((header, every_type()))));
    }
}

#[test]
fn a_huge_length_or_count_is_refused_before_its_bytes_arrive() {
    assert_refused(&[BINARY, b"\x0b\0\x01\x7f\xff\xff\xff"], "limit of 256 MiB");
    assert_refused(&[BINARY, b"\x0f\0\x01\x0c\x7f\xff\xff\xff"], "limit of 256 MiB");
    assert_refused(&[BINARY, b"\x0d\0\x01\x02\x02\x7f\xff\xff\xff"], "limit of 256 MiB");
    assert_refused(&[COMPACT, b"\x18\xff\xff\xff\xff\x07"], "limit of 256 MiB");
    assert_refused(&[b"\x7f\xff\xff\xff", COMPACT], "limit of 256 MiB");
    // Eight million empty structs are small on the wire, and large in memory.
    assert_refused(&[COMPACT, b"\x19\xfc\x80\x80\x80\x04"], "limit of 256 MiB");
    assert_refused(&[b"\x80\x01\0\x01\0\x10\0\0"], "name is 1048576 bytes long");
}

#[test]
fn a_length_within_the_limit_reserves_nothing() {
    let (mut decoder, mut input) = (Decoder::default(), BytesMut::from(BINARY));
    input.extend(b"\x0f\0\x01\x0b\0\x10\0\0\x08\0\0\0");
    assert_eq!(decoder.decode(&mut input), Ok(None));
    assert!(decoder.size() + input.capacity() < 1024);
}

#[test]
fn nonsense_is_refused_with_its_cause() {
    assert_refused(&[BINARY, b"\x0b\0\x01\xff\xff\xff\xff"], "negative length -1");
    assert_refused(&[COMPACT, b"\x19\xf8\x80\x80\x80\x80\x08"], "negative length");
    assert_refused(&[COMPACT, b"\x15\xff\xff\xff\xff\x1f"], "32 bits");
    assert_refused(&[COMPACT, b"\x16", &[0x80; 10]], "64 bits");
    assert_refused(&[BINARY, b"\x63\0\x01"], "unknown type 99");
    assert_refused(&[COMPACT, b"\x19\x10"], "unknown type 0");
    assert_refused(&[COMPACT, &[0x1c; 100]], "32 levels");
    assert_refused(&[COMPACT, &[0x19; 100]], "32 levels");
    assert_refused(&[b"\x82\x41\x07\x01m\0"], "not a call");
    assert_refused(&[b"POST / HTTP/1.1\r\n"], "neither");
    assert_refused(&[b"\x80\x02\0\x01"], "neither");
}

#[test]
fn a_frame_must_hold_its_call_exactly() {
    assert!(decode(&[b"\0\0\0\x06", COMPACT, b"\0"]).unwrap().is_some());
    assert_refused(&[b"\0\0\0\x07", COMPACT, b"\0\0"], "past its end");
    assert_refused(&[b"\0\0\0\x05", COMPACT], "past the end of its frame");
    assert_refused(&[b"\0\0\0\x02", COMPACT, b"\0"], "past the end of its frame");
    assert_refused(&[b"\0\0\0\x20", COMPACT, b"\x18\x40"], "past the end of its frame");
}

#[test]
fn damaged_calls_give_the_same_answer_however_they_are_cut() {
    let mut rng = SmallRng::seed_from_u64(test_seed());
    for header in headers() {
        for _ in 0..300 {
            let mut bytes = encode(&header, MessageKind::Call, &every_type());
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            let (mut decoder, mut input) = (Decoder::default(), BytesMut::new());
            let mut answers = bytes.chunks(rng.random_range(1..40)).map(|chunk| {
                input.extend(chunk);
                decoder.decode(&mut input)
            });
            let in_pieces = answers.find(|answer| *answer != Ok(None)).unwrap_or(Ok(None));
            assert_eq!(in_pieces.map_err(drop), decode(&[&bytes]).map_err(drop));
        }
    }
}

#[test]
fn mutated_calls_are_refused_or_written_back() {
    for call in headers().map(|header| encode(&header, MessageKind::Call, &every_type())) {
        terrace_common::fuzz::mutations(&call, 200).for_each(|input| fuzz::thrift(&input));
    }
}
