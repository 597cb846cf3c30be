//! The thread that makes queued records durable by group commit: all that is queued goes into one write and one sync.
//!
//! Replay takes a bad last frame for a torn write, and cuts it off. So when the log goes idle or closes, the writer
//! adds an empty frame, the *trailer*, after which damage to the last records is reported instead.

use std::io;
use std::mem::take;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;
use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::Disk;
use terrace_env::thread;
use terrace_env::time::Instant;

use super::cache::EntryCache;
use super::garbage;
use super::group_log::fetch;
use super::index::Location;
use super::record::Record;
use super::rewrite::{self, GroupRewrite};
use super::segment::{FRAME_ALIGNMENT, FRAME_HEADER_BYTES, FrameHeader, FrameKind, HEADER_BYTES, Segment};
use super::shared::{LogPosition, Queue, Shared, SharedGroup};
use super::slow_disk::SlowDiskDetector;
use crate::GroupId;
use crate::consensus::LogId;

/// How long the log must be idle to get a trailer. Less would add syncs between the writes of a slow client, and more
/// would lengthen the time in which damage to the last frame passes for a torn write.
const TRAILER_DELAY: Duration = Duration::from_millis(100);
/// Syncing a file that has grown costs a commit of the file system's journal. So a small frame that grows the file is
/// followed by this many zeros, which later frames overwrite. More would slow the sync that writes the zeros.
const ZERO_FILL_BYTES: u64 = 256 << 10;
/// Larger frames get no zeros: so few of them fit that writing the space twice would save few journal commits.
const SMALL_FRAME_BYTES: usize = 32 << 10;
/// The frame buffer keeps this capacity, so that usual frames allocate nothing and a huge one does not hold memory.
const KEPT_BUFFER_BYTES: usize = 4 << 20;
/// The newest entries stay in memory, up to this or a quarter of the log's budget, so that applying and replicating
/// them reads no disk.
const MAX_CACHE_BYTES: u64 = 64 << 20;
/// A segment takes an eighth of the log's budget, within these bounds. Space is freed a segment at a time, and replay
/// reads a segment into memory whole, while each new segment costs three syncs.
const MIN_SEGMENT_BYTES: u64 = 4 << 10;
const MAX_SEGMENT_BYTES: u64 = 64 << 20;
/// The disk counts as hung if a frame takes this many ticks (3 s), plus one for each MiB. The node then gives up all
/// its leaderships, so this must outlast the slow syncs of a busy disk, but its groups' writes wait as long.
const HUNG_TICKS: u64 = 30;
/// How often a write is retried on a full disk. Every group on the node is waiting, and an attempt is cheap.
const SPACE_RETRY_DELAY: Duration = Duration::from_millis(50);
/// The log is *crowded* above this many appends in a frame. One busy group has two at most, and is bound by latency, so
/// holding its frames would only slow it.
const CROWDED_APPENDS: f32 = 2.5;
/// Enough that one small frame among large ones does not end the crowding.
const AVERAGED_FRAMES: f32 = 8.0;
/// A rewrite holds about this many bytes of entries in memory at a time. Smaller pieces would cost more system calls.
const REWRITE_PIECE_BYTES: u64 = 1 << 20;

type WrittenEntry = (Arc<SharedGroup>, LogId, Location);

pub struct Writer {
    shared: Arc<Shared>,
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    node: NodeId,
    segment: Arc<Segment>,
    /// The offset in `segment` of the next frame.
    end: u64,
    file_size: u64,
    /// The number of the oldest segment that is still needed, which every frame records.
    oldest: u64,
    /// Whether the last frame may have records.
    needs_trailer: bool,
    frame: Vec<u8>,
    cache: EntryCache,
    /// A moving average.
    appends_per_frame: f32,
    slow_disk: SlowDiskDetector,
}

fn cache_bytes(shared: &Shared) -> u64 {
    MAX_CACHE_BYTES.min(shared.budget() / 4)
}

fn segment_bytes(shared: &Shared) -> u64 {
    (shared.budget() / 8).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES)
}

impl Writer {
    pub fn new(shared: Arc<Shared>, disk: Arc<dyn Disk>, dir: PathBuf, node: NodeId) -> Self {
        let (segment, end) = shared.segments.lock().values().next_back().expect("replay leaves a segment").clone();
        let oldest = shared.oldest_segment();
        let cache = EntryCache::new(cache_bytes(&shared));
        let needs_trailer = end > HEADER_BYTES as u64;
        Self {
            shared,
            disk,
            dir,
            node,
            segment,
            end,
            file_size: end,
            oldest,
            needs_trailer,
            frame: Vec::new(),
            cache,
            appends_per_frame: 0.0,
            slow_disk: SlowDiskDetector::default(),
        }
    }

    pub fn run(mut self) {
        let outcome = loop {
            let stepped = self.step();
            self.shared.ticks_until_hung.store(0, Relaxed);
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
        let mut intake = self.shared.intake.lock();
        while (intake.queue.is_empty() || intake.queue.is_held) && intake.closed.is_none() {
            if !self.needs_trailer {
                self.shared.wake_writer.wait(&mut intake);
            } else if !self.shared.wake_writer.wait_for(&mut intake, TRAILER_DELAY) {
                break;
            }
        }
        if intake.queue.is_empty() && !self.needs_trailer {
            return Ok(false);
        }
        if !intake.queue.stuck.is_empty() {
            let stuck = take(&mut intake.queue.stuck);
            drop(intake);
            return self.rewrite(&stuck).map(|()| true);
        }
        let mut dead = Vec::new();
        if take(&mut intake.queue.has_garbage) {
            dead = MutexGuard::unlocked(&mut intake, || garbage::collect(&self.shared));
            // A failure has emptied the queue of the records without which those segments are still needed.
            if let Some(error) = self.shared.failure.borrow().clone() {
                return Err(error);
            }
            self.oldest = self.shared.oldest_segment();
        }
        let Queue { records, callbacks, has_garbage, probe, bytes, runtime, .. } = take(&mut intake.queue);
        intake.queue.has_garbage = has_garbage;
        self.appends_per_frame += (callbacks.len() as f32 - self.appends_per_frame) / AVERAGED_FRAMES;
        intake.is_crowded = self.appends_per_frame > CROWDED_APPENDS;
        drop(intake);
        self.shared.ticks_until_hung.store(HUNG_TICKS + (bytes >> 20), Relaxed);

        if records.is_empty() && dead.is_empty() && !self.needs_trailer {
            callbacks.into_iter().for_each(|callback| callback(Ok(())));
            return if probe { self.probe().map(|()| true) } else { Ok(true) };
        }
        let written = self.write_frame(FrameKind::Records, &records).map(|locations| self.publish(locations));
        if let Err(error) = &written {
            self.shared.fail(error.clone());
        }
        // Newest first, because openraft then ignores the completions of a group's older appends. If it took in two
        // completions in quick succession, it would sleep for a tick of Tokio's timer, about 1 ms, between them.
        // The test `an_older_append_that_completes_last_is_ignored` pins this.
        let outcome = written.clone();
        let complete = move || callbacks.into_iter().rev().for_each(|callback| callback(outcome.clone()));
        match runtime {
            // From this thread, the first callback would wake a worker, which would send its one reply at once.
            Some(runtime) => drop(runtime.spawn(async move { complete() })),
            None => complete(),
        }
        written?;
        self.needs_trailer = !records.is_empty();

        // Each removal is synced before the next, so that a crash leaves no gap in the segments' numbers.
        for segment in dead {
            let removed = self.disk.remove(&segment.path).and_then(|()| self.disk.sync_dir(&self.dir));
            removed.map_err(|cause| Error::io("remove", &segment.path, cause))?;
        }
        if self.end >= segment_bytes(&self.shared) {
            self.roll()?;
        }
        Ok(true)
    }

    /// Writes and syncs one frame. Returns the locations of its entries.
    fn write_frame(&mut self, kind: FrameKind, records: &[(Arc<SharedGroup>, Record)]) -> Result<Vec<WrittenEntry>> {
        let Self { shared, frame, segment, end, .. } = self;
        frame.resize(FRAME_HEADER_BYTES, 0);
        let mut locations = Vec::with_capacity(records.len());
        for (group, record) in records {
            let start = frame.len();
            segment.put_record(frame, *end, &record.encode(group.id));
            if let Record::Entry(entry) = record {
                let (offset, bytes) = (*end + start as u64, (frame.len() - start) as u32);
                locations.push((group.clone(), entry.log_id, Location { segment: segment.number, offset, bytes }));
            }
        }
        segment.finish_frame(frame, *end, kind, self.oldest);

        let frame_end = *end + frame.len() as u64;
        if frame_end > self.file_size {
            let filled = (frame_end + ZERO_FILL_BYTES).min(segment_bytes(shared));
            self.file_size = if frame.len() <= SMALL_FRAME_BYTES { filled.max(frame_end) } else { frame_end };
            frame.resize((self.file_size - *end) as usize, 0);
        }
        let write_started = Instant::now();
        write(shared, segment, *end, frame)?;
        let started = Instant::now();
        sync(segment)?;
        let ended = Instant::now();
        shared.metrics.sync_latency.record(ended - started);
        shared.is_slow.store(self.slow_disk.record(frame.len() as u64, write_started, ended), Relaxed);
        // An empty frame does not advance the durable end: a copy of the log that lacks only that frame is not
        // stale.
        if !records.is_empty() {
            shared.durable_end.send_replace(LogPosition { segment: segment.number, offset: frame_end });
        }
        shared.metrics.written_bytes.fetch_add(frame_end - *end, Relaxed);
        *end = frame_end;
        frame.clear();
        frame.shrink_to(KEPT_BUFFER_BYTES);
        Ok(locations)
    }

    /// Writes zeros past the last frame, which changes nothing.
    fn probe(&mut self) -> Result<()> {
        let started = Instant::now();
        write(&self.shared, &self.segment, self.end, &[0; FRAME_ALIGNMENT])?;
        sync(&self.segment)?;
        self.shared.is_slow.store(self.slow_disk.record(0, started, Instant::now()), Relaxed);
        Ok(())
    }

    /// Writes and syncs one frame that [rewrites](rewrite) the entries of stuck groups, if that is worth it.
    fn rewrite(&mut self, stuck: &[GroupId]) -> Result<()> {
        let rewrites = rewrite::plan(&self.shared, stuck);
        let bytes: u64 = rewrites.iter().map(|rewrite| rewrite.bytes_before(u64::MAX)).sum();
        if rewrites.is_empty() {
            return Ok(());
        }
        self.shared.ticks_until_hung.store(HUNG_TICKS + (bytes >> 20), Relaxed);
        // The frame frees space only once it is complete, and every group would wait with it if it found none.
        if self.disk.space(&self.dir).is_ok_and(|space| space.free_bytes < 2 * bytes) {
            return Ok(());
        }
        let (start, mut offset) = (self.end, self.end + FRAME_HEADER_BYTES as u64);
        let copies =
            rewrites.iter().map(|rewrite| self.copy_entries(rewrite, &mut offset)).collect::<Result<Vec<_>>>()?;

        let Self { shared, segment, oldest, .. } = &*self;
        let end = offset.next_multiple_of(FRAME_ALIGNMENT as u64);
        let body_bytes = offset - start - FRAME_HEADER_BYTES as u64;
        let header = FrameHeader { body_bytes, oldest: *oldest, kind: FrameKind::Records };
        write(shared, segment, offset, &[0; FRAME_ALIGNMENT][..(end - offset) as usize])?;
        write(shared, segment, start, &segment.encode_frame_header(header, start))?;
        sync(segment)?;
        shared.durable_end.send_replace(LogPosition { segment: segment.number, offset: end });
        shared.metrics.written_bytes.fetch_add(end - start, Relaxed);

        self.end = end;
        self.file_size = self.file_size.max(end);
        self.needs_trailer = true;
        self.publish(Vec::new());
        rewrites.iter().zip(copies).for_each(|(rewrite, copies)| rewrite.publish(copies));
        self.shared.intake.lock().queue.has_garbage = true;
        Ok(())
    }

    /// Writes one group's records of a rewrite at `offset`, which it advances. Returns the locations of the entries.
    fn copy_entries(&self, rewrite: &GroupRewrite, offset: &mut u64) -> Result<Vec<Location>> {
        let (segment, group) = (&self.segment, rewrite.group.id);
        let (mut piece, mut copies) = (Vec::new(), Vec::with_capacity(rewrite.entries.len()));
        segment.put_record(&mut piece, *offset, &Record::Truncate(rewrite.entries[0].id.index).encode(group));
        let mut rest = &rewrite.entries[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fitting = rest.iter().take_while(|entry| {
                bytes += u64::from(entry.location.bytes);
                bytes <= REWRITE_PIECE_BYTES
            });
            let (batch, later) = rest.split_at(fitting.count().max(1));
            for entry in fetch(batch)? {
                let start = piece.len();
                segment.put_record(&mut piece, *offset, &Record::Entry(entry).encode(group));
                let bytes = (piece.len() - start) as u32;
                copies.push(Location { segment: segment.number, offset: *offset + start as u64, bytes });
            }
            write(&self.shared, segment, *offset, &piece)?;
            *offset += piece.len() as u64;
            piece.clear();
            rest = later;
        }
        Ok(copies)
    }

    /// Tells the index how long the segment now is, and where the new entries are.
    fn publish(&mut self, entries: Vec<WrittenEntry>) {
        self.shared.segments.lock().insert(self.segment.number, (self.segment.clone(), self.end));
        self.cache.set_capacity(cache_bytes(&self.shared));
        for (group, id, location) in entries {
            self.cache.mark_written(group, id, location);
        }
    }

    /// Creates the next segment, and then seals the present one.
    fn roll(&mut self) -> Result<()> {
        let next = match Segment::create(&*self.disk, &self.dir, self.segment.number + 1, self.node) {
            // With no space for a new segment, the present one grows for as long as it can.
            Err(cause) if is_out_of_space(&cause) => return Ok(()),
            created => created.map_err(|cause| Error::io("create a segment in", &self.dir, cause))?,
        };
        self.write_frame(FrameKind::Seal, &[])?;
        self.segment = Arc::new(next);
        self.end = HEADER_BYTES as u64;
        self.file_size = self.end;
        self.needs_trailer = false;
        self.publish(Vec::new());
        self.shared.intake.lock().queue.has_garbage = true;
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
            Err(cause) if is_out_of_space(&cause) && shared.intake.lock().closed.is_none() => {
                thread::sleep(SPACE_RETRY_DELAY);
            }
            written => return written.map_err(|cause| Error::io("write", &segment.path, cause)),
        }
    }
}

fn sync(segment: &Segment) -> Result<()> {
    segment.file.sync().map_err(|cause| Error::io("write", &segment.path, cause))
}
