use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::delay::{Delays, Latency};
use super::{Counts, S3Model, wire};

fn builder(model: &S3Model) -> AmazonS3Builder {
    let builder = AmazonS3Builder::new().with_bucket_name("bucket").with_allow_http(true);
    let variables = model.variables().into_iter();
    variables.fold(builder, |builder, (name, value)| builder.with_config(name.to_lowercase().parse().unwrap(), value))
}

async fn start() -> (S3Model, AmazonS3) {
    let model = S3Model::start(Duration::ZERO, 0).await.unwrap();
    let client = builder(&model).build().unwrap();
    (model, client)
}

#[tokio::test]
async fn reads_return_their_range_and_are_counted() {
    let (model, s3) = start().await;
    let path = Path::from("a/b c+d&é");
    s3.put(&path, "0123456789".into()).await.unwrap();
    for (range, expected) in [
        (None, "0123456789"),
        (Some(GetRange::Bounded(2..5)), "234"),
        (Some(GetRange::Bounded(8..99)), "89"),
        (Some(GetRange::Offset(7)), "789"),
        (Some(GetRange::Suffix(4)), "6789"),
    ] {
        let found = s3.get_opts(&path, GetOptions { range, ..GetOptions::default() }).await.unwrap();
        assert_eq!(found.bytes().await.unwrap(), expected);
    }
    assert!(s3.get_range(&path, 10..11).await.unwrap_err().to_string().contains("InvalidRange"));
    assert!(matches!(s3.get(&"missing".into()).await, Err(Error::NotFound { .. })));
    assert!(matches!(s3.head(&"missing".into()).await, Err(Error::NotFound { .. })));
    let head = s3.head(&path).await.unwrap();
    assert_eq!(head.size, 10);
    assert_eq!(s3.list(None).try_collect::<Vec<_>>().await.unwrap(), [head]);
    assert_eq!(
        model.counts(),
        Counts { gets: 7, get_bytes: 22, puts: 1, put_bytes: 10, heads: 2, lists: 1, deletes: 0 }
    );
}

#[tokio::test]
async fn a_conditional_put_has_one_winner() {
    let (model, s3) = start().await;
    let path = Path::from("marker");
    let create = || s3.put_opts(&path, "first".into(), PutMode::Create.into());
    let (won, lost): (Vec<_>, Vec<_>) =
        futures::future::join_all([create(), create(), create()]).await.into_iter().partition(Result::is_ok);
    assert!(matches!(lost[..], [Err(Error::AlreadyExists { .. }), Err(Error::AlreadyExists { .. })]));

    let version = UpdateVersion::from(won.into_iter().next().unwrap().unwrap());
    let update = |text: &'static str| s3.put_opts(&path, text.into(), PutMode::Update(version.clone()).into());
    update("second").await.unwrap();
    assert!(matches!(update("stale").await, Err(Error::Precondition { .. })));
    assert_eq!(s3.get(&path).await.unwrap().bytes().await.unwrap(), "second");
    assert_eq!((model.counts().puts, model.stored_bytes()), (5, 6));
}

#[tokio::test]
async fn a_multipart_upload_appears_when_it_is_complete() {
    let (model, s3) = start().await;
    let path = Path::from("large");
    let bytes: Vec<u8> = (0..500_000u32).map(|at| (at % 251) as u8).collect();
    let mut upload = s3.put_multipart(&path).await.unwrap();
    let parts: Vec<_> = bytes.chunks(200_000).map(|part| upload.put_part(part.to_vec().into())).collect();
    for part in parts.into_iter().rev() {
        part.await.unwrap();
    }
    assert_eq!(model.stored_bytes(), 0);
    upload.complete().await.unwrap();
    assert_eq!(model.counts(), Counts { puts: 5, put_bytes: 500_000, ..Counts::default() });
    assert_eq!(s3.get_range(&path, 199_999..400_001).await.unwrap(), bytes[199_999..400_001]);

    let mut aborted = s3.put_multipart(&path).await.unwrap();
    aborted.put_part("other".into()).await.unwrap();
    aborted.abort().await.unwrap();
    assert!(aborted.complete().await.is_err());
    assert_eq!(s3.get(&path).await.unwrap().bytes().await.unwrap(), bytes);
}

#[tokio::test]
async fn listings_and_bulk_deletes_take_a_request_for_each_thousand_keys() {
    let (model, s3) = start().await;
    let paths: Vec<_> = (0..1001).map(|number| Path::from(format!("t/{number:04}&'"))).collect();
    let outside = Path::from("u");
    let puts = stream::iter(paths.iter().chain([&outside])).map(|path| s3.put(path, "x".into()));
    puts.buffer_unordered(16).try_collect::<Vec<_>>().await.unwrap();

    let before = model.counts();
    let listed = s3.list(Some(&"t".into())).map_ok(|object| object.location);
    assert_eq!(listed.try_collect::<Vec<_>>().await.unwrap(), paths);
    assert_eq!(s3.list_with_offset(Some(&"t".into()), &paths[997]).count().await, 3);
    let deleted = s3.delete_stream(stream::iter(paths).map(Ok).boxed());
    assert_eq!(deleted.try_collect::<Vec<_>>().await.unwrap().len(), 1001);
    assert_eq!(model.counts().since(before), Counts { lists: 3, deletes: 2, ..Counts::default() });
    assert_eq!(model.stored_bytes(), 1);

    let single = builder(&model).with_disable_bulk_delete(true).build().unwrap();
    single.delete(&outside).await.unwrap();
    assert_eq!((model.counts().deletes, model.stored_bytes()), (3, 0));
}

#[tokio::test]
async fn a_common_prefix_is_listed_once_across_pages() {
    let (_model, s3) = start().await;
    for key in ["t/a", "t/b/1", "t/b/2", "t/c/1/x", "t/d", "u/e"] {
        s3.put(&key.into(), "".into()).await.unwrap();
    }
    let (mut pages, mut page_token) = (Vec::new(), None);
    loop {
        let options =
            PaginatedListOptions { delimiter: Some("/".into()), max_keys: Some(2), page_token, ..Default::default() };
        let page = s3.list_paginated(Some("t/"), options).await.unwrap();
        pages.push(format!("{} {}", page.result.objects[0].location, page.result.common_prefixes[0]));
        page_token = page.page_token;
        if page_token.is_none() {
            break;
        }
    }
    assert_eq!(pages, ["t/a t/b", "t/d t/c"]);
}

#[tokio::test]
async fn terrace_keeps_its_documents_in_the_model() {
    let (model, s3) = start().await;
    let store = terrace_store::Store::over(Arc::new(s3));
    store.probe("test").await.unwrap();
    store.put_document("nodes/1", b"first").await.unwrap();
    assert_eq!(store.create_document("nodes/1", b"second").await.unwrap().unwrap(), "first");
    assert_eq!(store.list("nodes").await.unwrap().len(), 1);
    store.delete("nodes/1").await.unwrap();
    assert_eq!((store.get_document("nodes/1").await.unwrap(), model.stored_bytes()), (None, 0));
}

#[test]
fn delays_have_the_median_tail_and_bandwidth_of_s3() {
    const DRAWS: usize = 100_000;
    for (latency, bytes, p50_ms, p99_ms) in
        [(Latency::Single, 0, 25.0, 100.0), (Latency::Double, 0, 50.0, 200.0), (Latency::Single, 9 << 20, 125.0, 200.0)]
    {
        let mut delays = Delays::new(S3Model::MEDIAN, 1);
        let mut drawn: Vec<_> = (0..DRAWS).map(|_| delays.sample(latency, bytes)).collect();
        drawn.sort();
        for (percentile, expected_ms) in [(50, p50_ms), (99, p99_ms)] {
            let found_ms = drawn[DRAWS * percentile / 100].as_secs_f64() * 1000.0;
            assert!((found_ms / expected_ms - 1.0).abs() < 0.03, "p{percentile} is {found_ms} ms, not {expected_ms}");
        }
    }
}

#[test]
fn a_seed_fixes_the_delays() {
    let first = |seed| Delays::new(S3Model::MEDIAN, seed).sample(Latency::Single, 0);
    assert_eq!(first(1), first(1));
    assert_ne!(first(1), first(2));
}

#[test]
fn a_header_has_the_date_format_of_http() {
    assert_eq!(wire::http_date(784_111_777_000), "Sun, 06 Nov 1994 08:49:37 GMT");
}
