//! A fast path for rows of plain puts. It makes the same delta as
//! [`WriteEvaluator::blind`](crate::WriteEvaluator::blind), without the cost of building a `Mutation`.

use std::borrow::Cow;
use std::cmp::Reverse;

use terrace_common::Result;

use crate::fragment::{CellVersion, DeltaWriter, Floor, NEVER, Prune, likely_column_bytes, put_column};
use crate::tree::RegionVersion;

/// One cell for a [`Bulk`](crate::Bulk) load.
#[derive(Debug)]
pub struct Put<'a> {
    pub family: Cow<'a, str>,
    pub qualifier: Cow<'a, [u8]>,
    pub timestamp: Option<u64>,
    pub value: Cow<'a, [u8]>,
}

#[derive(Default)]
pub(super) struct PutEncoder {
    delta: DeltaWriter,
}

impl PutEncoder {
    pub fn encode(&mut self, version: &RegionVersion, row: &[u8], puts: &[Put], now_ms: u64) -> Result<&[u8]> {
        let (mut cells, mut versions) = (Vec::with_capacity(puts.len()), Vec::new());
        // Go in reverse. The sort is stable, so the last put of a version then comes first, and survives the dedup.
        for put in puts.iter().rev() {
            let timestamp = Reverse(put.timestamp.unwrap_or(now_ms));
            cells.push((version.schema.position(&put.family)?, timestamp, put));
        }
        cells.sort_by_key(|&(family, timestamp, put)| (family, &put.qualifier[..], timestamp));
        self.delta.clear();
        self.delta.start_row(row, 0);
        for family in cells.chunk_by(|a, b| a.0 == b.0) {
            let tree = &version.trees[family[0].0];
            let likely_bytes = family.iter().map(|(.., put)| likely_column_bytes(&put.qualifier, &put.value)).sum();
            let piece = self.delta.start_family(tree.family, Floor::NONE, likely_bytes);
            for column in family.chunk_by(|a, b| a.2.qualifier == b.2.qualifier) {
                versions.clear();
                for &(_, Reverse(timestamp), put) in column {
                    versions.push(CellVersion { timestamp, expires_ms: NEVER, value: &put.value[..] });
                }
                versions.dedup_by_key(|version| version.timestamp);
                tree.retention.prune(&mut versions, &mut 0, now_ms);
                put_column(piece, &column[0].2.qualifier, (Floor::NONE, Floor::NONE), &versions);
            }
            self.delta.end_family();
        }
        self.delta.end_row(0);
        Ok(self.delta.bytes())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use terrace_common::{Family, FamilyId, KeyRange, Mutation, Schema, TableId};
    use terrace_store::{Manifest, Store};

    use super::*;
    use crate::engine::Engine;
    use crate::options::{Budgets, Options};
    use crate::region::Region;

    #[tokio::test]
    async fn puts_give_the_delta_that_their_mutation_does() {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(terrace_env::sim::test_seed()));
        let store = Store::over(std::sync::Arc::new(object_store::memory::InMemory::new()));
        let options = Options::new(dir.path().into(), store, Budgets { cache: 0, memtables: 1, fast: 1 });
        let families = vec![Family::new("a").versions(3).ttl(Duration::from_secs(4)), Family::new("b").versions(2)];
        let families = (1..).map(FamilyId).zip(families).collect();
        let schema =
            Schema { id: TableId(1), name: "t".into(), generation: 1, enabled: true, families, ..Schema::default() };
        let engine = Engine::open(options).await.unwrap();
        let view = Region::open(&engine, schema.into(), KeyRange::all(), Manifest::default()).unwrap().view();
        let mut encoder = PutEncoder::default();
        for count in (1..20).cycle().take(500) {
            let (mut puts, mut mutation) = (Vec::new(), Mutation::new("row"));
            for value in 0..count {
                let (family, qualifier) = (["a", "b"][random.random_range(0..2)], vec![0; random.random_range(0..3)]);
                let timestamp = Some(1000 * random.random_range(0..8)).filter(|ms| *ms > 0);
                mutation = mutation.put_at(family, &qualifier, timestamp.unwrap_or(6000), [value]);
                puts.push(Put {
                    family: family.into(),
                    qualifier: qualifier.into(),
                    timestamp,
                    value: vec![value].into(),
                });
            }
            let expected = view.write_evaluator().blind(&mutation, 6000).unwrap().0;
            assert_eq!(encoder.encode(view.version(), b"row", &puts, 6000).unwrap(), expected);
        }
    }
}
