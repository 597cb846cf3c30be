//! Imposes the slow disk on any program from outside: 2,000 requests a second, 1 ms each, and 200 MiB/s each way.
//!
//! Every directory named `store`, at any depth under `$SLOW_DISK`, is a slow disk of its own. Each read or write of a file
//! in it is one request, and nothing can be linked into or out of it. All processes share the disk's state through the
//! file `slow-disk` beside that directory. Nothing is slowed down unless the first byte of that file is 1.
//!
//! It is for Linux on x86-64 and AArch64, where a function with fixed arguments can stand in for the variadic `open`.

#![expect(clippy::missing_safety_doc, reason = "each function has the contract of the C library's")]

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};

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

/// The disk of each open file, by its descriptor. A state is never unmapped.
static FILES: [AtomicPtr<State>; 1 << 20] = [const { AtomicPtr::new(std::ptr::null_mut()) }; 1 << 20];
/// By the directory that holds `store`.
static DISKS: Mutex<BTreeMap<Vec<u8>, &State>> = Mutex::new(BTreeMap::new());
static ROOT: LazyLock<Option<Vec<u8>>> = LazyLock::new(|| std::env::var_os("SLOW_DISK").map(OsStringExt::into_vec));

impl State {
    fn map(dir: &[u8]) -> Option<&'static Self> {
        let path = [dir, b"/slow-disk\0"].concat();
        // SAFETY: the path ends with a zero. Any bytes are a valid state, the file is made long enough, and the mapping
        // is never undone.
        unsafe {
            let file = libc::openat(libc::AT_FDCWD, path.as_ptr().cast(), libc::O_RDWR | libc::O_CREAT, 0o600);
            if file < 0 {
                return None;
            }
            libc::ftruncate(file, size_of::<Self>() as _);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let state = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), access, libc::MAP_SHARED, file, 0);
            assert!(state != libc::MAP_FAILED, "cannot map the slow disk's state");
            libc::syscall(libc::SYS_close, file);
            Some(&*state.cast())
        }
    }

    fn is_on(&self) -> bool {
        self.is_on.load(Relaxed) == 1
    }
}

/// The slow disk that `path` is on, if any.
unsafe fn disk_of(path: *const c_char) -> Option<&'static State> {
    let (path, root) = (unsafe { CStr::from_ptr(path) }.to_bytes(), ROOT.as_deref()?);
    let at = path.strip_prefix(root)?.windows(b"/store/".len()).position(|name| name == b"/store/")?;
    let (dir, mut disks) = (&path[..root.len() + at], DISKS.lock().expect("a panic aborts the process"));
    if !disks.contains_key(dir) {
        disks.insert(dir.to_vec(), State::map(dir)?);
    }
    disks.get(dir).copied()
}

fn slot(file: c_int) -> Option<&'static AtomicPtr<State>> {
    FILES.get(usize::try_from(file).ok()?)
}

/// Takes the next stretch of `length_ns` from a resource, no sooner than `earliest_ns`, and returns its start.
fn book(free_ns: &AtomicU64, earliest_ns: u64, length_ns: u64) -> u64 {
    let before = free_ns.fetch_update(Relaxed, Relaxed, |free_ns| Some(free_ns.max(earliest_ns) + length_ns));
    before.unwrap_or(0).max(earliest_ns)
}

/// The real transfer takes place within the modelled time.
fn request(file: c_int, direction: Direction, transfer: impl FnOnce() -> libc::c_long) -> isize {
    // SAFETY: a slot is null, or points to a state that stays mapped.
    let disk = slot(file).and_then(|slot| unsafe { slot.load(Relaxed).as_ref() });
    let Some(disk) = disk.filter(|disk| disk.is_on()) else { return transfer() as isize };
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    let bytes = transfer();
    if bytes > 0 {
        let made_ns = time.tv_sec as u64 * SECOND_NS + time.tv_nsec as u64;
        let start_ns = book(&disk.next_request_ns, made_ns, BETWEEN_REQUESTS_NS);
        let length_ns = bytes as u64 * SECOND_NS / BYTES_PER_SECOND;
        let end_ns = book(&disk.free_ns[direction as usize], start_ns, length_ns) + length_ns + LATENCY_NS;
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
    if let Some(slot) = slot(file) {
        let disk = unsafe { disk_of(path) };
        slot.store(disk.map_or(std::ptr::null(), std::ptr::from_ref).cast_mut(), Relaxed);
    }
    file
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: libc::mode_t) -> c_int {
    unsafe { open(path, flags, mode) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn close(file: c_int) -> c_int {
    slot(file).inspect(|slot| slot.store(std::ptr::null_mut(), Relaxed));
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
        let [source, target] = [from, to].map(|path| disk_of(path).filter(|disk| disk.is_on()).map(std::ptr::from_ref));
        if source != target {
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
