//! Memory mappings of files.
//!
//! A mapping is either read or written, never both, so no reference ever points at bytes that this process changes.
//! What no code here can rule out is another process changing a mapped file, or the device failing: the first
//! fails a checksum, and the second, like a truncation, ends the process with `SIGBUS`.

#![expect(unsafe_code, reason = "the standard library has no memory mappings")]

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::{fs, io, ptr, slice};

/// With these flags, the kernel maps a file only if it lies on persistent memory, and then makes the file's metadata
/// durable before a page can be written. Flushing the processor's cache is all that is left to do.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
const SYNCHRONOUS: Option<i32> = Some(libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC);
#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
const SYNCHRONOUS: Option<i32> = None;

/// A multiple of every page size in use.
const PAGE_BYTES: usize = 64 << 10;

/// A read-only mapping of the first bytes of a file.
#[derive(Debug)]
pub(super) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: The memory belongs to no thread, and is written only through `&mut WritableMapping`.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The file must have `len` bytes, and must never change.
    pub fn for_reading(file: &fs::File, len: usize) -> io::Result<Self> {
        Self::new(file, len, libc::PROT_READ, libc::MAP_SHARED)
    }

    fn new(file: &fs::File, len: usize, protection: i32, flags: i32) -> io::Result<Self> {
        // SAFETY: The kernel chooses the address, so no memory in use is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, file.as_raw_fd(), 0) };
        if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(Self { start: start.cast(), len }) }
    }
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: These bytes are mapped until `self` is dropped. A `WritableMapping` never calls this.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: This is exactly what was mapped, and nothing borrows from it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// A writable mapping of the first bytes of a file. The mapping may reach past the file's end, but writes must not.
#[derive(Debug)]
pub(super) struct WritableMapping {
    mapping: Mapping,
    is_synchronous: bool,
}

impl WritableMapping {
    pub fn new(file: &fs::File, len: usize) -> io::Result<Self> {
        let map = |flags| Mapping::new(file, len, libc::PROT_READ | libc::PROT_WRITE, flags);
        match SYNCHRONOUS.and_then(|flags| map(flags).ok()) {
            Some(mapping) => Ok(Self { mapping, is_synchronous: true }),
            None => Ok(Self { mapping: map(libc::MAP_SHARED)?, is_synchronous: false }),
        }
    }

    pub fn reaches(&self, end: usize) -> bool {
        end <= self.mapping.len
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset.checked_add(bytes.len()).is_some_and(|end| self.reaches(end)));
        // SAFETY: The target lies within the mapping, to which no reference exists, so `bytes` is elsewhere.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.mapping.start.add(offset), bytes.len()) };
    }

    /// Makes written bytes durable.
    pub fn persist(&self, range: Range<usize>) -> io::Result<()> {
        assert!(range.start <= range.end && self.reaches(range.end));
        if self.is_synchronous {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: Every cache line holds a byte of the mapping, and every x86-64 processor has both instructions.
            unsafe {
                for line in (range.start - range.start % 64..range.end).step_by(64) {
                    std::arch::x86_64::_mm_clflush(self.mapping.start.add(line));
                }
                std::arch::x86_64::_mm_mfence();
            }
            return Ok(());
        }
        let start = range.start - range.start % PAGE_BYTES;
        // SAFETY: The range lies within the mapping, and the call changes no memory.
        match unsafe { libc::msync(self.mapping.start.add(start).cast(), range.end - start, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
