//! Sends the source's changes from the archive to the copy, in rounds.
//!
//! A round first has every region archive its last change, its *head*. It then reads each range of keys from its position
//! up to its head, several ranges at once. After that the copy has every write from before the round, which gives the lag.
//! A round in which nothing has changed reads nothing from the store.
//!
//! The copy's regions need not match the source's, so they cannot be altered one by one as those were. Each range stops
//! before its alter, and the copy is altered once all have reached the same one.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join;
use futures::stream::FuturesUnordered;
use terrace_archive::{Page, PageEnd, Position, Positions};
use terrace_common::{Error, ErrorKind, KeyRange, Result};
use terrace_env::clock::MAX_SKEW_MS;
use terrace_env::crash_point;
use terrace_env::random::random_id;
use terrace_env::time::{Instant, timeout};
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::feed::{Attributes, Empty, Message, Stage};
use terrace_proto::cluster::step::{self, Action};
use terrace_proto::cluster::{ChangeRecord, FeedReply, Follow, Schema, StepReply};
use terrace_store::Manifest;
use tokio::sync::Mutex;

use super::copier::send_files;
use super::worker::Worker;

/// The time from one round's start to the next. Servers upload about as often, so a shorter one would cost more PUTs.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// A round asks every region, so a table with more than this many has its rounds less often.
const REGIONS_PER_INTERVAL: usize = 1000;
/// A round goes on without the heads after this long, so that a region which is down does not hold the others' changes up.
const HEADS_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the copy is asked for its positions. That finds a region there that has been rebuilt while the table is idle.
const LOCATE_INTERVAL: Duration = Duration::from_mins(1);
/// The size of one read of the archive, as stored, and the most changes in one message, which are not compressed.
const BATCH_BYTES: usize = 4 << 20;
/// How many ranges are sent at once. Each holds two reads.
const PARALLEL_RANGES: usize = 8;
/// A change is lost if this many rounds in a row do not find it. One listing can miss an object that is being rewritten.
const MAX_MISSES: u32 = 3;

/// Why following stops.
enum Stop {
    Failed(Error),
    /// The reason completes "the table is copied again, since".
    NeedsCopy(String),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Where a range of keys stands at the end of a round.
enum RangeEnd {
    AtHead,
    /// Its next change is this alter.
    AtAlter(Box<Schema>),
    /// The archive does not have its next change.
    Missing,
    /// The keys on each side of this one go on by themselves.
    Divides(Bytes),
}

pub(super) struct Follower<'a> {
    worker: &'a Worker,
    /// Of the source's schema, as the copy has it.
    generation: u64,
    positions: Positions,
    /// The rounds in a row that have found a change missing.
    misses: u32,
    /// Held by a bulk load, since the other cluster has one set of staged SSTs.
    staging: Mutex<()>,
}

impl<'a> Follower<'a> {
    /// Follows until that fails, or the table must be copied again. Returns the reason for the latter.
    pub async fn run(worker: &'a Worker) -> Result<String> {
        let mut follower =
            Self { worker, generation: 0, positions: Positions::default(), misses: 0, staging: Mutex::default() };
        match follower.run_rounds().await {
            Ok(never) => match never {},
            Err(Stop::NeedsCopy(reason)) => Ok(reason),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    async fn run_rounds(&mut self) -> Result<std::convert::Infallible, Stop> {
        let worker = self.worker;
        // An interrupted bulk load may have left SSTs.
        worker.link.send(0, Message::Stage(Stage { key: 0 })).await?;
        let (mut located, mut sent_attributes) = (None::<(Instant, u64)>, None);
        loop {
            let (started, drain) = (Instant::now(), worker.progress.lock().drain);
            if located.is_none_or(|(at, for_drain)| at.elapsed() >= LOCATE_INTERVAL || for_drain != drain) {
                self.locate().await?;
                located = Some((started, drain));
            }
            let attributes = worker.table()?.attributes;
            if sent_attributes.as_ref() != Some(&attributes) {
                worker.link.send(0, Message::Attributes(Attributes { attributes: attributes.clone() })).await?;
                sent_attributes = Some(attributes);
            }
            let heads = self.heads().await;
            let is_synced = self.run_round(heads.as_ref().ok()).await?;
            match &heads {
                Ok(_) if is_synced => {
                    let mut progress = worker.progress.lock();
                    (progress.synced_at, progress.failure) = (Some(started), None);
                    if std::mem::replace(&mut progress.drained, drain) != drain {
                        worker.drained.notify_one();
                    }
                }
                Ok(_) => {}
                Err(error) => worker.report_failure(error),
            }
            let intervals = 1 + self.positions.iter().count() / REGIONS_PER_INTERVAL;
            let pause = (ROUND_INTERVAL * intervals as u32).saturating_sub(started.elapsed());
            timeout(pause, worker.drain_wanted.notified()).await.ok();
        }
    }

    async fn locate(&mut self) -> Result<(), Stop> {
        let reply = self.worker.link.send(0, Message::Locate(Empty {})).await?;
        (self.generation, self.positions) = (reply.source_generation, reply.positions[..].into());
        if !self.positions.cover(&KeyRange::all()) {
            return Err(Stop::NeedsCopy("the copy has been recovered or salvaged".to_owned()));
        }
        Ok(())
    }

    /// The last change of each region, once that is in the archive.
    async fn heads(&self) -> Result<Positions> {
        let asked = self.worker.active.steps.fan_out_replies(self.worker.table_id(), Action::Archive(step::Empty {}));
        let slow = |_| Error::unavailable("some regions of the source cannot archive their changes");
        let head = |reply: StepReply| Position {
            range: terrace_proto::key_range(&reply.state.and_then(|state| state.descriptor).unwrap_or_default().range),
            sequence: reply.head.unwrap_or_default().sequence,
            changed_ms: 0,
        };
        Ok(timeout(HEADS_TIMEOUT, asked).await.map_err(slow)??.into_iter().map(head).collect())
    }

    /// Sends the changes up to `heads`, or else all that the archive has. Returns whether every range has got that far.
    async fn run_round(&mut self, heads: Option<&Positions>) -> Result<bool, Stop> {
        loop {
            let ends = self.send_ranges(heads).await?;
            self.positions = ends.iter().map(|(position, _)| position.clone()).collect();
            if heads.is_some() {
                let is_missing = ends.iter().any(|(_, end)| matches!(end, RangeEnd::Missing));
                self.misses = if is_missing { self.misses + 1 } else { 0 };
            }
            if self.misses >= MAX_MISSES {
                let reason = "the archive lacks its next changes: the history has run out, or a region was salvaged";
                return Err(Stop::NeedsCopy(reason.to_owned()));
            }
            let alter =
                |(_, end): &(_, RangeEnd)| if let RangeEnd::AtAlter(it) = end { Some(it.clone()) } else { None };
            let Some(alters) = ends.iter().map(alter).collect::<Option<Vec<_>>>() else {
                return Ok(ends.iter().all(|(_, end)| matches!(end, RangeEnd::AtHead)));
            };
            let generation = alters[0].generation;
            if alters.iter().any(|schema| schema.generation != generation) {
                return Err(Stop::NeedsCopy("one of its regions has skipped an alter".to_owned()));
            }
            check_applied(self.worker.link.send(0, Message::Alter(Schema::clone(&alters[0]))).await?)?;
            crash_point("standby", "altered").await;
            self.generation = generation;
        }
    }

    async fn send_ranges(&self, heads: Option<&Positions>) -> Result<Vec<(Position, RangeEnd)>, Stop> {
        let mut waiting: Vec<_> = self.positions.iter().cloned().collect();
        let (mut running, mut ends) = (FuturesUnordered::new(), Vec::new());
        loop {
            while running.len() < PARALLEL_RANGES
                && let Some(position) = waiting.pop()
            {
                running.push(self.send_range(position, heads));
            }
            match running.next().await.transpose()? {
                None => return Ok(ends),
                Some((position, RangeEnd::Divides(key))) => {
                    let KeyRange { start, end } = position.range.clone();
                    waiting.push(Position { range: KeyRange { start, end: key.clone() }, ..position.clone() });
                    waiting.push(Position { range: KeyRange { start: key, end }, ..position });
                }
                Some(end) => ends.push(end),
            }
        }
    }

    /// Reads each page while the one before it is being applied.
    async fn send_range(&self, mut at: Position, heads: Option<&Positions>) -> Result<(Position, RangeEnd), Stop> {
        let head = heads.and_then(|heads| heads.within(&at.range).map(|head| head.sequence).max()).unwrap_or(u64::MAX);
        if at.sequence >= head {
            return Ok((at, RangeEnd::AtHead));
        }
        let mut page = self.read(&at).await?;
        loop {
            let Page { chunks, end } = page;
            let mut records: Vec<_> = chunks.into_iter().flat_map(|chunk| chunk.records).collect();
            let alter = cut_at_alter(&mut records, self.generation);
            for record in &records {
                // The copy's clock has followed the source's into the future, and cannot follow it back.
                if record.committed_ms.saturating_add(2 * MAX_SKEW_MS) < at.changed_ms {
                    return Err(Stop::NeedsCopy("its clocks have been reset".to_owned()));
                }
                (at.sequence, at.changed_ms) = (record.sequence, record.committed_ms);
            }
            let sent = self.send_records(&at.range, records);
            let end = match (alter, end) {
                (Some(schema), _) => RangeEnd::AtAlter(schema.into()),
                _ if at.sequence >= head => RangeEnd::AtHead,
                (None, PageEnd::Divides(key)) => RangeEnd::Divides(key),
                (None, PageEnd::Head | PageEnd::Gap { .. } | PageEnd::Damaged(_)) => RangeEnd::Missing,
                (None, PageEnd::More) => {
                    let (sent, next) = join(sent, self.read(&at)).await;
                    sent?;
                    page = next?;
                    continue;
                }
            };
            sent.await?;
            return Ok((at, end));
        }
    }

    async fn read(&self, from: &Position) -> Result<Page> {
        self.worker.archive.read(self.worker.table_id(), from, BATCH_BYTES).await
    }

    /// Sends changes in messages of a bounded size. A bulk load ends its message, which follows its SSTs.
    async fn send_records(&self, range: &KeyRange, all: Vec<ChangeRecord>) -> Result<(), Stop> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        let mut rest = all.into_iter().peekable();
        while let Some(record) = rest.next() {
            bytes += prost::Message::encoded_len(&record);
            let load = if let Some(Change::Load(files)) = &record.change { Some(files.clone()) } else { None };
            records.push(record);
            if load.is_none() && bytes < BATCH_BYTES && rest.peek().is_some() {
                continue;
            }
            bytes = 0;
            let follow = Follow {
                range: Some(range.clone().into()),
                records: std::mem::take(&mut records),
                ..Follow::default()
            };
            match load {
                Some(files) => self.send_load(range, &files, follow).await?,
                None => check_applied(self.worker.link.send(0, Message::Follow(follow)).await?)?,
            }
            crash_point("standby", "applied").await;
        }
        Ok(())
    }

    async fn send_load(&self, range: &KeyRange, files: &[u8], follow: Follow) -> Result<(), Stop> {
        let (worker, key) = (self.worker, random_id());
        let mut files = Manifest::parse(files)?;
        files.clip(std::slice::from_ref(range));
        let files: BTreeMap<_, _> = files.sizes().collect();
        let _staging = self.staging.lock().await;
        send_files(worker, key, files).await.map_err(|error| match error.kind() {
            ErrorKind::Corrupt => Stop::NeedsCopy(format!("a bulk load cannot be sent: {error}")),
            _ => Stop::Failed(error),
        })?;
        check_applied(worker.link.send(key, Message::Follow(follow)).await?)?;
        worker.link.send(0, Message::Stage(Stage { key: 0 })).await?;
        Ok(())
    }
}

fn check_applied(reply: FeedReply) -> Result<(), Stop> {
    if reply.needs_copy.is_empty() { Ok(()) } else { Err(Stop::NeedsCopy(reply.needs_copy)) }
}

/// Drops the first alter to a schema after `generation`, and all that follows it. Returns that schema.
fn cut_at_alter(records: &mut Vec<ChangeRecord>, generation: u64) -> Option<Schema> {
    let (at, schema) = records.iter().enumerate().find_map(|(at, record)| match &record.change {
        Some(Change::Alter(schema)) if schema.generation > generation => Some((at, schema.clone())),
        _ => None,
    })?;
    records.truncate(at);
    Some(schema)
}
