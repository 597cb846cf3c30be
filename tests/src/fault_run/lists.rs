//! Long linked lists of rows with random keys. A row is written only once the one that it points to has been
//! acknowledged, so a lost write is a broken link.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use terrace_client::{Mutation, Row, Scan, Select, Table};
use tokio::time::sleep;

use super::context::RunContext;

/// Makes the table outgrow the local disk and the split size within a round.
const PADDING_BYTES: usize = 4 << 10;
const PAUSE: Duration = Duration::from_millis(160);
/// How many old rows are read again and again, so that they are promoted from the slow levels.
const HOT_ROWS: usize = 12;
/// How long the same rows stay hot. Others then replace them, so that promotions keep happening.
const HOT_SET_LIFETIME: Duration = Duration::from_secs(8);
/// What a list's first row points to.
const END: u64 = 0;

#[derive(Default)]
pub(super) struct Lists {
    /// The acknowledged rows in order, each with the one that it points to.
    links: Mutex<Vec<(u64, u64)>>,
    /// The last acknowledged row of each finished list.
    heads: Mutex<Vec<u64>>,
}

fn key(id: u64) -> String {
    format!("{id:016x}")
}

/// Incompressible bytes that depend on the row's id.
fn padding(id: u64) -> Vec<u8> {
    let mut bytes = vec![0; PADDING_BYTES];
    SmallRng::seed_from_u64(id).fill_bytes(&mut bytes);
    bytes
}

/// The row that this one points to, or `None` if a cell is missing or wrong.
fn target(id: u64, row: &Row) -> Option<u64> {
    let target = row.value("f", "next")?.try_into().ok().map(u64::from_be_bytes);
    target.filter(|_| row.value("f", "ballast") == Some(&padding(id)))
}

impl Lists {
    pub fn len(&self) -> usize {
        self.links.lock().len()
    }

    /// Writes one list, until the round ends.
    pub async fn extend(&self, context: &RunContext, table: &Table, mut random: SmallRng) {
        let mut head = END;
        while context.is_running() {
            let id = random.random_range(1..u64::MAX);
            let link = Mutation::new(key(id)).put("f", "next", head.to_be_bytes()).put("f", "ballast", padding(id));
            match table.mutate(link).await {
                Ok(_) => self.links.lock().push((id, std::mem::replace(&mut head, id))),
                Err(error) => context.expect_retryable("a put", &error),
            }
            sleep(PAUSE).await;
        }
        self.heads.lock().push(head);
    }

    /// Reads old rows, until the round ends.
    pub async fn read_hot_rows(&self, context: &RunContext, table: &Table, mut random: SmallRng) {
        let (mut first, mut moves_at) = (0, Instant::now());
        while context.is_running() {
            sleep(PAUSE / 4).await;
            if Instant::now() >= moves_at {
                (first, moves_at) = (random.random_range(0..=self.len() / 2), Instant::now() + HOT_SET_LIFETIME);
            }
            let among = if random.random_bool(0.8) { first..first + HOT_ROWS } else { 0..self.len().max(1) };
            let Some((id, next)) = self.links.lock().get(random.random_range(among)).copied() else { continue };
            match table.get(key(id)).await {
                Ok(row) if row.as_ref().and_then(|row| target(id, row)) == Some(next) => {}
                Ok(row) => return context.fail(lost(id, row.is_some())),
                Err(error) => context.expect_retryable("a get", &error),
            }
        }
    }

    /// Checks that a restored copy of the table has the first `links` acknowledged links.
    pub async fn check_first(&self, context: &RunContext, copy: &Table, links: usize) {
        let found = match read_all(context, copy).await {
            Ok(found) => found,
            Err(wrong) => return context.fail(wrong),
        };
        if let Some((id, _)) = self.links.lock()[..links].iter().find(|(id, next)| found.get(id) != Some(&Some(*next)))
        {
            context.fail(format!("in a snapshot, {}", lost(*id, found.contains_key(id))));
        }
    }

    /// Follows every list from its head to its end.
    pub async fn check(&self, context: &RunContext, table: &Table) {
        let found = match read_all(context, table).await {
            Ok(found) => found,
            Err(wrong) => return context.fail(wrong),
        };
        let mut followed = 0;
        for mut id in self.heads.lock().iter().copied() {
            while id != END && followed <= found.len() {
                let Some(&Some(next)) = found.get(&id) else { return context.fail(lost(id, found.contains_key(&id))) };
                (id, followed) = (next, followed + 1);
            }
        }
        if followed != self.len() {
            context.fail(format!("the lists have {followed} links, and {} were acknowledged", self.len()));
        }
    }
}

/// Each row, with its [`target`].
async fn read_all(context: &RunContext, table: &Table) -> Result<HashMap<u64, Option<u64>>, String> {
    let select = Select::new().column("f", "next").column("f", "ballast");
    let (mut rows, mut found) = (table.scan(Scan::new().select(select)), HashMap::new());
    while let Some(row) = rows.next().await {
        let row = row.map_err(|error| format!("table {} cannot be read after the recovery: {error}", table.name()))?;
        context.check_timestamps(&row);
        let id = u64::from_str_radix(&String::from_utf8_lossy(&row.key), 16).unwrap_or(END);
        if id == END || found.insert(id, target(id, &row)).is_some() {
            return Err(format!("a scan has returned the row {:?} twice, or out of nowhere", row.key));
        }
    }
    Ok(found)
}

fn lost(id: u64, exists: bool) -> String {
    format!("a link is broken: the acknowledged row {} is {}", key(id), if exists { "wrong" } else { "lost" })
}
