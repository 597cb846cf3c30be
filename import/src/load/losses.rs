//! Counts what an import writes, and yet no read will show: lines that a later one overwrites, and expired cells.

use std::time::Duration;

use terrace_client::Family;
use terrace_common::text::quote;
use terrace_env::time::wall_clock_ms;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Totals;
use super::repeats::RepeatCounter;
use crate::error::counted;
use crate::progress::Progress;
use crate::read::Row;
use crate::value::{Value, ValueType};

/// A timestamp below this is of 1970 if it counts milliseconds, and of the next few centuries if it counts seconds.
const LIKELY_SECONDS: u64 = 10_000_000_000;

pub(super) struct Losses {
    families: Vec<Family>,
    now_ms: u64,
    repeats: RepeatCounter,
    expired: u64,
    /// The key and the timestamp of the first expired cell.
    expired_example: Option<(Vec<u8>, u64)>,
}

impl Losses {
    pub fn new(families: Vec<Family>) -> Self {
        Self { families, now_ms: wall_clock_ms(), repeats: RepeatCounter::default(), expired: 0, expired_example: None }
    }

    pub fn add(&mut self, row: &Row) {
        let family = |name: &str| self.families.iter().find(|family| family.name == name);
        let mut hash = xxh3_64(&row.key);
        // Lines with timestamps may share a key and overwrite nothing: they are a row's versions, or the pieces of a wide row.
        if let Some((_, first)) = row.cells().next()
            && let Some(timestamp) = first.timestamp
        {
            let keeps_versions = family(&first.family).is_some_and(|family| family.versions > 1);
            let version = if keeps_versions { timestamp } else { 0 };
            for part in [first.family.as_bytes(), &first.qualifier, &version.to_be_bytes()] {
                hash = xxh3_64_with_seed(part, hash);
            }
        }
        self.repeats.add(&row.key, hash);

        for (own_ttl, put) in row.cells() {
            let Some(timestamp) = put.timestamp else { continue };
            let family_ttl = family(&put.family).and_then(|family| family.ttl.filter(|_| family.min_versions == 0));
            let age = Duration::from_millis(self.now_ms.saturating_sub(timestamp));
            if [own_ttl, family_ttl].into_iter().flatten().any(|ttl| ttl <= age) {
                self.expired += 1;
                self.expired_example.get_or_insert_with(|| (row.key.to_vec(), timestamp));
            }
        }
    }

    pub fn report(mut self, totals: &mut Totals, progress: &dyn Progress) {
        let example =
            self.repeats.example.take().map(|key| format!(", such as {}", show_key(&key))).unwrap_or_default();
        match self.repeats.count() {
            Ok(0) => {}
            Ok(repeated) => {
                totals.repeated = repeated;
                progress.note(&format!(
                    "{} repeated the key of an earlier line{example}, and overwrote its values in the same columns; to make \
                     the key of several columns, use --key A,B",
                    counted(repeated, "line")
                ));
            }
            Err(cause) => progress
                .note(&format!("cannot tell whether lines overwrote each other, for want of room in TMPDIR: {cause}")),
        }
        totals.expired = self.expired;
        if let Some((key, timestamp)) = self.expired_example {
            let advice = if timestamp < LIKELY_SECONDS { "; timestamps count milliseconds, not seconds" } else { "" };
            progress.note(&format!(
                "{} had already expired, so no read will show that: the first is in row {}, with the timestamp {timestamp}{advice}",
                counted(self.expired, "cell"),
                show_key(&key)
            ));
        }
    }
}

fn show_key(key: &[u8]) -> String {
    match ValueType::Tuple.decode(key) {
        Some(Value::Tuple(text)) if key[0].is_ascii_control() && key.len() < 128 => text,
        _ => quote(key),
    }
}
