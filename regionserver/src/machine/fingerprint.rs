//! Fingerprints: hashes that tell a retry from another write that reuses its id.
//!
//! Regions store them, and a retry may reach a leader of another release. So a request must hash the same in every
//! release, and a field that is added later must leave the hash alone while it is unset. They are 32 bits long since
//! a region keeps one for each remembered mutation, and they only have to catch a client's mistake.

use terrace_proto::v1;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Stands for the fingerprint of a write that was made at cluster version 1. It matches any other.
pub(crate) const NONE: u32 = 0;

pub(crate) fn of_mutation(mutation: &v1::Mutation) -> u32 {
    let mut hash = Hash(0).bytes(&mutation.row).optional(mutation.ttl_ms).number(mutation.ops.len() as u64);
    for op in &mutation.ops {
        hash = hash.number(op.kind as u64).optional(op.timestamp).number(op.amount as u64);
        hash = hash.bytes(op.family.as_bytes()).bytes(&op.qualifier).bytes(&op.value);
    }
    for condition in mutation.condition.iter().flat_map(|outermost| [outermost].into_iter().chain(&outermost.all)) {
        hash = hash.number(condition.test as u64).bytes(condition.family.as_bytes());
        hash = hash.bytes(&condition.qualifier).bytes(&condition.value);
    }
    hash.finish()
}

pub(crate) fn of_commit(commit: &v1::Commit) -> u32 {
    let mut hash = Hash(0).number(commit.mutations.len() as u64);
    hash = commit.mutations.iter().fold(hash, |hash, mutation| hash.number(of_mutation(mutation).into()));
    commit.reads.iter().fold(hash, |hash, read| hash.bytes(&read.digest)).finish()
}

/// Each field is hashed in place, without being encoded first, with the hash of the fields before it as the seed.
struct Hash(u64);

impl Hash {
    fn bytes(self, bytes: &[u8]) -> Self {
        Self(xxh3_64_with_seed(bytes, self.0))
    }

    fn number(self, number: u64) -> Self {
        self.bytes(&number.to_le_bytes())
    }

    fn optional(self, number: Option<u64>) -> Self {
        match number {
            Some(number) => self.number(number),
            None => self.bytes(&[]),
        }
    }

    fn finish(self) -> u32 {
        (self.0 as u32).max(NONE + 1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::time::Duration;

    use terrace_common::{Condition, Mutation};

    use super::*;

    #[test]
    fn every_field_of_a_mutation_changes_its_fingerprint() {
        let (row, absent) = (|| Mutation::new("r"), |qualifier| Condition::absent("f", qualifier));
        let put = || row().put("f", "q", "v");
        let mutations = [
            put(),
            Mutation::new("s").put("f", "q", "v"),
            row().put("g", "q", "v"),
            row().put("f", "", "qv"),
            row().put("f", "q", "w"),
            row().put_at("f", "q", 0, "v"),
            row().append("f", "q", "v"),
            row().increment("f", "q", 1),
            row().increment("f", "q", 2),
            put().put("f", "q", "v"),
            put().ttl(Duration::from_secs(1)),
            put().when(absent("a")),
            put().when(Condition::present("f", "a")),
            put().when(absent("a")).when(absent("b")),
            put().when(absent("a")).when(absent("c")),
        ];
        let distinct: HashSet<_> = mutations.iter().map(|mutation| of_mutation(&mutation.clone().into())).collect();
        assert_eq!(distinct.len(), mutations.len());
    }

    #[test]
    fn the_fingerprint_of_a_mutation_is_the_same_in_every_release() {
        let mutation = Mutation::new("r").put_at("f", "q", 7, "v").when(Condition::equals("f", "q", "u"));
        assert_eq!(of_mutation(&mutation.into()), 1_765_613_765);
    }
}
