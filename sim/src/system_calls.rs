//! Replaces the two functions of the C library through which dependencies would escape the simulation.
//!
//! `std` seeds every `HashMap` from `getrandom`, and Tokio seeds `select!` from such a map's hasher. h2 reads the
//! monotonic clock itself. A definition in the executable takes precedence over the C library's. On all threads but the
//! simulation's, these definitions make the system call.

#![expect(unsafe_code, reason = "these are C functions")]

use std::cell::RefCell;
use std::time::Duration;

use libc::{c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec};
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
    // The allocator reads the clock, also from within `getrandom`.
    let is_simulated = RANDOM.with(|random| random.try_borrow().map_or(true, |random| random.is_some()));
    if clock != libc::CLOCK_MONOTONIC || !is_simulated {
        // SAFETY: the arguments are the caller's.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as c_int;
    }
    let now = UPTIME_AT_START + terrace_env::sim::now();
    // SAFETY: the caller has promised that `time` is writable.
    unsafe { time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() }) };
    0
}
