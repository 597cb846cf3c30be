//! Holds back *commit notices*: appends that have no entries, and only advance a follower's commit index.
//!
//! A notice costs the two replicas about as much as an entry does, and the next append with entries makes it needless.
//! The follower applies later, but no write and no read on the leader is delayed.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::raft::AppendEntriesRequest;
use terrace_env::time::{Sleep, sleep};

use crate::consensus::{CommitNotice, Entry, Payload, TypeConfig};
use crate::runtime::watch;

/// Long enough for the next entry of a busy group, and too short to slow a split or a change of members.
const PROMPT_DELAY: Duration = Duration::from_millis(2);
/// A group with 10 entries a second or more sends few notices. More would spare slower groups too, and would delay the
/// moment when followers see their memtables fill.
const LAZY_DELAY: Duration = Duration::from_millis(200);

type Append = AppendEntriesRequest<TypeConfig>;

/// The notice that waits to be sent to one follower, if there is one.
pub struct DeferredNotice {
    notice: Option<Append>,
    /// The delay that `timer` was last set to, or `None` if it has not been set for the waiting notice. The timer
    /// restarts only if the delay changes, so a notice that replaces another keeps its deadline.
    delay: Option<Duration>,
    /// It is kept between notices, since moving a timer to a later time is cheaper than making one.
    timer: Pin<Box<Sleep>>,
    /// The commit index that the follower has been sent, if it has been sent any append.
    sent_commit: Option<u64>,
    /// The last entry that has been sent and wants a prompt notice.
    prompt_index: u64,
    follower_read_index: watch::Receiver<u64>,
}

fn is_lazy(entry: &Entry) -> bool {
    matches!(&entry.payload, Payload::Normal(command) if command.notice == CommitNotice::Lazy)
}

impl DeferredNotice {
    pub fn new(follower_read_index: watch::Receiver<u64>) -> Self {
        let timer = Box::pin(sleep(LAZY_DELAY));
        Self { notice: None, delay: None, timer, sent_commit: None, prompt_index: 0, follower_read_index }
    }

    /// A later notice replaces an earlier one, and keeps its deadline.
    pub fn defer(&mut self, notice: Append) {
        self.notice = Some(notice);
    }

    pub fn take(&mut self) -> Option<Append> {
        self.delay = None;
        self.notice.take()
    }

    /// Drops the notice, which `append` has made needless.
    pub fn record_sent(&mut self, append: &Append) {
        self.take();
        // Nothing is known of the entries that an earlier stream sent, so they count as prompt.
        let earlier = append.prev_log_id.filter(|_| self.sent_commit.is_none());
        let prompt = append.entries.iter().rfind(|entry| !is_lazy(entry)).map(|entry| entry.log_id);
        self.prompt_index = prompt.or(earlier).map_or(self.prompt_index, |id| id.index);
        self.sent_commit = Some(append.leader_commit.map_or(0, |id| id.index));
    }

    /// Yields the notice once it has waited long enough.
    pub fn poll_due(&mut self, context: &mut Context) -> Poll<Append> {
        if self.notice.is_none() {
            return Poll::Pending;
        }
        while let Poll::Ready(Ok(())) = self.follower_read_index.poll_changed(context) {}
        // A notice is due at once if a follower's read waits for an index that has not been sent. So is one that comes
        // before any append on this stream, since `None` is less than every index.
        let is_due_now = self.sent_commit < Some(*self.follower_read_index.borrow_watched());
        if !is_due_now {
            let delay = if self.sent_commit < Some(self.prompt_index) { PROMPT_DELAY } else { LAZY_DELAY };
            if self.delay.replace(delay) != Some(delay) {
                self.timer.as_mut().reset(sleep(delay).deadline());
            }
            ready!(self.timer.as_mut().poll(context));
        }
        self.take().map_or(Poll::Pending, Poll::Ready)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use openraft::async_runtime::watch::WatchSender;
    use terrace_env::time::Instant;

    use super::*;
    use crate::consensus::{Command, Vote, log_id};

    /// An append after the entry at `previous`, with one command for each of `notices`.
    fn append(previous: u64, committed: u64, notices: &[CommitNotice]) -> Append {
        let entry = |(&notice, index)| Entry {
            log_id: log_id(2, 1, index),
            payload: Payload::Normal(Command { data: "command".into(), notice }),
        };
        Append {
            vote: Vote::new_committed(2, 1),
            prev_log_id: Some(log_id(2, 1, previous)),
            leader_commit: Some(log_id(2, 1, committed)),
            entries: notices.iter().zip(previous + 1..).map(entry).collect(),
        }
    }

    /// Defers a notice, sends it when it is due, and returns how long that took on the paused clock.
    async fn delay_of(deferred: &mut DeferredNotice, last: u64, committed: u64) -> Duration {
        let start = Instant::now();
        deferred.defer(append(last, committed, &[]));
        let notice = poll_fn(|context| deferred.poll_due(context)).await;
        deferred.record_sent(&notice);
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_notice_is_lazy_only_while_no_prompt_command_and_no_read_waits_for_it() {
        let read_index = watch::Sender::new(0);
        let mut deferred = DeferredNotice::new(read_index.subscribe());
        deferred.record_sent(&append(5, 4, &[CommitNotice::Lazy]));
        assert_eq!(delay_of(&mut deferred, 6, 5).await, PROMPT_DELAY);
        assert_eq!(delay_of(&mut deferred, 6, 6).await, LAZY_DELAY);

        deferred.record_sent(&append(6, 6, &[CommitNotice::Prompt, CommitNotice::Lazy]));
        deferred.record_sent(&append(8, 6, &[CommitNotice::Lazy]));
        assert_eq!(delay_of(&mut deferred, 9, 7).await, PROMPT_DELAY);

        let read = async { read_index.send_if_greater(8) };
        assert_eq!(tokio::join!(biased; delay_of(&mut deferred, 9, 8), read).0, Duration::ZERO);
        assert_eq!(delay_of(&mut deferred, 9, 9).await, LAZY_DELAY);
    }

    #[tokio::test(start_paused = true)]
    async fn the_next_entry_replaces_a_notice() {
        let read_index = watch::Sender::new(0);
        let mut deferred = DeferredNotice::new(read_index.subscribe());
        deferred.defer(append(5, 5, &[]));
        deferred.record_sent(&append(5, 5, &[CommitNotice::Lazy]));
        assert!(deferred.take().is_none());
    }
}
