//! Counts the calling thread's allocations and the process's memory, for the whole test program.

#![allow(unsafe_code, reason = "an allocator has no safe interface")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

thread_local!(static COUNT: Cell<usize> = const { Cell::new(0) });
thread_local!(static BYTES: Cell<usize> = const { Cell::new(0) });

/// While `IS_MEASURING` is set: by how much the memory of all threads has grown, and the most that it has.
static IS_MEASURING: AtomicBool = AtomicBool::new(false);
static GROWTH: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

fn grow(bytes: isize) {
    if IS_MEASURING.load(Relaxed) {
        PEAK.fetch_max(GROWTH.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        BYTES.set(BYTES.get() + layout.size());
        grow(layout.size() as isize);
        // SAFETY: the caller keeps the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        grow(-(layout.size() as isize));
        // SAFETY: `pointer` came from `alloc` above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The result of `work`, and how often it allocated or grew memory.
pub fn counted<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = COUNT.get();
    (work(), COUNT.get() - before)
}

/// The result of `work`, and how many bytes it allocated in all.
pub fn counted_bytes<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = BYTES.get();
    (work(), BYTES.get() - before)
}

/// The result of `work`, and the most by which the process's memory grew meanwhile. The test must [be alone](is_alone).
pub async fn peak_bytes<T>(work: impl Future<Output = T>) -> (T, usize) {
    GROWTH.store(0, Relaxed);
    PEAK.store(0, Relaxed);
    IS_MEASURING.store(true, Relaxed);
    let result = work.await;
    IS_MEASURING.store(false, Relaxed);
    (result, PEAK.load(Relaxed) as usize)
}

/// Whether the process runs no other test than the one with this name. If not, runs that in a process of its own.
pub fn is_alone(test: &str) -> bool {
    const MARK: &str = "TERRACE_TEST_IS_ALONE";
    if std::env::var_os(MARK).is_some() {
        return true;
    }
    let program = std::env::current_exe().unwrap();
    let output = std::process::Command::new(program).args(["--exact", test]).env(MARK, "1").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
    false
}
