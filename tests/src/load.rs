//! Writers that know exactly what their table must hold. The scenarios of the simulator use this file too.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use terrace_client::{Mutation, Scan, Table};
use tokio::task::JoinSet;

use crate::{scan, until};

/// Each writer's rows begin with its letter, so splits between the letters leave no region without writes.
const LETTERS: [char; 4] = ['b', 'h', 'p', 'w'];
/// The pause between a writer's rounds, which leaves most of the CPU to the servers.
const PAUSE: Duration = Duration::from_millis(40);

/// In each round a writer puts a new row and increments its counter, in the family `f`. No call may fail, and
/// each increment must return the round's number.
pub struct Load {
    table: Table,
    rounds: Arc<[AtomicU64; LETTERS.len()]>,
    stopping: Arc<AtomicBool>,
    writers: JoinSet<()>,
}

impl Load {
    pub fn start(table: &Table) -> Self {
        let mut load =
            Self { table: table.clone(), rounds: Arc::default(), stopping: Arc::default(), writers: JoinSet::new() };
        for (at, letter) in LETTERS.into_iter().enumerate() {
            let (table, rounds, stopping) = (table.clone(), load.rounds.clone(), load.stopping.clone());
            load.writers.spawn(async move {
                while !stopping.load(SeqCst) {
                    let round = rounds[at].load(SeqCst) + 1;
                    let put = Mutation::new(key(letter, round)).put("f", "q", round.to_be_bytes());
                    let results = table.batch([put, Mutation::new(key(letter, 0)).increment("f", "q", 1)]).await;
                    let outcomes: Vec<_> = results.into_iter().map(Result::unwrap).collect();
                    assert_eq!(outcomes[1].cells[0].counter(), Some(round as i64), "the counter of {letter}");
                    rounds[at].store(round, SeqCst);
                    terrace_env::time::sleep(PAUSE).await;
                }
            });
        }
        load
    }

    /// Waits until every writer has begun and finished another round.
    pub async fn advance(&mut self) {
        let before = self.rounds.each_ref().map(|rounds| rounds.load(SeqCst));
        until("the writers to go on", async || {
            assert!(self.writers.try_join_next().is_none(), "a writer has failed");
            self.rounds.iter().zip(before).all(|(rounds, before)| rounds.load(SeqCst) >= before + 2)
        })
        .await;
    }

    /// Stops the writers, and checks that the table holds what they wrote and nothing else.
    pub async fn verify(mut self) {
        self.advance().await;
        self.stopping.store(true, SeqCst);
        self.writers.join_all().await;
        let mut expected = BTreeMap::new();
        for (letter, rounds) in LETTERS.into_iter().zip(self.rounds.iter().map(|rounds| rounds.load(SeqCst))) {
            expected.extend((1..=rounds).chain([0]).map(|n| (key(letter, n), if n == 0 { rounds } else { n })));
        }
        for row in scan(&self.table, Scan::new()).await {
            let key = String::from_utf8_lossy(&row.key);
            assert_eq!(row.cells[0].counter(), expected.remove(&*key).map(|n| n as i64), "row {key}");
        }
        assert!(expected.is_empty(), "acknowledged writes are lost: {expected:?}");
    }
}

fn key(letter: char, round: u64) -> String {
    format!("{letter}{round:06}")
}
