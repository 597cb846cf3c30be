//! Direct reads through io_uring. A reader submits its read at once on its thread's ring, so the disk never waits for a
//! batch to fill. Completions are collected by the next reader to use that ring, or else by the ring's own task.
//!
//! A ring owns each read's buffer and file until the kernel is done with them, so a reader's future may be dropped.

#![expect(unsafe_code, reason = "the kernel writes into memory that Rust owns")]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;
use terrace_env::disk::{DirectRead, File};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

/// The most reads in flight on one ring. Further reads go to blocking threads, which is slower but not an error.
const DEPTH: usize = 256;
/// More rings mean less contention for each ring's lock, but each costs a descriptor and locked kernel memory.
const MAX_RINGS: usize = 16;

/// The node's rings, which the first read creates. There are none where io_uring is forbidden, as in many containers.
#[derive(Debug, Default)]
pub(super) struct Rings(OnceLock<Started>);

/// Each ring is owned by its completion task. When the runtime shuts down the ring is dropped, which wakes its readers.
#[derive(Debug, Default)]
struct Started {
    rings: Vec<Weak<Mutex<Ring>>>,
    completion_tasks: JoinSet<()>,
}

struct Request {
    read: DirectRead,
    /// Keeps the descriptor open.
    _file: Arc<dyn File>,
    reply: oneshot::Sender<Bytes>,
}

impl Rings {
    /// Returns `None` on any failure, so that the caller falls back to a blocking read.
    pub async fn read(&self, file: &Arc<dyn File>, offset: u64, len: usize) -> Option<Bytes> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        if self.0.get().is_some_and(|started| started.rings.is_empty()) {
            return None;
        }
        let read = file.prepare_read(offset, len)?;
        let rings = &self.0.get_or_init(start).rings;
        let own = &rings[THREAD.with(|thread| thread.checked_rem(rings.len()))?];
        let (reply, bytes) = oneshot::channel();
        own.upgrade()?.lock().submit(Request { read, _file: file.clone(), reply })?;
        bytes.await.ok()
    }
}

fn start() -> Started {
    let mut started = Started::default();
    // Threads are assigned rings round-robin. There are two rings for each core, because job threads take rings too.
    for _ in 0..MAX_RINGS.min(2 * terrace_env::task::parallelism()) {
        let ring = match Ring::new() {
            Ok(ring) => Arc::new(Mutex::new(ring)),
            Err(cause) if started.rings.is_empty() => {
                tracing::info!("local files are read by threads, since io_uring is not available: {cause}");
                break;
            }
            Err(_) => break,
        };
        started.rings.push(Arc::downgrade(&ring));
        started.completion_tasks.spawn(async move {
            completion_loop(&ring).await.unwrap_or_else(|cause| tracing::warn!("io_uring has failed: {cause}"));
        });
    }
    started
}

async fn completion_loop(ring: &Mutex<Ring>) -> io::Result<()> {
    let descriptor = ring.lock().kernel.as_raw_fd();
    // SAFETY: `ring` is borrowed, and so stays open, for longer than the `AsyncFd` lives.
    let completions = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
    loop {
        completions.readable().await?.clear_ready();
        ring.lock().reap();
    }
}

struct Ring {
    kernel: IoUring,
    /// The reads in flight. A completion's user data is the index of its slot.
    slots: Vec<Option<Request>>,
    free: Vec<usize>,
}

impl Ring {
    fn new() -> io::Result<Self> {
        // Since Linux 5.19, a completion need not interrupt the thread that submitted the read.
        let kernel = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32);
        let kernel = kernel.or_else(|_| IoUring::new(DEPTH as u32))?;
        Ok(Self { kernel, slots: std::iter::repeat_with(|| None).take(DEPTH).collect(), free: (0..DEPTH).collect() })
    }

    /// Returns `None` if the read was not submitted. A read that the kernel refused stays queued and is submitted with
    /// the next one, but its result is discarded.
    fn submit(&mut self, request: Request) -> Option<()> {
        let slot = self.free.pop()?;
        let DirectRead { descriptor, offset, buffer, .. } = &mut self.slots[slot].insert(request).read;
        let len = u32::try_from(buffer.len()).unwrap_or(u32::MAX);
        let entry = opcode::Read::new(types::Fd(*descriptor), buffer.as_mut_ptr(), len).offset(*offset);
        // SAFETY: the slot keeps the buffer, which is on the heap, and the file until the read has completed, and
        // nothing touches them before. If the ring is dropped first, they are leaked.
        let pushed = unsafe { self.kernel.submission().push(&entry.build().user_data(slot as u64)) };
        pushed.expect("the queue has an entry for each slot");
        self.kernel.submit().ok()?;
        self.reap();
        self.kernel.submission().is_empty().then_some(())
    }

    fn reap(&mut self) {
        for completion in self.kernel.completion() {
            let slot = completion.user_data() as usize;
            let Request { read, reply, .. } = self.slots[slot].take().expect("a read completes once");
            self.free.push(slot);
            if usize::try_from(completion.result()).is_ok_and(|bytes| bytes >= read.needed_bytes()) {
                reply.send(read.finish()).ok();
            }
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Closing a ring does not wait for reads in flight, and the kernel may still write to their buffers. So leak
        // those.
        self.slots.drain(..).flatten().for_each(|request| std::mem::forget(request.read));
    }
}
