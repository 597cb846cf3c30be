//! Replaces the functions of the C library through which dependencies would escape the simulation.
//!
//! `std` seeds every `HashMap` from `getrandom`, and Tokio seeds `select!` from such a map's hasher. h2 reads the
//! monotonic clock itself, and hyper sends the date in a header. A `DashMap` has shards for each core, which decide the
//! order of its entries.
//!
//! A definition in the executable takes precedence over the C library's. On all threads but the simulation's,
//! these definitions make the system call.

#![expect(unsafe_code, reason = "these are C functions")]

use std::cell::RefCell;
use std::time::Duration;

use libc::{c_int, c_uint, c_void, clockid_t, cpu_set_t, pid_t, size_t, ssize_t, timespec};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

/// What the clocks read when the simulation begins. Code may subtract from an instant, so this is far from zero.
const UPTIME_AT_START: Duration = Duration::from_hours(24 * 365);

thread_local! {
    /// Set on the simulation's thread only.
    static RANDOM: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

/// Must be called before the thread creates its first `HashMap`.
pub(crate) fn replace_on_this_thread(seed: u64) {
    RANDOM.set(Some(SmallRng::seed_from_u64(seed)));
}

fn is_simulated() -> bool {
    // The allocator reads the clock, also from within `getrandom`.
    RANDOM.with(|random| random.try_borrow().map_or(true, |random| random.is_some()))
}

/// # Safety
///
/// `buffer` points to `len` writable bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: size_t, flags: c_uint) -> ssize_t {
    let Some(bytes) = RANDOM.with_borrow_mut(|random| {
        let (random, mut bytes) = (random.as_mut()?, vec![0; len]);
        random.fill_bytes(&mut bytes);
        Some(bytes)
    }) else {
        // SAFETY: the arguments are the caller's.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, len, flags) } as ssize_t;
    };
    // SAFETY: both have `len` bytes.
    unsafe { buffer.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), len) };
    len as ssize_t
}

/// # Safety
///
/// `time` points to a writable `timespec`.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    if ![libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME].contains(&clock) || !is_simulated() {
        // SAFETY: the arguments are the caller's.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as c_int;
    }
    let now = UPTIME_AT_START + terrace_env::sim::now();
    // SAFETY: the caller has promised that `time` is writable.
    unsafe { time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() }) };
    0
}

/// Gives the simulation's thread one core, which no cgroup's quota can lower.
///
/// # Safety
///
/// `cores` points to `len` writable bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn sched_getaffinity(process: pid_t, len: size_t, cores: *mut cpu_set_t) -> c_int {
    // SAFETY: the caller has promised that the bytes are writable, and the other arguments are the caller's.
    unsafe {
        cores.cast::<u8>().write_bytes(0, len);
        if is_simulated() && len > 0 {
            cores.cast::<u8>().write(1);
            return 0;
        }
        libc::syscall(libc::SYS_sched_getaffinity, process, len, cores).min(0) as c_int
    }
}
