//! One client writes ever new registers, so that old ones are demoted to the slow levels. Another reads and changes a few
//! old ones again and again, so that they are promoted to the hot levels, and then moves on to others.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_client::KeyRange;
use terrace_env::sim::random_source;
use terrace_model::register::Call;

use super::{Registers, key};
use crate::run::Context;
use crate::workloads::client::{Caller, Clients};

/// About how many bytes a batch of new rows has. A run has a few hundred, and a server's disk budget is a few of those.
const BATCH_BYTES: usize = 6 << 10;
const MAX_BATCH_ROWS: usize = 12;
const HOT_ROWS: usize = 6;
/// The hot set moves after this many operations, on average.
const HOT_SET_LIFETIME: u32 = 40;

struct Archive {
    registers: Arc<Registers>,
    /// How many registers have had their first put.
    written: AtomicUsize,
}

pub(in crate::workloads) async fn start(context: &Arc<Context>, clients: &mut Clients) -> Arc<Registers> {
    let mut random = random_source("archive");
    let ballast_bytes = *[200, 1000, 5000].choose(&mut random).unwrap();
    let registers = Registers::create(context, "archive", ballast_bytes, &mut random).await;
    let archive = Arc::new(Archive { registers: registers.clone(), written: 0.into() });
    clients.spawn("archiver", |caller| archive.clone().add_rows(caller)).await;
    let write_share = *[0.05, 0.3].choose(&mut random).unwrap();
    clients.spawn("visitor", |caller| archive.visit_old_rows(caller, write_share)).await;
    registers
}

impl Archive {
    async fn add_rows(self: Arc<Self>, mut caller: Caller) {
        let max_rows = (2 * BATCH_BYTES / self.registers.ballast_bytes).min(MAX_BATCH_ROWS);
        while caller.next_turn().await {
            let first = self.written.load(Relaxed);
            let end = first + caller.random.random_range(1..=max_rows);
            let put = |index| (key(index), Call::Write(Some(caller.random.random_range(1..1 << 40))));
            let calls = (first..end).map(put).collect();
            self.registers.write(&mut caller, calls).await;
            self.written.store(end, Relaxed);
        }
    }

    async fn visit_old_rows(self: Arc<Self>, mut caller: Caller, write_share: f64) {
        let mut first_hot = 0;
        while caller.next_turn().await {
            let (random, written) = (&mut caller.random, self.written.load(Relaxed));
            if written < 2 * HOT_ROWS {
                continue;
            }
            if random.random_ratio(1, HOT_SET_LIFETIME) {
                first_hot = random.random_range(0..written / 2);
            }
            let hot: Vec<_> = (first_hot..first_hot + HOT_ROWS).map(key).collect();
            let (one, any) = (hot.choose(random).unwrap().clone(), key(random.random_range(0..written)));
            if random.random_bool(write_share) && self.registers.takes_writes(&one) {
                let new = random.random_range(1..1 << 40);
                let call = match random.random_range(0..8) {
                    0 => Call::Write(None),
                    1..3 => Call::Append { letter: random.random_range('a'..='z'), result: None },
                    3 => Call::CompareAndSet { expected: self.registers.last_number(&one), new, applied: None },
                    _ => Call::Write(Some(new)),
                };
                self.registers.write(&mut caller, vec![(one, call)]).await;
                continue;
            }
            let is_stale = random.random_ratio(1, 8);
            match random.random_range(0..10) {
                0 => self.registers.scan(&mut caller, KeyRange::prefix(&one[..2]), is_stale).await,
                1 => self.registers.get(&mut caller, &[any], is_stale).await,
                2..4 => self.registers.get(&mut caller, &[one], is_stale).await,
                _ => self.registers.get(&mut caller, &hot, is_stale).await,
            }
        }
    }
}
