//! One file of the log.
//!
//! ```text
//! segment: | "TERRALOG" | version u32 | number u64 | node id u64 | salt u64 | CRC u32 | frame ... | zeros |
//! frame:   | body length u64 | oldest segment u64 | kind u32 | CRC u32 | record ... | zeros to a multiple of 8 |
//! record:  | length u32 | CRC u32 | RaftRecord |
//! ```
//!
//! A frame is one write and one sync. The CRC of a frame header or a record also covers the segment's random salt and
//! its own offset, so neither stale bytes nor a user's value can pass for a header or a record.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use terrace_common::codec::{Malformed, Reader, crc32c, crc32c_append};
use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::{Access, Disk, File, replace_file};
use terrace_env::random::random_id;
use terrace_proto::cluster::RaftRecord;

use crate::encoding::ensure;

const MAGIC: [u8; 8] = *b"TERRALOG";
const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 40;
const SALT_OFFSET: usize = 28;
pub const FRAME_HEADER_BYTES: usize = 24;
pub const FRAME_ALIGNMENT: usize = 8;
pub const RECORD_HEADER_BYTES: usize = 8;
/// The extension that [`replace_file`] gives a segment until its header is durable.
pub const TEMPORARY_EXTENSION: &str = "tmp";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameKind {
    Records = 1,
    /// Ends a segment, and says that the next one exists.
    Seal = 2,
}

#[derive(Debug, Clone, Copy)]
pub struct FrameHeader {
    pub body_bytes: u64,
    /// The segments before this one are no longer needed.
    pub oldest: u64,
    pub kind: FrameKind,
}

#[derive(Debug)]
pub struct Segment {
    pub number: u64,
    pub path: PathBuf,
    pub file: Arc<dyn File>,
    salt: u64,
}

pub fn path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:012}.log"))
}

pub fn number(name: &str) -> Option<u64> {
    name.strip_suffix(".log").filter(|digits| digits.len() >= 12)?.parse().ok()
}

impl Segment {
    pub fn create(disk: &dyn Disk, dir: &Path, number: u64, node: NodeId) -> io::Result<Self> {
        let salt = random_id();
        let mut header = MAGIC.to_vec();
        header.extend(VERSION.to_le_bytes());
        header.extend([number, node.0, salt].into_iter().flat_map(u64::to_le_bytes));
        header.extend(crc32c(&header).to_le_bytes());

        let path = path(dir, number);
        replace_file(disk, &path, &header)
            .inspect_err(|_| drop(disk.remove(&path.with_extension(TEMPORARY_EXTENSION))))?;
        let file = disk.open(&path, Access::Buffered)?;
        Ok(Self { number, path, file, salt })
    }

    /// Like [`Self::open`], but does not check the header. If the header's salt is damaged, no record passes its
    /// checksum.
    pub fn open_unchecked(disk: &dyn Disk, dir: &Path, number: u64) -> Result<(Self, Bytes)> {
        let path = path(dir, number);
        let unreadable = |cause| Error::io("read", &path, cause);
        let file = disk.open(&path, Access::Buffered).map_err(unreadable)?;
        let bytes = file.size().and_then(|size| file.read_at(0, size as usize)).map_err(unreadable)?;
        let salt = Reader(bytes.get(SALT_OFFSET..).unwrap_or_default()).u64().unwrap_or_default();
        Ok((Self { number, path, file, salt }, bytes))
    }

    /// Returns the segment and all its bytes.
    pub fn open(disk: &dyn Disk, dir: &Path, number: u64, node: NodeId) -> Result<(Self, Bytes)> {
        let (segment, bytes) = Self::open_unchecked(disk, dir, number)?;
        let what = format!("the log segment {}", segment.path.display());
        let (version, [own_number, owner, _]) = parse_header(&bytes).map_err(|_| segment.damaged(0))?;
        Error::check_version(&what, version, VERSION)?;
        if own_number != number {
            return Err(Error::corrupt(format!("{what} was written as segment {own_number}")));
        }
        if owner != node.0 {
            return Err(Error::invalid(format!("{what} belongs to node {}, not {node}", NodeId(owner))));
        }
        Ok((segment, bytes))
    }

    pub fn damaged(&self, offset: u64) -> Error {
        Error::corrupt(format!("the log segment {} is damaged at offset {offset}", self.path.display()))
    }

    fn checksum(&self, offset: u64, bytes: &[u8]) -> u32 {
        let binding = (u128::from(offset) << 64 | u128::from(self.salt)).to_le_bytes();
        crc32c_append(crc32c(&binding), bytes)
    }

    /// Adds a record to `frame`, which will be written at `frame_offset`.
    pub fn put_record(&self, frame: &mut Vec<u8>, frame_offset: u64, record: &RaftRecord) {
        let start = frame.len();
        let body = start + RECORD_HEADER_BYTES;
        frame.reserve(RECORD_HEADER_BYTES + record.encoded_len());
        frame.resize(body, 0);
        record.encode(frame).expect("a vector grows");
        let length = u32::try_from(frame.len() - body).expect("commands and snapshots are limited in size");
        let checksum = self.checksum(frame_offset + start as u64, &frame[body..]);
        frame[start..start + 4].copy_from_slice(&length.to_le_bytes());
        frame[start + 4..body].copy_from_slice(&checksum.to_le_bytes());
    }

    /// Writes the header into the space that was left for it at the start of `frame`, and pads the frame.
    pub fn finish_frame(&self, frame: &mut Vec<u8>, offset: u64, kind: FrameKind, oldest: u64) {
        let header = FrameHeader { body_bytes: (frame.len() - FRAME_HEADER_BYTES) as u64, oldest, kind };
        frame[..FRAME_HEADER_BYTES].copy_from_slice(&self.encode_frame_header(header, offset));
        frame.resize(frame.len().next_multiple_of(FRAME_ALIGNMENT), 0);
    }

    /// The bytes of the header of a frame at `offset`.
    pub fn encode_frame_header(&self, header: FrameHeader, offset: u64) -> [u8; FRAME_HEADER_BYTES] {
        let mut bytes = [0; FRAME_HEADER_BYTES];
        bytes[..8].copy_from_slice(&header.body_bytes.to_le_bytes());
        bytes[8..16].copy_from_slice(&header.oldest.to_le_bytes());
        bytes[16..20].copy_from_slice(&(header.kind as u32).to_le_bytes());
        let checksum = self.checksum(offset, &bytes[..20]);
        bytes[20..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The frame header at `offset` of the segment's `bytes`, if there is a valid one.
    pub fn frame_header(&self, bytes: &[u8], offset: usize) -> Option<FrameHeader> {
        let header = bytes.get(offset..offset + FRAME_HEADER_BYTES)?;
        let kind = match header[16] {
            1 => FrameKind::Records,
            2 => FrameKind::Seal,
            _ => return None,
        };
        let mut fields = Reader(header);
        let (body_bytes, oldest) = (fields.u64().ok()?, fields.u64().ok()?);
        let valid = header[20..] == self.checksum(offset as u64, &header[..20]).to_le_bytes();
        valid.then_some(FrameHeader { body_bytes, oldest, kind })
    }

    /// Takes the record at `offset` off the front of `reader`, and returns its checked message.
    pub fn take_record<'a>(&self, reader: &mut Reader<'a>, offset: u64) -> Result<&'a [u8], Malformed> {
        let (length, checksum) = (reader.u32()?, reader.u32()?);
        let message = reader.take(length as usize)?;
        ensure(length > 0 && checksum == self.checksum(offset, message))?;
        Ok(message)
    }
}

fn parse_header(bytes: &[u8]) -> Result<(u32, [u64; 3]), Malformed> {
    let mut reader = Reader(bytes);
    ensure(reader.array()? == MAGIC)?;
    let fields = (reader.u32()?, [reader.u64()?, reader.u64()?, reader.u64()?]);
    ensure(reader.u32()? == crc32c(&bytes[..HEADER_BYTES - 4]))?;
    Ok(fields)
}
