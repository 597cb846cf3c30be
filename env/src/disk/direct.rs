//! Buffers for direct I/O, which moves only whole sectors, to and from aligned memory.

use std::fmt::Debug;
use std::fs;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};

/// A write to a file opened with `Access::Direct` starts at a multiple of this.
pub const DIRECT_ALIGNMENT: usize = 4096;

/// A read that has been widened to whole sectors, and is yet to be made.
#[derive(Debug)]
pub struct DirectRead {
    /// Open for as long as both this read and the file that prepared it live.
    pub descriptor: RawFd,
    pub offset: u64,
    pub buffer: BytesMut,
    wanted: Range<usize>,
    owner: Option<Arc<dyn Debug + Send + Sync>>,
}

impl DirectRead {
    pub(super) fn new(descriptor: RawFd, offset: u64, len: usize, alignment: usize) -> Self {
        let skip = (offset % alignment as u64) as usize;
        let buffer = aligned_buffer(skip + len, alignment);
        Self { descriptor, offset: offset - skip as u64, buffer, wanted: skip..skip + len, owner: None }
    }

    /// Keeps the owner of the descriptor alive with the read, for a file that may otherwise close it.
    pub fn holding(mut self, owner: Arc<dyn Debug + Send + Sync>) -> Self {
        self.owner = Some(owner);
        self
    }

    /// How much of the buffer must be filled. The file may end in the rest.
    pub fn needed_bytes(&self) -> usize {
        self.wanted.end
    }

    /// The bytes that were asked for.
    pub fn finish(mut self) -> Bytes {
        self.buffer.truncate(self.wanted.end);
        self.buffer.advance(self.wanted.start);
        self.buffer.freeze()
    }
}

/// An aligned buffer of zeros, at least `len` bytes long.
pub(super) fn aligned_buffer(len: usize, alignment: usize) -> BytesMut {
    let len = len.next_multiple_of(alignment);
    let mut buffer = BytesMut::zeroed(len + alignment - 1);
    buffer.advance(buffer.as_ptr().addr().wrapping_neg() % alignment);
    buffer.truncate(len);
    buffer
}

/// The alignment that direct reads of `file` need. Many disks take reads of 512 bytes, which halves what is moved for a block that straddles pages.
#[cfg(target_os = "linux")]
pub(super) fn read_alignment(file: &fs::File) -> usize {
    use rustix::fs::{AtFlags, StatxFlags, statx};
    // Both are 0 where the kernel or the file system does not say.
    let stated = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .map_or(0, |status| status.stx_dio_offset_align.max(status.stx_dio_mem_align));
    if stated == 0 { DIRECT_ALIGNMENT } else { stated as usize }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn read_alignment(_: &fs::File) -> usize {
    DIRECT_ALIGNMENT
}
