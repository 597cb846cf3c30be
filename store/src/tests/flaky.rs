//! An in-memory backend whose next requests fail in the ways that a test plans.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Step {
    Work,
    Fail,
    Hang,
    /// The store answers 503 SlowDown after a millisecond.
    SlowDown,
    /// A read's reply ends early, with no error.
    Cut,
    /// A read's reply has the right length and the wrong bytes.
    Garble,
    /// An object seems not to exist.
    Miss,
    /// A write ignores its condition.
    Overwrite,
    /// A delete fails for its first object, and succeeds for the others.
    KeepFirst,
}

#[derive(Debug, Clone, Default)]
pub struct Flaky {
    pub memory: Arc<InMemory>,
    pub requests: Arc<AtomicUsize>,
    pub aborts: Arc<AtomicUsize>,
    steps: Arc<Mutex<VecDeque<Step>>>,
}

impl Flaky {
    /// Sets what the next requests do. Any after those succeed. Resets the count of requests.
    pub fn plan(&self, steps: impl IntoIterator<Item = Step>) {
        *self.steps.lock() = steps.into_iter().collect();
        self.requests.store(0, SeqCst);
    }

    async fn step(self) -> Result<Step> {
        self.requests.fetch_add(1, SeqCst);
        let step = self.steps.lock().pop_front().unwrap_or(Step::Work);
        match step {
            Step::Fail => Err(Error::Generic { store: "flaky", source: "it broke".into() }),
            Step::SlowDown => {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
                Err(Error::Generic {
                    store: "flaky",
                    source: "status code: 503 Slow Down: <Code>SlowDown</Code>".into(),
                })
            }
            Step::Hang => std::future::pending().await,
            Step::Miss => Err(Error::NotFound { path: String::new(), source: "it is hidden".into() }),
            Step::Work | Step::Cut | Step::Garble | Step::Overwrite | Step::KeepFirst => Ok(step),
        }
    }
}

impl fmt::Display for Flaky {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("flaky")
    }
}

#[async_trait]
impl ObjectStore for Flaky {
    async fn put_opts(&self, name: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let options = if self.clone().step().await? == Step::Overwrite { PutOptions::default() } else { options };
        self.memory.put_opts(name, payload, options).await
    }

    async fn put_multipart_opts(&self, name: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.clone().step().await?;
        Ok(Box::new(Upload(self.clone(), self.memory.put_multipart_opts(name, options).await?)))
    }

    async fn get_opts(&self, name: &Path, options: GetOptions) -> Result<GetResult> {
        let step = self.clone().step().await?;
        let mut reply = self.memory.get_opts(name, options).await?;
        if matches!(step, Step::Cut | Step::Garble)
            && let GetResultPayload::Stream(body) = reply.payload
        {
            let spoil = move |bytes: Bytes| match step {
                Step::Cut => bytes.slice(..bytes.len() / 2),
                _ => bytes.iter().map(|byte| !byte).collect(),
            };
            reply.payload = GetResultPayload::Stream(body.map_ok(spoil).boxed());
            return Ok(reply);
        }
        Ok(reply)
    }

    fn delete_stream(&self, names: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let memory = self.memory.clone();
        let delete = move |step: Step| {
            if step != Step::KeepFirst {
                return memory.delete_stream(names);
            }
            let kept = Err(Error::Generic { store: "flaky", source: "it is kept".into() });
            stream::iter([kept]).chain(memory.delete_stream(names.skip(1).boxed())).boxed()
        };
        stream::once(self.clone().step().map(|step| step.map(delete))).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let listed = self.memory.list(prefix);
        stream::once(self.clone().step().map(|step| step.map(|_| listed))).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.memory.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.memory.copy_opts(from, to, options).await
    }
}

#[derive(Debug)]
struct Upload(Flaky, Box<dyn MultipartUpload>);

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (step, sent) = (self.0.clone().step(), self.1.put_part(data));
        async move { step.await.and(sent.await) }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.0.clone().step().await?;
        self.1.complete().await
    }

    async fn abort(&mut self) -> Result<()> {
        self.0.aborts.fetch_add(1, SeqCst);
        self.1.abort().await
    }
}
