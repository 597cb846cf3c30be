//! Answers and counts S3's requests.
//!
//! A request is counted when it has arrived in full, even if the client then abandons it. A read sees the object as it was
//! before the delay, and a write takes effect after the delay.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_MATCH, IF_NONE_MATCH, LAST_MODIFIED, RANGE};
use axum::http::{HeaderMap, HeaderName, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use parking_lot::Mutex;
use terrace_env::task::blocking;
use terrace_env::time::{Sleep, sleep};

use super::blob::{self, Blob, BlobDirectory};
use super::bucket::{self, Bucket, Object};
use super::delay::{Delays, Latency};
use super::wire::{self, element};

/// As in S3.
const MAX_KEYS_PER_PAGE: usize = 1000;
/// Copying this much to or from the page cache costs less CPU than handing the work to another thread.
const MAX_INLINE_BYTES: u64 = 128 << 10;

/// The requests that the model has received, including those that it refused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub gets: u64,
    pub get_bytes: u64,
    /// As S3 bills them: the start, each part and the completion of a multipart upload count one each.
    pub puts: u64,
    pub put_bytes: u64,
    pub heads: u64,
    /// One for each page.
    pub lists: u64,
    /// A bulk delete counts once.
    pub deletes: u64,
}

impl Counts {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            gets: self.gets - earlier.gets,
            get_bytes: self.get_bytes - earlier.get_bytes,
            puts: self.puts - earlier.puts,
            put_bytes: self.put_bytes - earlier.put_bytes,
            heads: self.heads - earlier.heads,
            lists: self.lists - earlier.lists,
            deletes: self.deletes - earlier.deletes,
        }
    }
}

/// An HTTP status, and S3's code for the error.
struct Refusal(StatusCode, &'static str);

const NO_SUCH_KEY: Refusal = Refusal(StatusCode::NOT_FOUND, "NoSuchKey");
const NO_SUCH_UPLOAD: Refusal = Refusal(StatusCode::NOT_FOUND, "NoSuchUpload");
const PRECONDITION_FAILED: Refusal = Refusal(StatusCode::PRECONDITION_FAILED, "PreconditionFailed");
const INVALID_RANGE: Refusal = Refusal(StatusCode::RANGE_NOT_SATISFIABLE, "InvalidRange");
const INVALID_ARGUMENT: Refusal = Refusal(StatusCode::BAD_REQUEST, "InvalidArgument");
const INVALID_PART: Refusal = Refusal(StatusCode::BAD_REQUEST, "InvalidPart");
const INCOMPLETE_BODY: Refusal = Refusal(StatusCode::BAD_REQUEST, "IncompleteBody");
const NOT_IMPLEMENTED: Refusal = Refusal(StatusCode::NOT_IMPLEMENTED, "NotImplemented");
const INTERNAL_ERROR: Refusal = Refusal(StatusCode::INTERNAL_SERVER_ERROR, "InternalError");

type Answer = Result<Response, Refusal>;

/// A request that has arrived in full.
struct Call {
    key: String,
    query: BTreeMap<String, String>,
    headers: HeaderMap,
    body: Vec<Bytes>,
}

impl Call {
    fn parameter(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    fn number(&self, name: &str) -> Result<u64, Refusal> {
        self.parameter(name).and_then(|text| text.parse().ok()).ok_or(INVALID_ARGUMENT)
    }

    fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Whether the header `condition` names the object's ETag. `None` if the request has no such header.
    fn matches(&self, condition: HeaderName, object: &Object) -> Option<bool> {
        self.header(condition).map(|etag| etag == "*" || etag == object.etag)
    }

    fn xml_texts(&self, name: &str) -> Vec<String> {
        wire::texts(&String::from_utf8_lossy(&self.body.concat()), name)
    }
}

pub(super) struct Service {
    pub counts: Mutex<Counts>,
    pub bucket: Mutex<Bucket>,
    pub directory: Arc<BlobDirectory>,
    /// The first failure of the model's own files, such as a full disk.
    pub failure: Mutex<Option<String>>,
    delays: Mutex<Delays>,
}

impl Service {
    pub fn new(median: Duration, seed: u64) -> io::Result<Self> {
        Ok(Self {
            counts: Mutex::default(),
            bucket: Mutex::default(),
            directory: Arc::new(BlobDirectory::new()?),
            failure: Mutex::default(),
            delays: Mutex::new(Delays::new(median, seed)),
        })
    }

    pub async fn handle(&self, request: Request) -> Response {
        self.route(request).await.unwrap_or_else(|Refusal(status, code)| {
            (status, format!("<Error>{}</Error>", element("Code", code))).into_response()
        })
    }

    async fn route(&self, request: Request) -> Answer {
        let (head, body) = request.into_parts();
        let call = Call {
            key: wire::key(head.uri.path()),
            query: wire::query(head.uri.query().unwrap_or_default()),
            headers: head.headers,
            body: body.into_data_stream().try_collect().await.map_err(|_| INCOMPLETE_BODY)?,
        };
        let has = |name: &str| call.query.contains_key(name);
        match head.method {
            _ if call.headers.contains_key("x-amz-copy-source") => Err(NOT_IMPLEMENTED),
            Method::GET if has("list-type") => self.list(&call).await,
            Method::GET => self.get(&call).await,
            Method::HEAD => self.head(&call).await,
            Method::PUT if has("uploadId") => self.put_part(&call).await,
            Method::PUT => self.put(&call).await,
            Method::POST if has("uploads") => self.start_upload().await,
            Method::POST if has("uploadId") => self.complete_upload(&call).await,
            Method::POST if has("delete") => self.delete_many(&call).await,
            Method::DELETE => self.delete(&call).await,
            _ => Err(NOT_IMPLEMENTED),
        }
    }

    /// The delay runs from this call, so the model's own work overlaps it.
    fn delay(&self, latency: Latency, bytes: u64) -> Sleep {
        sleep(self.delays.lock().sample(latency, bytes))
    }

    async fn file_io<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let outcome = if bytes <= MAX_INLINE_BYTES {
            work()
        } else {
            blocking(move || Ok(work())).await.map_err(|_| INTERNAL_ERROR)?
        };
        outcome.map_err(|error| {
            self.failure.lock().get_or_insert_with(|| error.to_string());
            INTERNAL_ERROR
        })
    }

    /// The object of a GET or a HEAD, if the request's conditions hold.
    fn find(&self, call: &Call) -> Result<Arc<Object>, Refusal> {
        let object = self.bucket.lock().objects.get(&call.key).cloned().ok_or(NO_SUCH_KEY)?;
        if call.matches(IF_MATCH, &object) == Some(false) {
            Err(PRECONDITION_FAILED)
        } else if call.matches(IF_NONE_MATCH, &object) == Some(true) {
            Err(Refusal(StatusCode::NOT_MODIFIED, "NotModified"))
        } else {
            Ok(object)
        }
    }

    async fn get(&self, call: &Call) -> Answer {
        let found = self.find(call).and_then(|object| match call.header(RANGE) {
            Some(header) => Ok((wire::range(header, object.size).ok_or(INVALID_RANGE)?, object)),
            None => Ok((0..object.size, object)),
        });
        let bytes = found.as_ref().map_or(0, |(range, _)| range.end - range.start);
        {
            let mut counts = self.counts.lock();
            counts.gets += 1;
            counts.get_bytes += bytes;
        }
        let delay = self.delay(Latency::Single, bytes);
        let answer = async {
            let (range, object) = found?;
            let (source, wanted) = (object.clone(), range.clone());
            let body = Body::from(self.file_io(bytes, move || blob::read(&source.blobs, wanted)).await?);
            if call.header(RANGE).is_none() {
                return Ok((describe(&object), body).into_response());
            }
            let content_range = [(CONTENT_RANGE, format!("bytes {}-{}/{}", range.start, range.end - 1, object.size))];
            Ok((StatusCode::PARTIAL_CONTENT, describe(&object), content_range, body).into_response())
        };
        let answer = answer.await;
        delay.await;
        answer
    }

    async fn head(&self, call: &Call) -> Answer {
        self.counts.lock().heads += 1;
        let found = self.find(call);
        self.delay(Latency::Single, 0).await;
        let object = found?;
        Ok((describe(&object), [(CONTENT_LENGTH, object.size.to_string())]).into_response())
    }

    /// Counts a PUT, stores its body, and waits out its delay.
    async fn receive(&self, call: &Call) -> Result<Arc<Blob>, Refusal> {
        let bytes = call.body.iter().map(|chunk| chunk.len() as u64).sum();
        {
            let mut counts = self.counts.lock();
            counts.puts += 1;
            counts.put_bytes += bytes;
        }
        let delay = self.delay(Latency::Double, bytes);
        let (directory, chunks) = (self.directory.clone(), call.body.clone());
        let blob = self.file_io(bytes, move || directory.write(&chunks)).await;
        delay.await;
        blob
    }

    async fn put(&self, call: &Call) -> Answer {
        let blob = self.receive(call).await?;
        let etag = commit(&mut self.bucket.lock(), call, vec![blob])?;
        Ok([(ETAG, etag)].into_response())
    }

    async fn start_upload(&self) -> Answer {
        self.counts.lock().puts += 1;
        self.delay(Latency::Single, 0).await;
        let mut bucket = self.bucket.lock();
        bucket.last_upload_id += 1;
        let id = bucket.last_upload_id;
        bucket.uploads.insert(id, BTreeMap::new());
        Ok(xml("InitiateMultipartUploadResult", &element("UploadId", &id.to_string())))
    }

    async fn put_part(&self, call: &Call) -> Answer {
        let blob = self.receive(call).await?;
        let (id, part, etag) = (call.number("uploadId")?, call.number("partNumber")?, bucket::etag(&blob));
        self.bucket.lock().uploads.get_mut(&id).ok_or(NO_SUCH_UPLOAD)?.insert(part, blob);
        Ok([(ETAG, etag)].into_response())
    }

    async fn complete_upload(&self, call: &Call) -> Answer {
        self.counts.lock().puts += 1;
        self.delay(Latency::Double, 0).await;
        let (id, numbers) = (call.number("uploadId")?, call.xml_texts("PartNumber"));
        let mut bucket = self.bucket.lock();
        let parts = bucket.uploads.get(&id).ok_or(NO_SUCH_UPLOAD)?;
        let blobs: Option<Vec<_>> = numbers.iter().map(|number| parts.get(&number.parse().ok()?).cloned()).collect();
        let etag = commit(&mut bucket, call, blobs.filter(|blobs| !blobs.is_empty()).ok_or(INVALID_PART)?)?;
        bucket.uploads.remove(&id);
        Ok(xml("CompleteMultipartUploadResult", &element("ETag", &etag)))
    }

    /// Deletes an object, or aborts an upload.
    async fn delete(&self, call: &Call) -> Answer {
        self.counts.lock().deletes += 1;
        self.delay(Latency::Single, 0).await;
        if call.parameter("uploadId").is_some() {
            let id = call.number("uploadId")?;
            self.bucket.lock().uploads.remove(&id).ok_or(NO_SUCH_UPLOAD)?;
        } else {
            self.remove(std::slice::from_ref(&call.key)).await?;
        }
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    async fn delete_many(&self, call: &Call) -> Answer {
        self.counts.lock().deletes += 1;
        self.delay(Latency::Single, 0).await;
        let keys = call.xml_texts("Key");
        self.remove(&keys).await?;
        let deleted: String = keys.iter().map(|key| format!("<Deleted>{}</Deleted>", element("Key", key))).collect();
        Ok(xml("DeleteResult", &deleted))
    }

    /// Unlinks the files outside the bucket's lock, since that takes milliseconds for a large one.
    async fn remove(&self, keys: &[String]) -> Result<(), Refusal> {
        let removed: Vec<_> = keys.iter().filter_map(|key| self.bucket.lock().objects.remove(key)).collect();
        let bytes = removed.iter().map(|object| object.size).sum();
        let unlink = move || {
            drop(removed);
            Ok(())
        };
        self.file_io(bytes, unlink).await
    }

    async fn list(&self, call: &Call) -> Answer {
        self.counts.lock().lists += 1;
        self.delay(Latency::Double, 0).await;
        let prefix = call.parameter("prefix").unwrap_or_default();
        let delimiter = call.parameter("delimiter").filter(|delimiter| !delimiter.is_empty());
        let after = call.parameter("continuation-token").or(call.parameter("start-after")).unwrap_or_default();
        let limit = call.number("max-keys").map_or(MAX_KEYS_PER_PAGE, |max| MAX_KEYS_PER_PAGE.min(max as usize));
        let page = self.bucket.lock().list(prefix, delimiter, after, limit);

        let mut body = format!("<IsTruncated>{}</IsTruncated>", page.resume_after.is_some());
        body.extend(page.resume_after.map(|key| element("NextContinuationToken", &key)));
        for (key, object) in page.objects {
            let (key, size, modified) = (element("Key", &key), object.size, wire::iso_date(object.modified_ms));
            let rest =
                format!("<Size>{size}</Size><ETag>{}</ETag><LastModified>{modified}</LastModified>", object.etag);
            body += &format!("<Contents>{key}{rest}</Contents>");
        }
        for prefix in page.common_prefixes {
            body += &format!("<CommonPrefixes>{}</CommonPrefixes>", element("Prefix", &prefix));
        }
        Ok(xml("ListBucketResult", &body))
    }
}

/// Makes `blobs` the call's object, if the call's conditions hold. Returns the new ETag.
fn commit(bucket: &mut Bucket, call: &Call, blobs: Vec<Arc<Blob>>) -> Result<String, Refusal> {
    match bucket.objects.get(&call.key) {
        Some(old) if call.matches(IF_NONE_MATCH, old) == Some(true) => return Err(PRECONDITION_FAILED),
        Some(old) if call.matches(IF_MATCH, old) == Some(false) => return Err(PRECONDITION_FAILED),
        None if call.header(IF_MATCH).is_some() => return Err(NO_SUCH_KEY),
        _ => {}
    }
    let object = Object::new(blobs);
    let etag = object.etag.clone();
    bucket.objects.insert(call.key.clone(), Arc::new(object));
    Ok(etag)
}

fn describe(object: &Object) -> [(HeaderName, String); 2] {
    [(ETAG, object.etag.clone()), (LAST_MODIFIED, wire::http_date(object.modified_ms))]
}

fn xml(root: &str, children: &str) -> Response {
    format!("<{root}>{children}</{root}>").into_response()
}
