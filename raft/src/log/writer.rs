//! The thread that makes queued records durable: whatever has gathered, in one write and one sync.

use std::io;
use std::mem::take;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::Disk;
use terrace_env::is_planted;
use terrace_env::time::Instant;

use super::index::Place;
use super::record::Record;
use super::segment::{FRAME_ALIGNMENT, FRAME_HEADER_BYTES, HEADER_BYTES, Kind, Segment};
use super::{LogPosition, Queue, Shared};
use crate::GroupId;
use crate::consensus::LogId;

/// After this long with nothing to write, an empty frame vouches for the last one.
const IDLE: Duration = Duration::from_millis(100);
/// Syncing a file that grew costs a journal commit, so small frames go into space that was filled with zeros.
const ZERO_FILL_BYTES: u64 = 256 << 10;
const SMALL_FRAME_BYTES: usize = 32 << 10;
const KEPT_BUFFER_BYTES: usize = 4 << 20;
const CACHE_BYTES: u64 = 64 << 20;
/// A disk hangs if it takes this many ticks over a frame, and one more for each mebibyte.
const HUNG_TICKS: u64 = 30;
const SPACE_RETRY: Duration = Duration::from_millis(50);

pub struct Writer {
    shared: Arc<Shared>,
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    node: NodeId,
    segment_bytes: u64,
    segment: Arc<Segment>,
    end: u64,
    file_size: u64,
    oldest: u64,
    /// Whether damage to the last frame with records would pass for a torn write.
    exposed: bool,
    frame: Vec<u8>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, disk: Arc<dyn Disk>, dir: PathBuf, node: NodeId) -> Self {
        let state = shared.state.lock();
        let (segment, end) = state.index.segments.values().next_back().expect("replay leaves a segment").clone();
        let oldest = state.index.oldest();
        drop(state);
        let segment_bytes = (shared.budget / 8).clamp(4 << 10, 64 << 20);
        let exposed = end > HEADER_BYTES as u64;
        Self {
            shared,
            disk,
            dir,
            node,
            segment_bytes,
            segment,
            end,
            file_size: end,
            oldest,
            exposed,
            frame: Vec::new(),
        }
    }

    pub fn run(mut self) {
        let outcome = loop {
            let stepped = self.step();
            self.shared.ticks_left.store(0, Relaxed);
            match stepped {
                Ok(true) => {}
                end => break end,
            }
        };
        if let Err(error) = outcome {
            tracing::error!("the log has failed: {error}");
            self.shared.fail(error);
        }
    }

    /// Waits for work and does it. Returns false once the log is closed and all is written.
    fn step(&mut self) -> Result<bool> {
        let mut state = self.shared.state.lock();
        while state.queue.is_empty() && state.closed.is_none() {
            if !self.exposed {
                self.shared.work.wait(&mut state);
            } else if self.shared.work.wait_for(&mut state, IDLE).timed_out() {
                break;
            }
        }
        if state.queue.is_empty() && !self.exposed {
            return Ok(false);
        }
        let Queue { mut records, waiters, may_collect, probe, bytes } = take(&mut state.queue);
        self.shared.ticks_left.store(HUNG_TICKS + (bytes >> 20), Relaxed);
        // The index is exactly as far as this frame, so what it calls dead is dead once the frame is durable.
        let (dead, restated) = if may_collect { state.index.collect() } else { Default::default() };
        records.extend(restated);
        self.oldest = state.index.oldest();
        drop(state);

        if records.is_empty() && dead.is_empty() && !self.exposed {
            waiters.into_iter().for_each(|waiter| waiter(Ok(())));
            return if probe { self.probe().map(|()| true) } else { Ok(true) };
        }
        let written = self.write_frame(Kind::Records, &records).map(|places| self.publish(places));
        if let Err(error) = &written {
            self.shared.fail(error.clone());
        }
        // Newest first: openraft then ignores a group's older appends. Told of two in a row, it sleeps for a tick.
        waiters.into_iter().rev().for_each(|waiter| waiter(written.clone()));
        written?;
        self.exposed = !records.is_empty();

        // One at a time, so that a crash leaves no gap in the numbers.
        for segment in dead {
            let removed = self.disk.remove(&segment.path).and_then(|()| self.disk.sync_dir(&self.dir));
            removed.map_err(|cause| Error::io("remove", &segment.path, cause))?;
        }
        if self.end >= self.segment_bytes {
            self.roll()?;
        }
        Ok(true)
    }

    /// Returns where the entries went.
    fn write_frame(&mut self, kind: Kind, records: &[(GroupId, Record)]) -> Result<Vec<(GroupId, LogId, Place)>> {
        let Self { shared, frame, segment, end, .. } = self;
        frame.resize(FRAME_HEADER_BYTES, 0);
        let mut places = Vec::with_capacity(records.len());
        for (group, record) in records {
            let start = frame.len();
            segment.put_record(frame, *end, &record.encode(*group));
            if let Record::Entry(entry) = record {
                let (offset, bytes) = (*end + start as u64, (frame.len() - start) as u32);
                places.push((*group, entry.log_id, Place { segment: segment.number, offset, bytes }));
            }
        }
        segment.finish_frame(frame, *end, kind, self.oldest);

        let frame_end = *end + frame.len() as u64;
        if frame_end > self.file_size {
            let filled = (frame_end + ZERO_FILL_BYTES).min(self.segment_bytes);
            self.file_size = if frame.len() <= SMALL_FRAME_BYTES { filled.max(frame_end) } else { frame_end };
            frame.resize((self.file_size - *end) as usize, 0);
        }
        let holds_only_entries = kind == Kind::Records && places.len() == records.len();
        write(shared, segment, *end, frame)?;
        if !(holds_only_entries && is_planted("skipped-sync")) {
            let started = Instant::now();
            sync(segment)?;
            shared.metrics.sync_latency.record(started.elapsed());
            // An empty frame is left out, since losing it loses nothing.
            if !records.is_empty() {
                shared.durable_end.send_replace(LogPosition { segment: segment.number, offset: frame_end });
            }
        }
        shared.metrics.written_bytes.fetch_add(frame_end - *end, Relaxed);
        *end = frame_end;
        frame.clear();
        frame.shrink_to(KEPT_BUFFER_BYTES);
        Ok(places)
    }

    /// Writes zeros past the last frame, which changes nothing.
    fn probe(&mut self) -> Result<()> {
        write(&self.shared, &self.segment, self.end, &[0; FRAME_ALIGNMENT])?;
        sync(&self.segment)
    }

    fn publish(&self, places: Vec<(GroupId, LogId, Place)>) {
        let index = &mut self.shared.state.lock().index;
        index.segments.insert(self.segment.number, (self.segment.clone(), self.end));
        for (group, id, place) in places {
            index.written(group, id, place, CACHE_BYTES.min(self.shared.budget / 4));
        }
    }

    fn roll(&mut self) -> Result<()> {
        let next = match Segment::create(&*self.disk, &self.dir, self.segment.number + 1, self.node) {
            // The present one grows for as long as it can.
            Err(cause) if is_out_of_space(&cause) => return Ok(()),
            created => created.map_err(|cause| Error::io("create a segment in", &self.dir, cause))?,
        };
        self.write_frame(Kind::Seal, &[])?;
        self.segment = Arc::new(next);
        self.end = HEADER_BYTES as u64;
        self.file_size = self.end;
        self.exposed = false;
        self.publish(Vec::new());
        self.shared.state.lock().queue.may_collect = true;
        Ok(())
    }
}

fn is_out_of_space(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Waits for space if there is none. Unlike a sync, a write that has failed can be repeated.
fn write(shared: &Shared, segment: &Segment, offset: u64, bytes: &[u8]) -> Result<()> {
    loop {
        match segment.file.write_at(offset, bytes) {
            Err(cause) if is_out_of_space(&cause) && shared.state.lock().closed.is_none() => {
                std::thread::sleep(SPACE_RETRY);
            }
            written => return written.map_err(|cause| Error::io("write", &segment.path, cause)),
        }
    }
}

fn sync(segment: &Segment) -> Result<()> {
    segment.file.sync().map_err(|cause| Error::io("write", &segment.path, cause))
}
