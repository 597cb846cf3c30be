//! The delta of a row of plain puts: what [`View::blind`](crate::View::blind) makes of them, in a third of the time.

use std::borrow::Cow;
use std::cmp::Reverse;

use terrace_common::Result;
use terrace_common::codec::{put_field, put_varint};

use crate::View;
use crate::fragment::Prune;
use crate::fragment::{Floor, NEVER, Version, put_column, put_header};

/// One cell for a [`Bulk`](super::Bulk) load.
#[derive(Debug)]
pub struct Put<'a> {
    pub family: Cow<'a, str>,
    pub qualifier: Cow<'a, [u8]>,
    pub timestamp: Option<u64>,
    pub value: Cow<'a, [u8]>,
}

/// Its buffers are used again for each row.
#[derive(Default)]
pub(super) struct Encoder {
    delta: Vec<u8>,
    piece: Vec<u8>,
}

impl Encoder {
    pub fn encode(&mut self, view: &View, row: &[u8], puts: &[Put], now_ms: u64) -> Result<&[u8]> {
        let Self { delta, piece } = self;
        let (mut cells, mut versions) = (Vec::with_capacity(puts.len()), Vec::new());
        // The sort is stable, so the last put of a version comes first, and stays.
        for put in puts.iter().rev() {
            let timestamp = Reverse(put.timestamp.unwrap_or(now_ms));
            cells.push((view.0.schema.position(&put.family)?, timestamp, put));
        }
        cells.sort_by_key(|&(family, timestamp, put)| (family, &put.qualifier[..], timestamp));
        delta.clear();
        put_field(delta, row);
        put_varint(delta, 0);
        for family in cells.chunk_by(|a, b| a.0 == b.0) {
            let tree = &view.0.trees[family[0].0];
            piece.clear();
            put_header(piece, Floor::NONE, &[]);
            for column in family.chunk_by(|a, b| a.2.qualifier == b.2.qualifier) {
                versions.clear();
                for &(_, Reverse(timestamp), put) in column {
                    versions.push(Version { timestamp, expires_ms: NEVER, value: &put.value[..] });
                }
                versions.dedup_by_key(|version| version.timestamp);
                tree.retention.prune(&mut versions, now_ms);
                put_column(piece, &column[0].2.qualifier, (Floor::NONE, Floor::NONE), &versions);
            }
            put_varint(delta, tree.family.0.into());
            put_field(delta, piece);
        }
        Ok(delta)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use terrace_common::{Family, Mutation};

    use super::*;
    use crate::{Budgets, Embedded, Manifest, Options, Store};

    #[tokio::test]
    async fn puts_give_the_delta_that_their_mutation_does() {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(terrace_env::sim::test_seed()));
        let store = Store::over(std::sync::Arc::new(object_store::memory::InMemory::new()));
        let options = Options::new(dir.path().into(), store, Budgets { cache: 0, memtables: 1, fast: 1 });
        let families = vec![Family::new("a").versions(3).ttl(Duration::from_secs(4)), Family::new("b").versions(2)];
        let view = Embedded::open(options, families, Manifest::default()).await.unwrap().view();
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
            let expected = view.blind(&mutation, 6000).unwrap().0;
            assert_eq!(Encoder::default().encode(&view, b"row", &puts, 6000).unwrap(), expected);
        }
    }
}
