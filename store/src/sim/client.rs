//! Turns the calls of `object_store` into requests to a simulated store.

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path as Location;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

use super::SimStore;
use super::bucket::http_error;

/// S3's limit for one request.
const MAX_BULK_DELETE: usize = 1000;

#[async_trait]
impl ObjectStore for SimStore {
    async fn put_opts(&self, location: &Location, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let location = location.clone();
        self.request(move |bucket| bucket.put(location, payload.into(), options.mode)).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Location,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let id = self.request(|bucket| Ok(bucket.begin_upload())).await?;
        Ok(Box::new(Upload { store: self.clone(), id, location: location.clone(), part_count: 0 }))
    }

    async fn get_opts(&self, location: &Location, options: GetOptions) -> Result<GetResult> {
        let name = location.to_string();
        let (meta, bytes) = self.request(move |bucket| bucket.get(&name)).await?;
        options.check_preconditions(&meta)?;
        let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
        let range = range.map_err(|_| http_error("416 Range Not Satisfiable", "InvalidRange"))?;
        let body = stream::iter([Ok(bytes.slice(range.start as usize..range.end as usize))]);
        let payload = GetResultPayload::Stream(body.boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default(), extensions: Default::default() })
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Location>>) -> BoxStream<'static, Result<Location>> {
        let store = self.clone();
        let delete = move |batch: Vec<Result<Location>>| {
            let store = store.clone();
            async move {
                let batch = batch.into_iter().collect::<Result<Vec<_>>>()?;
                let deleted = store.request(move |bucket| {
                    batch.iter().for_each(|location| bucket.delete(location.as_ref()));
                    Ok(batch)
                });
                Ok::<_, Error>(stream::iter(deleted.await?).map(Ok))
            }
        };
        locations.chunks(MAX_BULK_DELETE).then(delete).try_flatten().boxed()
    }

    fn list(&self, directory: Option<&Location>) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = directory.filter(|it| !it.as_ref().is_empty()).map_or(String::new(), |it| format!("{it}/"));
        let (store, page_size) = (self.clone(), self.page_size());
        let next_page = move |position: Position| {
            let (store, prefix) = (store.clone(), prefix.clone());
            async move {
                let after = match position {
                    Position::Start => None,
                    Position::After(name) => Some(name),
                    Position::End => return Ok::<_, Error>(None),
                };
                let page: Vec<_> = store
                    .request(move |bucket| {
                        Ok(bucket.list(&prefix, after.as_deref()).take(page_size).cloned().collect())
                    })
                    .await?;
                let next = page
                    .get(page_size - 1)
                    .map_or(Position::End, |last: &ObjectMeta| Position::After(last.location.to_string()));
                Ok(Some((stream::iter(page).map(Ok), next)))
            }
        };
        stream::try_unfold(Position::Start, next_page).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Location>) -> Result<ListResult> {
        Err(unused())
    }

    async fn copy_opts(&self, _: &Location, _: &Location, _: CopyOptions) -> Result<()> {
        Err(unused())
    }
}

/// The answer to the requests that Terrace never sends.
fn unused() -> Error {
    http_error("501 Not Implemented", "NotImplemented")
}

/// How far a listing has got.
enum Position {
    Start,
    After(String),
    End,
}

#[derive(Debug)]
struct Upload {
    store: SimStore,
    id: u64,
    location: Location,
    part_count: usize,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (store, id, number) = (self.store.clone(), self.id, self.part_count);
        self.part_count += 1;
        async move { store.request(move |bucket| bucket.put_part(id, number, data.into())).await }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let (id, part_count, location) = (self.id, self.part_count, self.location.clone());
        self.store.request(move |bucket| bucket.complete_upload(id, part_count, location)).await
    }

    async fn abort(&mut self) -> Result<()> {
        let id = self.id;
        self.store.request(move |bucket| bucket.end_upload(id).map(drop)).await
    }
}
