//! A store that delays reads, and counts them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult,
};
use parking_lot::Mutex;
use tokio::time::sleep;

#[derive(Debug, Default, Clone, Copy)]
pub struct Traffic {
    pub requests: u64,
    pub bytes: u64,
    in_flight: u64,
    pub max_in_flight: u64,
    /// The requests that began while no other was in flight.
    pub lone_requests: u64,
    is_down: bool,
}

#[derive(Debug)]
pub struct SlowStore {
    objects: Arc<InMemory>,
    traffic: Mutex<Traffic>,
}

impl SlowStore {
    pub fn new(objects: Arc<InMemory>) -> Self {
        Self { objects, traffic: Mutex::default() }
    }

    /// The traffic since the last call. It also ends an outage.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut *self.traffic.lock())
    }

    pub fn begin_outage(&self) {
        self.traffic.lock().is_down = true;
    }
}

struct InFlight<'a>(&'a SlowStore);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.traffic.lock().in_flight -= 1;
    }
}

impl fmt::Display for SlowStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("slow")
    }
}

#[async_trait]
impl ObjectStore for SlowStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        let result = self.objects.get_opts(path, options).await?;
        {
            let traffic = &mut *self.traffic.lock();
            traffic.requests += 1;
            traffic.bytes += result.range.end - result.range.start;
            traffic.lone_requests += u64::from(traffic.in_flight == 0);
            traffic.in_flight += 1;
            traffic.max_in_flight = traffic.max_in_flight.max(traffic.in_flight);
        }
        let _in_flight = InFlight(self);
        // Below the shortest delay of a hedged read, which would add requests.
        sleep(Duration::from_millis(5)).await;
        match self.traffic.lock().is_down {
            true => Err(object_store::Error::Generic { store: "slow", source: "it is down".into() }),
            false => Ok(result),
        }
    }

    async fn put_opts(&self, path: &Path, bytes: PutPayload, options: PutOptions) -> object_store::Result<PutResult> {
        self.objects.put_opts(path, bytes, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.objects.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        self.objects.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> object_store::Result<()> {
        self.objects.copy_opts(from, to, options).await
    }
}
