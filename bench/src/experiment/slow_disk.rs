//! A model of remote storage: a folder behind 2,000 requests a second, 1 ms each, and 200 MiB/s each way.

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

const BETWEEN_REQUESTS: Duration = Duration::from_micros(500);
const LATENCY: Duration = Duration::from_millis(1);
const BYTES_PER_SECOND: f64 = (200 << 20) as f64;

/// Only reads and writes of objects are slowed down.
#[derive(Debug)]
pub struct SlowDisk {
    folder: LocalFileSystem,
    link: Arc<Link>,
}

/// When the next request may start, and when each [`Direction`] is free again.
#[derive(Debug)]
struct Link(Mutex<(Instant, [Instant; 2])>, Mutex<Traffic>);

/// Requests and bytes down, and requests and bytes up.
pub type Traffic = [u64; 4];

#[derive(Clone, Copy)]
enum Direction {
    Down,
    Up,
}

impl Link {
    /// Books a request that was made at `made`, and returns when it is answered.
    fn book(&self, made: Instant, direction: Direction, bytes: u64) -> Instant {
        self.1.lock()[2 * direction as usize..].iter_mut().zip([1, bytes]).for_each(|(total, more)| *total += more);
        let (next, free) = &mut *self.0.lock();
        let (start, free) = (made.max(*next), &mut free[direction as usize]);
        *next = start + BETWEEN_REQUESTS;
        *free = start.max(*free) + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND);
        *free + LATENCY
    }

    fn send(&self, payload: &PutPayload) -> Instant {
        self.book(Instant::now(), Direction::Up, payload.content_length() as u64)
    }
}

impl SlowDisk {
    pub fn new(folder: &std::path::Path) -> terrace_client::Result<Self> {
        let folder = LocalFileSystem::new_with_prefix(folder);
        let folder = folder.map_err(|cause| terrace_client::Error::unavailable(cause.to_string()))?;
        let now = Instant::now();
        Ok(Self { folder, link: Arc::new(Link(Mutex::new((now, [now; 2])), Mutex::default())) })
    }

    pub fn traffic(&self) -> Traffic {
        *self.link.1.lock()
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
        let result = self.folder.put_opts(location, payload, options).await;
        sleep_until(answered).await;
        result
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(SlowUpload(self.folder.put_multipart_opts(path, options).await?, self.link.clone())))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let made = Instant::now();
        let result = self.folder.get_opts(location, options).await?;
        sleep_until(self.link.book(made, Direction::Down, result.range.end - result.range.start)).await;
        Ok(result)
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.folder.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.folder.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.folder.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.folder.copy_opts(from, to, options).await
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
        let link = Link(Mutex::new((now, [now; 2])), Mutex::default());
        let answer_us = |direction, bytes| (link.book(now, direction, bytes) - now).as_micros();
        assert_eq!(answer_us(Direction::Down, 200 << 20), 1_001_000);
        assert_eq!(answer_us(Direction::Up, 0), 1500);
        assert_eq!(answer_us(Direction::Down, 100 << 20), 1_501_000);
    }
}
