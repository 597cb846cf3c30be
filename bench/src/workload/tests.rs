use std::collections::BTreeMap;

use super::records::tests::row_of;
use super::*;
use crate::measure::{Until, run};

/// A store in memory that counts its gets, scans, updates and inserts, and can spoil what it returns.
struct Fake {
    rows: Mutex<BTreeMap<Vec<u8>, Row>>,
    counts: Mutex<[u32; 4]>,
    spoil: fn(&mut Vec<Row>),
}

impl Store for Fake {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        self.counts.lock()[0] += 1;
        let mut rows = Vec::from_iter(self.rows.lock().get(key.as_bytes()).cloned());
        (self.spoil)(&mut rows);
        Ok(rows.pop())
    }

    async fn scan(&self, start: &str, limit: u64) -> Result<Vec<Row>> {
        self.counts.lock()[1] += 1;
        let all = self.rows.lock();
        let mut rows =
            all.range(start.as_bytes().to_vec()..).take(limit as usize).map(|(_, row)| row.clone()).collect();
        (self.spoil)(&mut rows);
        Ok(rows)
    }

    async fn write(&self, mutation: Mutation) -> Result<()> {
        // Writes overtake each other, as they do in a cluster.
        for _ in 0..records::fnv1a(mutation.row()) % 4 {
            tokio::task::yield_now().await;
        }
        let (written, mut rows) = (row_of(mutation), self.rows.lock());
        self.counts.lock()[if rows.contains_key(&written.key[..]) { 2 } else { 3 }] += 1;
        let row = rows.entry(written.key.to_vec()).or_insert_with(|| written.clone());
        for cell in written.cells {
            let at = row.cells.iter().position(|old| old.qualifier == cell.qualifier).unwrap();
            row.cells[at] = cell;
        }
        Ok(())
    }

    async fn write_batch(&self, mutations: Vec<Mutation>) -> Result<()> {
        self.rows.lock().extend(mutations.into_iter().map(row_of).map(|row| (row.key.to_vec(), row)));
        Ok(())
    }
}

/// The percentages of gets, scans, updates and inserts among 2,000 operations.
async fn percentages(name: &str, spoil: fn(&mut Vec<Row>)) -> Result<[u32; 4]> {
    let mix = Mix::ALL.into_iter().find(|mix| mix.name == name).unwrap();
    let store = Fake { rows: Mutex::default(), counts: Mutex::default(), spoil };
    let table = Loaded::new(store, Records::new(50, 2, Lengths::Fixed(16))).await?;
    assert_eq!(table.store.rows.lock().len(), 50);
    run(table.clients(8, mix, mix.distribution), Until::Operations(2000)).await?;
    assert_eq!(table.present.load(Ordering::Acquire), table.store.rows.lock().len() as u64);
    Ok(table.store.counts.lock().map(|count| count / 20))
}

#[tokio::test]
async fn each_workload_has_the_mix_of_ycsb() {
    for (name, expected) in [
        ("a", [50, 0, 50, 0]),
        ("b", [95, 0, 5, 0]),
        ("c", [100, 0, 0, 0]),
        ("d", [95, 0, 0, 5]),
        ("e", [0, 95, 0, 5]),
        ("f", [100, 0, 50, 0]),
        ("update", [0, 0, 100, 0]),
        ("scan", [0, 100, 0, 0]),
    ] {
        let found = percentages(name, |_| {}).await.unwrap();
        assert!(found.iter().zip(expected).all(|(found, expected)| found.abs_diff(expected) <= 3), "{name}: {found:?}");
    }
}

#[tokio::test]
async fn later_clients_do_not_repeat_the_requests_of_earlier_ones() {
    let first_draws = || {
        let store = Fake { rows: Mutex::default(), counts: Mutex::default(), spoil: |_| {} };
        let table = Loaded::attach(store, Records::new(50, 1, Lengths::Fixed(16)));
        let clients = (0..3).flat_map(|_| table.clients(4, Mix::READS, Distribution::Uniform));
        BTreeSet::from_iter(clients.map(|mut client| client.rng.random::<u64>()))
    };
    assert_eq!(first_draws().len(), 12);
    assert_eq!(first_draws(), first_draws());
}

#[tokio::test]
async fn a_store_that_answers_wrongly_fails_the_benchmark() {
    let assert_caught = async |name, spoil, cause| {
        let error = percentages(name, spoil).await.unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    };
    assert_caught("c", Vec::clear, "did not find").await;
    assert_caught("c", |rows| rows[0].cells[1].value.clear(), "never written").await;
    assert_caught("e", |rows| rows.last_mut().unwrap().cells[1].value.clear(), "never written").await;
    assert_caught("e", |rows| drop(rows.remove(0)), "did not begin").await;
    assert_caught("e", |rows| rows.truncate(1), "ended early").await;
    assert_caught("e", |rows| rows.push(rows[0].clone()), "out of order").await;
}
