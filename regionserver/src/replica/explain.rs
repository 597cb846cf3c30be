//! The wire form of the engine's explanation of a get.

use terrace_engine::{ExplainStep, Layer};
use terrace_proto::v1;

pub(super) fn encode_step(
    ExplainStep { family, place, layer, found, reads, elapsed }: ExplainStep,
) -> v1::explain_reply::Step {
    let layer = match layer {
        Layer::Memtable => "memtable",
        Layer::RowCache => "row_cache",
        Layer::BlockCache => "block_cache",
        Layer::FastFiles => "fast_files",
        Layer::HotLevel => "hot_level",
        Layer::BucketCache => "bucket_cache",
        Layer::SlowTier => "slow_tier",
    };
    let (family, elapsed_ns) = (family.to_string(), elapsed.as_nanos() as u64);
    v1::explain_reply::Step { family, place, layer: layer.into(), found, reads, elapsed_ns }
}
