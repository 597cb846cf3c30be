//! Several clients race on a few registers.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_client::{Bytes, KeyRange};
use terrace_env::sim::random_source;
use terrace_model::register::Call;

use super::{Registers, key};
use crate::run::Context;
use crate::workloads::client::{Caller, Clients, draw_mix};

#[derive(Clone, Copy)]
enum Write {
    Put,
    Delete,
    Increment,
    CompareAndSet,
    Append,
}

#[derive(Clone, Copy)]
enum Read {
    Get,
    MultiGet,
    Scan,
    StaleGet,
    StaleScan,
}

struct Race {
    registers: Arc<Registers>,
    /// The indexes of the registers that take writes. A new one replaces each that has too many writes in doubt.
    active: Mutex<Vec<usize>>,
    writes: Vec<Write>,
    reads: Vec<Read>,
    batch_share: f64,
}

pub(in crate::workloads) async fn start(context: &Arc<Context>, clients: &mut Clients) -> Arc<Registers> {
    let mut random = random_source("racing");
    let registers = Registers::create(context, "registers", 0, &mut random).await;
    let writes = [Write::Put, Write::Delete, Write::Increment, Write::CompareAndSet, Write::Append];
    let race = Arc::new(Race {
        registers: registers.clone(),
        active: Mutex::new((0..*[1, 3, 8].choose(&mut random).unwrap()).collect()),
        writes: draw_mix(&writes, &mut random),
        reads: draw_mix(
            &[Read::Get, Read::Get, Read::MultiGet, Read::Scan, Read::StaleGet, Read::StaleScan],
            &mut random,
        ),
        batch_share: *[0.0, 0.15, 0.5].choose(&mut random).unwrap(),
    });
    for number in 0..random.random_range(3..=5) {
        // The first client only reads. No failed write sends it to a new leader, so it keeps asking a deposed one.
        let write_share = if number == 0 { 0.0 } else { 0.7 };
        clients.spawn(&format!("racer{number}"), |caller| race.clone().run(caller, write_share)).await;
    }
    registers
}

impl Race {
    async fn run(self: Arc<Self>, mut caller: Caller, write_share: f64) {
        while caller.next_turn().await {
            let random = &mut caller.random;
            if random.random_bool(write_share) {
                let count = if random.random_bool(self.batch_share) { random.random_range(2..5) } else { 1 };
                let calls = (0..count).map(|_| self.write(random)).collect();
                self.registers.write(&mut caller, calls).await;
                continue;
            }
            let keys = [(); 3].map(|()| self.key_to_read(random));
            let range = KeyRange::new((&keys[0]).min(&keys[1]), KeyRange::successor((&keys[0]).max(&keys[1])));
            match *self.reads.choose(random).unwrap() {
                Read::Get => self.registers.get(&mut caller, &keys[..1], false).await,
                Read::MultiGet => self.registers.get(&mut caller, &keys, false).await,
                Read::Scan => self.registers.scan(&mut caller, range, false).await,
                Read::StaleGet => self.registers.get(&mut caller, &keys[..1], true).await,
                Read::StaleScan => self.registers.scan(&mut caller, range, true).await,
            }
        }
    }

    fn key_to_read(&self, random: &mut SmallRng) -> Bytes {
        let index = *self.active.lock().choose(random).unwrap();
        key(if random.random_ratio(1, 8) { random.random_range(0..=index) } else { index })
    }

    fn write(&self, random: &mut SmallRng) -> (Bytes, Call) {
        let mut active = self.active.lock();
        let slot = random.random_range(0..active.len());
        if !self.registers.takes_writes(&key(active[slot])) {
            active[slot] = active.iter().max().unwrap() + 1;
        }
        let (key, new) = (key(active[slot]), random.random_range(1..1 << 40));
        let call = match self.writes.choose(random).unwrap() {
            Write::Put => Call::Write(Some(new)),
            Write::Delete => Call::Write(None),
            Write::Increment => Call::Increment { by: new % 1000 + 1, result: None },
            Write::CompareAndSet => {
                Call::CompareAndSet { expected: self.registers.last_number(&key), new, applied: None }
            }
            Write::Append => Call::Append { letter: random.random_range('a'..='z'), result: None },
        };
        (key, call)
    }
}
