//! The channels that openraft runs on.

use std::pin::pin;

use futures::poll;
use openraft_rt::testing::Suite;
use openraft_rt::{AsyncRuntime, Mpsc, MpscReceiver, MpscSender, Watch, WatchReceiver, WatchSender};
use terrace_env::time::timeout;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::TEST_TIMEOUT;
use crate::runtime::Runtime;

type Queue = <Runtime as AsyncRuntime>::Mpsc;
type Latest = <Runtime as AsyncRuntime>::Watch;

#[tokio::test]
async fn openrafts_tests_of_channels_pass() {
    macro_rules! run {
        ($($test:ident)*) => { $(Suite::<Runtime>::$test().await;)* };
    }
    run!(
        test_mpsc_recv_empty test_mpsc_recv_channel_closed test_mpsc_weak_sender_wont_prevent_channel_close
        test_mpsc_weak_sender_upgrade test_mpsc_send test_mpsc_send_to_closed_channel test_mpsc_backpressure
        test_watch_init_value test_watch_overwrite_init_value test_watch_send_error_no_receiver
        test_watch_send_if_modified test_watch_wait_until_ge test_watch_wait_until test_watch_changed_marks_as_seen
        test_watch_borrow_and_update_marks_seen test_watch_changed_returns_immediately_when_unseen
        test_watch_multiple_borrow_then_changed test_watch_wait_loop_pattern test_watch_multiple_receivers
        test_watch_subscribe test_watch_send_if_different test_watch_send_if_greater
    );
}

#[tokio::test]
async fn dropping_the_receiver_drops_the_queued_items_and_fails_a_blocked_sender() {
    let (sender, receiver) = Queue::channel(1);
    let (reply, replied) = oneshot::channel::<()>();
    sender.send(Some(reply)).await.unwrap();
    let mut blocked = pin!(sender.send(None));
    assert!(poll!(&mut blocked).is_pending());
    drop(receiver);
    assert!(replied.await.is_err() && blocked.await.is_err());
}

#[tokio::test]
async fn a_task_whose_watch_has_always_changed_lets_others_run() {
    let (sender, mut receiver) = Latest::channel(0);
    let other = tokio::spawn(async {});
    for value in 1..1000 {
        sender.send(value).unwrap();
        receiver.changed().await.unwrap();
    }
    assert!(other.is_finished());
}

/// Each sender waits until its item comes back through the watch, so one lost wake-up stops the test.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_wake_up_is_lost_between_threads() {
    const SENDERS: usize = 5;
    const ITEMS: u32 = 2000;
    let (sender, mut receiver) = Queue::channel(2);
    let (echo, echoed) = Latest::channel([0; SENDERS]);
    let mut tasks = JoinSet::new();
    for id in 0..SENDERS {
        let (sender, mut echoed) = (sender.clone(), echoed.clone());
        tasks.spawn(async move {
            for item in 1..=ITEMS {
                sender.send((id, item)).await.unwrap();
                echoed.wait_until(|latest| latest[id] == item).await.unwrap();
            }
        });
    }
    drop(sender);
    tasks.spawn(async move {
        while let Some((id, item)) = receiver.recv().await {
            echo.send_if_modified(|latest| std::mem::replace(&mut latest[id], item) != item);
        }
    });
    timeout(TEST_TIMEOUT, tasks.join_all()).await.unwrap();
    assert_eq!(*echoed.borrow_watched(), [ITEMS; SENDERS]);
}
