//! The fuzz target for Thrift. See [`terrace_common::fuzz`].

use bytes::BytesMut;

use super::{Decoder, MessageKind, encode};

/// Checks that a call decodes the same whole and byte by byte, and that a decoded call can be encoded and decoded
/// again.
pub fn thrift(input: &[u8]) {
    let decode = |bytes: &[u8]| Decoder::default().decode(&mut BytesMut::from(bytes)).map_err(drop);
    let (mut decoder, mut arrived) = (Decoder::default(), BytesMut::new());
    let mut answers = input.iter().map(|byte| {
        arrived.extend([byte]);
        decoder.decode(&mut arrived).map_err(drop)
    });
    let whole = decode(input);
    assert_eq!(answers.find(|answer| *answer != Ok(None)).unwrap_or(Ok(None)), whole);
    if let Ok(Some((header, fields))) = whole {
        assert!(matches!(decode(&encode(&header, MessageKind::Call, &fields)), Ok(Some(_))));
    }
}
