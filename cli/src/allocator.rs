//! The process's allocator: mimalloc for small blocks, and one heap of glibc's for large ones.
//!
//! mimalloc is fast because each thread has pages of its own for each size class. For large blocks those pages have
//! 4 MiB, and a server's buffers come in every size and pass between threads. So under a heavy load mimalloc alone
//! holds two to three times the live bytes, or spends a third of the CPU time on page faults if it is told to return
//! them sooner. glibc's heap joins free neighbours and takes the best fit, so any freed buffer serves the next one. Its
//! lock costs little beside filling a large block.

#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::time::Duration;

use mimalloc::MiMalloc;
use terrace_env::thread;

/// The largest size class that mimalloc keeps in pages of 512 KiB. An SST's blocks, which every read allocates, fit.
const MAX_SMALL_BYTES: usize = 80 << 10;
/// A larger block gets a mapping of its own, whose pages have to be faulted in each time. glibc allows no more.
const MAX_HEAP_BLOCK_BYTES: i32 = 32 << 20;
/// How often a server returns the free pages of the large heap to the kernel. A busy server has to fault them in again,
/// so a shorter time would cost CPU, and would not lower the peak.
const TRIM_INTERVAL: Duration = Duration::from_secs(10);

pub struct Allocator;

/// Other C libraries map every large block anew, which is too slow, so there mimalloc serves all sizes.
#[inline]
fn is_large(size: usize) -> bool {
    cfg!(all(target_os = "linux", target_env = "gnu")) && size > MAX_SMALL_BYTES
}

// SAFETY: a block's size decides which allocator has it, and callers pass the size that the block was last given.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on, here and below.
        unsafe { if is_large(layout.size()) { System.alloc(layout) } else { MiMalloc.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { if is_large(layout.size()) { System.alloc_zeroed(layout) } else { MiMalloc.alloc_zeroed(layout) } }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { if is_large(layout.size()) { System.dealloc(block, layout) } else { MiMalloc.dealloc(block, layout) } }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        if !is_large(layout.size()) && !is_large(new_size) {
            return unsafe { MiMalloc.realloc(block, layout, new_size) };
        }
        // A large block is moved here, because glibc would copy it under the heap's lock.
        // SAFETY: the caller promises that the new size is valid for this alignment, and the two blocks are distinct.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Sets the large heap up. It must be called before a second thread starts, which would get a heap of its own.
pub fn configure() {
    // SAFETY: these calls take no pointers. If one is refused, the process only needs more memory.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAX_HEAP_BLOCK_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * MAX_HEAP_BLOCK_BYTES);
        // openraft reserves 1.5 MiB of queues for each replica, and touches few of their pages. Where the kernel gives
        // every process huge pages, all of that would be resident.
        let (disable, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, disable, unused, unused, unused);
    }
}

/// Starts a thread that returns free memory to the kernel. By itself, glibc returns only what is at the end of its heap.
pub fn trim_periodically() -> terrace_common::Result<()> {
    let trim_forever = || {
        loop {
            thread::sleep(TRIM_INTERVAL);
            // SAFETY: it touches only free blocks, under the heap's lock.
            #[cfg(all(target_os = "linux", target_env = "gnu"))]
            unsafe {
                libc::malloc_trim(0);
            }
        }
    };
    thread::spawn::<()>("heap-trimmer", trim_forever).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test's own process runs on [`Allocator`], so a block that went back to the wrong heap would crash it.
    #[test]
    fn a_block_keeps_its_bytes_as_it_moves_between_the_heaps() {
        let byte = |at: usize| (at % 251) as u8;
        let mut block = Vec::new();
        for size in [100, MAX_SMALL_BYTES, MAX_SMALL_BYTES + 1, 1 << 20, MAX_SMALL_BYTES + 1, MAX_SMALL_BYTES, 100] {
            block.reserve_exact(size.saturating_sub(block.len()));
            block.extend((block.len()..size).map(byte));
            block.truncate(size);
            block.shrink_to_fit();
            assert_eq!(block.capacity(), size);
            assert!(block.iter().copied().eq((0..size).map(byte)), "at {size} bytes");
        }
    }
}
