//! The frames of the native RPC. Nothing here does I/O.
//!
//! ```text
//! connection   "HBas" version:u8 authentication:u8   length:u32 ConnectionHeader   call*
//! call         length:u32   varint RequestHeader    [varint request]    [cell block]
//! reply        length:u32   varint ResponseHeader   [varint response]   [cell block]
//! ```
//!
//! A `length` is big-endian and counts the rest of its frame. A `varint` is the length of the message that follows.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use terrace_common::text::quote;

use super::call::{Answer, Reply};
use super::exception::{DO_NOT_RETRY, Exception};
use super::pb;

/// The id of a reply that belongs to the connection, and to none of its calls.
pub const NO_CALL: u32 = u32::MAX;
/// A client fails all its calls with this exception.
const FATAL: &str = "org.apache.hadoop.hbase.ipc.FatalConnectionException";
const CODECS: [&str; 2] =
    ["org.apache.hadoop.hbase.codec.KeyValueCodec", "org.apache.hadoop.hbase.codec.KeyValueCodecWithTags"];
/// The deepest that a request has a repeated field: a batch, a region, an action, a mutation, a family, a cell.
const MAX_REPEATED_DEPTH: usize = 5;
/// What one field of a request takes in memory at most, once it has been decoded and converted.
pub const FIELD_BYTES: usize = 256;

/// The first bytes of a connection.
#[derive(Debug, PartialEq, Eq)]
pub enum Preamble {
    Calls,
    /// From HBase 2.6, a client may connect just to ask for the cluster's id.
    ClusterId,
    /// Holds the cause, and the bytes that explain it to the client.
    Refused(&'static str, Vec<u8>),
}

impl Preamble {
    pub fn decode(bytes: &[u8; 6]) -> Self {
        match bytes {
            b"HBas\0\x50" => Self::Calls,
            b"Regist" => Self::ClusterId,
            b"HBas\0\x51" | b"HBas\0\x52" => {
                let cause = "Terrace has no Kerberos or other SASL: set hbase.security.authentication to simple";
                // SASL's status for an error, then the exception's class and its message.
                let mut reply = 1u32.to_be_bytes().to_vec();
                for text in [DO_NOT_RETRY, cause] {
                    reply.put_u32(text.len() as u32);
                    reply.put_slice(text.as_bytes());
                }
                Self::Refused(cause, reply)
            }
            _ => {
                let cause = "this port speaks HBase's native RPC, and not Thrift, ZooKeeper, HTTP or TLS";
                Self::Refused(cause, fatal_reply(cause))
            }
        }
    }
}

/// A connection names one service, and all its calls go to that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceName {
    Client,
    ClientMeta,
    Master,
    Admin,
}

/// What a connection's header says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub service: ServiceName,
    pub has_cell_blocks: bool,
    pub is_version_2: bool,
}

impl Peer {
    pub fn decode(header: Bytes) -> Result<Self, String> {
        let header = pb::ConnectionHeader::decode(header)
            .map_err(|cause| format!("the connection's header is malformed: {cause}"))?;
        let service = match header.service_name() {
            "ClientService" => ServiceName::Client,
            "ClientMetaService" => ServiceName::ClientMeta,
            "MasterService" => ServiceName::Master,
            "AdminService" => ServiceName::Admin,
            other => return Err(format!("Terrace does not serve HBase's service {}", quote(other))),
        };
        let codec = header.cell_block_codec_class();
        if !codec.is_empty() && !CODECS.contains(&codec) {
            return Err(format!("Terrace does not have the codec {}: unset hbase.client.rpc.codec", quote(codec)));
        }
        if !header.cell_block_compressor_class().is_empty() {
            return Err("Terrace does not compress cell blocks: unset hbase.client.rpc.compressor".into());
        }
        let major = header.version_info.as_ref().and_then(|info| info.version().split('.').next()?.parse::<u32>().ok());
        Ok(Self { service, has_cell_blocks: !codec.is_empty(), is_version_2: major >= Some(2) })
    }
}

/// A call, whose parts share the buffer of its frame.
#[derive(Debug)]
pub struct Request {
    pub header: pb::RequestHeader,
    pub param: Bytes,
    pub cells: Bytes,
}

impl Request {
    /// `frame` is what follows the length.
    pub fn decode(mut frame: Bytes) -> Result<Self, String> {
        let header = decode_header(&mut frame).ok_or("a call's header is malformed")?;
        let param_bytes = if header.request_param() { decode_varint(&mut frame).ok() } else { Some(0) };
        let cell_bytes = header.cell_block_meta.as_ref().map_or(0, |block| block.length() as usize);
        // A request may claim to be longer than it is. HBase reads it all the same, and hbase-driver depends on that.
        match frame.len().checked_sub(cell_bytes).filter(|length| param_bytes >= Some(*length as u64)) {
            Some(length) => Ok(Self { header, param: frame.split_to(length), cells: frame }),
            None => Err("the lengths within a call do not add up to its own".into()),
        }
    }
}

/// Takes the header off the start of a frame.
pub fn decode_header(frame: &mut Bytes) -> Option<pb::RequestHeader> {
    pb::RequestHeader::decode(delimited(frame)?).ok()
}

fn delimited(bytes: &mut Bytes) -> Option<Bytes> {
    let length = usize::try_from(decode_varint(bytes).ok()?).ok()?;
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

/// No fewer than the strings and messages that a request has in repeated fields. Two bytes can stand for a message that
/// takes hundreds in memory, so a request's length alone does not bound what decoding it allocates.
pub fn count_fields(request: &[u8]) -> usize {
    count_within(request, MAX_REPEATED_DEPTH)
}

/// A string that happens to look like a message is counted as one.
fn count_within(mut message: &[u8], depth: usize) -> usize {
    let mut count = 0;
    while depth > 0
        && !message.is_empty()
        && let Ok((_, wire_type)) = decode_key(&mut message)
    {
        let length = match wire_type {
            WireType::Varint => decode_varint(&mut message).ok().map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut message).ok().and_then(|length| length.try_into().ok()),
            WireType::ThirtyTwoBit => Some(4),
            WireType::SixtyFourBit => Some(8),
            // The decoder skips a group, and goes on behind it.
            WireType::StartGroup | WireType::EndGroup => Some(0),
        };
        let Some(field) = length.and_then(|length| message.get(..length)) else { break };
        if wire_type == WireType::LengthDelimited {
            count += 1 + count_within(field, depth - 1);
        }
        message.advance(field.len());
    }
    count
}

/// A reply in three parts, which are sent one after the other so that large ones need not be copied.
pub fn encode_reply(call_id: u32, answer: Answer) -> [Vec<u8>; 3] {
    let exception = answer.as_ref().err().map(Into::into);
    let has_response = answer.is_ok();
    let Reply { message, cells } = answer.unwrap_or_default();
    let cell_block_meta = (!cells.is_empty()).then_some(pb::CellBlockMeta { length: Some(cells.len() as u32) });
    let header = pb::ResponseHeader { call_id: Some(call_id), exception, cell_block_meta };
    let mut head = Vec::with_capacity(16 + header.encoded_len());
    head.put_u32(0);
    prost::encoding::encode_varint(header.encoded_len() as u64, &mut head);
    header.encode_raw(&mut head);
    if has_response {
        prost::encoding::encode_varint(message.len() as u64, &mut head);
    }
    let length = (head.len() - 4 + message.len() + cells.len()) as u32;
    head[..4].copy_from_slice(&length.to_be_bytes());
    [head, message, cells]
}

/// The last reply on a connection that cannot go on.
pub fn fatal_reply(cause: &str) -> Vec<u8> {
    encode_reply(NO_CALL, Err(Exception::new(FATAL, cause))).concat()
}
