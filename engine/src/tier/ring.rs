//! Direct reads through io_uring. One task owns each ring, and submits the reads that have gathered in one call.
//!
//! That task also owns each read's buffer and file until the kernel is done with them, so a reader may give up.

#![expect(unsafe_code, reason = "the kernel writes into memory that Rust owns")]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use io_uring::{IoUring, opcode, types};
use terrace_common::Gather;
use terrace_common::env::{DirectRead, File};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{mpsc, oneshot};

use crate::cache::mix;

/// The reads that one ring has under way. Further ones wait in its queue, which their readers bound.
const DEPTH: usize = 256;
const CORES_PER_RING: usize = 4;
/// After the kernel was short of memory for a submission.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// They start with the first read. There are none where io_uring is forbidden, as it is in many containers.
#[derive(Debug, Default)]
pub(super) struct Rings(OnceLock<Vec<mpsc::UnboundedSender<Request>>>);

struct Request {
    read: DirectRead,
    /// Keeps the descriptor open.
    _file: Arc<dyn File>,
    reply: oneshot::Sender<Bytes>,
}

impl Rings {
    /// `None` if it has not worked, for whatever reason.
    pub async fn read(&self, file: &Arc<dyn File>, offset: u64, len: usize) -> Option<Bytes> {
        let read = file.prepare_read(offset, len)?;
        let queues = self.0.get_or_init(start);
        let queue = queues.get((mix(offset) as usize).checked_rem(queues.len())?)?;
        let (reply, bytes) = oneshot::channel();
        queue.send(Request { read, _file: file.clone(), reply }).ok()?;
        bytes.await.ok()
    }
}

fn start() -> Vec<mpsc::UnboundedSender<Request>> {
    let open = |_| {
        let (ring, (queue, requests)) = (Ring::new()?, mpsc::unbounded_channel());
        tokio::spawn(async move {
            ring.serve(requests).await.inspect_err(|cause| tracing::warn!("io_uring has failed: {cause}"))
        });
        Ok(queue)
    };
    let count = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(CORES_PER_RING));
    (0..count).map(open).collect::<io::Result<_>>().unwrap_or_else(|cause| {
        tracing::info!("local files are read by threads, since io_uring is not available: {cause}");
        Vec::new()
    })
}

struct Ring {
    kernel: IoUring,
    /// The reads under way. A completion names its slot.
    slots: Vec<Option<Request>>,
    free: Vec<usize>,
}

impl Ring {
    fn new() -> io::Result<Self> {
        let slots = std::iter::repeat_with(|| None).take(DEPTH).collect();
        Ok(Self { kernel: IoUring::new(DEPTH as u32)?, slots, free: (0..DEPTH).collect() })
    }

    async fn serve(mut self, mut requests: mpsc::UnboundedReceiver<Request>) -> io::Result<()> {
        loop {
            if self.free.len() == DEPTH {
                let Some(request) = requests.recv().await else { return Ok(()) };
                self.push(request);
            } else {
                self.sleep(&mut requests).await?;
            }
            Gather::wait().await;
            while !self.free.is_empty()
                && let Ok(request) = requests.try_recv()
            {
                self.push(request);
            }
            while !self.kernel.submission().is_empty() {
                match self.kernel.submit() {
                    Err(cause) if matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                    submitted => drop(submitted?),
                }
            }
            self.reap();
        }
    }

    /// Until a read completes or another is asked for. The ring is watched only meanwhile, or each completion would
    /// rouse an idle thread.
    async fn sleep(&mut self, requests: &mut mpsc::UnboundedReceiver<Request>) -> io::Result<()> {
        // SAFETY: the ring is borrowed, and so open, for longer than this lives.
        let completions = unsafe { AsyncFd::register_with_interest(self.kernel.as_raw_fd(), Interest::READABLE) }?;
        tokio::select! {
            ready = completions.readable() => drop(ready?),
            Some(request) = requests.recv(), if !self.free.is_empty() => self.push(request),
        }
        Ok(())
    }

    fn push(&mut self, request: Request) {
        let slot = self.free.pop().expect("a request is taken only while there is a free slot");
        let DirectRead { descriptor, offset, buffer, .. } = &mut self.slots[slot].insert(request).read;
        let len = u32::try_from(buffer.len()).unwrap_or(u32::MAX);
        let entry = opcode::Read::new(types::Fd(*descriptor), buffer.as_mut_ptr(), len).offset(*offset);
        // SAFETY: the slot keeps the buffer, which is on the heap, and the file until the read has completed, and
        // nothing touches them before. If the ring is dropped first, they are leaked.
        let pushed = unsafe { self.kernel.submission().push(&entry.build().user_data(slot as u64)) };
        pushed.expect("the queue has an entry for each slot");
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
        // Closing a ring does not wait for the disk, which may still be writing into these.
        self.slots.drain(..).flatten().for_each(|request| std::mem::forget(request.read));
    }
}
