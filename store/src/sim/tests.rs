use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, TryStreamExt};
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use terrace_env::sim::{Host, run, sleep, true_time_ms};
use terrace_env::time::timeout;

use super::{SimStore, StoreFault};
use crate::error::RequestError;

const SECOND: Duration = Duration::from_secs(1);

fn store() -> SimStore {
    SimStore::at("sim://store")
}

async fn put(name: &'static str) -> Result<(), RequestError> {
    store().put_opts(&name.into(), "bytes".into(), PutMode::Create.into()).await?;
    Ok(())
}

#[test]
fn conditions_ranges_and_times_are_as_in_s3() {
    run(1, async {
        sleep(SECOND).await;
        let before = true_time_ms();
        put("a").await.unwrap();
        assert!(matches!(put("a").await, Err(RequestError::AlreadyExists)));
        let get = async |name: &str, range| {
            store().get_opts(&name.into(), GetOptions::new().with_range(Some(range))).await.map_err(RequestError::from)
        };
        let reply = get("a", 3..9).await.unwrap();
        assert!((before..true_time_ms()).contains(&(reply.meta.last_modified.timestamp_millis() as u64)));
        assert_eq!(reply.bytes().await.unwrap(), "es");
        assert!(matches!(get("a", 5..9).await, Err(RequestError::BadRange(_))));
        assert!(matches!(get("b", 0..1).await, Err(RequestError::NotFound)));
    });
}

#[test]
fn an_upload_appears_only_when_it_is_completed_with_all_its_parts() {
    run(1, async {
        let mut upload = store().put_multipart(&"a".into()).await.unwrap();
        let (first, second) = (upload.put_part("one".into()), upload.put_part("two".into()));
        second.await.unwrap();
        upload.complete().await.unwrap_err();
        first.await.unwrap();
        assert_eq!(store().read("a"), None);
        upload.complete().await.unwrap();
        assert_eq!(store().read("a").unwrap(), "onetwo");
        upload.complete().await.unwrap_err();
    });
}

#[test]
fn a_listing_has_each_object_of_its_directory_once_and_observers_hear_only_of_requests() {
    run(1, async {
        let changes = Arc::new(Mutex::new(Vec::new()));
        let seen = changes.clone();
        store().on_change(move |name, contents, _| seen.lock().push((name.to_owned(), contents.is_some())));
        let names: Vec<_> = (100..140).map(|n| format!("d/{n}")).collect();
        names.iter().map(String::as_str).chain(["c", "d2/1"]).for_each(|name| store().write(name, "bytes"));
        for _ in 0..10 {
            let listed = ObjectStore::list(&store(), Some(&"d".into())).map_ok(|meta| meta.location.to_string());
            assert_eq!(listed.try_collect::<Vec<_>>().await.unwrap(), names);
        }
        assert!(store().requests() > 10, "no listing had several pages");

        put("new").await.unwrap();
        for name in ["c", "absent"] {
            store().delete(&name.into()).await.unwrap();
        }
        assert_eq!(*changes.lock(), [("new".to_owned(), true), ("c".to_owned(), false)]);
    });
}

#[test]
fn a_request_that_has_been_sent_takes_effect_without_its_sender() {
    run(1, async {
        assert!(put("abandoned").now_or_never().is_none());
        for (name, is_applied) in [("applied", true), ("lost", false)] {
            let host = Host::new(name);
            let fault = store().begin(Some(&host), StoreFault::Kill { after: 1, is_applied }, 1.0);
            host.start().spawn(async move {
                put("first").await.ok();
                futures::join!(put(name), put("from the dead"))
            });
            sleep(SECOND).await;
            assert!(host.process().is_none() && fault.hits() == 1);
        }
        let names: Vec<_> = store().list("").into_iter().map(|(name, _)| name).collect();
        assert_eq!(names, ["abandoned", "applied", "first"]);
    });
}

#[test]
fn each_fault_has_its_own_reply_and_effect() {
    // The reply, whether the object exists a second later, and whether it exists long after the fault.
    let cases = [
        (StoreFault::Fail, "failed", false, false),
        (StoreFault::Throttle, "throttled", false, false),
        (StoreFault::Hang, "none", false, false),
        (StoreFault::Stall, "none", false, true),
        (StoreFault::Slow(3000 * SECOND), "none", false, true),
        (StoreFault::LoseReply, "failed", true, true),
        (StoreFault::Late(60 * SECOND), "failed", false, true),
    ];
    for (fault, reply, exists_soon, exists_later) in cases {
        let found = run(1, async move {
            let _elsewhere = store().begin(Some(&Host::new("other")), StoreFault::Hang, 1.0);
            put("before").await.unwrap();
            let active = store().begin(None, fault, 1.0);
            let reply = match timeout(SECOND, put("a")).await {
                Ok(Err(RequestError::Failed(_))) => "failed",
                Ok(Err(RequestError::Throttled(_))) => "throttled",
                Ok(other) => panic!("{other:?}"),
                Err(_) => "none",
            };
            sleep(SECOND).await;
            let exists_soon = store().read("a").is_some();
            drop(active);
            sleep(3000 * SECOND).await;
            put("after").await.unwrap();
            (reply, exists_soon, store().read("a").is_some())
        });
        assert_eq!(found, (reply, exists_soon, exists_later), "{fault:?}");
    }
}
