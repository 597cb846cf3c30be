//! Imposes the slow disk on any program from outside: 2,000 requests a second, 1 ms each, and 200 MiB/s each way.
//!
//! Every read or write of a file in a directory named `store`, at any depth under `$SLOW_DISK`, is one request. Nothing
//! can be linked into or out of such a directory. All processes share one disk, through the file `$SLOW_DISK/state`.
//! Nothing is slowed down unless the first byte of that file is 1.
//!
//! It is for Linux on x86-64 and AArch64, where a function with fixed arguments can stand in for the variadic `open`.

#![expect(clippy::missing_safety_doc, reason = "each function has the contract of the C library's")]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStringExt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const BETWEEN_REQUESTS_NS: u64 = 500_000;
const LATENCY_NS: u64 = 1_000_000;
const BYTES_PER_SECOND: u64 = 200 << 20;
const SECOND_NS: u64 = 1_000_000_000;

/// Times are on the monotonic clock.
#[repr(C)]
struct State {
    is_on: AtomicU64,
    next_request_ns: AtomicU64,
    /// When the read and the write bandwidth are each next free.
    free_ns: [AtomicU64; 2],
}

enum Direction {
    Read,
    Write,
}

static IS_SLOW: [AtomicBool; 1 << 20] = [const { AtomicBool::new(false) }; 1 << 20];
static ROOT: LazyLock<Option<Vec<u8>>> = LazyLock::new(|| std::env::var_os("SLOW_DISK").map(OsStringExt::into_vec));

static STATE: LazyLock<&State> = LazyLock::new(|| {
    let path = [ROOT.as_deref().unwrap_or_default(), b"/state\0"].concat();
    // SAFETY: the path ends with a zero. Any bytes are a valid state, the file is made long enough, and the mapping
    // is never undone.
    unsafe {
        let file = libc::openat(libc::AT_FDCWD, path.as_ptr().cast(), libc::O_RDWR | libc::O_CREAT, 0o600);
        libc::ftruncate(file, size_of::<State>() as _);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let state = libc::mmap(std::ptr::null_mut(), size_of::<State>(), access, libc::MAP_SHARED, file, 0);
        assert!(state != libc::MAP_FAILED, "cannot map the slow disk's state");
        &*state.cast()
    }
});

unsafe fn is_on_slow_disk(path: *const c_char) -> bool {
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    let rest = ROOT.as_deref().and_then(|root| path.strip_prefix(root));
    rest.is_some_and(|rest| rest.split(|byte| *byte == b'/').any(|name| name == b"store"))
}

fn flag(file: c_int) -> Option<&'static AtomicBool> {
    IS_SLOW.get(usize::try_from(file).ok()?)
}

/// Takes the next stretch of `length_ns` from a resource, no sooner than `earliest_ns`, and returns its start.
fn book(free_ns: &AtomicU64, earliest_ns: u64, length_ns: u64) -> u64 {
    let before = free_ns.fetch_update(Relaxed, Relaxed, |free_ns| Some(free_ns.max(earliest_ns) + length_ns));
    before.unwrap_or(0).max(earliest_ns)
}

/// The real transfer takes place within the modelled time.
fn request(file: c_int, direction: Direction, transfer: impl FnOnce() -> libc::c_long) -> isize {
    if !flag(file).is_some_and(|flag| flag.load(Relaxed)) || STATE.is_on.load(Relaxed) != 1 {
        return transfer() as isize;
    }
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    let bytes = transfer();
    if bytes > 0 {
        let made_ns = time.tv_sec as u64 * SECOND_NS + time.tv_nsec as u64;
        let start_ns = book(&STATE.next_request_ns, made_ns, BETWEEN_REQUESTS_NS);
        let length_ns = bytes as u64 * SECOND_NS / BYTES_PER_SECOND;
        let end_ns = book(&STATE.free_ns[direction as usize], start_ns, length_ns) + length_ns + LATENCY_NS;
        time = libc::timespec { tv_sec: (end_ns / SECOND_NS) as _, tv_nsec: (end_ns % SECOND_NS) as _ };
        // SAFETY: the call reads only `time`.
        let sleep = || unsafe {
            libc::clock_nanosleep(libc::CLOCK_MONOTONIC, libc::TIMER_ABSTIME, &time, std::ptr::null_mut())
        };
        while sleep() == libc::EINTR {}
    }
    bytes as isize
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: libc::mode_t) -> c_int {
    let file = unsafe { libc::openat(libc::AT_FDCWD, path, flags, mode) };
    flag(file).inspect(|flag| flag.store(unsafe { is_on_slow_disk(path) }, Relaxed));
    file
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: libc::mode_t) -> c_int {
    unsafe { open(path, flags, mode) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn close(file: c_int) -> c_int {
    flag(file).inspect(|flag| flag.store(false, Relaxed));
    unsafe { libc::syscall(libc::SYS_close, file) as c_int }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn linkat(
    from_dir: c_int,
    from: *const c_char,
    to_dir: c_int,
    to: *const c_char,
    flags: c_int,
) -> c_int {
    unsafe {
        if is_on_slow_disk(from) != is_on_slow_disk(to) && STATE.is_on.load(Relaxed) == 1 {
            *libc::__errno_location() = libc::EXDEV;
            return -1;
        }
        libc::syscall(libc::SYS_linkat, from_dir, from, to_dir, to, flags) as c_int
    }
}

macro_rules! transfers {
    ($($name:ident($($offset:ident)?): $call:ident, $direction:ident;)*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(file: c_int, bytes: *mut c_void, len: usize $(, $offset: i64)?) -> isize {
            request(file, Direction::$direction, || unsafe { libc::syscall(libc::$call, file, bytes, len $(, $offset)?) })
        }
    )*};
}

transfers! {
    read(): SYS_read, Read;
    pread(offset): SYS_pread64, Read;
    pread64(offset): SYS_pread64, Read;
    write(): SYS_write, Write;
    pwrite(offset): SYS_pwrite64, Write;
    pwrite64(offset): SYS_pwrite64, Write;
}
