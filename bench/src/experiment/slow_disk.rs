//! A model of remote storage: a directory that allows 2,000 requests a second, with a latency of 1 ms and a bandwidth
//! of 200 MiB/s in each direction.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;
use terrace_env::time::{Instant, sleep_until};

const REQUEST_INTERVAL: Duration = Duration::from_micros(500);
const LATENCY: Duration = Duration::from_millis(1);
const BYTES_PER_SECOND: f64 = (200 << 20) as f64;

/// Only reads and writes of objects are slowed down.
#[derive(Debug)]
pub struct SlowDisk {
    dir: LocalFileSystem,
    link: Arc<Link>,
}

/// The modelled network link.
#[derive(Debug)]
struct Link(Mutex<LinkState>);

#[derive(Debug)]
struct LinkState {
    /// When the next request may start.
    next_start: Instant,
    /// When each [`Direction`] has finished its transfers.
    free_at: [Instant; 2],
    traffic: Traffic,
}

/// Read requests, bytes read, write requests and bytes written.
pub type Traffic = [u64; 4];

#[derive(Clone, Copy)]
enum Direction {
    Down,
    Up,
}

impl Link {
    fn new(now: Instant) -> Self {
        Self(Mutex::new(LinkState { next_start: now, free_at: [now; 2], traffic: Traffic::default() }))
    }

    /// Queues a request that was made at `made`, and returns the time at which it is answered.
    fn enqueue(&self, made: Instant, direction: Direction, bytes: u64) -> Instant {
        let state = &mut *self.0.lock();
        state.traffic[2 * direction as usize] += 1;
        state.traffic[2 * direction as usize + 1] += bytes;
        let (start, free) = (made.max(state.next_start), &mut state.free_at[direction as usize]);
        state.next_start = start + REQUEST_INTERVAL;
        *free = start.max(*free) + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND);
        *free + LATENCY
    }

    fn send(&self, payload: &PutPayload) -> Instant {
        self.enqueue(Instant::now(), Direction::Up, payload.content_length() as u64)
    }
}

impl SlowDisk {
    pub fn new(dir: &std::path::Path) -> terrace_client::Result<Self> {
        let dir = LocalFileSystem::new_with_prefix(dir);
        let dir = dir.map_err(|cause| terrace_client::Error::unavailable(cause.to_string()))?;
        Ok(Self { dir, link: Arc::new(Link::new(Instant::now())) })
    }

    pub fn traffic(&self) -> Traffic {
        self.link.0.lock().traffic
    }
}

impl fmt::Display for SlowDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("on the slow disk")
    }
}

#[async_trait]
impl ObjectStore for SlowDisk {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let answered = self.link.send(&payload);
        let result = self.dir.put_opts(location, payload, options).await;
        sleep_until(answered).await;
        result
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(SlowUpload(self.dir.put_multipart_opts(path, options).await?, self.link.clone())))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let made = Instant::now();
        let result = self.dir.get_opts(location, options).await?;
        sleep_until(self.link.enqueue(made, Direction::Down, result.range.end - result.range.start)).await;
        Ok(result)
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.dir.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.dir.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.dir.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.dir.copy_opts(from, to, options).await
    }
}

#[derive(Debug)]
struct SlowUpload(Box<dyn MultipartUpload>, Arc<Link>);

#[async_trait]
impl MultipartUpload for SlowUpload {
    fn put_part(&mut self, payload: PutPayload) -> UploadPart {
        let (answered, part) = (self.1.send(&payload), self.0.put_part(payload));
        Box::pin(async move { tokio::join!(part, sleep_until(answered)).0 })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.0.complete().await
    }

    async fn abort(&mut self) -> Result<()> {
        self.0.abort().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_queue_for_their_turn_and_for_their_direction() {
        let now = Instant::now();
        let link = Link::new(now);
        let answer_us = |direction, bytes| (link.enqueue(now, direction, bytes) - now).as_micros();
        assert_eq!(answer_us(Direction::Down, 200 << 20), 1_001_000);
        assert_eq!(answer_us(Direction::Up, 0), 1500);
        assert_eq!(answer_us(Direction::Down, 100 << 20), 1_501_000);
    }
}
